"""Where a test statistic first reaches its critical value along a ray."""

import math
from collections.abc import Callable

_FARTHEST = 1e6  # A ray that is still accepted this many Wald half-widths out is unbounded.
_MAX_STEPS = 200  # Enough to stride out to _FARTHEST and then bisect.
_BRACKET_TOL = 1e-9  # The relative width at which a bracket has located a jump.
_STEP_TOL = 1e-6  # A secant step of this relative length ends the search.
_LOOSE_TOL = 1e-3  # So does one this long, if the line and the parabola agree.
_AGREEMENT = 1e-7  # They agree when their roots differ by less than this share.
_STRIDE = 1.5  # Short, so as not to step over a stretch that the test rejects.
_FAR = 20  # From this many half-widths out, the strides are longer,
_FAR_STRIDE = 4  # so that a few of them reach _FARTHEST.
_NARROWING = 0.7  # Bisect unless two steps shrink the bracket to this share,
_FALL = 0.3  # or one step shrinks the excess to this share.


def first_crossing(
    statistic: Callable[[float], float], critical: float, first: float = 0.8
) -> float:
    """The least t > 0 with statistic(t) = critical, where statistic(0) = 0 and t = 1 is a guess.

    The search begins at `first`, which should fall short where the statistic may rise and fall.
    The statistic may be +inf, and may jump there. Its signed root is close to a line in t, so
    secant steps on that need few evaluations; they are kept within a bracket once there is one.
    """
    target = math.sqrt(critical)

    def excess(t: float) -> float:
        value = statistic(t)
        return math.inf if math.isnan(value) else math.copysign(abs(value) ** 0.5, value) - target

    low, high, t = 0.0, math.inf, first
    seen, widths = [(0.0, -target)], [math.inf, math.inf]
    for _ in range(_MAX_STEPS):
        found = excess(t)
        low, high = (t, high) if found < 0 else (low, t)
        if low >= _FARTHEST:
            return math.inf
        if high - low <= _BRACKET_TOL * low:
            return low
        guess = math.nan
        if math.isfinite(found):
            seen.append((t, found))
            guess = _interpolated(seen[-3:])
            # The line and the parabola through the last points differ by about the line's error.
            agree = len(seen) > 2 and abs(guess - _interpolated(seen[-2:])) < _AGREEMENT * t
            if abs(guess - t) < (_LOOSE_TOL if agree else _STEP_TOL) * t:
                return guess
        if math.isinf(high):
            reach = t * (_STRIDE if t < _FAR else _FAR_STRIDE)
            t = min(guess, reach) if guess > t else reach
        else:
            widths.append(high - low)
            falling = abs(found) < _FALL * abs(seen[-2:][0][1])
            steady = falling or widths[-1] < _NARROWING * widths[-3]
            t = guess if low < guess < high and steady else (low + high) / 2
    return low


def _interpolated(points: list[tuple[float, float]]) -> float:
    """The root of the inverse polynomial through the points (t, f)."""
    if len({value for _, value in points}) < len(points):
        return math.nan
    return sum(
        t * math.prod(other / (other - value) for _, other in points if other != value)
        for t, value in points
    )
