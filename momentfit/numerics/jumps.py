"""Telling a jump from a bend, by bisection."""

from collections.abc import Callable

import numpy as np

from momentfit.types import FloatArray

_LEAST_JUMP = 0.02  # Of a column's size. An indicator's is about two, and rounding's far less.
_HALVINGS = 24  # What is still steep over so short a stretch is a step for every purpose.
_STEADY = 0.01  # A jump's second difference changes by less than this share; a pole's grows.


def has_jump(
    rows: Callable[[float], FloatArray | None], low: float, high: float, halvings: int | None = None
) -> bool:
    """Whether some rows of a matrix, whose columns have a size of one, jump between two points.

    As a stretch is halved, a second difference falls where the rows are smooth or have kinks, and
    stays across a jump. What moves most rows at once is no step but the edge of a domain, as when
    a function returns a penalty. `rows` gives None where it is undefined.
    """
    left, centre, right = rows(low), rows((low + high) / 2), rows(high)
    if left is None or centre is None or right is None:
        return False
    bends = earlier = np.abs(left - 2 * centre + right)
    for _ in range(halvings or _HALVINGS):
        if bends.max(initial=0) < _LEAST_JUMP:
            return False
        middle, earlier = (low + high) / 2, bends
        before, after = rows((low + middle) / 2), rows((middle + high) / 2)
        if before is None or after is None:
            return False
        first, second = np.abs(left - 2 * before + centre), np.abs(centre - 2 * after + right)
        if first.max() > second.max():
            high, centre, right, bends = middle, before, centre, first
        else:
            low, left, centre, bends = middle, centre, after, second
    steady = abs(bends.max() - earlier.max()) < _STEADY * bends.max()
    return bool(steady and 0 < (bends >= _LEAST_JUMP).any(axis=1).mean() <= 0.5)
