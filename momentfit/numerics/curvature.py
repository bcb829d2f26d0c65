"""Second differences of a sum of losses, with steps that suit each direction.

They go along the principal axes of the rows' slopes, where collinear parameters cost no digits.
Lengths are in units that give each parameter's slopes a root mean square of one.
"""

import functools

import attrs
import numpy as np

from momentfit.numerics import derivatives, factors, linalg
from momentfit.numerics.derivatives import Function, attempt
from momentfit.types import FloatArray

_EPS = float(np.finfo(float).eps)
_TRIES = 12  # The bend goes with the square of the step, so one or two usually do.
_ON_TARGET = 3.0  # A step within this factor of its aim will do.
_MOST_CHANGE = 100.0  # The largest factor for a step, since a tiny bend may be all rounding.
_LEAST_SLOPE = 1e-7  # Along an axis with less, the slopes give no measure for a step.
_VANISHED = 1e3  # Slopes this far below what the bend implies are no scale for a parameter.
_LEAST_STEP = 1e-8  # Relative to the parameters, whose own rounding would swamp a shorter step.
_LEAST_RANGE = 1e-5  # The least share of a loss's size that is taken to vary with θ.
_COARSEST = 1e-6  # In a perfect fit the losses are all rounding, and this precision stands in.
_FLAT = 30.0  # A mean bend below this many times its rounding error is none.
_SHORTER = 0.1  # A first difference magnifies rounding less, so its step is shorter.
_COLLINEAR = 1e-2  # An axis with a smaller slope magnifies the errors of slopes too much.
_SWAMPED = 1e-2  # So does a constant, beside which the losses differ by less than this share.
_NOT_QUADRATIC = 0.25  # Over twice the step, a kink misses a parabola's bend by half.
_SAME_SLOPE = 1e-2  # In standard errors of the mean slope.
_HUGE = 1e100  # The square of a larger slope could overflow.


def _size(rows: FloatArray) -> float:
    return float(np.sqrt(rows @ rows / len(rows)))


@attrs.frozen(eq=False, slots=False)
class Curvature:
    """The second derivatives at θ of `losses`, whose (n, k) first derivatives are `slopes`."""

    losses: Function
    slopes: Function
    theta: FloatArray
    exact: bool = False
    """Whether `slopes` are exact, and so better to difference than the losses."""
    noise: float | None = None

    @functools.cached_property
    def _centre(self) -> FloatArray:
        return np.array(self.losses(self.theta))

    @functools.cached_property
    def _here(self) -> FloatArray:
        return np.clip(np.nan_to_num(self.slopes(self.theta)), -_HUGE, _HUGE)

    @functools.cached_property
    def _scale(self) -> FloatArray:
        """The size of each parameter's slopes, or what its bend implies where they vanish."""
        scale = linalg.nonzero(linalg.norms(self._here)) / np.sqrt(len(self._here))
        tuned = (self._step(axis, scale) for axis in np.eye(len(scale)))
        steps = [move.sum() if np.isfinite(bend).all() else np.inf for move, bend in tuned]
        implied = (self.noise or _EPS) ** 0.25 * _size(self._centre) / np.array(steps)
        return np.where(implied > _VANISHED * scale, implied, scale)

    @functools.cached_property
    def _axes(self) -> FloatArray:
        """As rows, of length one."""
        unit = self._here / self._scale
        return np.asarray(np.linalg.eigh(unit.T @ unit)[1].T / self._scale)

    def _length(self, move: FloatArray) -> float:
        return float(np.linalg.norm(move * self._scale))

    def _across(self, function: Function, move: FloatArray) -> FloatArray:
        """The function at θ ± move; NaN outside its domain."""
        ends = [attempt(lambda at: np.array(function(at)), self.theta + s * move) for s in (1, -1)]
        return np.full((2, 1), np.nan) if any(end is None for end in ends) else np.array(ends)

    def _bend(self, move: FloatArray) -> FloatArray:
        return np.asarray((self._across(self.losses, move) - self._centre).sum(axis=0))

    def _rounding(self, move: FloatArray) -> float:
        """The error of a row's bend."""
        terms = self._length(self.theta) + self._length(move)
        return (self.noise or _EPS) * _size(self._centre) + _EPS * terms

    def _step(
        self, axis: FloatArray, scale: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """A move along the axis, and the rows' bend over it.

        It balances rounding against truncation. Where the loss varies by about its own size,
        it moves the rows by the fourth root of their precision.
        """
        scale = self._scale if scale is None else scale
        axis = axis / np.linalg.norm(axis * scale)
        size, slope = _size(self._centre) or 1.0, _size(self._here @ axis)
        terms = float(np.linalg.norm(self.theta * scale))
        precision = (self.noise or _EPS) + min(_EPS * terms / size, _COARSEST)
        least = _LEAST_STEP * terms
        most = max(precision**0.25 * size / _LEAST_SLOPE, least)
        length = max(most * _LEAST_SLOPE / max(slope, _LEAST_SLOPE), least)
        for _ in range(_TRIES):
            bend, factor = self._bend(move := length * axis), 0.0
            if np.isfinite(bent := _size(bend)):
                # A constant in the loss adds to its rounding, but not to the range of its shape.
                span = np.clip((slope * length) ** 2 / (bent or np.inf), _LEAST_RANGE * size, size)
                aim = np.sqrt(precision * size * span)
                factor = np.sqrt(aim / max(bent, aim / _MOST_CHANGE**2))
            new = np.clip(length * max(factor, 1 / _MOST_CHANGE), least, most)
            if not abs(np.log(new / length)) > np.log(_ON_TARGET):
                break
            length = new
        return move, bend

    def _turn(self, move: FloatArray) -> FloatArray:
        """Each row's Hessian times the move."""
        share = _SHORTER if self.exact else 1.0
        high, low = self._across(self.slopes, share * move)
        return np.broadcast_to((high - low) / (2 * share), self._here.shape)

    def _at_edge(self, function: Function, size: FloatArray | float) -> FloatArray:
        """Differences of first derivatives, which are one-sided where the domain ends."""
        noise = (self.noise or _EPS) ** (1 if self.exact else 2 / 3)
        return derivatives.jacobian(function, self.theta, size, noise=noise)

    def sharper_slopes(self) -> FloatArray:
        """Slopes that are differences, taken again to the fourth order if they need it."""
        given, here = self.slopes(self.theta), self._here
        collinear = factors.spectrum(here.T @ here)[1][0] < _COLLINEAR**2
        swamped = np.std(self._centre) < _SWAMPED * _size(self._centre)
        if not (np.isfinite(given).all() and (self.noise or collinear or swamped)):
            return given
        found, scale, axes = np.empty_like(here), self._scale, self._axes
        for column, (move, _) in zip(found.T, map(self._step, axes), strict=True):
            near, far = (np.subtract(*self._across(self.losses, m)) for m in (move, 2 * move))
            column[:] = (8 * near - far) / (12 * self._length(move))
        return found @ (axes * scale**2) if np.isfinite(found).all() else given

    def times(self, direction: FloatArray) -> FloatArray:
        """The (n, k) rows: each one's Hessian times `direction`."""
        if not direction.any():
            return np.zeros_like(self._here)
        move = self._step(direction)[0]
        if np.isfinite(rows := self._turn(move)).all():
            return rows * self._length(direction) / self._length(move)
        return self._at_edge(lambda at: self.slopes(at) @ direction, self._length(direction))

    def summed(self, shares: FloatArray) -> FloatArray:
        """The sum of the rows' Hessians, weighted by `shares`."""
        scale, axes = self._scale, self._axes
        steps = [self._step(axis) for axis in axes]
        moves = np.array([move for move, _ in steps])
        inner = np.diag([np.sum(shares * bend) for _, bend in steps])
        if self.exact and np.isfinite(inner).all():
            inner = np.array([moves @ (shares @ self._turn(move)) for move in moves])
        elif np.isfinite(inner).all():
            for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
                both = np.sum(shares * self._bend(moves[i] + moves[j]))
                inner[i, j] = inner[j, i] = (both - inner[i, i] - inner[j, j]) / 2
        errors = linalg.nonzero(np.sqrt([self._rounding(move) for move in moves]))
        inner = (inner + inner.T) / 2 / errors / errors[:, None]
        if not np.isfinite(inner).all():
            found = self._at_edge(lambda at: shares @ self.slopes(at), scale * np.abs(shares).sum())
            return (found + found.T) / 2
        values, turn = np.linalg.eigh(inner)
        values[np.abs(values) < _FLAT * np.linalg.norm(shares)] = 0
        back = (axes * scale**2).T * (errors / list(map(self._length, moves))) @ turn
        return np.asarray((back * values) @ back.T)

    def is_smooth(self, shares: FloatArray) -> bool:
        """Whether the rows bend as parabolas over the steps, as they do not across a kink."""
        for move, bend in map(self._step, self._axes):
            room = _NOT_QUADRATIC * np.sum(shares * np.abs(bend)) + _FLAT * self._rounding(move)
            misses = (self._bend(times * move) / times**2 - bend for times in (0.5, 2))
            if any(np.sum(shares * np.abs(miss)) > room for miss in misses):
                return False
        return True

    def has_these_slopes(self, shares: FloatArray) -> bool:
        """Whether the mean loss rises as `slopes` say, as far as its differences can tell."""
        for move, bend in map(self._step, self._axes):
            high, low = self._across(self.losses, move)
            claimed = self._here @ move
            error = np.sqrt(shares**2 @ claimed**2)
            room = (
                _SAME_SLOPE * error + np.sum(shares * np.abs(bend)) + _FLAT * self._rounding(move)
            )
            if abs(shares @ ((high - low) / 2 - claimed)) > room:
                return False
        return True
