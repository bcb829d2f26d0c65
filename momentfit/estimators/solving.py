"""Running a search for a model's parameters, and putting its outcome into words."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.errors import (
    ConvergenceWarning,
    MomentfitError,
    SpecificationError,
    quietly,
    recording,
    warn,
)
from momentfit.estimators.feasible import region_of
from momentfit.estimators.fit import Convergence, Fit
from momentfit.estimators.optimizers import Optimizer, plan_of
from momentfit.generics.estimators import finish_fit
from momentfit.generics.private import default_start, describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, mean_of
from momentfit.models.identification import check_structure
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import Criterion
from momentfit.numerics.optimize.newton import Verdict
from momentfit.numerics.optimize.search import Outcome, distinct, search
from momentfit.options import finite_vector, listing
from momentfit.remodel.base import Remodel
from momentfit.remodel.restricted import free_values, reanchor
from momentfit.types import FloatArray, Theta

FitT = TypeVar("FitT", bound=Fit)

DOUBT = 0.01
"""Other starts are tried when the overidentifying restrictions are rejected at this level."""


@attrs.frozen(eq=False)
class SearchOptions:
    """The options that steer a search, as the user gave them."""

    bounds: Any = None
    constraints: Any = None
    optimizer: str | Optimizer | None = None

    @property
    def options(self) -> dict[str, Any]:
        """Those that are set, as keywords."""
        found = attrs.asdict(self, recurse=False)
        return {name: value for name, value in found.items() if value is not None}

    @property
    def is_limited(self) -> bool:
        return self.bounds is not None or self.constraints is not None

    def nothing_free(self, model: MomentModel) -> tuple[FloatArray, Convergence]:
        """The outcome when restrictions fix every parameter, provided that the limits allow it."""
        theta = np.empty(0)
        if (region_of(model, self.bounds, self.constraints).linearise(theta)[1] < -1e-10).any():
            raise SpecificationError("The restrictions fix the parameters outside the constraints.")
        return theta, Convergence(reason="every parameter is fixed")

    def run(
        self, model: MomentModel, criterion: Criterion, starts: Sequence[FloatArray]
    ) -> tuple[FloatArray, Convergence]:
        """Minimise and check. Nothing met at trial points is warned of."""
        region, plan = region_of(model, self.bounds, self.constraints), plan_of(self.optimizer)
        with quietly():
            outcome = search(criterion, starts, region, plan)
        best = outcome.best
        if best.verdict is Verdict.SINGULAR:
            nearby = starts[0] + 0.01 * np.random.default_rng(0).uniform(size=model.k)
            if (pattern := attempt(lambda at: jacobian_of(model, at), nearby)) is not None:
                check_structure(model, pattern)
        worse = any(c.verified and c.value > best.value * (1 + 1e-6) for c in outcome.tried)
        listed = plan.starts or (worse and not criterion.has_root)
        optima = _optima(model, outcome) if listed else None
        status = "converged" if best.verified else "failed"
        reason = _reason(model, criterion, outcome)
        return best.theta, Convergence(
            status, reason, best.residual, best.steps, best.binding, optima, outcome.undercut
        )


def limits_of(fit: Fit) -> dict[str, Any]:
    """The bounds and constraints under which the fit was made."""
    options = fit.call.options if fit.call else {}
    return {name: options.get(name) for name in ("bounds", "constraints")}


def rejects(statistic: float, df: int) -> bool:
    """Whether a χ² statistic is so large as to cast doubt on a minimum."""
    return bool(statistic > special.chdtri(max(df, 1), DOUBT))


def start_for(model: MomentModel, theta0: Theta | None) -> FloatArray | None:
    """The user's start, or else the model's own."""
    if theta0 is None:
        return default_start.raw(model)
    return finite_vector(free_values(model, theta0), model.par_names, "theta0")


def needed_start(model: MomentModel, theta0: Theta | None) -> FloatArray:
    """As `start_for`, for a search that cannot do without one."""
    start = start_for(model, theta0) if model.k else np.empty(0)
    if start is None:
        raise SpecificationError(
            f"{describe.raw(model)} needs starting values: give theta0 to the model or to the fit."
        )
    with np.errstate(all="ignore"):
        mean_of(model, start)  # An error at the start is a mistake, not the edge of the domain.
    return start


def _reason(model: MomentModel, criterion: Criterion, outcome: Outcome) -> str:
    best, tries = outcome.best, f"{len(outcome.tried)} searches"
    if best.verified:
        found = "the first-order conditions hold"
        if best.binding:
            found += ", with a bound or a constraint that binds"
        elif criterion.has_root:
            found = "the moment equations are solved"
        if outcome.undercut:
            found += "; but a search that did not converge reached a lower objective elsewhere"
        return found
    if best.verdict is Verdict.UNDEFINED:
        return criterion.undefined
    if best.verdict is Verdict.INFEASIBLE:
        return f"none of {tries} found a point that meets the constraints"
    goal = "solved the moment equations" if criterion.has_root else "reached a verified minimum"
    if best.verdict is Verdict.SINGULAR:
        assert best.metric is not None
        direction = np.abs(linalg.weakest_direction(best.metric)[1])
        loose = (model.par_names[j] for j in np.flatnonzero(direction > 0.05 * direction.max()))
        return (
            f"none of {tries} {goal}. At the best point the moments do not determine "
            f"{listing(loose)}: the Jacobian lacks full rank"
        )
    if np.isnan(best.residual):
        return f"none of {tries} {goal}. At the best point the derivatives are not finite"
    return (
        f"none of {tries} {goal}. The best point is {best.residual:.2g} standard errors from "
        "meeting the first-order conditions; there may be no solution, or one only at infinity"
    )


def _optima(model: MomentModel, outcome: Outcome) -> pd.DataFrame:
    minima = distinct(outcome.tried)
    rows = [[*found.theta, 2 * found.value, count] for found, count in minima]
    return pd.DataFrame(rows, columns=[*model.par_names, "objective", "starts"])


def announce(convergence: Convergence) -> None:
    """Warn if the answer was not verified."""
    if not convergence:
        warn(
            f"The fit did not converge: {convergence.reason}. Do not report these numbers.",
            ConvergenceWarning,
        )


def fit_and_report(model: MomentModel, estimate: Callable[[MomentModel, bool], FitT]) -> FitT:
    """Run `estimate(model, first_try)`, and warn only of what concerns the final answer.

    Under implicit restrictions a search can fail for its choice of free parameters alone, so it
    is taken up again with others.
    """
    with quietly() as notes:
        fit = estimate(model, True)
    for _ in range(3):
        if fit.converged or (other := reanchor(fit.model, fit.estimate)) is None:
            break
        try:
            with quietly() as later:
                fit, notes = estimate(other, False), later
        except MomentfitError:
            break
    with recording() as final:
        for note in notes:
            if note.category is not ConvergenceWarning:  # The final account speaks for all.
                warn(note)
        announce(fit.convergence)
    return finished(fit, final)


def finished(fit: FitT, notes: Sequence[str]) -> FitT:
    """Attach the warnings, and let the model put its stamp on the fit."""
    return finish_fit.raw(fit.model, attrs.evolve(fit, notes=tuple(notes)) if notes else fit)


@finish_fit.register(MomentModel)
def _general_stamp(model: MomentModel, fit: Fit) -> Fit:
    return fit


@finish_fit.register((Remodel, SystemModel))
def _inner_stamps(model: Remodel | SystemModel, fit: Fit) -> Fit:
    for part in model.made_from:
        fit = finish_fit.raw(part, fit)
    return fit
