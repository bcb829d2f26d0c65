"""Rows laid out along an axis of periods, with zeros in the gaps (Parzen 1963)."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import fft

from momentfit.covariance.specs import HAC, TOLERANCE, DriscollKraay
from momentfit.data.calendar import Calendar, longer_pace
from momentfit.data.labels import check_labels
from momentfit.data.sample import Memo, label_of
from momentfit.data.timeline import CountedPeriods, periods_of, refuse_missing, shortened
from momentfit.errors import DataError, Note, quietly, warn
from momentfit.models.base import MomentModel
from momentfit.numerics import blocks
from momentfit.numerics.hac import lag_weights
from momentfit.numerics.kernels import kernel_named
from momentfit.types import FloatArray, IntArray

MOST_CELLS = 10**8
"""Periods times columns that are laid out at most: 800 MB, of which a transform needs a few."""


@attrs.frozen(eq=False)
class Timeline:
    """The occupied periods, entity by entity and in order, and the one that each row is in."""

    name: str
    calendar: Calendar
    codes: IntArray
    periods: IntArray
    firsts: IntArray
    """Where each entity's periods start."""
    doubts: tuple[Note, ...] = ()
    """What is to be said of the entities' labels."""

    @functools.cached_property
    def pace(self) -> int | None:
        """The one longer step by which the series mostly move, unless the calendar does so too."""
        pace = longer_pace(np.delete(np.diff(self.periods), self.firsts[1:] - 1))
        return None if pace is None or pace == longer_pace(np.diff(self.calendar.periods)) else pace

    @functools.cached_property
    def spans(self) -> IntArray:
        """The periods from each entity's first to its last."""
        lasts = np.append(self.firsts[1:], len(self.periods)) - 1
        return self.periods[lasts] - self.periods[self.firsts] + 1

    def require_room(self, length: int, width: int) -> None:
        """Refuse to lay out more periods than memory holds."""
        if length * width > MOST_CELLS:
            raise DataError(
                f"In steps of {self.calendar.length}, {self.name} spans {length:,} periods: too "
                f"many to lay out for {width} moments. Count time in longer periods. With a short "
                "numeric bw and prewhite=0, HAC skips long gaps, and the bootstrap never does."
            )

    def slots(self, width: int, reach: int | None = None) -> IntArray:
        """Each period's place on the axis. Beyond `reach`, gaps are cut and entities lie apart."""
        steps, longest = np.diff(self.periods), int(self.spans[0]) if reach is None else reach
        steps[self.firsts[1:] - 1] = longest
        slots = shortened(steps, longest)
        self.require_room(int(slots[-1]) + 1, width)
        return slots


def timeline_of(spec: HAC | DriscollKraay, model: MomentModel) -> Timeline:
    """The periods of the model's rows. One whose rows all occur zero times is not occupied."""
    sample, counts = model.sample_rows, model.row_weights.counts
    calendar, periods = periods_of(sample, spec.time)
    name = label_of(spec.time, "The time")

    def of_sums() -> Timeline:
        occupied = np.unique(periods if counts is None else periods[counts > 0])
        if len(occupied) < 2:
            raise DataError(
                f"All the model's rows have one value of {name}, and DriscollKraay needs at least "
                "two periods."
            )
        # Rows that occur zero times may count toward any period.
        codes = np.minimum(np.searchsorted(occupied, periods), len(occupied) - 1)
        return Timeline(name, calendar, codes, occupied, np.zeros(1, np.intp))

    if isinstance(spec, DriscollKraay):
        line = sample.memo.get(spec, Memo).get(counts, of_sums)
    else:
        line = sample.memo.get(spec, lambda: _of_single_rows(spec, model, calendar, periods, name))
    for note in line.doubts:  # Said at each use, since the first may have been a silent trial.
        warn(note)
    if not isinstance(spec.time, CountedPeriods) and line.pace:
        within = " within an entity" * (len(line.firsts) > 1)
        warn(
            f"One period of {name} is taken to be {calendar.length}, but most of the model's "
            f"steps{within} are {line.pace} periods long. Bandwidths and prewhitening count "
            "periods, so they may miss the serial correlation. If those steps are no gaps, number "
            "the periods yourself."
        )
    return line


def _of_single_rows(
    spec: HAC, model: MomentModel, calendar: Calendar, periods: IntArray, name: str
) -> Timeline:
    entities, owner = np.zeros(model.n, np.intp), label_of(spec.entity, "entity")
    labels: Any = None
    doubts: list[Note] = []
    if spec.entity is not None:
        entities, labels = pd.factorize(model.sample_rows.lookup(spec.entity, owner))
        refuse_missing(owner, entities < 0)
        if labels.dtype.kind not in "iufbMm":
            with quietly() as doubts:
                check_labels(owner, labels.tolist())
    order = np.lexsort((periods, entities))
    entities, periods = entities[order], periods[order]
    same = np.diff(entities) == 0
    if (twice := np.flatnonzero(same & (np.diff(periods) == 0))).size:
        where = "" if labels is None else f" for {owner} {labels[entities[twice[0]]]}"
        raise DataError(
            f"{name} repeats in {twice.size} of {model.n} rows (first "
            f"{calendar.name(periods[twice[0]])}{where}), and HAC needs one row for each period. "
            "For serial correlation within the units of a panel, entity= must tell them apart. "
            "If rows of one period are correlated too, use DriscollKraay."
        )
    codes = np.empty(model.n, np.intp)
    codes[order] = np.arange(model.n)
    return Timeline(
        name, calendar, codes, periods, np.flatnonzero(np.r_[True, ~same]), tuple(doubts)
    )


@attrs.frozen(eq=False)
class Axis:
    """`length` places, and the one that each row takes; None if the rows are the places."""

    length: int
    slots: IntArray | None = None
    shared: bool = False
    """Whether a place may hold several rows."""

    def laid(self, rows: FloatArray, counts: FloatArray | None = None) -> FloatArray:
        """The sum of the rows in each place."""
        if self.slots is None:
            return rows
        if self.shared:
            groups = [(self.slots, self.length)]
            return blocks.group_sums(blocks.split(rows), groups, rows.shape[1], counts)[0]
        series = np.zeros((rows.shape[1], self.length))
        for out, column in zip(series, rows.T, strict=True):
            out[self.slots] = column
        return series.T

    def read(self, series: FloatArray) -> FloatArray:
        """Each row's value of a series."""
        return series if self.slots is None else series[self.slots]


def axis_of(
    spec: HAC | DriscollKraay, model: MomentModel, width: int, reach: int | None = None
) -> Axis:
    """The axis for so many columns. Periods that are `reach` or more apart need be no further."""
    if spec.time is None:
        return Axis(model.n)
    line = timeline_of(spec, model)
    slots = line.slots(width, reach)
    return Axis(int(slots[-1]) + 1, slots[line.codes], isinstance(spec, DriscollKraay))


def bandwidth_of(spec: DriscollKraay, model: MomentModel) -> float:
    """The one given, or one more than Newey and West's (1994) pilot lag for the periods."""
    if spec.bw is not None:
        return spec.bw
    return float(int(4 * (len(timeline_of(spec, model).periods) / 100) ** (2 / 9)) + 1)


def window_of(spec: HAC | DriscollKraay, model: MomentModel, width: int) -> tuple[Axis, FloatArray]:
    """Under a fixed bandwidth: the shortest axis that gives the same S, and the lags' weights."""
    bw, tol = (
        (spec.bw, spec.tol) if isinstance(spec, HAC) else (bandwidth_of(spec, model), TOLERANCE)
    )
    assert isinstance(bw, float)
    kernel = kernel_named(spec.kernel)
    if spec.time is None:
        return Axis(model.n), lag_weights(kernel, bw, model.n, tol)
    line = timeline_of(spec, model)
    span = int(line.spans.max())
    flat = kernel.name == "truncated" and bw >= span - 1
    if flat and len(line.firsts) > 1:  # Each entity is a cluster.
        entities = np.searchsorted(line.firsts, line.codes, "right") - 1
        return Axis(len(line.firsts), entities, shared=True), np.ones(1)
    if flat and isinstance(spec, DriscollKraay):
        raise DataError(
            f"With the truncated kernel and bw={bw:g}, every pair of the {span} periods has the "
            "weight one, and the standard errors would be zero. Give a far smaller bw."
        )
    line.require_room(int(min(span, bw * kernel.reach(tol))) if bw else 1, width)
    taps = lag_weights(kernel, bw, span, tol)
    whole = isinstance(spec, HAC) and spec.prewhite  # A VAR sees every period.
    return axis_of(spec, model, width, None if whole else len(taps)), taps


def earlier(series: FloatArray, taps: FloatArray) -> FloatArray:
    """Σ_{j ≥ 1} w_j v_{t−j}."""
    size = fft.next_fast_len(len(series) + len(taps), real=True)
    spectrum = fft.rfft(np.ascontiguousarray(series.T), size) * fft.rfft(np.r_[0.0, taps[1:]], size)
    return np.asarray(fft.irfft(spectrum, size)[:, : len(series)].T, dtype=np.float64)


def filtered(series: FloatArray, taps: FloatArray) -> FloatArray:
    """Σ_j w_|j| v_{t−j}."""
    return series + earlier(series, taps) + earlier(series[::-1], taps)[::-1]
