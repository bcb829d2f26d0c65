"""Which rows of the user's data a model stands on, and the weights of those rows."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.data.tables import Table
from momentfit.errors import DataError
from momentfit.types import FloatArray, IntArray

T = TypeVar("T")

Reference: TypeAlias = Any
"""A column's name, or its values as an array or a Series."""


@attrs.define(eq=False)
class Memo:
    """Results kept by the identity of their key, so that keys may be arrays or hold arrays."""

    _entries: list[tuple[object, Any]] = attrs.field(factory=list)

    def get(self, key: object, compute: Callable[[], T]) -> T:
        for known, value in self._entries:
            if known is key:
                return value
        result = compute()
        self._entries = [*self._entries[-7:], (key, result)]
        return result


@attrs.frozen(eq=False, repr=False)
class Sample:
    """All the rows of a table, or some rows of another sample."""

    table: Table
    parent: "Sample | None" = None
    rows: IntArray | None = None
    memo: Memo = attrs.field(factory=Memo, init=False)

    @property
    def n(self) -> int:
        return self.table.n if self.rows is None else len(self.rows)

    @property
    def index(self) -> "pd.Index[Any]":
        if self.parent is None or self.rows is None:
            return self.table.index.copy()
        return self.parent.index[self.rows]

    def take(self, rows: IntArray | None) -> "Sample":
        return self if rows is None else Sample(self.table, self, rows)

    def same_rows(self, other: "Sample") -> bool:
        """Whether both have the same index labels, in any order."""
        return self.n == other.n and bool(self.index.isin(other.index).all())

    def weigh(self, given: "ObsWeights") -> "RowWeights":
        """The weights of these rows."""
        values = given.read(self)
        given.check_total(float(values.sum()))
        return given.of_values(values)

    def lookup(self, reference: Reference, what: str) -> "pd.Series[Any]":
        """A column on these rows. Values may be given for the whole table or just these rows."""
        table = self.table
        if self.parent is not None and self.rows is not None:
            try:
                return self.parent.lookup(reference, what).iloc[self.rows]
            except DataError:
                if isinstance(reference, str) or len(reference) != self.n:
                    raise
                table = Table(self.index, ())
        if isinstance(reference, str):
            if not table.names:
                raise DataError(
                    f"{what} is given as the column {reference!r}, but the model has no frame "
                    f"with one row for each of its {table.n} rows. Give the values as an array."
                )
            return table.series(reference)
        values = table.align(reference, what)
        if isinstance(values, pd.DataFrame):
            if values.shape[1] != 1:
                raise DataError(f"{what} must be one column, but has shape {values.shape}.")
            return values.iloc[:, 0]
        return values


def snapshot(reference: Reference) -> Reference:
    """Copy a column's values, so that later edits do not reach the model."""
    if isinstance(reference, (list, tuple, range)):
        return pd.Series(list(reference)).array
    copy = getattr(reference, "copy", None) or getattr(reference, "clone", None)
    return reference if copy is None else copy()


def label_of(reference: Reference, otherwise: str) -> str:
    """What to call a column in a message."""
    name = reference if isinstance(reference, str) else getattr(reference, "name", None)
    return name if isinstance(name, str) and name else otherwise


@attrs.frozen(eq=False)
class RowWeights:
    """Observation weights, checked and ready for use. Without any, only `size` is set."""

    size: int
    """The n of every formula."""
    counts: FloatArray | None = None
    """How many times each row occurs."""
    scale: FloatArray | None = None
    """Sampling weights, with mean one."""
    shares: FloatArray | None = None
    """Each row's share in a mean."""

    @property
    def values(self) -> FloatArray | None:
        """Each row's multiplier in a sum."""
        return self.scale if self.counts is None else self.counts

    def all_shares(self) -> FloatArray:
        return self._even_shares if self.shares is None else self.shares

    @functools.cached_property
    def _even_shares(self) -> FloatArray:
        shares = np.full(self.size, 1 / self.size)
        shares.flags.writeable = False
        return shares

    def mean(self, rows: FloatArray) -> FloatArray:
        """The weighted mean down the rows. BLAS is far faster here than `ndarray.mean`."""
        return self.all_shares() @ rows


@attrs.frozen(eq=False)
class ObsWeights:
    """The base of `FrequencyWeights` and `SamplingWeights`."""

    column: Reference = attrs.field(converter=snapshot)

    @property
    def label(self) -> str:
        return label_of(self.column, "obs_weights")

    def resolve(self, sample: Sample) -> RowWeights:
        return sample.weigh(self)

    def of_values(self, values: FloatArray) -> RowWeights:
        raise NotImplementedError

    def read(self, sample: Sample) -> FloatArray:
        """The weights as they were given, each one checked."""
        column = sample.lookup(self.column, "obs_weights")
        values = Table.of({self.label: column.array}).numbers(self.label)
        self._refuse(~np.isfinite(values), values, sample, "is missing or infinite")
        self._refuse(values < 0, values, sample, "is negative")
        return values

    def check_total(self, total: float) -> None:
        if not total:
            raise DataError(f"The weight {self.label} is zero in every row.")

    def _refuse(self, wrong: Any, values: FloatArray, sample: Sample, fault: str) -> None:
        if (bad := np.flatnonzero(wrong)).size:
            raise DataError(
                f"The weight {self.label} {fault} in {bad.size} of {len(values)} rows (first at "
                f"index {sample.index[bad[:1]].tolist()[0]!r}, where it is {values[bad[0]]:g}). "
                "Correct it, or leave those rows out."
            )


@attrs.frozen(eq=False)
class FrequencyWeights(ObsWeights):
    """Whole numbers that say how often each row occurs: a column's name, or its values.

    Every result is that of the data with each row repeated, inside its cluster.

    Examples
    --------
    >>> weights = mf.FrequencyWeights([3, 1])
    >>> mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights)).nobs
    4
    """

    def read(self, sample: Sample) -> FloatArray:
        counts = ObsWeights.read(self, sample)
        self._refuse(counts != np.round(counts), counts, sample, "is not a whole number")
        return counts

    def of_values(self, values: FloatArray) -> RowWeights:
        return RowWeights(int(values.sum()), counts=values, shares=values / values.sum())


@attrs.frozen(eq=False)
class SamplingWeights(ObsWeights):
    """Inverse probabilities of selection: a column's name, or its values.

    They are scaled to mean one, and w_i g_i takes the place of g_i. `IID` then means `MDS`.

    Examples
    --------
    >>> weights = mf.SamplingWeights([3, 1])
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights))
    >>> fit.params.round(6).to_list(), fit.nobs
    ([1.0], 2)
    """

    def of_values(self, values: FloatArray) -> RowWeights:
        return RowWeights(len(values), scale=values / values.mean(), shares=values / values.sum())
