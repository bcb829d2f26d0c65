"""Central differences whose steps adapt to the units of the parameters."""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.errors import MomentfitError
from momentfit.numerics.linalg import nonzero
from momentfit.types import FloatArray

Function = Callable[[FloatArray], FloatArray]

STEP = 6e-6  # The cube root of machine precision, which balances rounding against truncation.
_TOO_LITTLE = 1e-7  # A smaller relative change does not stand out from rounding.
_TOO_MUCH = 1e-3  # In a larger one, curvature shows.
_CANCELLED = 1e-7  # An entry this much smaller than its terms says nothing of their size.
_ZERO = 1e-100  # A parameter this small gives no scale to its step.
_LEAST_STEP = 1e-9  # Relative to the parameter, whose own rounding would swamp a shorter step.
_STRAIGHT = 1e-9  # With less curvature the function is a line, and any step will do.
_CURVED = 1e-2  # With more, a longer step has crossed a bend or a jump.
_NOISE = 1e-12  # In a smaller change, what looks like curvature is rounding.
_MAX_SHRINKS = 8  # Several, as the change may be far from linear in the step.
_MOST_SHRINK = 1e-4  # For the same reason, one shrinking goes no further than this.
_MAX_GROWTHS = 5  # A function that has not moved by then is flat.
_MOST_GROWTH = 1e5  # Also the factor after a change of zero, which suggests none.
_RETREAT = 1e-3  # The factor for a step that leaves the domain on both sides.
_ON_TARGET = 2.0  # Under noise, a change within this factor of its aim will do,
_MOST_AIMED = 100.0  # and a step grows by at most this, since a tiny change may be all noise.
_LONG_STEPS = (1e-4, 1e-6, 1e-8)  # The first balances truncation against an inner error of 1e-11.


def attempt(function: Function, theta: FloatArray) -> FloatArray | None:
    """Evaluate at a trial point; None if it is outside the function's domain."""
    try:
        with np.errstate(all="ignore"):
            value = function(theta)
    except MomentfitError:
        raise
    except (ArithmeticError, ValueError):
        return None
    return value if np.isfinite(value).all() else None


@attrs.frozen(eq=False)
class _Difference:
    slope: FloatArray
    change: float
    """The largest move of the function over the step, relative to its size."""
    curvature: float
    """The second difference as a share of that move."""


def jacobian(
    function: Function,
    theta: FloatArray,
    size: FloatArray | float | None = None,
    centre: FloatArray | None = None,
    noise: float | None = None,
) -> FloatArray:
    """Differentiate a vector function; columns that cannot be had are NaN.

    A step starts relative to its parameter. It grows if the function moves too little to stand
    out from rounding, and shrinks if it moves so much that curvature shows. Both are judged
    against `size`, the magnitude of the terms that make up each entry (default: the entry).
    At the edge of the domain the difference is one-sided. With `noise`, a relative error in the
    function, each step aims to move it by the cube root of that.
    """
    value = function(theta) if centre is None else centre
    scale = nonzero(np.abs(value) if size is None else np.asarray(size, dtype=np.float64))
    out = np.empty((len(value), len(theta)), order="F")
    with np.errstate(all="ignore"):
        for j in range(len(theta)):
            out[:, j] = _partial(function, theta, j, value, scale, noise)
        # An entry whose terms have cancelled would force steps so short that they spoil the rest.
        terms = np.abs(out) @ np.abs(theta)
        if size is not None and (cancelled := scale < _CANCELLED * terms).any():
            scale = np.where(cancelled, terms, scale)
            for j in range(len(theta)):
                out[:, j] = _partial(function, theta, j, value, scale, noise)
    return out


def _aimed(
    difference: Callable[[float], _Difference | None], magnitude: float, target: float
) -> _Difference | None:
    """A difference that changes the function by about `target`."""
    step, best = target * magnitude, None
    for _ in range(_MAX_SHRINKS):
        found = difference(step)
        if found is None and best is not None:
            break
        best = found
        factor = _RETREAT if found is None else target / max(found.change, target / _MOST_AIMED)
        if 1 / _ON_TARGET < factor < _ON_TARGET:
            break
        step *= max(factor, _MOST_SHRINK)
    return best


def _partial(
    function: Function,
    theta: FloatArray,
    j: int,
    centre: FloatArray,
    scale: FloatArray,
    noise: float | None,
) -> FloatArray:
    def difference(step: float) -> _Difference | None:
        def at(multiple: float) -> FloatArray | None:
            moved = theta.copy()
            moved[j] += multiple * step
            return attempt(function, moved)

        step = (theta[j] + step) - theta[j]
        high, low = at(1), at(-1)
        if high is not None and low is not None:
            slope, second = (high - low) / (2 * step), high + low - 2 * centre
        else:
            sign, near = (1, high) if low is None else (-1, low)
            far = None if near is None else at(2 * sign)
            if near is None or far is None:
                return None
            slope = sign * (4 * near - far - 3 * centre) / (2 * step)
            second = far - 2 * near + centre
        curvature = float(np.max(np.abs(second) / scale, initial=0))
        change = max(float(np.max(np.abs(slope) / scale, initial=0)) * step, curvature / 2)
        return _Difference(slope, change, curvature / change if change else 0.0)

    magnitude = abs(float(theta[j]))
    step = STEP * (magnitude if magnitude > _ZERO else 1.0)
    if noise is not None:
        aimed = _aimed(difference, step / STEP, max(noise ** (1 / 3), STEP))
        return np.full(len(centre), np.nan) if aimed is None else aimed.slope
    least = _LEAST_STEP * magnitude
    best = difference(step)
    for _ in range(_MAX_SHRINKS):
        if best is not None and (best.change <= _TOO_MUCH or best.curvature < _STRAIGHT):
            break
        if step <= least:
            break
        factor = _RETREAT if best is None else max(STEP / best.change, _MOST_SHRINK)
        step = max(least, step * factor)
        best = difference(step) or best
    if best is None:
        return np.full(len(centre), np.nan)
    for _ in range(_MAX_GROWTHS):
        if best.change >= _TOO_LITTLE:
            break
        step *= min(STEP / best.change, _MOST_GROWTH) if best.change else _MOST_GROWTH
        wider = difference(step)
        # A long step across a plateau or a jump would invent a slope that is not there.
        curved = wider is not None and wider.change > _NOISE and wider.curvature > _CURVED
        if wider is None or wider.change > 1 or curved:
            break
        best = wider
    return best.slope


def along(
    function: Function, theta: FloatArray, directions: FloatArray, noise: float | None = None
) -> FloatArray:
    """Differentiate along columns, each of which changes the function by about its own size.

    The steps are long, for a function that holds differences itself. They shorten only to stay
    inside its domain.
    """
    longer = max((noise or 0) ** (2 / 9) / _LONG_STEPS[0], 1)

    def slope(direction: FloatArray) -> FloatArray:
        for step in np.multiply(_LONG_STEPS, longer):
            high, low = (attempt(function, theta + s * direction) for s in (step, -step))
            if high is not None and low is not None:
                return (high - low) / (2 * step)
        return np.full_like(function(theta), np.nan)

    return np.column_stack([slope(direction) for direction in directions.T])
