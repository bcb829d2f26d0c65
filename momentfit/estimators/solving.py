"""Running a search for a model's parameters, and putting its outcome into words."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.covariance.clusters import check_clusters
from momentfit.covariance.weights import RootWeights
from momentfit.errors import (
    ConvergenceWarning,
    MomentfitError,
    Note,
    SpecificationError,
    quietly,
    recording,
    warn,
)
from momentfit.estimators.budget import Best, method_of, watching, within_budget
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.feasible import on_whole_vector, region_of
from momentfit.estimators.fit import Convergence, Fit
from momentfit.estimators.hollow import HollowRule
from momentfit.estimators.noise import (
    NoiseFound,
    look_for_noise,
    measured_noise,
    tolerance_for,
    with_noise,
)
from momentfit.estimators.optimizers import Optimizer, plan_of
from momentfit.generics.estimators import finish_fit, solve_gmm
from momentfit.generics.models import linear_form
from momentfit.generics.private import default_start, describe, search_start
from momentfit.metering import meter
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import jacobian_of, mean_of
from momentfit.models.identification import check_structure
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import Criterion
from momentfit.numerics.optimize.newton import Verdict
from momentfit.numerics.optimize.region import Region
from momentfit.numerics.optimize.search import Checks, Outcome, distinct, search
from momentfit.options import finite_vector, listing
from momentfit.remodel.base import Remodel
from momentfit.remodel.reduction import Reduction, carried
from momentfit.remodel.restricted import free_values, reanchor
from momentfit.types import FloatArray, Theta

FitT = TypeVar("FitT", bound=Fit)

DOUBT = 0.01
"""Other starts are tried when the overidentifying restrictions are rejected at this level."""

_SAME_NOISE = 10.0  # Steps go with its cube root, so noise within this factor needs no new fit.

ANY_WEIGHTS = RootWeights(np.eye(0), ())
"""To ask `solve_gmm` whether a model has a solver of its own."""

NOT_SMOOTH = (
    "At the best point the moments do not move as their Jacobian says: they have steps, as "
    "indicators do, or they vanish toward a solution at infinity, as under perfect prediction"
)


@attrs.frozen(eq=False)
class FellBack(Convergence):
    """The account of a CUE or GEL whose minima were all hollow. Tests use its θ, two-step GMM."""


@attrs.frozen(eq=False)
class SearchOptions:
    """The options that steer a search, as the user gave them."""

    bounds: Any = None
    constraints: Any = None
    optimizer: str | Optimizer | None = attrs.field(default=None, converter=method_of)

    @property
    def options(self) -> dict[str, Any]:
        """Those that are set, as keywords."""
        found = attrs.asdict(self, recurse=False)
        return {name: value for name, value in found.items() if value is not None}

    def given(self, optimizer: Any) -> dict[str, Any]:
        """The same, with any `Search` still round the optimiser."""
        return self.options | ({} if optimizer is None else {"optimizer": optimizer})

    @property
    def is_limited(self) -> bool:
        return self.bounds is not None or self.constraints is not None

    def widened(self, model: MomentModel) -> "SearchOptions":
        """The options as they apply to the model under further restrictions."""
        return SearchOptions(*on_whole_vector(model, self.bounds, self.constraints), self.optimizer)

    def nothing_free(self, model: MomentModel) -> tuple[FloatArray, Convergence]:
        """The outcome when restrictions fix every parameter, provided that the limits allow it."""
        theta = np.empty(0)
        if (region_of(model, self.bounds, self.constraints).linearise(theta)[1] < -1e-10).any():
            raise SpecificationError("The restrictions fix the parameters outside the constraints.")
        return theta, Convergence(reason="every parameter is fixed")

    def run(
        self,
        at: Evaluations,
        criterion: Criterion,
        starts: Sequence[FloatArray],
        hollow: HollowRule | None = None,
    ) -> tuple[FloatArray, Convergence]:
        """Minimise and check. Nothing met at trial points is warned of."""
        model, checks = at.model, Checks()
        region, plan = region_of(model, self.bounds, self.constraints), plan_of(self.optimizer)
        if hollow is not None:
            checks = Checks(hollow=hollow.holds, fallback=hollow.two_step)
        if linear_form.raw(model) is None:
            checks = attrs.evolve(checks, smooth=lambda theta: at.follow_jacobian(theta, region))
        noise, current = noise_of(model), meter.get()
        criterion.blur = tolerance_for(noise, model.row_weights.size)
        criterion.rank_blur = (noise or 0) ** (2 / 3)
        if may_restart := current is not None and current.may_restart:
            checks = attrs.evolve(checks, after_failure=functools.partial(look_for_noise, model))
        _watch(criterion, model, region)
        with quietly():
            outcome = search(criterion, starts, region, plan, checks)
            best = outcome.best
            if may_restart and best.verified and at.surprised:
                look_for_noise(model, best.theta)
        if best.verdict is Verdict.SINGULAR:
            nearby = starts[0] + 0.01 * np.random.default_rng(0).uniform(size=model.k)
            if (pattern := attempt(lambda at: jacobian_of(model, at), nearby)) is not None:
                check_structure(model, pattern)
        worse = any(
            c.verified and c.value - best.value > 1e-6 * abs(best.value) for c in outcome.tried
        )
        listed = plan.starts or (worse and not criterion.has_root)
        optima = _optima(model, criterion, outcome) if listed else None
        status = "converged" if best.verified else "failed"
        reason = _reason(model, criterion, outcome)
        account = FellBack if best.verdict is Verdict.HOLLOW else Convergence
        return best.theta, account(
            status, reason, best.residual, best.steps, best.binding, optima, outcome.undercut
        )


def _watch(criterion: Criterion, model: MomentModel, region: Region) -> None:
    """Under a `Search`, let it see the criterion at every feasible point."""
    offer = watching(model, criterion.stage, criterion.sign)

    def seen(theta: FloatArray, value: float) -> None:
        if offer is not None and (region.linearise(theta)[1] >= -1e-10).all():
            offer(np.array(theta), criterion.reported(value))

    if offer is not None:
        criterion.watch(seen)


def best_point(model: MomentModel, best: Best, theta0: Theta | None) -> FloatArray:
    """The best point of a fit that was stopped, or else its start."""
    if best.theta is not None:
        return best.theta
    start = default_start.raw(model) if theta0 is None else start_for(model, theta0)
    return np.zeros(model.k) if start is None else start


def checked_on_all(
    reduction: Reduction,
    model: MomentModel,
    theta: FloatArray,
    found: Convergence,
    how: SearchOptions,
) -> tuple[Reduction, Convergence]:
    """Extend the check of a regular model's estimate to the moments that were dropped."""
    if not np.isfinite(theta).all():
        return reduction, found
    region = region_of(model, how.bounds, how.constraints)
    with quietly(), np.errstate(all="ignore"):
        reduction = reduction.ending_at(model, theta)
        if not reduction.feasible:
            names = listing(reduction.dropped)
            reason = f"no θ meets the moments that have no variance ({names}), so J is infinite"
            return reduction, Convergence("failed", reason, np.inf, found.iterations)
        curved = (
            model.k and linear_form.raw(model) is None and not solve_gmm.own(model, ANY_WEIGHTS)
        )
        if found and curved and not Evaluations(model).follow_jacobian(theta, region):
            found = found.failing(NOT_SMOOTH[0].lower() + NOT_SMOOTH[1:])
    return reduction, attrs.evolve(found, optima=_optima_on(found.optima, reduction, model))


def _optima_on(optima: Any, reduction: Reduction, model: MomentModel) -> pd.DataFrame | None:
    """A regular model's minima, with all the model's parameters."""
    if optima is None or tuple(optima.columns[:-2]) == model.par_names:
        return optima
    regular = reduction.on(model)
    if tuple(optima.columns[:-2]) != regular.par_names:
        return optima
    points = [carried(row, regular, model) for row in optima.to_numpy()[:, :-2]]
    return pd.concat([pd.DataFrame(points, columns=model.par_names), optima.iloc[:, -2:]], axis=1)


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
        return search_start.raw(model)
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
    if best.verdict is Verdict.HOLLOW:
        return (
            "the objective falls only where a few rows inflate S, which suggests that the moments "
            "are false. These are the estimates of two-step GMM"
        )
    goal = "solved the moment equations" if criterion.has_root else "reached a verified minimum"
    if best.verdict is Verdict.SINGULAR:
        assert best.metric is not None
        direction = np.abs(linalg.weakest_direction(best.metric)[1])
        loose = (model.par_names[j] for j in np.flatnonzero(direction > 0.05 * direction.max()))
        return (
            f"none of {tries} {goal}. At the best point the moments do not determine "
            f"{listing(loose)}: the Jacobian lacks full rank"
        )
    if best.verdict is Verdict.SADDLE:
        return f"none of {tries} {goal}. The best point is a saddle, with no way down in reach"
    if best.verdict is Verdict.ROUGH:
        return f"none of {tries} {goal}. {NOT_SMOOTH}"
    if np.isnan(best.residual):
        return f"none of {tries} {goal}. At the best point the derivatives are not finite"
    return (
        f"none of {tries} {goal}. The best point is {best.residual:.2g} standard errors from "
        "meeting the first-order conditions; there may be no solution, or one only at infinity"
    )


def _optima(model: MomentModel, criterion: Criterion, outcome: Outcome) -> pd.DataFrame:
    minima = distinct(outcome.tried)
    rows = [[*found.theta, criterion.reported(found.value), count] for found, count in minima]
    return pd.DataFrame(rows, columns=[*model.par_names, "objective", "starts"])


def announce(convergence: Convergence) -> None:
    """Warn if the answer was not verified."""
    if not convergence:
        warn(
            f"The fit did not converge: {convergence.reason}. Do not report these numbers.",
            ConvergenceWarning,
        )


def _attempts(
    model: MomentModel, estimate: Callable[[MomentModel, bool], FitT]
) -> tuple[FitT, list[Note]]:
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
    return fit, notes


def _allowing_for_noise(
    model: MomentModel, estimate: Callable[[MomentModel, bool], FitT]
) -> tuple[FitT, list[Note]]:
    current = meter.get()
    if current is None or current.may_restart or not current.by_calls:
        return _attempts(model, estimate)
    try:
        current.may_restart = True
        return _attempts(model, estimate)
    except NoiseFound as found:
        noise = found.noise
    finally:
        current.may_restart = False
    fit, later = _attempts(with_noise(model, noise), estimate)
    # A search may have failed where the function has lost its digits, far from any answer.
    if (there := measured_noise(fit.model, fit.estimate)) is None:
        return _attempts(model, estimate)
    if not 1 / _SAME_NOISE < there / noise < _SAME_NOISE:
        fit, later = _attempts(with_noise(model, noise := there), estimate)
    with quietly() as notes:
        warn(
            f"The function is noisy: its relative error is about {noise:.1g}. The fit allows for "
            f"that, with longer differences and a looser check. To say so, pass noise={noise:.1g}."
        )
    return fit, [*notes, *later]


def fit_and_report(
    model: MomentModel,
    estimate: Callable[[MomentModel, bool], FitT],
    optimizer: Any = None,
    stopped: Callable[[Best, Convergence], FitT] | None = None,
) -> FitT:
    """Run `estimate(model, first_try)`, and warn only of what concerns the final answer.

    Under implicit restrictions a search can fail for its choice of free parameters alone, so it
    is taken up again with others; and a noisy function is fitted again as such. If `optimizer` is
    a `Search` that stops the fit, `stopped` makes one from the best point, evaluating nothing.
    """

    def cut_short(best: Best, why: Convergence) -> tuple[FitT, list[Note]]:
        assert stopped is not None
        return stopped(best, why), []

    run = functools.partial(_allowing_for_noise, model, estimate)
    (fit, notes), count = within_budget(model, optimizer, run, cut_short if stopped else None)
    object.__setattr__(fit, "convergence", attrs.evolve(fit.convergence, evaluations=count))
    with recording() as final:
        for note in notes:
            if note.category is not ConvergenceWarning:  # The final account speaks for all.
                warn(note)
        check_clusters(fit.model)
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
