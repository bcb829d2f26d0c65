"""Generics for generalized empirical likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from momentfit.dispatch import door, generic
from momentfit.generics.doors import at_theta
from momentfit.types import FloatArray, Theta, Which

if TYPE_CHECKING:
    from momentfit.estimators.gel.fits import GelFit, GelSolution, ImpliedProbabilities
    from momentfit.estimators.gel.rho import Rho
    from momentfit.estimators.optimizers import Optimizer
    from momentfit.generics.estimators import Bounds
    from momentfit.models.base import MomentModel


@generic
def gel_fit(
    model: MomentModel,
    gel_type: str | Rho = "EL",
    *,
    rho_fct: Callable[..., ArrayLike] | None = None,
    theta0: Theta | None = None,
    lambda0: Theta | None = None,
    init_theta: str = "gmm",
    lam_slv: Callable[..., Any] | None = None,
    restricted_lam: Which = (),
    alpha: float | None = None,
    bounds: Bounds | None = None,
    constraints: Any = None,
    optimizer: str | Optimizer | None = None,
) -> GelFit:
    """Fit by generalized empirical likelihood: min over θ of max over λ of mean ρ(λ′g_i(θ)).

    See Newey and Smith (2004). A `HAC` model is smoothed first, and a `Cluster` model is summed
    within clusters; `fit.model` is the result.

    Parameters
    ----------
    gel_type
        `"EL"`, `"ET"`, `"EEL"`, `"REEL"`, `"HD"`, `"ETEL"`, `"ETHD"`, or a `Rho`.
    rho_fct
        `rho_fct(gmat, lambda_, derive, k)`, in place of `gel_type`; `rho_el` is an example.
    theta0, init_theta, lambda0
        The search starts at two-step GMM and at `theta0`, and keeps the better end. With
        `init_theta="theta0"` the model's own start comes first, and so settles ties.
    lam_slv
        `lam_slv(gmat, lambda0, **options)` returns `lambda_`, `obj` and `converged`, in a dict
        or as attributes. θ then minimises that `obj`.
    restricted_lam
        Moments whose multiplier is held at zero, which leaves them out.
    alpha
        Regularise λ: it minimises ‖mean ρ′(v_i)g_i‖² + α‖λ‖² (Chaussé 2011).
    bounds, constraints, optimizer
        As in `gmm_fit`.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> fit = mf.gel_fit(model, "ET")
    >>> fit.converged, fit.lambda_.index.to_list()
    (True, ['Intercept', 'S', 'MED', 'KWW'])
    """


@generic
def solve_gel(
    model: MomentModel, gel_type: str | Rho = "EL", theta0: Theta | None = None, **options: Any
) -> GelSolution:
    """Find `theta` and `lambda_`. Every `gel_fit` goes through this, and it takes its keywords.

    Examples
    --------
    >>> model = mf.moment_model("y ~ 1", data={"y": [1, 2, 6]})
    >>> mf.solve_gel(model).theta.round(6).to_list()
    [3.0]
    """


@door(at_theta())
@generic
def eval_gel(
    model: MomentModel,
    theta: Theta,
    lambda_: Theta | None = None,
    gel_type: str | Rho = "EL",
    **options: Any,
) -> GelFit:
    """Return a fit at given values. λ is solved for unless it is given.

    It also takes `rho_fct`, `lam_slv`, `restricted_lam` and `alpha`, as `gel_fit` does.

    Examples
    --------
    >>> model = mf.moment_model("y ~ 1", data={"y": [0, 1]})
    >>> mf.get_imp_prob(mf.eval_gel(model, [0.25])).pt.round(6).to_list()
    [0.75, 0.25]
    """


@door(at_theta())
@generic
def eval_gel_obj(
    model: MomentModel, theta: Theta, lambda_: Theta, gel_type: str | Rho = "EL", **options: Any
) -> float:
    """Evaluate the criterion on the scale of the LR statistic, 2nQ/B, at θ and λ.

    Examples
    --------
    >>> mf.eval_gel_obj(mf.moment_model("y ~ 1", data={"y": [0, 1]}), [0.25], [0])
    0.0
    """


@generic
def eval_rho(rho: Rho, v: FloatArray, derive: int = 0) -> FloatArray:
    """Evaluate ρ, ρ′ or ρ″ (`derive` is 0, 1 or 2) at each entry of `v`.

    This is the one method that a new `Rho` needs. ρ is concave, with ρ(0) = 0 and
    ρ′(0) = ρ″(0) = −1. Outside its domain it is −inf or NaN.

    Examples
    --------
    >>> mf.eval_rho(mf.CressieRead(-1), np.array([0.0, 0.5]), 1)
    array([-1., -2.])
    """


@generic
def get_imp_prob(
    fit: GelFit, pos_prob: bool = False, normalize: bool = True
) -> ImpliedProbabilities:
    """Return the implied probabilities −ρ′(v_i)/n, under which the moments have mean zero.

    Parameters
    ----------
    pos_prob
        Shrink toward 1/n until none is negative, as EEL's can be (Antoine, Bonnal and Renault
        2007).
    normalize
        Divide by their sum.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> bool(abs(mf.get_imp_prob(mf.gel_fit(model)).conv_mom).max() < 1e-9)
    True
    """
