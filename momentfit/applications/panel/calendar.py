"""Where each row of a panel stands: its entity and its period. No grid of them is ever made."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.types import IntArray

_LARGEST_TIME = 2**53
"""Beyond this, floats cannot tell neighbouring whole numbers apart."""


def runs(starts: IntArray, counts: IntArray) -> IntArray:
    """The ranges of `counts` positions from each of `starts`, one after another."""
    offsets: IntArray = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return offsets + np.arange(len(offsets))


@attrs.frozen(eq=False, repr=False)
class Calendar:
    """The entity and the period of each row, in order of entity and then of period.

    Entity i is `labels[i]`, and period p is the time `origin + p * step`.
    """

    entity: IntArray
    period: IntArray
    labels: "pd.Index[Any]" = attrs.field(factory=lambda: pd.Index([]))
    origin: int = 0
    step: int = 1

    @functools.cached_property
    def _periods(self) -> IntArray:
        return np.unique(self.period)

    @functools.cached_property
    def _keys(self) -> IntArray:
        return self._key(self.entity, self.period)

    def _key(self, entity: IntArray, period: IntArray) -> IntArray:
        # Ranks stand in for periods, so that a far-off time costs nothing and cannot overflow.
        return entity * len(self._periods) + np.searchsorted(self._periods, period)

    def first_from(self, entity: IntArray, period: IntArray) -> IntArray:
        """The position of each entity's first row in or after `period`, or else of its end."""
        return np.searchsorted(self._keys, self._key(entity, period))

    def locate(self, entity: IntArray, period: IntArray) -> IntArray:
        """The row of each entity in `period`, or −1 if it has none."""
        at = np.minimum(self.first_from(entity, period), len(self.entity) - 1)
        return np.where((self.entity[at] == entity) & (self.period[at] == period), at, -1)


def read_calendar(table: Table, entity: str, time: str) -> tuple[Table, Calendar]:
    """Sort the rows by entity and time, and check that each has a place of its own."""
    if not (isinstance(entity, str) and isinstance(time, str)) or entity == time:
        raise SpecificationError("entity and time must be the names of two columns of the data.")
    if not table.n:
        raise DataError("The data have no rows. Check the filter or the file that they come from.")
    codes, labels = pd.factorize(table.series(entity), sort=True)
    if (codes < 0).any():
        raise _faulty(table, entity, codes < 0, "is missing")
    times = _times(table, time)
    origin = int(times.min())
    step = int(np.gcd.reduce(times - origin)) or 1
    order = np.lexsort((times, codes))
    codes, times = codes[order], times[order]
    if (twice := np.flatnonzero((np.diff(codes) == 0) & (np.diff(times) == 0))).size:
        raise DataError(
            f"{entity} and {time} do not identify the rows: {twice.size} repeat an earlier pair "
            f"(first {entity} = {labels[codes[twice[0]]]}, {time} = {times[twice[0]]}). "
            "Keep one row for each entity and period."
        )
    calendar = Calendar(codes, (times - origin) // step, labels.rename(entity), origin, step)
    return table.take(order), calendar


def _times(table: Table, time: str) -> IntArray:
    advice = "Number the periods, as in dates.dt.year or 12 * dates.dt.year + dates.dt.month."
    try:
        dated = table.cells(time).dtype.kind in "mM"
        values = None if dated else table.numbers(time)
    except DataError:
        if time not in table:
            raise
        values = None
    if values is None:
        raise DataError(f"{time} must hold whole numbers. {advice}")
    if np.isnan(values).any():
        raise _faulty(table, time, np.isnan(values), "is missing")
    if (wrong := (values != np.round(values)) | (np.abs(values) >= _LARGEST_TIME)).any():
        raise _faulty(table, time, wrong, "is not a whole number below 2^53", advice)
    return values.astype(np.int64)


def _faulty(
    table: Table, name: str, wrong: Any, fault: str, advice: str = "Leave those rows out."
) -> DataError:
    return DataError(
        f"{name} {fault} in {wrong.sum()} of {table.n} rows (first at index "
        f"{table.label(int(wrong.argmax()))!r}). {advice}"
    )


def entity_frame(table: Table, calendar: Calendar) -> pd.DataFrame:
    """A row for each entity, with the columns that do not vary within any of them."""
    same = np.diff(calendar.entity) == 0
    firsts, columns = np.flatnonzero(np.r_[True, ~same]), {}
    for name in table.names:
        if table.names.count(name) > 1:
            continue
        cells = table.cells(name)
        # Nearly every column that varies does so in its first rows, which spares reading it all.
        if all(_steady(cells[:stop], same) for stop in (200, table.n)):
            columns[name] = cells[firsts]
    return pd.DataFrame(columns, index=calendar.labels)


def _steady(cells: Any, same: Any) -> bool:
    try:
        codes = pd.factorize(cells)[0]
    except (TypeError, NotImplementedError):  # Such as lists, which cannot name a cluster.
        return False
    return not np.diff(codes)[same[: len(codes) - 1]].any()
