"""A model's mean moments near a point, and whether they move as their Jacobian says."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from momentfit.generics.models import eval_d_moment
from momentfit.generics.private import moment_size
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import jacobian_of, mean_of, moments, root_mean_squares
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import Function, attempt
from momentfit.numerics.jumps import has_jump
from momentfit.numerics.optimize.region import Region
from momentfit.remodel.base import original
from momentfit.types import FloatArray

_FLOOR = 1e-8  # The least standard error of a mean moment, as a share of |G||θ|.
_SLACK = 100  # At the floor, the curvature of a negligible step still shows. This allows for it.
_PROBES = (1e-2, 1e-3, 1e-4)  # In standard errors. A smooth miss falls with them; a step's stays.
_CLOSER = (1e-5, 1e-6, 1e-7, 1e-8)  # Nearly collinear moments overstate a standard error,
_FALL = 0.2  # so these follow for as long as each miss is below this share of the last.
_LARGEST_MISS = 0.25  # Sound minima were seen to miss by 0.19 at most, false ones by 0.65 or more.
_SURPRISE = 0.002  # A larger miss may be an error of G, and so of the standard errors.
_BEYOND_NOISE = 30  # A probe must move the moments by so many times their noise.
_SAME_SLOPE = 0.05  # Steps that add less to the slope over a standard error do not matter.


class Evaluations:
    """The mean moments and their Jacobian, each remembered at the latest point."""

    halvings: int | None = None
    """How far to bisect in search of a jump, if the moments blur one."""

    def __init__(self, model: MomentModel) -> None:
        self.model = model
        self.thin: Evaluations | None = None
        self.seen: Callable[[FloatArray, FloatArray], None] | None = None
        self.surprised = False
        """Whether a long move has changed the moments by another slope than G."""
        self._mean: dict[bytes, FloatArray] = {}
        self._jacobian: dict[bytes, FloatArray] = {}
        self._size: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def mean(self, theta: FloatArray) -> FloatArray:
        if (key := theta.tobytes()) not in self._mean:
            self._mean = dict(list(self._mean.items())[-3:]) | {key: mean_of(self.model, theta)}
            if self.seen is not None:
                self.seen(theta, self._mean[key])
        return self._mean[key]

    def jacobian(self, theta: FloatArray) -> FloatArray:
        if (key := theta.tobytes()) not in self._jacobian:
            found = jacobian_of(self.model, theta)
            self._jacobian = dict(list(self._jacobian.items())[-1:]) | {key: found}
        return self._jacobian[key]

    def units(self, theta: FloatArray) -> FloatArray:
        """The standard error of each mean moment, measured anew once θ has moved appreciably."""
        if self._size is not None:
            at, metric, units = self._size
            if np.linalg.norm(metric @ (theta - at)) < 0.1 and metric.any(axis=0).all():
                return units
        units = moment_size.raw(self.model, theta) / np.sqrt(self.model.row_weights.size)
        jacobian = self.jacobian(theta)
        # In a perfect fit the moments are rounding errors, and no step can be small beside them.
        units = linalg.nonzero(np.maximum(units, _FLOOR * (np.abs(jacobian) @ np.abs(theta))))
        self._size = theta, jacobian / units[:, None], units
        return units

    def floored(self, theta: FloatArray) -> Any:
        """For each moment, whether it has no sampling error to speak of."""
        return self.units(theta) <= 2 * _FLOOR * (np.abs(self.jacobian(theta)) @ np.abs(theta))

    def metric(self, theta: FloatArray) -> FloatArray:
        """The Jacobian in the units in which a search measures its steps."""
        units = self.units(theta) * np.where(self.floored(theta), _SLACK, 1)
        return self.jacobian(theta) / units[:, None]

    def follow_jacobian(self, theta: FloatArray, region: Region) -> bool:
        """Whether a move changes the moments by what G foretells.

        A short one does not at a step, where the moments underflow, or where rounding has levelled
        them. A long one does not if some rows have steps, which G cannot see from between them.
        """
        shape = linalg.upper(self.jacobian(theta) / self.units(theta)[:, None])
        move = _inward(linalg.invert_upper(shape).sum(axis=1), theta, region)
        move *= np.sqrt(len(theta)) / np.linalg.norm(shape @ move)
        trusted = _has_users_derivative(self.model)
        if not trusted and len(misses := self._misses(theta, move, 1, region)):
            both = len(misses) > 1
            same_slope = np.linalg.norm(misses.mean(axis=0)) < _SAME_SLOPE
            self.surprised |= bool(np.linalg.norm(misses.mean(axis=0)) > _SURPRISE)
            if both and same_slope and linalg.norms(misses.T).max() < _LARGEST_MISS:
                return True
            if not same_slope and self._rows_jump(theta, move, region):
                return False
        latest = np.inf
        shortest = _BEYOND_NOISE * (noise_of(self.model) or 0) * self.model.row_weights.size**0.5
        for length in dict.fromkeys(max(length, shortest) for length in _PROBES + _CLOSER):
            if not len(misses := self._misses(theta, move, length, region)):
                continue
            if (miss := float(linalg.norms(misses.T).max())) < _LARGEST_MISS:
                return True
            if length <= _PROBES[-1] and not miss < _FALL * latest:
                break
            latest = miss
        # Steps whose derivative the user has smoothed are level nearby, and are meant to be.
        changes = self._changes(theta, move, length, region)
        return trusted and bool(len(changes)) and not (changes.any() or self.floored(theta).any())

    def _changes(
        self, theta: FloatArray, move: FloatArray, length: float, region: Region
    ) -> FloatArray:
        """The slope of ḡ over so much of the move, on each side where it is defined."""
        here, found = self.mean(theta), []
        for side in (length, -length):
            if (there := _within(self.mean, theta + side * move, region)) is not None:
                found.append((there - here) / side)
        return np.reshape(found, (len(found), len(here)))

    def _misses(
        self, theta: FloatArray, move: FloatArray, length: float, region: Region
    ) -> FloatArray:
        """How far those slopes are from G's, in standard errors."""
        changes, floored = self._changes(theta, move, length, region), self.floored(theta)
        misses = (changes - self.jacobian(theta) @ move) / self.units(theta)
        # In units so small the curvature is huge, and it cancels between the two sides.
        misses[:, floored] = misses[:, floored].mean(axis=0) if len(misses) > 1 else 0
        return misses

    def _rows_jump(self, theta: FloatArray, move: FloatArray, region: Region) -> bool:
        def rows(share: float) -> FloatArray | None:
            return _within(lambda at: moments(self.model, at) / size, theta + share * move, region)

        size = root_mean_squares(moments(self.model, theta))
        size = np.where(self.floored(theta), np.inf, linalg.nonzero(size))
        # Rows cross their steps one after another. A lone jump may be a smooth function that
        # saturates, as where a coefficient of a huge term changes its sign.
        stretches = (
            low for low in (0, -0.5, 0.5, -1) if has_jump(rows, low, low + 0.5, self.halvings)
        )
        return len(list(itertools.islice(stretches, 2))) > 1


def _within(function: Function, theta: FloatArray, region: Region) -> FloatArray | None:
    inside = (region.lower <= theta).all() and (theta <= region.upper).all()
    return attempt(function, theta) if inside else None


def _inward(move: FloatArray, theta: FloatArray, region: Region) -> FloatArray:
    """The move, with each entry that would cross a bound turned round."""
    reached = theta + _PROBES[0] * move
    return np.where((reached < region.lower) | (reached > region.upper), -move, move)


def _has_users_derivative(model: MomentModel) -> bool:
    return bool(eval_d_moment.own(model) or callable(getattr(original(model), "grad", None)))
