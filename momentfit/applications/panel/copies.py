"""Recognise a column that is another one lagged by hand, from its values."""

from collections.abc import Iterator, Mapping

import numpy as np

from momentfit.applications.panel.places import Places
from momentfit.formulas.factors import Factor
from momentfit.types import FloatArray

_ROWS = 2_000
"""Rows that are compared. A copy shows in any of them."""

_ROUNDING = 0.02
"""The share of a typical change by which a copy may differ, as after a file with few digits."""

_FEWEST = 8
"""Fewer changes than this may agree by chance."""


def lagged_copies(
    places: Places, columns: Mapping[Factor, FloatArray], source: FloatArray, lags: range
) -> Iterator[tuple[Factor, int]]:
    """Each of `columns` that repeats `source` at one of `lags`, and that lag.

    Changes within entities are compared, since levels are alike in any two persistent series.
    That also passes over whatever a shift of the rows has left at an entity's start.
    """
    rows = 1 + np.flatnonzero(places.follows)
    if not columns or len(rows) < _FEWEST:
        return
    if len(rows) > _ROWS:  # Evenly spaced rows could all fall in one period.
        rows = np.sort(np.random.default_rng(0).choice(rows, _ROWS, replace=False))
    entity, period = places.entity[rows], places.period[rows]
    lags = lags[: int(period.max())]
    at = np.array([places.locate(entity, period - j) for j in range(lags.start, lags.stop + 1)])
    past = np.where(at >= 0, source[at], np.nan)
    with np.errstate(all="ignore"):
        changes = past[:-1] - past[1:]
        for factor, values in columns.items():
            own = values[rows] - values[rows - 1]
            # A copy moves with its source, or against it, in nearly every row where both move.
            signs = np.sign(np.nan_to_num(changes * own))
            likely = np.abs(signs.sum(axis=1)) > np.abs(signs).sum(axis=1) / 2
            found = (lags[j] for j in np.flatnonzero(likely) if _agree(own, changes[j]))
            if (lag := next(found, None)) is not None:
                yield factor, lag


def _agree(x: FloatArray, y: FloatArray) -> bool:
    """Whether x is y in some unit, but for rounding and a few corrections."""
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < _FEWEST:
        return False
    # The usual change is no evidence: any two trends share it, as do two dummies that stand still.
    x, y = (_unusual(v[both]) for v in (x, y))
    if (moved := y != 0).sum() < _FEWEST or not (unit := np.median(x[moved] / y[moved])):
        return False
    errors = np.abs(x / unit - y)[moved | (x != 0)]
    return bool(np.mean(errors <= _ROUNDING * np.median(np.abs(y[moved]))) >= 0.9)


def _unusual(changes: FloatArray) -> FloatArray:
    found = changes - np.median(changes)
    return np.where(np.abs(found) > 1e-9 * np.abs(changes), found, 0.0)
