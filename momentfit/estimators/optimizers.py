"""Optimisers: the ways in which a search for a minimum can be steered."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy

from momentfit.errors import SpecificationError, hushed
from momentfit.generics.estimators import minimize
from momentfit.keywords import init_keywords
from momentfit.numerics import derivatives
from momentfit.numerics.optimize.criterion import Criterion
from momentfit.numerics.optimize.region import Region
from momentfit.numerics.optimize.search import SearchPlan
from momentfit.options import floats, spelling, whole
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class Problem:
    """What an `Optimizer` is asked to minimise.

    Attributes
    ----------
    objective, gradient
        Functions of θ. The objective is +inf outside its domain.
    bounds, constraints
        As `scipy.optimize.minimize` takes them; None and an empty list if there are none.
    """

    objective: Callable[[FloatArray], float]
    gradient: Callable[[FloatArray], FloatArray]
    bounds: "scipy.optimize.Bounds | None"
    constraints: "list[scipy.optimize.NonlinearConstraint]"


@attrs.frozen
class Optimizer:
    """The base of all optimisers. A subclass needs a method of `minimize`."""


def _starts(n: int) -> int:
    return whole("n", n, 1, 10_000)


def _seed(seed: int) -> int:
    return whole("seed", seed)


@init_keywords
@attrs.frozen
class MultiStart(Optimizer):
    """Search from `n` starts, the given one and seeded others, and keep the lowest minimum.

    `fit.convergence.optima` lists the distinct minima that were found.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ s^2"], data={"x": [3, 5]}, theta0={"s": 1})
    >>> fit = mf.gmm_fit(model, optimizer=mf.MultiStart(n=8))
    >>> sorted(fit.convergence.optima["s"].round(6))
    [-2.0, 2.0]
    """

    n: int = attrs.field(default=20, converter=_starts)
    seed: int = attrs.field(default=0, converter=_seed)


@attrs.frozen
class LocalSearch(Optimizer):
    """Take the verified minimum nearest the start, and do not look for a lower one elsewhere.

    It suits a start that is known to be good, as in refits on resampled data.
    """


_WITHOUT_GRADIENT = ("Nelder-Mead", "Powell", "COBYLA", "COBYQA")
_WITH_HESSIAN = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_WITH_CONSTRAINTS = ("COBYLA", "COBYQA", "SLSQP", "trust-constr")
_WITH_BOUNDS = ("Nelder-Mead", "Powell", "L-BFGS-B", "TNC", *_WITH_CONSTRAINTS)
_METHODS = (*_WITH_BOUNDS, *_WITH_HESSIAN, "CG", "BFGS", "Newton-CG")


@attrs.frozen
class SciPyMethod(Optimizer):
    """A method of `scipy.optimize.minimize`, by name."""

    method: str


def plan_of(optimizer: str | Optimizer | None) -> SearchPlan:
    """Read the argument `optimizer`."""
    if optimizer is None:
        return SearchPlan()
    if not isinstance(optimizer, Optimizer):
        optimizer = SciPyMethod(spelling("optimizer", optimizer, _METHODS))
    if isinstance(optimizer, MultiStart) and not minimize.own(optimizer):
        return SearchPlan(starts=optimizer.n, seed=optimizer.seed)
    if isinstance(optimizer, LocalSearch) and not minimize.own(optimizer):
        return SearchPlan(warm=True)

    def approach(
        criterion: Criterion, start: FloatArray, region: Region, budget: int
    ) -> tuple[FloatArray, int]:
        if not np.isfinite(criterion.value(start)):
            return start, 0
        found = minimize.raw(optimizer, _problem(criterion, region), start.copy())
        point = floats("The result of minimize", getattr(found, "x", found)).ravel()
        if point.shape != start.shape:
            raise SpecificationError(
                f"minimize returned {point.size} values for {start.size} parameters."
            )
        usable = np.isfinite(point).all() and np.isfinite(criterion.value(point))
        return (point if usable else start), int(getattr(found, "nit", 0))

    return SearchPlan(approach)


def _problem(criterion: Criterion, region: Region) -> Problem:
    def objective(theta: FloatArray) -> float:
        return 2 * criterion.value(np.array(theta, dtype=np.float64))

    def gradient(theta: FloatArray) -> FloatArray:
        if not np.isfinite(objective(theta)):
            return np.zeros(len(theta))
        return 2 * criterion.local(np.array(theta, dtype=np.float64)).gradient

    bounded = np.isfinite([region.lower, region.upper]).any()
    constraints = [
        scipy.optimize.NonlinearConstraint(c.function, c.lower, c.upper, c.jacobian)
        for c in region.constraints
    ]
    bounds = scipy.optimize.Bounds(region.lower, region.upper) if bounded else None
    return Problem(objective, gradient, bounds, constraints)


@minimize.register(SciPyMethod)
def _scipy_method_minimize(optimizer: SciPyMethod, problem: Problem, start: FloatArray) -> Any:
    method = optimizer.method
    for given, kind, able in (
        (problem.bounds is not None, "bounds", _WITH_BOUNDS),
        (problem.constraints, "constraints", _WITH_CONSTRAINTS),
    ):
        if given and method not in able:
            raise SpecificationError(
                f"{method} cannot respect {kind}. Leave optimizer out, or use {', '.join(able)}."
            )
    options: dict[str, Any] = {"bounds": problem.bounds, "constraints": problem.constraints}
    if method not in _WITHOUT_GRADIENT:
        options["jac"] = problem.gradient
    if method in _WITH_HESSIAN:
        options["hess"] = functools.partial(derivatives.jacobian, problem.gradient)
    with hushed():
        # Its complaints do not matter: the point that it returns is polished and checked.
        return scipy.optimize.minimize(problem.objective, start, method=method, **options)  # type: ignore[call-overload]
