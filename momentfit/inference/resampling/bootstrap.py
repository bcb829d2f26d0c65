"""The bootstrap of any fit: check that it can be redone on drawn rows, then redo it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.data.order import check_order, drawing
from momentfit.dispatch import packaged_base
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    MissingMethodError,
    MomentfitError,
    Note,
    PassedOverWarning,
    SpecificationError,
    on_trial,
    warn,
)
from momentfit.estimators.fit import Fit
from momentfit.generics.inference import spec_test, vcov
from momentfit.generics.private import describe
from momentfit.generics.resampling import Seed, bootstrap
from momentfit.inference.resampling.parallel import Failure, Job, in_words, read_run, repeat, tally
from momentfit.inference.resampling.refitting import AGREEMENT, refit, starts
from momentfit.inference.resampling.result import BootstrapResult, Figures
from momentfit.inference.resampling.schemes import CircularBlocks, Resampler, resampler_for
from momentfit.inference.resampling.studentising import miss_robust_vcov
from momentfit.inference.results import TestSet
from momentfit.inference.vcov.sandwich import expanded
from momentfit.models.base import MomentModel
from momentfit.options import listing
from momentfit.remodel.base import original
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.selection import OtherMomentsError

_MARKED_INFLATION = 1.1  # From this φ on, absorbed effects spread the draws by 5% or more.


@attrs.frozen(eq=False)
class Refitter:
    """The work of one draw."""

    fit: Fit
    plan: Resampler
    tested: bool
    """Whether the specification statistic is wanted."""
    start: Mapping[str, Any] = attrs.field(factory=dict)
    """The options that make a refit start warm."""

    def __call__(self, rng: np.random.Generator) -> Figures:
        with np.errstate(all="ignore"), drawing():
            return self.figures(self.refit(self.plan.draw(rng)))

    def refit(self, model: MomentModel) -> Fit:
        found = refit(self.fit, model, self.start)
        if not found.converged:
            raise Failure(f"The refit did not converge: {found.convergence.reason}.")
        return found

    def figures(self, fit: Fit) -> Figures:
        # The whole vector, since a refit may leave other parameters free than the fit did.
        restriction = unrestricted(fit.model)[1]
        if self.plan.scheme == "robust":
            matrix = miss_robust_vcov(fit)
        else:
            matrix = np.asarray(vcov(fit), dtype=np.float64)
        if (bad := ~(np.isfinite(matrix.diagonal()) & (matrix.diagonal() > 0))).any():
            names = listing(fit.par_names[j] for j in np.flatnonzero(bad))
            raise Failure(f"The standard error of {names} is zero or not finite.")
        statistic = statistic_of(fit) if self.tested else np.nan
        if self.tested and np.isnan(statistic):
            raise Failure("The specification statistic is not defined.")
        errors = np.sqrt(expanded(fit, matrix).diagonal())
        return Figures(restriction.expand(fit.estimate), errors, statistic)


def statistic_of(fit: Fit) -> float:
    """The specification statistic, the first if there are several; NaN if nothing is tested."""
    found: Any = spec_test(fit)
    test = next(iter(found.values())) if isinstance(found, TestSet) else found
    return float(test.statistic) if test.df > 0 else np.nan


def _check(fit: Fit) -> None:
    if fit.convergence.status == "evaluated":
        raise SpecificationError("This fit is at given values, so there is no estimator to redo.")
    if not fit.converged:
        raise SpecificationError(
            f"The fit did not converge ({fit.convergence.reason}), so there is no estimate to "
            "draw around. Refit from another start first."
        )
    if fit.convergence.binding:
        raise SpecificationError(
            "A bound or a constraint binds at the estimate, where the bootstrap is not "
            "consistent (Andrews 2000). Impose it with rest_model instead."
        )


def _has_test(fit: Fit) -> tuple[bool, str | None]:
    """Whether there is a specification test and, if there should be one, why it fails."""
    try:
        return not np.isnan(statistic_of(fit)), None
    except MissingMethodError:
        return False, None
    except MomentfitError as error:
        return False, str(error)


def _faithful(cold: Refitter, sample: Figures, notes: list[Note]) -> tuple[Refitter, Figures]:
    """Find the warmest refit that gives the fit back from all its rows, and its figures.

    A method that reads a model's own class is not reached through a re-modelling. The draws
    would then be those of another estimator, with nothing to show for it.
    """
    cause, rows = None, cold.plan.every_row()
    room = AGREEMENT * sample.errors + 1e-9 * np.abs(sample.theta)
    for start in starts(cold.fit, cold.fit.estimate):
        refitter = attrs.evolve(cold, start=start)
        try:
            again = refitter.figures(refitter.refit(rows))
        except OtherMomentsError:
            raise
        except Exception as error:
            cause, fault = error, f"fails: {error}"
            continue
        if (np.abs([again.theta - sample.theta, again.errors - sample.errors]) <= room).all():
            return refitter, again
        cause, fault = None, "gives other estimates or standard errors."
    if lost := [note for note in notes if note.category is PassedOverWarning]:
        fault = " ".join([fault, *lost])
    elif packaged_base(cls := type(original(cold.plan.sample))) is not cls:
        fault += (
            f" If it reads the fields of {cls.__name__}, it must do so through generics such as "
            "model_column, which know the rows that were drawn."
        )
    raise SpecificationError(
        f"This fit ({describe.raw(cold.fit)}) cannot be bootstrapped, since a refit on all its "
        f"rows {fault}"
    ) from cause


def _heeds_recentring(refitter: Refitter, statistic: float) -> bool:
    """Whether the statistic vanishes on the recentred sample, as it must if J* is to mimic J."""
    plan = refitter.plan
    if plan.adjust is None or plan.window is not None:
        return True
    return statistic_of(refitter.refit(plan.finish(plan.population))) <= 0.1 * statistic + 0.05


@bootstrap.register(Fit)
def _fit_bootstrap(
    fit: Fit,
    reps: int = 999,
    *,
    scheme: str | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    block_length: int | None = None,
) -> BootstrapResult:
    reps, seed, n_jobs = read_run(reps, 2, seed, n_jobs)
    _check(fit)
    with on_trial() as notes, np.errstate(all="ignore"):
        plan = resampler_for(fit, scheme, block_length)
        tested, obstacle = _has_test(fit) if plan.imposes_moments else (False, None)
        refitter = Refitter(fit, plan, tested)
        try:
            sample = refitter.figures(fit)
        except Failure as error:
            raise DataError(f"The fit cannot be bootstrapped. {error}") from None
        try:
            refitter, again = _faithful(refitter, sample, notes)
        except OtherMomentsError:  # It makes moments of its own, as JIVE does, and heeds no shift.
            plan, tested = resampler_for(fit, scheme, block_length, recentred=False), False
            sample = attrs.evolve(sample, statistic=np.nan)
            refitter, again = _faithful(Refitter(fit, plan, tested), sample, notes)
        if tested and not np.isclose(again.statistic, sample.statistic, AGREEMENT, 1e-4):
            obstacle = "A refit on all rows gives another statistic than the fit does."
        elif tested and not _heeds_recentring(refitter, sample.statistic):
            obstacle = "The test does not follow recentred moments. Use scheme='implied'."
    if type(plan.units) is CircularBlocks:
        check_order(plan.sample.sample_rows)
    if inflation(fit.model) > _MARKED_INFLATION:
        warn(
            "The absorbed effects have small levels that cross the clusters, so the draws spread "
            "too widely and std_errors is too large. The intervals of confint are not affected."
        )
    if obstacle is not None:
        warn(f"spec_pvalue is NaN. {obstacle}")
        refitter = attrs.evolve(refitter, tested=False)
        sample = attrs.evolve(sample, statistic=np.nan)

    outcomes = repeat(Job(refitter, seed), reps, n_jobs, "bootstrap")
    failures = tally(o.failure for o in outcomes if o.failure is not None)
    kept = {j: o for j, o in enumerate(outcomes) if o.failure is None}
    account = f"{reps - len(kept)} of {reps} bootstrap draws failed"
    if len(kept) < 2:
        raise DataError(f"{account}, which leaves nothing to go on.{in_words(failures)}")
    if failures:
        warn(
            f"{account} and are left out. Such draws tend to be the extreme ones, so intervals "
            f"may be too short and spec_pvalue too small.{in_words(failures)}",
            ConvergenceWarning,
        )
    columns = zip(*(attrs.astuple(o.value) for o in kept.values()), strict=True)
    return BootstrapResult(
        scheme=plan.scheme,
        block_length=plan.units.length if isinstance(plan.units, CircularBlocks) else None,
        seed=seed,
        reps=reps,
        failures=failures,
        notes=tally(note for o in kept.values() for note in o.notes),
        description=f"{describe.raw(fit)} ({plan.words})",
        names=unrestricted(fit.model)[1].names,
        free=fit.par_names,
        sample=sample,
        refits=Figures(*map(np.array, columns)),
        numbers=np.array(list(kept)),
    )
