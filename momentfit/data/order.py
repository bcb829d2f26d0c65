"""A warning for methods that take rows as consecutive, where the data's own dates deny it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from momentfit.data.calendar import as_dates
from momentfit.data.sample import Sample
from momentfit.errors import warn

_SORTABLE = re.compile(r"[12]\d{3}(-[01]\d-[0-3]\d|Q[1-4]$)")
"""Dates that a CSV reader has left as text, in a form that sorts as they do."""

_drawing: ContextVar[bool] = ContextVar("drawing", default=False)


@contextmanager
def drawing() -> Iterator[None]:
    """Rows are out of order on purpose inside this block."""
    token = _drawing.set(True)
    try:
        yield
    finally:
        _drawing.reset(token)


def check_order(sample: Sample) -> None:
    """Warn if the rows have dates for an index, and these do not strictly rise or fall."""
    if not _drawing.get() and (fault := sample.memo.get(check_order, lambda: _fault(sample))):
        warn(fault)


def _fault(sample: Sample) -> str | None:
    index = sample.table.index
    if index.nlevels == 1 and index.dtype.kind in "iufb":
        return None
    if sample.rows is not None and np.bincount(sample.table_rows).max() > 1:
        return None  # Rows that repeat were drawn, as in a bootstrap of the user's own.
    index = sample.index
    stacked = index.nlevels > 1 and index.is_monotonic_increasing  # Whole series, end to end.
    faults = (_fault_of(index.get_level_values(j)) for j in range(index.nlevels - stacked))
    return next(filter(None, faults), None)


def _fault_of(level: "pd.Index[Any]") -> str | None:
    level = level.dropna()
    is_text = level.inferred_type == "string" and all(map(_SORTABLE.match, level))
    dates = level if is_text else as_dates(level)
    if dates is None or isinstance(dates, pd.TimedeltaIndex):
        return None
    key = level.name if isinstance(level.name, str) else "index"
    if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
        at = int((dates[1:] < dates[:-1]).argmax())
        fault = f"are out of order ({dates[at + 1]} follows {dates[at]})"
        remedy = f"Say HAC(time={key!r}), or sort them as data.sort_index() does."
    elif not dates.is_unique:
        fault = f"repeat ({dates[dates.duplicated()][0]} is the first)"
        remedy = (
            f"For a panel say HAC(time={key!r}, entity=...) or DriscollKraay({key!r}); for a "
            "series keep one row for each date, in sorted order."
        )
    else:
        return None
    name = "" if level.name is None else f" {level.name}"
    return (
        f"The dates in the index{name} {fault}, but HAC, smoothing and blocks take the rows as "
        f"consecutive periods, in the order given. {remedy}"
    )
