"""The map θ = h(φ) that solves restrictions for some parameters in terms of the rest."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.numerics import linalg
from momentfit.options import listing, read_only
from momentfit.remodel.conditions import Condition, gradients_of, values_of
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False)
class Restriction:
    """θ = h(φ), where φ holds the entries of θ at the positions `free`.

    Linear restrictions give θ = anchor + directions @ φ. Otherwise the other entries are found
    by Newton's method from `anchor`, a feasible point, which thereby picks the branch.
    """

    names: tuple[str, ...]
    conditions: tuple[Condition, ...]
    free: IntArray = attrs.field(converter=read_only)
    anchor: FloatArray = attrs.field(converter=read_only)
    directions: FloatArray | None = attrs.field(converter=read_only)
    _solved: dict[bytes, FloatArray] = attrs.field(factory=dict, init=False, repr=False)
    """The latest values of h: a fit asks for each many times over."""

    @classmethod
    @functools.lru_cache(maxsize=16)
    def identity(cls, names: tuple[str, ...]) -> "Restriction":
        return cls(names, (), np.arange(len(names)), np.zeros(len(names)), np.eye(len(names)))

    @property
    def texts(self) -> tuple[str, ...]:
        """The restrictions as written, without the redundant ones."""
        return tuple(condition.text for condition in self.conditions)

    @functools.cached_property
    def dependent(self) -> IntArray:
        return np.setdiff1d(np.arange(len(self.names)), self.free)

    def expand(self, phi: FloatArray) -> FloatArray:
        """h(φ); NaN where the restrictions have no solution."""
        if self.directions is not None:
            return self.anchor + self.directions @ phi
        key = np.asarray(phi, dtype=np.float64).tobytes()
        if (theta := self._solved.get(key)) is None:
            start = self.anchor.copy()
            start[self.free] = phi
            if (theta := _solve(self.conditions, start, self.dependent)) is None:
                theta = start
                theta[self.dependent] = np.nan
            if len(self._solved) >= 16:
                self._solved.clear()
            self._solved[key] = theta
        return theta.copy()

    def jacobian(self, phi: FloatArray) -> FloatArray:
        """∂h/∂φ′."""
        if self.directions is not None:
            return self.directions.copy()
        slopes = gradients_of(self.conditions, self.expand(phi))
        out = np.eye(len(self.names))[:, self.free]
        try:
            out[self.dependent] = -np.linalg.solve(slopes[:, self.dependent], slopes[:, self.free])
        except np.linalg.LinAlgError:
            out[self.dependent] = np.nan
        for condition in self.conditions:
            if len(condition.written) == 1:  # Fixed outright: no rounding error may move it.
                out[condition.written[0]] = 0
        return out


def restriction_of(
    conditions: Sequence[Condition],
    names: tuple[str, ...],
    near: Callable[[], FloatArray],
    steepest: bool = False,
) -> Restriction:
    """Solve `conditions`, counting redundant ones once. Nonlinear ones are solved `near()`.

    Each is solved for a parameter that it holds linearly, since that solution is unique; with
    `steepest`, or failing that, for the one in which it is steep there.
    """
    k = len(names)
    # The linear ones first: a contradiction among them can be proved, and its members named.
    linear = [condition for condition in conditions if condition.row is not None]
    kept, pivots, reduced = _eliminate(linear, np.zeros(k), 1e-3)
    if len(linear) == len(conditions):
        free = np.setdiff1d(np.arange(k), pivots)
        anchor: FloatArray = np.zeros(k)
        directions = np.eye(k)[:, free]
        anchor[pivots], directions[pivots] = 0.0 - reduced[:, -1], 0.0 - reduced[:, free]
        return Restriction(names, tuple(kept), free, anchor, directions)
    anchor = _nearest_feasible(conditions, near())
    kept, pivots, _ = _eliminate(conditions, anchor, 0.5, feasible=True, steepest=steepest)
    if all(condition.row is not None for condition in kept):
        restriction = restriction_of(kept, names, near)
    else:
        restriction = Restriction(
            names, tuple(kept), np.setdiff1d(np.arange(k), pivots), anchor, None
        )
    _check_redundant(restriction, [c for c in conditions if c not in kept], anchor)
    return restriction


def _eliminate(
    conditions: Sequence[Condition],
    at: FloatArray,
    threshold: float,
    feasible: bool = False,
    steepest: bool = False,
) -> tuple[list[Condition], list[int], FloatArray]:
    """Gauss-Jordan elimination on the rows [gradient, value] at a point.

    Each condition is solved for the first parameter written in it whose coefficient is at least
    `threshold` times the largest.
    """
    k = len(at)
    kept: list[Condition] = []
    pivots: list[int] = []
    rows, sources = np.empty((0, k + 1)), np.empty((0, len(conditions)))
    for i, condition in enumerate(conditions):
        row = np.r_[condition.gradient(at), 0.0 if feasible else condition.value(at)]
        shares, source = row[pivots], np.eye(1, len(conditions), i)[0]
        terms = np.abs(row) + np.abs(shares) @ np.abs(rows)
        row, source = row - shares @ rows, source - shares @ sources
        row[np.abs(row) <= (1e-8 if feasible else 1e-12) * terms] = 0
        size = np.abs(row[:k])
        if not size.any():
            if row[k]:
                raise _contradiction(
                    condition, [conditions[j] for j in np.flatnonzero(source[:i]).tolist()]
                )
            continue
        order = [*condition.written, int(size.argmax())]
        pivot = next(j for j in order if size[j] >= threshold * size.max())
        if not steepest:
            usable = (j for j in condition.written if size[j] > 1e-9 * size.max())
            pivot = next((j for j in usable if condition.solves_for(j, at)), pivot)
        row, source = row / row[pivot], source / row[pivot]
        sources = np.vstack([sources - np.outer(rows[:, pivot], source), source])
        earlier = rows - np.outer(rows[:, pivot], row)
        rows = np.vstack([earlier * (np.abs(earlier) > 1e-13 * np.abs(rows)), row])
        kept.append(condition)
        pivots.append(pivot)
    return kept, pivots, rows


def _contradiction(condition: Condition, others: Sequence[Condition]) -> SpecificationError:
    if not others:
        return SpecificationError(f"No parameter values were found that meet {condition.text!r}.")
    return SpecificationError(
        f"The restriction {condition.text!r} contradicts "
        f"{listing(repr(other.text) for other in others)}. Remove or correct one."
    )


def _check_redundant(restriction: Restriction, dropped: list[Condition], at: FloatArray) -> None:
    """A condition whose gradient adds nothing at one point may still bind next to it."""
    phi = at[restriction.free]
    jitter = np.random.default_rng(0).uniform(0.01, 0.02, len(phi))
    nearby = restriction.expand(phi + jitter * np.maximum(np.abs(phi), 0.1))
    for condition in dropped:
        size = np.abs(condition.gradient(nearby)) @ np.abs(nearby)
        if abs(condition.value(nearby)) > 1e-8 * size:
            raise SpecificationError(
                f"The restriction {condition.text!r} is degenerate where it holds: its gradient "
                "vanishes there, or repeats that of the others. Write it in a simpler form."
            )


def _solve(
    conditions: Sequence[Condition], theta: FloatArray, moving: IntArray
) -> FloatArray | None:
    """Make the conditions hold by damped Newton steps of least length in the entries `moving`."""
    with np.errstate(all="ignore"):
        values, stalls = values_of(conditions, theta), 0
        for _ in range(100):
            slopes = gradients_of(conditions, theta)
            if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
                return None
            size = np.abs(slopes) @ np.abs(theta)
            if (np.abs(values) <= 2e-16 * size).all():
                return theta
            scale = linalg.nonzero(linalg.norms(slopes[:, moving].T))
            unit, gap = slopes[:, moving] / scale[:, None], values / scale
            step = np.zeros(len(theta))
            step[moving] = -gap[0] * unit[0] if len(gap) == 1 else np.linalg.lstsq(unit, -gap)[0]
            # A small value is not enough: exp(b) = 0 has one wherever b is very negative.
            close = (np.abs(values) <= 1e-11 * size + 1e-15).all() and (
                np.abs(step) <= 1e-7 * np.abs(theta) + 1e-14
            ).all()
            for halvings in range(1 if close else 30):  # noqa: B007
                trial = values_of(conditions, theta + step)
                if (trial / scale) @ (trial / scale) < gap @ gap:
                    break
                step /= 2
            else:
                return theta if close else None
            # Ever shorter steps that gain nothing are closing in on a minimum that is no root.
            stalls += bool(halvings > 3 and (trial / scale) @ (trial / scale) > 0.8 * (gap @ gap))
            if stalls > 2:
                return None
            theta, values = theta + step, trial
            if (np.abs(values) <= 4e-16 * np.abs(slopes * theta)[:, moving].sum(axis=1)).all():
                return theta
    return theta if close else None


def _feasible(conditions: Sequence[Condition], target: FloatArray) -> FloatArray | None:
    """A feasible point near `target`; seeded nudges get off a point where a gradient vanishes."""
    rng, size, every = (
        np.random.default_rng(0),
        np.maximum(np.abs(target), 1),
        np.arange(len(target)),
    )
    used = np.isin(every, [j for condition in conditions for j in condition.written])
    start = target
    for attempt in range(16):
        found = _solve(conditions, start, every)
        if found is not None and gradients_of(conditions, found).any(axis=1).all():
            return found
        draw = rng.standard_normal(len(target))
        start = target + used * size * (0.5 * np.abs(draw) if attempt < 3 else 2 * draw)
    return found


def _nearest_feasible(conditions: Sequence[Condition], target: FloatArray) -> FloatArray:
    point = _feasible(conditions, target)
    if point is None:
        for i, condition in enumerate(conditions):
            if i == len(conditions) - 1 or _feasible(conditions[: i + 1], target) is None:
                alone = not i or _feasible([condition], target) is None
                raise _contradiction(condition, [] if alone else conditions[:i])
    assert point is not None
    for _ in range(50):
        slopes, gap = gradients_of(conditions, point), target - point
        slide = gap - np.linalg.lstsq(slopes, slopes @ gap)[0]
        if np.linalg.norm(slide) <= 1e-4 * np.linalg.norm(gap):
            break
        for length in 0.5 ** np.arange(8):
            moved = _solve(conditions, point + length * slide, np.arange(len(point)))
            if moved is not None and np.linalg.norm(target - moved) < np.linalg.norm(gap):
                point = moved
                break
        else:
            break
    return point
