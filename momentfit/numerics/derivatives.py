"""Central differences whose steps adapt to the units of the parameters."""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.errors import MomentfitError
from momentfit.numerics.linalg import nonzero
from momentfit.types import FloatArray

Function = Callable[[FloatArray], FloatArray]

STEP = 6e-6
"""The cube root of machine precision, which balances rounding against truncation."""

_TOO_LITTLE, _TOO_MUCH = 1e-7, 1e-3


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
) -> FloatArray:
    """Differentiate a vector function; columns that cannot be had are NaN.

    A step starts relative to its parameter. It grows if the function moves too little to stand
    out from rounding, and shrinks if it moves so much that curvature shows. Both are judged
    against `size`, the magnitude of the terms that make up each entry (default: the entry).
    At the edge of the domain the difference is one-sided.
    """
    value = function(theta) if centre is None else centre
    scale = nonzero(np.abs(value) if size is None else np.asarray(size, dtype=np.float64))
    out = np.empty((len(value), len(theta)), order="F")
    with np.errstate(all="ignore"):
        for j in range(len(theta)):
            out[:, j] = _partial(function, theta, j, value, scale)
    return out


def _partial(
    function: Function, theta: FloatArray, j: int, centre: FloatArray, scale: FloatArray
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
    step = STEP * (magnitude if magnitude > 1e-100 else 1.0)
    least = 1e-9 * magnitude
    best = difference(step)
    for _ in range(8):
        if best is not None and (best.change <= _TOO_MUCH or best.curvature < 1e-9):
            break
        if step <= least:
            break
        step = max(least, step * (1e-3 if best is None else max(STEP / best.change, 1e-4)))
        best = difference(step) or best
    if best is None:
        return np.full(len(centre), np.nan)
    for _ in range(5):
        if best.change >= _TOO_LITTLE:
            break
        step *= min(STEP / best.change, 1e5) if best.change else 1e5
        wider = difference(step)
        # A long step across a plateau or a jump would invent a slope that is not there.
        if wider is None or wider.change > 1 or (wider.change > 1e-12 and wider.curvature > 1e-2):
            break
        best = wider
    return best.slope
