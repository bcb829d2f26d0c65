"""Where a test statistic first reaches its critical value along a ray."""

import math
from collections.abc import Callable

FARTHEST = 1e6
"""A ray that is still accepted this many Wald half-widths out is taken to be unbounded."""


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
    for _ in range(200):
        found = excess(t)
        low, high = (t, high) if found < 0 else (low, t)
        if low >= FARTHEST:
            return math.inf
        if high - low <= 1e-9 * low:
            return low
        guess = math.nan
        if math.isfinite(found):
            seen.append((t, found))
            guess = _interpolated(seen[-3:])
            # The line and the parabola through the last points differ by about the line's error.
            agree = len(seen) > 2 and abs(guess - _interpolated(seen[-2:])) < 1e-7 * t
            if abs(guess - t) < (1e-3 if agree else 1e-6) * t:
                return guess
        if math.isinf(high):
            # Short strides, so as not to step over a stretch that the test rejects.
            reach = t * (1.5 if t < 20 else 4)
            t = min(guess, reach) if guess > t else reach
        else:
            widths.append(high - low)
            steady = widths[-1] < 0.7 * widths[-3] or abs(found) < 0.3 * abs(seen[-2:][0][1])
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
