"""The periods of a sample's rows, on the calendar of all the data."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.calendar import Calendar, read_calendar
from momentfit.data.sample import OnRows, Reference, Sample, label_of
from momentfit.errors import DataError, Note, quietly, warn
from momentfit.types import IntArray

_Reading = tuple[Calendar, IntArray, list[Note]]


@attrs.frozen(eq=False, repr=False)
class CountedPeriods(OnRows):
    """Times that the package has numbered itself, in which no calendar is to be looked for."""


def periods_of(sample: Sample, time: Reference) -> tuple[Calendar, IntArray]:
    """The calendar, read before any row was left out, and each row's period on it."""
    calendar, periods, notes = _reading(sample, time)
    for note in notes:  # Said at each use, since the first may have been a silent trial.
        warn(note)
    if periods.min() < 0:
        refuse_missing(label_of(time, "The time"), periods < 0)
    return calendar, periods


def refuse_missing(name: str, absent: Any) -> None:
    """Refuse a covariance's column that has gaps on the model's rows."""
    if absent.any():
        raise DataError(
            f"{name} is missing in {absent.sum()} of the model's {len(absent)} rows. Give the "
            "covariance to moment_model or to update, which drop such rows."
        )


def _reading(sample: Sample, time: Reference) -> _Reading:
    name = label_of(time, "The time")

    def read() -> _Reading:
        if isinstance(time, CountedPeriods):
            periods = sample.lookup(time, name).to_numpy()
            distinct = np.flatnonzero(np.bincount(periods))
            return Calendar(pd.Index(distinct), distinct, 1, ""), periods, []
        if sample.parent is not None and not isinstance(time, OnRows) and _has(sample.parent, time):
            calendar, periods, notes = _reading(sample.parent, time)
            return calendar, periods[sample.rows], notes
        with quietly() as notes:
            column = time.values if isinstance(time, OnRows) else sample.lookup(time, name)
            calendar, periods = read_calendar(column, name)
        if isinstance(time, OnRows):
            periods = sample.lookup(OnRows(pd.Series(periods), time.sample), name).to_numpy()
        return calendar, periods, notes

    return sample.memo.get(time, read)


def _has(sample: Sample, time: Reference) -> bool:
    """Whether the times are known on all these rows, and were not given for fewer."""
    if not isinstance(time, str):
        try:
            sample.lookup(time, "The time")
        except DataError:
            return False
    return True


def times_at(calendar: Calendar, periods: IntArray) -> "pd.Index[Any]":
    """A label for each period: its time, or in a gap between dates its name."""
    at = np.searchsorted(calendar.periods, periods, "right") - 1
    times, later = calendar.times[at], periods - calendar.periods[at]
    if not later.any():
        return times
    if not calendar.unit:
        return times + later * calendar.step
    labels = times.to_numpy(dtype=object, copy=True)
    labels[later > 0] = [calendar.name(period) for period in periods[later > 0]]
    return pd.Index(labels)


def shortened(steps: IntArray, longest: int) -> IntArray:
    """Positions from 0 on that are these `steps` apart, but never further than `longest`."""
    return np.r_[0, np.cumsum(np.minimum(steps, longest))]
