"""The search for a global minimum: approach, verify, and start again where there is doubt."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np
import scipy

from momentfit.errors import MomentfitError
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import Criterion, LeastSquares
from momentfit.numerics.optimize.newton import Candidate, Verdict, descend
from momentfit.numerics.optimize.region import Region
from momentfit.numerics.optimize.trust import trust_newton
from momentfit.types import FloatArray

Approach = Callable[[Criterion, FloatArray, Region, int], tuple[FloatArray, int]]
"""From a start and a budget of evaluations to a point near a minimum, and the steps taken."""

_BUDGET = 300  # Evaluations for an approach, before Newton steps take over.
_RIVAL_BUDGET = 50  # With a minimum to beat, a search gets less time to crawl along a valley.
_THIN_BUDGET = 30  # A thinned criterion has only to bring the start nearer,
_THIN_FTOL = 1e-2  # so it also stops at this loose tolerance.
_FTOL = 1e-8  # SciPy need only come near, in the value,
_XTOL = 1e-9  # or in θ: Newton steps finish and verify.
_TIE = 1e-7  # Values that differ by a smaller share are equally low.
_SAME_POINT = 1e-2  # Minima within this many standard errors are one.
_CONFIRMATIONS = 3  # Restarts that may settle a doubt by returning to the same minimum.
_NUDGE = 0.1  # A move off a saddle, as a share of the size of the start.
_NEAR_SPREAD = 3  # In standard errors, for draws just outside a minimum's confidence region,
_FAR_SPREAD = 15  # and for draws well beyond it.


@attrs.frozen
class SearchPlan:
    """How hard to search."""

    approach: Approach | None = None
    """Tried before the built-in approaches."""
    warm: bool = False
    """The start is near the answer: take the first minimum that is verified."""
    starts: int = 0
    """Use this many starts, whatever the first ones find."""
    seed: int = 0


@attrs.frozen(eq=False)
class Outcome:
    """The answer, and every descent that was made."""

    best: Candidate
    tried: tuple[Candidate, ...]
    undercut: bool = False
    """Whether a descent that did not converge reached a lower value than the answer."""


@attrs.frozen(eq=False)
class Checks:
    """What a point must pass beyond being a minimum of the criterion."""

    smooth: Callable[[FloatArray], bool] = lambda theta: True
    hollow: Callable[[FloatArray], bool] = lambda theta: False
    after_failure: Callable[[FloatArray], None] = lambda theta: None
    """It is told where the first descent failed, before any other is tried."""
    fallback: Callable[[], FloatArray] | None = None
    """The answer where the criterion falls only toward hollow points."""

    def applied(self, found: Candidate) -> Candidate:
        if np.isfinite(found.value) and self.hollow(found.theta):
            return attrs.evolve(found, verdict=Verdict.HOLLOW)
        if found.verified and not self.smooth(found.theta):
            return attrs.evolve(found, verdict=Verdict.ROUGH)
        return found


def search(
    criterion: Criterion,
    starts: Sequence[FloatArray],
    region: Region,
    plan: SearchPlan,
    checks: Checks,
) -> Outcome:
    """Minimise from each of `starts`, and from others if they fail or leave doubt.

    Doubt is Andrews' (1997) stopping rule: at a minimum that is only local, the test of the
    overidentifying restrictions rejects in large samples. Under weak identification it
    need not, but then the minimum is not shaped as its standard errors suggest.
    """
    approaches = _approaches(criterion, region, plan)

    def run(start: FloatArray, approach: Approach, rival: Candidate | None = None) -> Candidate:
        inside = np.clip(start, region.lower, region.upper)
        point, steps = approach(criterion, inside, region, _RIVAL_BUDGET if rival else _BUDGET)
        found = descend(criterion, point, region, not plan.warm, rival.value if rival else np.inf)
        if not (rival and found.verified and _same_minimum(rival, found)):
            found = checks.applied(found)
        return attrs.evolve(found, steps=found.steps + steps)

    def lowest_minimum() -> Candidate | None:
        """Of minima that are equally low, such as ±σ, the one nearest the user's start."""
        minima = [found for found in tried if found.verified]
        if len(minima) < 2:
            return minima[0] if minima else None
        least = min(minima, key=lambda found: found.value)
        roots = [found for found in minima if criterion.has_root and not found.binding]
        tied = roots or [found for found in minima if not _is_lower(least, found)]
        nearest = min(tied, key=lambda found: float(np.linalg.norm(found.theta - starts[0])))
        return next(found for found in tied if _same_minimum(nearest, found))

    def settled(best: Candidate | None) -> bool:
        if best is None:
            return False
        if criterion.has_root and not best.binding:
            return True
        return plan.warm or not criterion.has_rivals(best.theta, best.non_quadratic)

    with np.errstate(all="ignore"):
        tried = [run(start, approaches[0]) for start in starts]
        if lowest_minimum() is None:
            checks.after_failure(tried[0].theta)
        for approach in approaches[1:]:
            if lowest_minimum() is None:
                tried.append(run(starts[0], approach))
        own = best = lowest_minimum()
        done = settled(best)
        count = plan.starts - len(starts) if plan.starts else 0 if done else criterion.restarts
        others = _restart_points(criterion, starts[0], own or tried[0], region, plan.seed)
        for j in range(count):
            approach = approaches[0 if own or j % 2 else -1]
            tried.append(run(next(others), approach, None if plan.starts else best))
            if (lowest := lowest_minimum()) is not best:
                best, done = lowest, settled(lowest)
                if done and not plan.starts and (criterion.has_root or plan.warm):
                    break
            if j + 1 == _CONFIRMATIONS and not plan.starts and _confirmed(criterion, own, tried):
                break
        counted = [found for found in tried if found.verdict is not Verdict.HOLLOW]
        if len(counted) < len(tried) and checks.fallback is not None:
            instead = checks.fallback()
            hollow = Candidate(instead, criterion.value(instead), Verdict.HOLLOW)
            counted = [hollow, *counted] if best else [hollow]
    lowest = min(counted, key=lambda found: found.value)
    undercut = best is not None and not criterion.has_root and _is_lower(lowest, best)
    if best is None or (undercut and own is None and not done):
        return Outcome(lowest, tuple(tried))
    return Outcome(best, tuple(tried), undercut)


def _confirmed(criterion: Criterion, own: Candidate | None, tried: Sequence[Candidate]) -> bool:
    """Whether a sum of squares is like a parabola, and the latest starts all led back to `own`."""
    if own is None or own.non_quadratic or not isinstance(criterion, LeastSquares):
        return False
    return all(found.verified and _same_minimum(own, found) for found in tried[-_CONFIRMATIONS:])


def distinct(tried: Sequence[Candidate]) -> list[tuple[Candidate, int]]:
    """The distinct verified minima, lowest first, each with the number of starts that found it."""
    minima: list[tuple[Candidate, int]] = []
    for found in sorted((c for c in tried if c.verified), key=lambda c: c.value):
        for j, (known, count) in enumerate(minima):
            if _same_minimum(known, found):
                minima[j] = known, count + 1
                break
        else:
            minima.append((found, 1))
    return minima


def _is_lower(one: Candidate, other: Candidate) -> bool:
    return one.value < other.value * (1 - np.copysign(_TIE, other.value))


def _same_minimum(one: Candidate, other: Candidate) -> bool:
    assert one.metric is not None
    return bool(np.linalg.norm(one.metric @ (other.theta - one.theta)) < _SAME_POINT)


def _restart_points(
    criterion: Criterion, start: FloatArray, reached: Candidate, region: Region, seed: int
) -> Iterator[FloatArray]:
    """A nudge off a saddle, shrunken starts off a plateau, then seeded draws at several scales."""
    rng = np.random.default_rng(seed)
    size = np.maximum(np.abs(start), 1)
    shapes = [(start, np.diag(size)), (0 * start, np.diag(size))]
    if reached.verified:
        assert reached.metric is not None
        # Along the ridges of the minimum, in its standard errors; then each parameter alone.
        centre, errors = reached.theta, linalg.orthonormalise(reached.metric)[1]
        natural = np.diag(np.maximum(_NEAR_SPREAD * linalg.norms(errors.T), np.abs(centre)))
        near, far = _NEAR_SPREAD * errors, _FAR_SPREAD * errors
        shapes = [(centre, near), (centre, natural), (centre, far), *shapes]
        yield -centre
    else:
        natural = np.diag(linalg.nonzero(np.abs(start)))
        shapes = [(start, natural), shapes[0], (start, 4 * natural), shapes[1]]
        yield from (start + _NUDGE * size, 0.5 * start + 0.01 * (start == 0), 0.1 * start)
        yield 2 * start - reached.theta  # A ratio goes on falling on the far side of infinity.

    def draw(around: FloatArray, shape: FloatArray) -> FloatArray:
        point = around + shape @ rng.standard_normal(len(start))
        # Clipping would pile the draws up on the bounds, where models often degenerate.
        edge = np.clip(point, region.lower, region.upper)
        room = np.minimum(linalg.norms(shape.T), region.upper - region.lower)
        return edge + rng.uniform(size=len(start)) * np.sign(edge - point) * room

    for around, shape in itertools.cycle(shapes):
        # A value costs far less than a descent, so each start is the best of a few draws.
        yield min((draw(around, shape) for _ in range(criterion.draws)), key=criterion.value)


def _approaches(criterion: Criterion, region: Region, plan: SearchPlan) -> list[Approach]:
    approaches: list[Approach] = []
    if isinstance(criterion, LeastSquares):
        # With as many equations as unknowns the weights do not move the root, so even them out.
        approaches = (
            [_balanced, _trust_region] if criterion.has_root else [_trust_region, _balanced]
        )
        approaches.append(functools.partial(_trust_region, by_jacobian=False))
    elif criterion.is_loss:
        approaches = [trust_newton]
    if plan.warm or region.constraints or not approaches:
        approaches.insert(0, lambda criterion, start, region, budget: (start, 0))
    return approaches if plan.approach is None else [plan.approach, *approaches]


def _balanced(
    criterion: Criterion, start: FloatArray, region: Region, budget: int
) -> tuple[FloatArray, int]:
    assert isinstance(criterion, LeastSquares)
    if not np.isfinite(criterion.value(start)):
        return start, 0
    return _trust_region(criterion.balanced(start), start, region, budget)


def _trust_region(
    criterion: Criterion,
    start: FloatArray,
    region: Region,
    budget: int,
    by_jacobian: bool = True,
    ftol: float = _FTOL,
) -> tuple[FloatArray, int]:
    """SciPy's trust-region Gauss-Newton method. Its own opinion of the result is not used."""
    assert isinstance(criterion, LeastSquares)
    if (thin := criterion.thinned()) is not None and thin.is_far(start):
        brief = min(budget, _THIN_BUDGET)
        nearer = _trust_region(thin, start, region, brief, by_jacobian, _THIN_FTOL)[0]
        start = min((start, nearer), key=criterion.value)
    first = attempt(criterion.residuals, start)
    if first is None or not 0 < (size := float(np.linalg.norm(first))) < np.inf:
        return start, 0

    def residuals(theta: FloatArray) -> FloatArray:
        found = attempt(criterion.residuals, theta)
        return np.full(len(first), np.inf) if found is None else found / size

    # A step can end on the very edge of the domain, from which no derivative leads away.
    inside, on_edge = start, False

    def jacobian(theta: FloatArray) -> FloatArray:
        nonlocal inside, on_edge
        found = criterion.jacobian(theta) / size
        on_edge = not np.isfinite(found).all()
        inside = inside if on_edge else theta.copy()
        return np.nan_to_num(found, nan=0, posinf=0, neginf=0)

    try:
        result = scipy.optimize.least_squares(
            residuals,
            start,
            jacobian,
            bounds=(region.lower, region.upper),
            x_scale="jac" if by_jacobian else 1.0,
            ftol=ftol,
            xtol=_XTOL,
            gtol=None,
            max_nfev=budget,
        )
    except MomentfitError:
        raise
    except (
        ValueError,
        ArithmeticError,
    ):  # It overflowed, or moved the start off a bound and out of the domain.
        return start, 0
    return inside if on_edge else result.x, int(result.njev or 0)
