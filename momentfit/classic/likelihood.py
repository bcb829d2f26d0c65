"""`gel` and its companions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from momentfit.classic import arguments
from momentfit.classic.arguments import Bandwidth
from momentfit.classic.covariances import bandwidth_at, is_automatic
from momentfit.classic.fits import remembered
from momentfit.classic.gel_fits import ClassicGelFit, evaluate_gel, fit_gel
from momentfit.classic.models import MomentFunction, model_and_interval, model_of
from momentfit.classic.windows import window_of
from momentfit.covariance.specs import HAC
from momentfit.errors import SpecificationError
from momentfit.estimators.gel.multipliers import Multipliers, get_lambda
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.remodel import update
from momentfit.keywords import keywords
from momentfit.models.base import MomentModel
from momentfit.options import choose, finite_vector, flag, real, spelling, whole
from momentfit.remodel.smoothing import Smoothing
from momentfit.types import FloatArray, Theta


class _Window(NamedTuple):
    """A smoothing kernel, its integrals ∫K and ∫K², and the HAC kernel that it implies."""

    name: str
    k1: float
    k2: float
    implied: str


_WINDOWS = {
    "Truncated": _Window("truncated", 2, 2, "bartlett"),
    "Bartlett": _Window("bartlett", 1, 2 / 3, "parzen"),
}


def _smoothed(model: MomentModel, is_function: bool, window: _Window, rule: HAC) -> MomentModel:
    """Smooth as Smith (2011) does, with the large-bandwidth limit of the window's scale."""
    at: FloatArray = np.zeros(model.k)
    if is_automatic(rule) and is_function:
        at = gmm_fit(model, weights="ident").estimate
    elif is_automatic(rule):
        at = gmm_fit(update(model, vcov=HAC(adjust=False)), init_w="tsls").estimate
    bw = real("The bandwidth", bandwidth_at(rule, model, at), 0)
    weights = window_of(window.name, bw, model.n, rule.tol)
    k1, k2 = window.k1, window.k2
    return update(model, smooth=Smoothing(bw, window.name, weights, bw * k1**2 / k2, k1 / k2))


@remembered
def gel(
    g: str | MomentFunction,
    x: Any,
    tet0: Theta | None = None,
    gradv: MomentFunction | None = None,
    smooth: bool = False,
    type: str = "EL",
    kernel: str = "Truncated",
    bw: Bandwidth = "andrews",
    approx: str = "AR(1)",
    prewhite: int = 1,
    ar_method: str = "ols",
    tol_weights: float = 1e-7,
    *,
    constraint: bool = False,
    optfct: str = "optim",
    optlam: str = "nlminb",
    data: object = None,
    alpha: float | None = None,
    eq_const: Any = None,
    eq_const_full_vcov: bool = False,
    lower: Theta | None = None,
    upper: Theta | None = None,
    ui: ArrayLike | None = None,
    ci: ArrayLike | None = None,
) -> ClassicGelFit:
    """Fit by generalized empirical likelihood, with the numbers of R's `gel` (Chaussé 2010).

    The covariances, LM and J use Σ p_i g_i g_i′, where the p_i are the implied probabilities.

    Parameters
    ----------
    g, x, tet0, gradv, eq_const, eq_const_full_vcov, lower, upper, ui, ci
        As in `gmm`, where `tet0` is `t0`.
    type
        `"EL"`, `"ET"`, `"CUE"`, `"RCUE"`, `"HD"`, `"ETEL"` or `"ETHD"`.
    smooth, kernel
        Replace the moments by their moving average, with `"Truncated"` or `"Bartlett"` weights.
    bw, approx, prewhite, ar_method, tol_weights
        The window's bandwidth, or how it is chosen at a GMM estimate; and the least weight kept.
    constraint
        Says that `ui` and `ci` are given. They are imposed whenever they are.
    optfct, optlam
        R's names are accepted, and momentfit's own solvers always run. With `"optimize"` and
        one parameter, `tet0` may be the interval to search.
    alpha
        Regularise the multipliers, as in `gel_fit`.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> fit = mf.classic.gel("LW ~ S + IQ", "~ S + MED + KWW", type="ET", data=wage)
    >>> fit.converged, list(mf.spec_test(fit))
    (True, ['LR', 'LM', 'J'])
    """
    spelling("optlam", optlam, arguments.OPTLAM)
    choose("type", type, arguments.GEL_TYPES)
    window = choose("kernel", kernel, _WINDOWS)
    rule = arguments.hac_of(window.implied, bw, prewhite, ar_method, approx, tol_weights)
    if flag("constraint", constraint) and all(limit is None for limit in (ui, lower, upper)):
        raise SpecificationError("constraint=True needs the constraints ui θ ≥ ci: give ui and ci.")
    optfct = spelling("optfct", optfct, arguments.OPTFCT)
    whole, tet0, interval = model_and_interval(g, x, tet0, gradv, data, optfct, vcov="MDS")
    start, ends = arguments.start_of(whole, tet0, "tet0"), arguments.within(interval, lower, upper)
    if flag("smooth", smooth):
        whole = _smoothed(whole, callable(g), window, rule)
    model = arguments.fixed(whole, eq_const, start)
    return fit_gel(
        model,
        type,
        plain_jacobian=not callable(g) or gradv is not None,
        full_vcov=flag("eq_const_full_vcov", eq_const_full_vcov),
        alpha=alpha,
        theta0=None if start is None else arguments.free_part(model, whole, start),
        **arguments.limits_of(model, whole, *ends, ui, ci),
    )


@remembered
def eval_gel(
    g: str | MomentFunction,
    x: Any,
    tet0: Theta,
    gradv: MomentFunction | None = None,
    smooth: bool = False,
    type: str = "EL",
    kernel: str = "Truncated",
    bw: Bandwidth = "andrews",
    approx: str = "AR(1)",
    prewhite: int = 1,
    ar_method: str = "ols",
    tol_weights: float = 1e-7,
    *,
    optlam: str = "nlminb",
    data: object = None,
    alpha: float | None = None,
) -> ClassicGelFit:
    """Return a fit at `tet0`, solving only for the multipliers. The arguments are `gel`'s.

    Its tests have q − k degrees of freedom, as if `tet0` had been estimated.

    Examples
    --------
    >>> fit = mf.classic.eval_gel("y ~ 1", "~ 1", [0.25], data={"y": [0, 1]})
    >>> mf.get_imp_prob(fit).pt.round(6).to_list()
    [0.75, 0.25]
    """
    spelling("optlam", optlam, arguments.OPTLAM)
    window = choose("kernel", kernel, _WINDOWS)
    rule = arguments.hac_of(window.implied, bw, prewhite, ar_method, approx, tol_weights)
    model = model_of(g, x, tet0, gradv, data, vcov="MDS")
    return evaluate_gel(
        _smoothed(model, callable(g), window, rule) if flag("smooth", smooth) else model,
        type,
        tet0=finite_vector(tet0, model.par_names, "tet0"),
        plain_jacobian=not callable(g) or gradv is not None,
        alpha=alpha,
    )


@keywords
def get_lamb(
    gt: ArrayLike | pd.DataFrame,
    l0: Theta | None = None,
    type: str = "EL",
    tol_lam: float = 1e-7,
    maxiterlam: int = 100,
    tol_obj: float = 1e-7,
    k: float = 1,
    method: str = "nlminb",
) -> Multipliers:
    """Find the λ that maximises mean ρ(kλ′g_i), from `l0`, for the (n, q) moments `gt`.

    The result has `lambda_`, the maximum `obj`, and `converged`. `"ETEL"` and `"ETHD"` solve
    ET's problem. `tol_lam`, `maxiterlam`, `tol_obj` and `method` are accepted and not needed:
    Newton's method always runs, to full precision.

    Examples
    --------
    >>> mf.classic.get_lamb([[-1.0], [3.0]]).lambda_.round(6).to_list()
    [-0.333333]
    """
    real("tol_lam", tol_lam, 0, closed=True)
    real("tol_obj", tol_obj, 0, closed=True)
    whole("maxiterlam", maxiterlam, 1)
    spelling("method", method, arguments.OPTLAM)
    kind = choose("type", type, arguments.GEL_TYPES | {"ETEL": "ET", "ETHD": "ET"})
    return get_lambda(gt, l0, kind, k=k)
