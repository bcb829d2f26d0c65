"""Finding all the values on the real line that a test accepts."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from momentfit.types import FloatArray

_UNDEFINED = 1e3  # The excess where the test cannot be evaluated: finite, for the root finder.
_MAX_STEPS = 200  # Twice SciPy's default; at a jump, Brent's method can only bisect.
_LEAST_DIP = 1e-6  # Rounding makes shallower dips of its own where the statistic has levelled out.
_DIP_TOL = 1e-4  # As a share of the bracket. A dip only supplies a point from which to find ends.


class Decision(NamedTuple):
    """A test at one value."""

    pvalue: float
    excess: float
    """A smooth measure that is positive where the test rejects; NaN where it is undefined."""
    score: float = math.nan
    """A signed statistic, near whose zeros the test may accept a very short stretch."""
    blurred: bool = False
    """Whether the value is so far out that the score is mostly rounding error."""


class Ruler(NamedTuple):
    """A place on the line, and the distance over which the test may change there."""

    centre: float
    scale: float


def grid(rulers: Sequence[Ruler], angles: int, ratio: float, reach: float) -> FloatArray:
    """For each ruler, centre + scale × tan φ; and from the first, steps that grow by `ratio`.

    Those go on to `reach` times the size of the widest ruler.
    """
    tangents = np.tan(np.pi * ((np.arange(angles) + 0.5) / angles - 0.5))
    centre, scale = rulers[0]
    widest = max(abs(ruler.centre - centre) + ruler.scale for ruler in rulers)
    steps = scale * ratio ** np.arange(1, math.log(reach * widest / scale, ratio) + 1)
    points = [ruler.centre + ruler.scale * tangents for ruler in rulers]
    return np.concatenate([*points, centre - steps, centre + steps])


def accepted(
    test: Callable[[float], Decision],
    points: FloatArray,
    precision: float,
    advance: Callable[[], None] = lambda: None,
) -> tuple[list[tuple[float, float]], list[float]]:
    """The intervals that `test` accepts, and those of their ends beyond which it is undefined.

    Between the `points`, it looks at every zero of the score, and into every dip and bump of the
    excess. The outermost points stand for infinity. Ends are found to within `precision`.
    """
    seen: dict[float, Decision] = {}

    def verdict(beta: float) -> Decision:
        if beta not in seen:
            seen[beta] = test(beta)
            advance()
        return seen[beta]

    def excess(beta: float) -> float:
        value = verdict(beta).excess
        return value if math.isfinite(value) else _UNDEFINED

    def solve(function: Callable[[float], float], low: float, high: float) -> float:
        return scipy.optimize.brentq(
            function, low, high, xtol=precision, maxiter=_MAX_STEPS, disp=False
        )

    at = np.unique(points[np.isfinite(points)]).tolist()
    at = _drop_blurred(_drop_blurred(at, verdict)[::-1], verdict)[::-1]
    found = [
        solve(lambda beta: np.nan_to_num(verdict(beta).score), low, high)
        for low, high in itertools.pairwise(at)
        if verdict(low).score * verdict(high).score < 0 and max(excess(low), excess(high)) > 0
    ]
    at = sorted({*at, *found})
    for trio in zip(at, at[1:], at[2:], strict=False):
        side = 1 if excess(trio[1]) > 0 else -1
        left, middle, right = (side * excess(beta) for beta in trio)
        dips = middle <= min(left, right) and max(left, right) > middle + _LEAST_DIP * (1 + middle)
        if dips and all(math.isfinite(verdict(beta).excess) for beta in trio):
            found.append(_argmin(excess, side, trio[0], trio[2]))
    at = sorted({*at, *found})
    ends, walls = [-math.inf] if excess(at[0]) <= 0 else [], []
    for low, high in itertools.pairwise(at):
        if (excess(low) <= 0) != (excess(high) <= 0):
            ends.append(end := solve(excess, low, high))
            outside = min((beta for beta in seen if excess(beta) > 0), key=lambda b: abs(b - end))
            if math.isnan(verdict(outside).excess):
                walls.append(end)
    ends += [math.inf] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True)), walls


def _drop_blurred(points: list[float], verdict: Callable[[float], Decision]) -> list[float]:
    """Drop the last points if they are blurred: the statistic has reached its limit by then."""
    count = len(points)
    for j in range(len(points) - 1, 0, -1):
        if verdict(points[j]).blurred:
            count = j
        elif not math.isnan(verdict(points[j]).excess):
            break
    return points[:count]


def _argmin(function: Callable[[float], float], side: int, low: float, high: float) -> float:
    share = scipy.optimize.minimize_scalar(
        lambda t: side * function(low + t * (high - low)),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": _DIP_TOL},
    ).x
    return float(low + share * (high - low))
