"""The period that each time stands for, be it a whole number, a Period or a date."""

import datetime
import math
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.cells import as_numbers, cells_of
from momentfit.errors import DataError, warn
from momentfit.types import BoolArray, FloatArray, IntArray

_LARGEST_TIME = 2**53
"""Beyond this, floats cannot tell neighbouring whole numbers apart."""

_CODES = {"yyyyq": (4, "M", 3), "yyyymm": (12, "M", 1), "yyyyww": (53, "D", 7)}
_CODES |= {"yyyyddd": (366, "D", 1)}
"""Codes that count within the year: the highest count, and the months or days in each."""

_SHORT_CODES = "yy", "yyq", "yymm", "yyddd", "yymmdd"
"""Codes with a year of two digits. Weeks are tried with months, which have their width."""

_CENTURY_GAP = 25
"""Two-digit years on either side of so many unused ones are taken to be of two centuries."""

_CLOCK = {"hh": (24, 3600), "mm": (60, 60), "ss": (60, 1)}
"""What may follow yyyymmdd: the count at which each field turns over, and its seconds."""

_WEEKS = 4
"""A day of the week that is absent for so many weeks is no accident."""

_FREQUENCIES = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "B": "weekday", "D": "day"}
_FREQUENCIES |= {"h": "hour", "min": "minute"}
_ABSOLUTE = "s", "ms", "us", "ns"

_ADVICE = "Give whole numbers that count the periods, dates (pd.to_datetime) or Periods."


@attrs.frozen(eq=False, repr=False)
class Calendar:
    """The distinct `times` in order, and their `periods` from 0. A period is `step` `unit`s long.

    Examples
    --------
    >>> ends = pd.Series(pd.to_datetime(["2020-03-31", "2019-09-30", None, "2020-06-30"]))
    >>> calendar, periods = read_calendar(ends, "date")
    >>> periods, calendar.length, calendar.name(2)
    (array([ 2,  0, -1,  3]), '1 quarter', '2020-03-31')
    """

    times: "pd.Index[Any]"
    periods: IntArray
    step: int
    unit: str

    @property
    def length(self) -> str:
        """One period, in words."""
        if self.unit in _ABSOLUTE:
            return str(pd.Timedelta(np.timedelta64(self.step, self.unit)))  # type: ignore[call-overload]
        plural = self.step > 1 and bool(self.unit)
        return f"{self.step} {self.unit}{'s' * plural}".strip()

    def times_of(self, periods: IntArray) -> "pd.Index[Any]":
        """The time of each of these periods, which must have one."""
        return self.times[np.searchsorted(self.periods, periods)]

    def name(self, period: int) -> str:
        """A period's time as text. One that has no date is counted from the last that has."""
        at = int(np.searchsorted(self.periods, period, "right")) - 1
        time, later = self.times[at], period - self.periods[at]
        if not self.unit:
            return str(time + later * self.step)
        is_day = isinstance(time, pd.Timestamp) and self.unit not in _ABSOLUTE
        return str(time.date() if is_day else time) + (f"+{later}" if later else "")


def read_calendar(column: "pd.Series[Any]", name: str) -> tuple[Calendar, IntArray]:
    """Find the length of a period, and the period of each row: −1 where the time is missing."""
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{name} does not hold times ({error}). {_ADVICE}") from error
    if not len(found):
        raise DataError(f"{name} is missing in every row. {_ADVICE}")

    def refuse(wrong: BoolArray, fault: str) -> None:
        if wrong.any():
            rows = np.flatnonzero(np.append(wrong, False)[codes])
            raise DataError(
                f"{name} {fault} in {rows.size} of {len(column)} rows (first at index "
                f"{column.index[rows[:1]].tolist()[0]!r}, where it is "
                f"{column.iloc[rows[:1]].tolist()[0]!r}). {_ADVICE}"
            )

    times: pd.Index[Any]
    if (numbers := as_numbers(cells_of(pd.Series(found)))) is not None:
        refuse(_not_whole(numbers), "is not a whole number below 2^53")
        times = pd.Index(numbers.astype(np.int64))
    elif (dates := as_dates(found)) is not None:
        times = dates
        if dates.dtype == "datetime64[ns]" and dates.to_numpy().view(np.uint64).max() < 10**9:
            raise DataError(
                f"{name} lies within the first second of 1970, as when pd.to_datetime is given "
                "whole numbers and no format. Give it one, such as format='%Y%m'."
            )
    else:
        refuse(np.array([isinstance(time, (str, bytes)) for time in found]), "is text")
        raise DataError(f"{name} does not hold times of one kind, frequency and zone. {_ADVICE}")
    ranks, times = pd.factorize(times, sort=True)
    calendar = _calendar_of(times)
    if not calendar.unit:
        _refuse_codes(calendar, name)
        _doubt_short_codes(calendar, name)
    if 2 * (long := int((np.diff(calendar.periods) > 1).sum())) > len(times) - 1:
        warn(
            f"One period of {name} is taken to be {calendar.length}, but {long} of the "
            f"{len(times) - 1} steps between its values are longer, and count as gaps. If they "
            "are not, number the periods yourself."
        )
    elif closed := _closed_days(calendar):
        warn(
            f"One period of {name} is taken to be {calendar.length}, so every "
            f"{' and '.join(closed)} counts as a gap, though no date falls on one. If it is none, "
            "number the periods yourself, or convert the dates to their local time zone."
        )
    return calendar, np.append(calendar.periods[ranks], -1)[codes]


def longer_pace(steps: IntArray) -> int | None:
    """The length that most of these steps share, if it is more than one period."""
    if 2 * (steps > 1).sum() <= len(steps):
        return None
    lengths, counts = np.unique(steps, return_counts=True)
    return int(lengths[counts.argmax()]) if 2 * counts.max() > len(steps) else None


def _not_whole(numbers: FloatArray) -> BoolArray:
    return np.asarray((numbers != np.round(numbers)) | (np.abs(numbers) >= _LARGEST_TIME))


def as_dates(values: "pd.Index[Any]") -> "pd.Index[Any] | None":
    """Dates, Periods or durations in pandas' own types, however stored; None for anything else."""
    own = pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex
    if isinstance(values, own):
        return values
    kinds = datetime.date, datetime.timedelta, pd.Period, np.datetime64
    if not len(values) or not isinstance(first := values[0], kinds):
        return None
    items = values.tolist()
    if not all(isinstance(item, kinds) for item in items):
        return None
    kind = own[isinstance(first, pd.Period) + 2 * isinstance(first, datetime.timedelta)]
    try:
        return kind(items)
    except (TypeError, ValueError):
        return None


def _calendar_of(times: "pd.Index[Any]") -> Calendar:
    """Of the units that keep the times apart, take the first that needs the fewest periods."""
    found = []
    for unit, counts, multiple in _countings(times):
        if (counts[1:] > counts[:-1]).all():
            elapsed = (counts - counts[0]).view(np.uint64)  # Centuries of nanoseconds pass 2^63.
            step = math.gcd(int(np.gcd.reduce(elapsed)), multiple) or 1
            found.append((elapsed // np.uint64(step), step, unit))
    periods, step, unit = min(found, key=lambda each: each[0][-1])
    return Calendar(times, periods.astype(np.int64), step, unit)


def _countings(times: Any) -> Iterator[tuple[str, IntArray, int]]:
    """Each unit, the coarsest first; the times in it; and the period, if they declare it, or 0."""
    if isinstance(times, pd.PeriodIndex):
        frequency: Any = times.freq
        code = times.freqstr.lstrip("0123456789").partition("-")[0]
        yield _FREQUENCIES.get(code, code), times.asi8, frequency.n
        return
    if isinstance(times, pd.DatetimeIndex):
        local = times.tz_localize(None).to_numpy()
        months, days = (local.astype(f"datetime64[{unit}]").view(np.int64) for unit in "MD")
        weeks, weekdays = np.divmod(days + 3, 7)  # Day 0 was a Thursday.
        counts = {"year": months // 12, "quarter": months // 3, "month": months, "week": weeks}
        if weekdays.max() < 5:
            counts["weekday"] = 5 * weeks + weekdays
        yield from ((unit, values, 0) for unit, values in (counts | {"day": days}).items())
    yield ("", times.to_numpy(), 0) if times.dtype.kind == "i" else (times.unit, times.asi8, 0)


def _closed_days(calendar: Calendar) -> list[str]:
    """The days of the week that count as periods and never occur, as in a week from Sunday."""
    week = {"day": 7, "weekday": 5}.get(calendar.unit)
    times = calendar.times
    if not week or calendar.step > 1 or not isinstance(times, pd.DatetimeIndex):
        return []
    counts = np.bincount(times.day_of_week, minlength=week)
    if np.median(counts[counts > 0]) < _WEEKS:
        return []
    monday = pd.Timestamp("2024-01-01")
    return [(monday + pd.Timedelta(days=day)).day_name() for day in np.flatnonzero(counts == 0)]


def _doubt_short_codes(calendar: Calendar, name: str) -> None:
    """Warn of codes with two-digit years. Unlike longer ones, they may be what they seem."""
    codes = calendar.times.to_numpy()
    for short in _SHORT_CODES:
        year = 10 ** (len(short) - 2)
        if len(codes) < 3 or codes[0] < 0 or codes[-1] >= 100 * year:
            continue
        unused = np.diff(codes // year) - 1
        turn = int(unused.argmax()) + 1 if unused.max() >= _CENTURY_GAP else 0
        order = np.roll(np.arange(len(codes)), -turn)
        whole = codes[order] + year * np.where(order >= turn, 1900, 2000)
        spelt = (
            [("yyyy", (whole - 1970).astype("datetime64[Y]"))] if year == 1 else _spelt_dates(whole)
        )
        for form, meant in _calendars(spelt):
            steps, read = np.diff(meant.periods), np.diff(calendar.periods[order])
            # A year's turn may be two steps, for a missing period or a year without week 53.
            broken = np.flatnonzero((np.diff(whole // year) > 0) & (steps <= 2) & (read != steps))
            shorter = meant.periods[-1] < calendar.periods[-1]
            if shorter and broken.size and 2 * (read == 1).sum() >= len(read):
                earlier, later = codes[order][broken[0] : broken[0] + 2]
                warn(
                    f"{name} looks like codes of the form {form[2:]}, but is read as numbers, so "
                    f"{later} does not follow {earlier}. If it should, convert {name}. {_ADVICE}"
                )
                return


def _calendars(spelt: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Calendar]]:
    """The calendar of each form of code that keeps the times apart."""
    for form, dates in spelt:
        if len(np.unique(dates)) == len(dates):
            yield form, _calendar_of(pd.DatetimeIndex(dates.astype("datetime64[s]")))


def _refuse_codes(calendar: Calendar, name: str) -> None:
    """Refuse numbers that spell dates, if reading them as numbers would invent gaps."""
    for form, meant in _calendars(_spelt_dates(calendar.times.to_numpy())):
        if meant.periods[-1] < calendar.periods[-1]:
            at = int((np.diff(calendar.periods) - np.diff(meant.periods)).argmax())
            earlier, later = calendar.times[at : at + 2]
            raise DataError(
                f"{name} holds codes of the form {form}. As numbers, {earlier} and {later} are "
                f"{(later - earlier) // calendar.step:,} periods apart. {_ADVICE}"
            )


def _spelt_dates(codes: IntArray) -> Iterator[tuple[str, Any]]:
    """Each form of code that all these sorted numbers fit, and the dates that they then spell."""
    digits = len(str(codes[0]))
    if digits in (10, 12, 14) and codes[0] > 0:
        field, (turn, seconds) = list(_CLOCK.items())[(digits - 10) // 2]
        coarser, count = np.divmod(codes, 100)
        if count.max() < turn:
            for form, dates in _spelt_dates(coarser):
                yield form + field, dates + (seconds * count).astype("timedelta64[s]")
    if digits < 5 or digits > 8 or codes[0] < 0:
        return
    years, within = np.divmod(codes, 10 ** (digits - 4))
    if years[-1] > 2999:
        return
    starts = (years - 1970).astype("datetime64[Y]")
    for form, (most, unit, size) in _CODES.items():
        if len(form) == digits and within.min() >= 1 and within.max() <= most:
            yield form, starts + (size * (within - 1)).astype(f"timedelta64[{unit}]")
            return
    month, day = np.divmod(within, 100)
    if digits == 8 and month.min() >= 1 and month.max() <= 12:
        months = starts + (month - 1).astype("timedelta64[M]")
        dates = months + (day - 1).astype("timedelta64[D]")
        if (dates.astype("datetime64[M]") == months).all():
            yield "yyyymmdd", dates
