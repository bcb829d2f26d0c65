"""Slopes of a step function, measured over distances of a few standard errors.

A simulated frequency is flat between its jumps, so its derivative says nothing. Its slope over a
distance that shrinks more slowly than 1/√n estimates that of its expectation (Pakes and Pollard
1989).
"""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.errors import MomentfitError
from momentfit.generics.models import eval_moment, mean_moment
from momentfit.models.base import MomentModel
from momentfit.types import FloatArray

_RANK_TOL = 1e-12  # A smaller eigenvalue of the moments' correlations marks a redundant moment.
_LEAST_RADIUS = 1.5  # In standard errors, so that steps cross enough jumps in a small sample.
_FIRST_STEP = 0.1  # The first trial step, as a share of its parameter.
_ZERO = 1e-8  # A parameter this small gives no scale to its step.
_MAX_SCALINGS = 20  # Attempts to size one axis; a jump may leave no length within the band.
_MAX_TURNS = 8  # Attempts to turn the steps, before the secants count as unreliable.
_AXIS_BAND = (0.7, 1.4)  # Moves that are near enough to the radius, as shares of it.
_TURNED_BAND = (0.6, 1.6)  # The same, for the singular values of all the moves together.
_AXIS_CLIP = (0.1, 1e3)  # Limits on one rescaling, since on a plateau the move is 0.
_TURNED_CLIP = (0.25, 4)  # The same, for turned steps.
_OUTSIDE = 10.0  # An axis that leaves the domain counts as this many times too long.
_RETREAT = 4  # Turned steps that leave it are divided by this.
_MAX_CURVATURE = 0.75  # A secant is no slope if its two halves differ by more, beside their mean.
_BISECTIONS = 27  # They shrink a smooth change about 1e8-fold,
_LEAST_JUMP = 1e-3  # to far below this many standard deviations of a moment.


def or_nan(function: Callable[..., object], model: MomentModel, theta: FloatArray) -> FloatArray:
    """`function(model, theta)` at a trial point, with NaN outside the simulator's domain."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(model, theta), dtype=np.float64)
    except MomentfitError:
        raise
    except (ArithmeticError, ValueError):
        return np.full(model.q, np.nan)
    return np.where(np.isfinite(values), values, np.nan)


@attrs.frozen(eq=False)
class Secants:
    """The mean moments' Jacobian at a point, and the steps over which it was measured.

    It is `reliable` if each step moved the moments by a few standard errors, about equally far
    both ways, and in a direction of its own.
    """

    jacobian: FloatArray
    steps: FloatArray
    reliable: bool


@attrs.frozen(eq=False)
class Gauge:
    """Measures how far the mean moments move from their value at θ, in standard errors."""

    model: MomentModel
    theta: FloatArray
    rows: FloatArray
    mean: FloatArray
    whiten: FloatArray

    @classmethod
    def at(cls, model: MomentModel, theta: FloatArray) -> "Gauge":
        rows = eval_moment(model, theta)
        centred = rows - rows.mean(axis=0)
        scale = np.where(centred.any(axis=0), np.linalg.norm(centred, axis=0), 1.0)
        values, vectors = np.linalg.eigh((centred / scale).T @ (centred / scale))
        kept = values > _RANK_TOL
        whiten = model.n * (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        return cls(model, theta, rows, or_nan(mean_moment.raw, model, theta), whiten)

    @property
    def radius(self) -> float:
        """The move to aim for. Longer steps cross more jumps, and more curvature."""
        return max(_LEAST_RADIUS, float(self.model.n**0.25) / 2)

    def moves(self, step: FloatArray) -> FloatArray:
        """The changes over a step forward and over one up to θ; at a domain's edge, one twice."""
        high, low = (or_nan(mean_moment.raw, self.model, self.theta + s) for s in (step, -step))
        both = np.array([high - self.mean, self.mean - low])
        return np.where(np.isnan(both).any(axis=1, keepdims=True), both[::-1], both)

    def axes(self) -> FloatArray:
        """A step along each parameter that moves the moments by about `radius`."""
        lengths = _FIRST_STEP * np.where(np.abs(self.theta) > _ZERO, np.abs(self.theta), 1.0)
        for j, axis in enumerate(np.eye(len(lengths))):
            short, long = 0.0, np.inf
            for _ in range(_MAX_SCALINGS):
                moved = np.linalg.norm(self.moves(lengths[j] * axis) @ self.whiten.T, axis=1).max()
                share = np.nan_to_num(moved / self.radius, nan=_OUTSIDE)
                if _AXIS_BAND[0] < share < _AXIS_BAND[1]:
                    break
                short, long = (lengths[j], long) if share < 1 else (short, lengths[j])
                lengths[j] /= np.clip(share, *_AXIS_CLIP)
                if not short < lengths[j] < long:
                    lengths[j] = np.sqrt(short * long)
        return np.diag(lengths)

    def secants(self, initial: FloatArray | None = None) -> Secants:
        """Turn and stretch the steps until their effects are orthogonal and of equal size.

        Along the axes alone, the jumps would drown the difference between parameters that have
        nearly the same effect.
        """
        turned = self.axes() if initial is None else initial
        for _ in range(_MAX_TURNS):
            steps = turned
            forward, backward = np.transpose([self.moves(step) for step in steps.T], (1, 2, 0))
            change = (forward + backward) / 2
            if np.isnan(change).any():
                turned = steps / _RETREAT
                continue
            if len(self.whiten) < len(steps):
                break
            _, sizes, turn = np.linalg.svd(self.whiten @ change / self.radius, full_matrices=False)
            if sizes[-1] > _TURNED_BAND[0] and sizes[0] < _TURNED_BAND[1]:
                curvature = np.linalg.norm(self.whiten @ (forward - backward) / 2, axis=0)
                straight = curvature < _MAX_CURVATURE * np.linalg.norm(self.whiten @ change, axis=0)
                return Secants(change @ np.linalg.inv(steps), steps, bool(straight.all()))
            turned = steps @ turn.T / np.clip(sizes, *_TURNED_CLIP)
        return Secants(change @ np.linalg.inv(steps), steps, False)


def has_jumps(model: MomentModel, theta: FloatArray) -> bool:
    """Whether some row of the moments is discontinuous within a few standard errors of θ.

    An interval is halved again and again toward its largest change. Only a jump keeps its size.
    """
    gauge = Gauge.at(model, theta)
    spread = np.where(gauge.rows.std(axis=0) > 0, gauge.rows.std(axis=0), 1.0)
    # Unequal shares keep the parameters' effects from cancelling.
    step = gauge.axes() @ np.random.default_rng(0).uniform(1, 2, len(theta))

    def rows(share: float) -> FloatArray:
        return or_nan(eval_moment, model, theta + share * step) / spread

    def gap(one: FloatArray, other: FloatArray) -> float:
        return float(np.nan_to_num(np.abs(one - other)).max())

    low, high = (-1.0, rows(-1.0)), (1.0, rows(1.0))
    for _ in range(_BISECTIONS):
        middle = (share := (low[0] + high[0]) / 2), rows(share)
        first, second = gap(low[1], middle[1]), gap(middle[1], high[1])
        if first > second or (first == second and share > 0):
            high = middle
        else:
            low = middle
    return gap(low[1], high[1]) > _LEAST_JUMP
