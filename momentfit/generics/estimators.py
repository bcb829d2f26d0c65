"""Generics that estimate by GMM."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from momentfit.dispatch import also_named, door, generic
from momentfit.generics.doors import at_theta
from momentfit.types import FloatArray, Theta

if TYPE_CHECKING:
    from momentfit.covariance.weights import MomentWeights
    from momentfit.estimators.fit import Fit, Solution
    from momentfit.estimators.gmm.fits import GmmFit
    from momentfit.estimators.optimizers import Optimizer, Problem
    from momentfit.models.base import MomentModel

Bound: TypeAlias = Sequence[float | None]
Bounds: TypeAlias = Mapping[str, Bound] | Sequence[Bound] | FloatArray
StoppingRule: TypeAlias = float | Callable[[FloatArray, FloatArray], bool]
Formulas: TypeAlias = str | Sequence[str] | Mapping[str, str]
Weights: TypeAlias = "str | ArrayLike | MomentWeights"


@generic
def gmm_fit(
    model: MomentModel,
    type: str = "twostep",
    *,
    weights: Weights = "optimal",
    init_w: Weights = "ident",
    theta0: Theta | None = None,
    itertol: StoppingRule = 1e-7,
    itermaxit: int = 100,
    efficient_weights: bool = False,
    bounds: Bounds | None = None,
    constraints: Any = None,
    optimizer: str | Optimizer | None = None,
    e_by_e: bool = False,
) -> GmmFit:
    """Fit by the generalized method of moments: minimise n ḡ(θ)′W ḡ(θ) (Hansen 1982).

    Parameters
    ----------
    type
        `"onestep"` stops at the first step θ₁. `"twostep"` takes W = S(θ₁)⁻¹, and `"iter"`
        repeats that. `"cue"` lets W = S(θ)⁻¹ move with θ (Hansen, Heaton and Yaron 1996).
    weights
        `"ident"`, a matrix or a `MomentWeights` make any `type` one step under that W. So does
        `"diagonal"`, with W = 1/diag S(θ₁).
    init_w
        The first step's W: `"ident"`, `"tsls"`, a matrix or a `MomentWeights`; or for a system
        `"EbyE"` (each equation alone).
    theta0
        Where to start, if not at `model.theta0`.
    itertol, itermaxit
        `"iter"` stops when ‖Δθ‖/√(1 + ‖θ‖) < `itertol` and Δθ is also small in standard errors.
        A function `itertol(previous, theta)` that says when to stop replaces that rule.
    efficient_weights
        Vouch that the given `weights` estimate S⁻¹, so that no sandwich is needed.
    bounds
        `{name: (low, high)}` with `None` for an open end, or one pair for each parameter.
    constraints
        SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of them. On a restricted
        model, bounds and constraints speak of the full vector.
    optimizer
        A `scipy.optimize.minimize` method name or an `Optimizer`. Whatever it returns is
        polished and checked; if the check fails the fit warns and `converged` is false.
    e_by_e
        Fit each equation of a system alone. The errors still cover their correlation.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=wage, vcov="MDS")
    >>> mf.gmm_fit(model, "cue").converged
    True
    """


@also_named(("g",))
@generic
def tsls(model: MomentModel | Formulas, *args: Any, **options: Any) -> GmmFit:
    """Fit by two-stage least squares: one step of GMM under W = (Z′Z/n)⁻¹.

    Standard errors follow the model's covariance. A system is fitted equation by equation,
    unless restrictions tie the equations together. `tsls(g, x, data=...)` first builds the model,
    as `gmm4` does.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED]", data=mf.datasets.load("wage"))
    >>> float(mf.tsls(model).params["S"].round(4))
    0.1207
    """


@also_named(("g",))
@generic
def three_sls(system: MomentModel | Formulas, *args: Any, **options: Any) -> GmmFit:
    """Fit a system by 2SLS, then again under the inverse of the homoskedastic S.

    This is 3SLS with common instruments (Zellner and Theil 1962), SUR without instruments, and
    FIVE with different ones. Under another covariance than `IID`, errors come from the sandwich.
    `three_sls(g, h, data=...)` first builds the system, as `gmm4` does.

    Examples
    --------
    >>> system = mf.sys_moment_model(["LW ~ S", "LW80 ~ S80"], data=mf.datasets.load("wage"))
    >>> mf.three_sls(system).efficient
    True
    """


@generic
def solve_gmm(
    model: MomentModel,
    weights: Weights,
    theta0: Theta | None = None,
    *,
    bounds: Bounds | None = None,
    constraints: Any = None,
    optimizer: str | Optimizer | None = None,
) -> Solution:
    """Minimise n ḡ(θ)′W ḡ(θ) for one fixed W.

    Every step of `gmm_fit` but the CUE's goes through this, with a `MomentWeights`. It passes
    the keywords only when they are set. The default uses `linear_form` if there is one.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ exp(a)"], data={"x": [0, 2]}, theta0={"a": 3})
    >>> abs(mf.solve_gmm(model, "ident").theta.round(6)).to_list()
    [0.0]
    """


@door(at_theta())
@generic
def eval_gmm(model: MomentModel, theta: Theta, weights: Weights | None = None) -> GmmFit:
    """Return a fit at given values, estimating nothing. The weights default to S(θ)⁻¹.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ 1", data=mf.datasets.load("wage"))
    >>> mf.eval_gmm(model, [5.7]).convergence.status
    'evaluated'
    """


@door(at_theta())
@generic
def eval_gmm_obj(model: MomentModel, theta: Theta, weights: Weights) -> float:
    """Evaluate n ḡ(θ)′W ḡ(θ).

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [1, 3]}, theta0={"mu": 0})
    >>> mf.eval_gmm_obj(model, [0], "ident")
    8.0
    """


@generic
def first_step_weights(model: MomentModel) -> MomentWeights:
    """Return the W that `gmm_fit` starts from by default: the identity, unless a method says so.

    Examples
    --------
    >>> model = mf.moment_model("y ~ 1", data={"y": [1, 3]})
    >>> mf.quadra(mf.first_step_weights(model), [2])
    4.0
    """


@generic
def finish_fit(model: MomentModel, fit: Fit) -> Fit:
    """Let a model class put its own stamp on a fit, usually by `convert` to a subclass.

    GMM and GEL fits end with this. A re-modelling or a system passes the call on
    to each model that it was made from. The default returns the fit as it is.
    """


@generic
def minimize(optimizer: Optimizer, problem: Problem, start: FloatArray) -> ArrayLike:
    """Return a point near the minimum of `problem.objective`.

    This is the one method that a new `Optimizer` needs. It need not be exact or judge its own
    success: the answer is polished and checked, and other starts follow if the check fails.
    """
