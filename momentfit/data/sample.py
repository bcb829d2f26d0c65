"""Which rows of the user's data a model stands on, and how values are put on those rows."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.copies import own_copy
from momentfit.data.cells import cells_of
from momentfit.data.tables import Table, complete_rows
from momentfit.errors import DataError, MomentfitWarning, warn
from momentfit.types import IntArray

if TYPE_CHECKING:
    from momentfit.data.obs_weights import ObsWeights, RowWeights

T = TypeVar("T")

Reference: TypeAlias = Any
"""A column's name, or its values as an array or a Series."""


class Key(str):
    """The name of a column, else of a level of the index; else `"index"` is the index."""

    __slots__ = ()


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
class OnRows:
    """Values that were given for certain rows of a table, and stay with those rows."""

    values: "pd.Series[Any]"
    sample: "Sample"

    @property
    def name(self) -> object:
        return self.values.name

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype=dtype)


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

    @functools.cached_property
    def table_rows(self) -> IntArray:
        """Each row's position in the table."""
        if self.parent is None or self.rows is None:
            return np.arange(self.n)
        return self.rows if self.parent.rows is None else self.parent.table_rows[self.rows]

    def positions_of(self, other: "Sample") -> IntArray:
        """Where each row of `other` first stands among these rows; −1 if it does not."""
        mine, theirs, rows = self.table.index, other.table.index, other.table_rows
        if not mine.equals(theirs):
            # Tables that the package makes, of entities or of clusters, are named after those.
            if mine.name is None or mine.name != theirs.name or not mine.is_unique:
                raise DataError("The rows that were chosen are not rows of the model any more.")
            rows = mine.get_indexer(theirs)[rows]
        first = np.full(self.table.n + 1, -1)
        first[self.table_rows[::-1]] = np.arange(self.n)[::-1]
        return first[rows]

    def has_gaps(self, vcov: Any, obs_weights: Any) -> bool:
        """Whether some row lacks a cluster or a weight."""
        return self.complete(vcov, obs_weights, "drop") is not None

    def complete(self, vcov: Any, obs_weights: Any, missing: str) -> IntArray | None:
        """The rows that have their clusters and weights; None if all have."""
        columns = self.needs(vcov, obs_weights)
        return complete_rows(Table.empty(self.n), (), missing, columns) if columns else None

    def needs(self, vcov: Any, obs_weights: Any) -> dict[str, "pd.Series[Any]"]:
        """The columns that clusters and weights read, by what to call them."""
        roles = getattr(vcov, "_columns", ())
        found = {
            label_of(r, roles[j] if j < len(roles) else f"cluster variable {j}"): r
            for j, r in enumerate(vcov.references)
        }
        if hasattr(obs_weights, "column"):
            found[obs_weights.label] = obs_weights.column
        return {name: self.lookup(reference, name) for name, reference in found.items()}

    def is_for(self, values: Any) -> bool:
        """Whether `values` have one entry for each of these rows, in their order."""
        if isinstance(values, (pd.Series, pd.DataFrame)):
            return values.index.equals(self.index)
        return not isinstance(values, (str, OnRows)) and np.shape(values)[:1] == (self.n,)

    def bind(self, reference: Reference, what: str) -> Reference:
        """Tie values to the rows that they are given for, lest a later step mistake them."""
        labelled = isinstance(reference, pd.Series) and reference.index.is_unique
        if self.parent is None or labelled or isinstance(reference, (str, OnRows)):
            return reference
        if not self.is_for(reference):
            return self.parent.bind(reference, what)
        owner, earlier = self, self.parent
        while earlier is not None:
            owner = earlier if earlier.is_for(reference) else owner
            earlier = earlier.parent  # type: ignore[assignment]
        if not np.array_equal(owner.table_rows, self.table_rows):
            warn(
                f"{what} has no labels, and the model has as many rows as the data but in another "
                "order. The values were read in the order of the data. To be sure, give a Series "
                "or the name of a column.",
                MomentfitWarning,
            )
        return OnRows(Sample(Table(owner.index, ())).lookup(reference, what), owner)

    def lookup(self, reference: Reference, what: str) -> "pd.Series[Any]":
        """A column on these rows. Values may be given for the whole table or just these rows."""
        if isinstance(reference, OnRows):
            return self._bound(reference, what)
        table = self.table
        if not table.labelled and isinstance(reference, pd.Series) and self.is_for(reference):
            table = Table(self.index, ())  # The numbers that the package gave, as to residuals.
        elif self.parent is not None and self.rows is not None:
            try:
                return self.parent.lookup(reference, what).iloc[self.rows]
            except DataError:
                if isinstance(reference, str) or len(reference) != self.n:
                    raise
                table = Table(self.index, ())
        if isinstance(reference, str):
            if isinstance(reference, Key) and reference not in table:
                index, name = table.index, str(reference)
                if list(index.names).count(name) == 1:
                    return pd.Series(index.get_level_values(name).array, index, name=name)
                if name == "index" and index.nlevels == 1 and (table.names or table.labelled):
                    return pd.Series(index.array, index, name=name)
            if not table.names:
                raise DataError(
                    f"{what} is given as the column {reference!r}, but the model has no frame "
                    f"with one row for each of its {table.n} rows. Give the values as an array."
                )
            return table.series(str(reference))
        values = table.align(reference, what)
        if isinstance(values, pd.DataFrame):
            if values.shape[1] != 1:
                raise DataError(f"{what} must be one column, but has shape {values.shape}.")
            values = values.iloc[:, 0]
        if isinstance(values.dtype, pd.ArrowDtype):
            return pd.Series(cells_of(values), values.index, name=values.name)
        return values

    def _bound(self, given: OnRows, what: str) -> "pd.Series[Any]":
        rows = given.sample.table_rows
        if given.sample.table.index.equals(self.table.index):
            if np.array_equal(rows, self.table_rows):
                return given.values.set_axis(self.index).copy()
            if len(np.unique(rows)) < len(rows) and self.parent and self.rows is not None:
                # A repeated row may have a value for each repeat, as a drawn cluster's label is.
                return self.parent._bound(given, what).iloc[self.rows]
            if (at := given.sample.positions_of(self)).min() >= 0:
                return given.values.iloc[at].set_axis(self.index)
        raise DataError(
            f"{what} was given as {len(given)} values, for other rows than the model now has. "
            "Give it again, or by the name of its column."
        )


def snapshot(reference: Reference) -> Reference:
    """Copy a column's values, so that later edits do not reach the model."""
    if isinstance(reference, (list, tuple, range)):
        return pd.Series(list(reference)).array
    if (copied := own_copy(reference)) is not reference:
        return copied
    copy = getattr(reference, "copy", None) or getattr(reference, "clone", None)
    return reference if copy is None else copy()


def label_of(reference: Reference, otherwise: str) -> str:
    """What to call a column in a message."""
    name = reference if isinstance(reference, str) else getattr(reference, "name", None)
    return name if isinstance(name, str) and name else otherwise
