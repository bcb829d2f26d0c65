"""Second differences of a sum of losses, with steps that suit each direction."""

import functools

import attrs
import numpy as np

from momentfit.numerics import derivatives, factors, linalg
from momentfit.numerics.derivatives import Function, attempt
from momentfit.types import FloatArray

_EPS = float(np.finfo(float).eps)
_TRIES = 8  # The bend goes with the square of the step, so two or three usually do.
_ON_TARGET = 3.0  # A step within this factor of its aim will do.
_MOST_CHANGE = 100.0  # The largest factor for a step, since a tiny bend may be all rounding.
_MOST_GROWTH = 1e4  # A loss that has not bent by then is straight.
_LEAST_STEP = 1e-8  # Relative to the parameters, whose own rounding would swamp a shorter step.
_LEAST_RANGE = 1e-5  # The least share of a loss's size that is taken to vary with θ.
_FLAT = 30.0  # A mean bend below this many rounding errors of one row is none.
_SHORTER = 0.1  # A first difference magnifies rounding less, so its step is shorter.


def _size(rows: FloatArray) -> float:
    return float(np.sqrt(rows @ rows / len(rows)))


@attrs.frozen(eq=False, slots=False)
class Curvature:
    """The second derivatives at θ of `losses`, whose (n, k) first derivatives are `slopes`."""

    losses: Function
    slopes: Function
    theta: FloatArray
    exact: bool
    """Whether `slopes` are exact, and so better to difference than the losses."""
    noise: float | None = None

    @functools.cached_property
    def _centre(self) -> FloatArray:
        return np.array(self.losses(self.theta))

    @functools.cached_property
    def _rounding(self) -> float:
        return (self.noise or _EPS) * _size(self._centre)

    def _across(self, function: Function, move: FloatArray) -> FloatArray:
        """The function at θ ± move; NaN outside its domain."""
        ends = [attempt(lambda at: np.array(function(at)), self.theta + s * move) for s in (1, -1)]
        return np.full((2, 1), np.nan) if any(end is None for end in ends) else np.array(ends)

    def _step(self, direction: FloatArray, slope: float) -> tuple[FloatArray, FloatArray]:
        """A move along a direction in which the rows have that slope, and their bend over it.

        It balances rounding against truncation. Where the loss varies by about its own size,
        it moves the rows by the fourth root of their precision.
        """
        size, precision = _size(self._centre) or 1.0, self.noise or _EPS
        least = _LEAST_STEP / float(np.max(np.abs(direction) / linalg.nonzero(np.abs(self.theta))))
        length = precision**0.25 * size / slope if slope else 0.0
        length = max(
            min(length or np.inf, precision**0.25 / _LEAST_STEP * least * _MOST_GROWTH), least
        )
        most = _MOST_GROWTH * length
        for _ in range(_TRIES):
            move = length * direction
            bend = (self._across(self.losses, move) - self._centre).sum(axis=0)
            factor = 1 / _MOST_CHANGE
            if np.isfinite(bent := _size(bend)):
                # A constant in the loss adds to its rounding, but not to the range of its shape.
                span = np.clip((slope * length) ** 2 / (bent or np.inf), _LEAST_RANGE * size, size)
                aim = np.sqrt(precision * size * span)
                factor = np.sqrt(aim / max(bent, aim / _MOST_CHANGE**2))
            new = np.clip(length * max(factor, 1 / _MOST_CHANGE), least, most)
            if 1 / _ON_TARGET < new / length < _ON_TARGET:
                break
            length = new
        return move, bend

    def _turn(self, move: FloatArray) -> FloatArray:
        """Each row's Hessian times the move."""
        share = _SHORTER if self.exact else 1.0
        high, low = self._across(self.slopes, share * move)
        return np.asarray((high - low) / (2 * share))

    def _at_edge(self, function: Function) -> FloatArray:
        """Differences of first derivatives, which are one-sided where the domain ends."""
        noise = (self.noise or _EPS) ** (1 if self.exact else 2 / 3)
        size = _size(np.abs(self.slopes(self.theta)).ravel())
        return derivatives.jacobian(function, self.theta, size, noise=noise)

    def times(self, direction: FloatArray) -> FloatArray:
        """The (n, k) rows: each one's Hessian times `direction`."""
        here = self.slopes(self.theta)
        if not direction.any():
            return np.zeros_like(here)
        move = self._step(direction, _size(np.nan_to_num(here) @ direction))[0]
        if np.isfinite(rows := self._turn(move)).all():
            return np.asarray(rows * (direction @ direction) / (move @ direction))
        return self._at_edge(lambda at: self.slopes(at) @ direction)

    def summed(self, shares: FloatArray) -> FloatArray:
        """The sum of the rows' Hessians, weighted by `shares`."""
        # Along the principal axes of the slopes, collinear parameters cost no digits.
        here = np.nan_to_num(self.slopes(self.theta), posinf=0, neginf=0)
        here = np.clip(here, -1e100, 1e100)
        scale, _, vectors = factors.spectrum(here.T @ here)
        steps = [self._step(axis, _size(here @ axis)) for axis in vectors.T / scale]
        moves = np.array([move for move, _ in steps])
        inner = np.diag([shares @ bend for _, bend in steps])
        if self.exact and np.isfinite(inner).all():
            turns = map(self._turn, moves)
            inner = np.array(
                [moves @ (shares @ t) if t.ndim == 2 else moves[:, 0] * t for t in turns]
            )
        elif np.isfinite(inner).all():
            for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
                both = (self._across(self.losses, moves[i] + moves[j]) - self._centre).sum(axis=0)
                inner[i, j] = inner[j, i] = (shares @ both - inner[i, i] - inner[j, j]) / 2
        if not np.isfinite(inner).all():
            found = self._at_edge(lambda at: shares @ self.slopes(at))
            return (found + found.T) / 2
        values, turn = np.linalg.eigh((inner + inner.T) / 2)
        rounding = self._rounding * float(np.linalg.norm(shares))
        values[np.abs(values) < _FLAT * rounding] = 0
        back = (vectors * scale[:, None] / linalg.norms((moves * scale).T)) @ turn
        return np.asarray((back * values) @ back.T)
