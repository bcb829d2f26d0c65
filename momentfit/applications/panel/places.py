"""Where each row of a panel stands: its entity and its period. No grid of them is ever made."""

import functools
import re
import unicodedata
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.calendar import Calendar, longer_pace, read_calendar
from momentfit.data.labels import check_labels, spelling_key
from momentfit.data.tables import Table
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, warn
from momentfit.options import listing
from momentfit.types import BoolArray, IntArray

_DEBRIS = re.compile(r"\x1b\[[\d;]*m|</?\w+>|&\w+;|[\u0300-\u036f]|[\t\n].*", re.DOTALL)
"""What copying leaves in a name or takes from it: colours, HTML, accents, and a second field."""


def runs(starts: IntArray, counts: IntArray) -> IntArray:
    """The ranges of `counts` positions from each of `starts`, one after another."""
    offsets: IntArray = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return offsets + np.arange(len(offsets))


@attrs.frozen(eq=False, repr=False)
class Places:
    """The entity and the period of each row, in order of entity and then of period.

    Entity i is `labels[i]`.
    """

    entity: IntArray
    period: IntArray
    labels: "pd.Index[Any]" = attrs.field(factory=lambda: pd.Index([]))

    @property
    def follows(self) -> BoolArray:
        """For each row but the first, whether the row before is its entity's previous period."""
        return np.asarray((np.diff(self.entity) == 0) & (np.diff(self.period) == 1))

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


def with_keys(table: Table, entity: str, time: str) -> Table:
    """The table with `entity` and `time` among its columns, if they name its index or levels."""
    if not (isinstance(entity, str) and isinstance(time, str)) or entity == time:
        raise SpecificationError("entity and time must be the names of two columns of the data.")
    index, found = table.index, {}
    for name in (name for name in (entity, time) if name not in table):
        if list(index.names).count(name) == 1:
            found[name] = index.get_level_values(name).array
        elif name == "index" and index.nlevels == 1:
            found[name] = index.array
    return table.with_columns(found)


def read_places(table: Table, entity: str, time: str) -> tuple[IntArray, Places, Calendar]:
    """Find the rows' order by entity and time, and check that each has a place of its own."""
    if not table.n:
        raise DataError("The data have no rows. Check the filter or the file that they come from.")
    codes, labels = pd.factorize(table.series(entity), sort=True)
    if is_text := labels.dtype.kind not in "iufbMm":
        check_labels(entity, labels.tolist(), loosely=False)
    calendar, periods = read_calendar(table.series(time), time)
    for name, absent in ((entity, codes < 0), (time, periods < 0)):
        if absent.any():
            raise DataError(
                f"{name} is missing in {absent.sum()} of {table.n} rows (first at index "
                f"{table.label(int(absent.argmax()))!r}). Leave those rows out."
            )
    order = np.lexsort((periods, codes))
    codes, periods = codes[order], periods[order]
    if (twice := np.flatnonzero((np.diff(codes) == 0) & (np.diff(periods) == 0))).size:
        first = f"{entity} = {labels[codes[twice[0]]]}, {time} = {calendar.name(periods[twice[0]])}"
        raise DataError(
            f"{entity} and {time} do not identify the rows: {twice.size} repeat an earlier pair "
            f"(first {first}). Keep one row for each entity and period."
        )
    places = Places(codes, periods, labels.rename(entity))
    if is_text:
        _check_halves(places, len(calendar.periods))
    _check_pace(places, calendar, time)
    return order, places, calendar


def _check_pace(places: Places, calendar: Calendar, time: str) -> None:
    """Warn if entities mostly move by one longer step, as when each has its own fiscal year."""
    steps = np.diff(places.period)[np.diff(places.entity) == 0]
    if pace := longer_pace(steps):
        warn(
            f"One period of {time} is taken to be {calendar.length}, but most rows of a "
            f"{places.labels.name} are {pace} periods apart, so they have no "
            "first lag. If they are successive, number the periods yourself."
        )


def _check_halves(places: Places, n_periods: int) -> None:
    """Warn of entities that have the same words for a name, and never a period in common."""
    counts, labels = np.bincount(places.entity), places.labels.tolist()
    alike: dict[tuple[str, ...], list[int]] = {}
    for i in np.flatnonzero(counts < n_periods).tolist():
        text = _DEBRIS.sub("", unicodedata.normalize("NFKD", str(labels[i])).strip())
        alike.setdefault(tuple(re.findall(r"[^\W_]+", text.casefold())), []).append(i)
    starts, found = np.cumsum(counts) - counts, []
    for words, some in alike.items():
        # Those with one spelling key have had their warning.
        if words and len(some) > 1 and len({spelling_key(labels[i]) for i in some}) > 1:
            periods = places.period[runs(starts[some], counts[some])]
            if len(np.unique(periods)) == len(periods):
                found.append(" and ".join(repr(labels[i]) for i in some))
    if found:
        warn(
            f"{places.labels.name} has labels that differ only in punctuation, accents or markup, "
            f"and share no period: {listing(found, 3)}. They count as different entities. If they "
            "are not, spell each in one way.",
            MomentfitWarning,
        )


def entity_frame(table: Table, places: Places) -> pd.DataFrame:
    """A row for each entity, with the columns that do not vary within any of them."""
    same = np.diff(places.entity) == 0
    firsts, columns = np.flatnonzero(np.r_[True, ~same]), {}
    for name in table.names:
        if table.names.count(name) > 1:
            continue
        cells = table.cells(name)
        # Nearly every column that varies does so in its first rows, which spares reading it all.
        if all(_steady(cells[:stop], same) for stop in (200, table.n)):
            columns[name] = cells[firsts]
    return pd.DataFrame(columns, index=places.labels)


def _steady(cells: Any, same: Any) -> bool:
    try:
        codes = pd.factorize(cells)[0]
    except (TypeError, NotImplementedError):  # Such as lists, which cannot name a cluster.
        return False
    return not np.diff(codes)[same[: len(codes) - 1]].any()
