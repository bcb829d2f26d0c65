"""One view of the user's data, whichever library holds it, and the rows that can be used."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import attrs
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from momentfit.copies import own_copy
from momentfit.data.cells import (
    Cells,
    as_numbers,
    cells_of,
    dictionary_cells,
    gaps,
    is_dictionary,
    not_numbers,
)
from momentfit.errors import DataError, MomentfitWarning, warn
from momentfit.options import duplicates, listing, read_only, spelling, suggestion
from momentfit.types import BoolArray, FloatArray, IntArray

Extra: TypeAlias = "Mapping[str, pd.Series[Any]]"
NO_EXTRA: Extra = MappingProxyType({})

_ALWAYS_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_SMALL_CELLS = 50_000
_COPIED_CELLS = 2_000_000  # A few milliseconds. A larger pandas frame is copied on write.
_WATCHED_ROWS = 256
_FLOATS = {np.dtype(np.float64)}


@attrs.frozen(eq=False, repr=False)
class Table:
    """A snapshot of the user's data. Every column is kept, and converted only when asked for.

    Examples
    --------
    >>> table = Table.of({"x": [1, None, 3], "city": ["a", "b", "a"]})
    >>> table.take([0, 1]).numbers("x")
    array([ 1., nan])
    """

    index: "pd.Index[Any]"
    names: tuple[str, ...]
    # A pandas, Polars or Arrow frame, its label for each name, and its rows that are in view.
    _frame: Any = None
    _labels: Mapping[str, Any] = attrs.field(factory=dict)
    _rows: IntArray | None = None
    # Columns held outside the frame, with just the rows in view. They hide the frame's.
    _own: Mapping[str, Cells] = attrs.field(factory=dict)
    labelled: bool = attrs.field(default=True, kw_only=True)
    """Whether the index came with the data. If not, it only numbers the rows."""
    # A copy of some rows of a frame that shares the user's memory, to notice writes to that.
    _watched: pd.DataFrame | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def of(cls, data: object, copy: bool = True) -> "Table":
        """Take a snapshot of a frame, an Arrow table, a dict of columns or a structured array.

        Without `copy` it may share a frame's memory: for the package's own copy, or a brief use.
        """
        if isinstance(data, Table):
            return data
        if isinstance(data, pd.DataFrame):
            return _of_pandas(data, copy)
        if isinstance(data, Mapping):
            return _of_mapping(data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return _of_mapping({name: data[name] for name in data.dtype.names})
        if nw.dependencies.is_polars_dataframe(data):
            frame = own_copy(data) if copy else data.clone()
            return _around(frame, None, data.columns)
        if nw.dependencies.is_pyarrow_table(data):
            frame = own_copy(data) if copy else data
            return _around(frame, None, data.column_names)
        if nw.dependencies.is_dask_dataframe(data):
            raise DataError(
                "This needs the rows in memory, and a Dask frame is never gathered. Pass "
                "data.compute(), or apply it to each partition with data.map_partitions(...)."
            )
        given = "none was given" if data is None else f"this is a {type(data).__name__}"
        raise DataError(
            "`data` must be a pandas or Polars frame, an Arrow table, a dict of columns or a "
            f"structured array, so that its columns have names; {given}."
        )

    @classmethod
    def empty(cls, n: int) -> "Table":
        """Return a table of `n` rows and no columns."""
        return cls(pd.RangeIndex(n), (), labelled=False)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._own or name in self._labels

    def __repr__(self) -> str:
        return f"Table({self.n} rows: {listing(self.names)})"

    def label(self, row: int) -> object:
        """Return the index label of the row at a position, as a plain value for a message."""
        return self.index[row : row + 1].tolist()[0]

    def cells(self, name: str) -> Cells:
        """Return a column as it is stored. The result is shared, and must not be written to."""
        if name in self._own:
            return self._own[name]
        if name not in self._labels:
            if name in self.index.names:
                raise DataError(
                    f"{name!r} is in the data's index, not among its columns. "
                    "Pass data.reset_index()."
                )
            raise DataError(
                f"There is no column named {name!r} in the data.{suggestion(name, self.names)} "
                f"The columns are: {listing(self.names) or 'none'}."
            )
        if len(self._labels) < len(self.names) and self.names.count(name) > 1:
            raise DataError(
                f"The data have {self.names.count(name)} columns named {name!r}. "
                "Drop or rename all but one."
            )
        column = self._frame[self._labels[name]]
        if self._watched is not None and not _is_as_seen(column, self._watched[self._labels[name]]):
            raise DataError(
                f"{name} has changed since the model was built, through an array that shares the "
                "frame's memory. Build the model again, from data.copy()."
            )
        cells = cells_of(column) if isinstance(column, pd.Series) else _foreign(column)
        return cells if self._rows is None else cells[self._rows]

    def lasting(self, name: str) -> FloatArray:
        """Return `numbers`, read-only, and copied if the frame shares the user's memory."""
        shared = self._watched is not None
        return read_only(np.array(self.numbers(name), order="C", copy=shared or None))

    def series(self, name: str) -> "pd.Series[Any]":
        """Return a copy of a column, unconverted, on the table's index."""
        cells = self.cells(name)
        column: pd.Series[Any] = pd.Series(
            cells, index=self.index, dtype=cells.dtype, name=name, copy=True
        )
        return column

    def numbers(self, name: str) -> FloatArray:
        """Return a column as read-only float64, with NaN where a value is missing."""
        cells = self.cells(name)
        values = as_numbers(cells)
        if values is None:
            raise not_numbers(name, cells)
        values = values.view()
        values.flags.writeable = False
        return values

    def take(self, positions: ArrayLike) -> "Table":
        """Return the rows at `positions`, which may repeat, with their index labels."""
        rows = np.array(positions)
        rows = np.arange(self.n)[rows] if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return attrs.evolve(
            self,
            index=self.index[rows],
            rows=rows if self._rows is None else self._rows[rows],
            own={name: cells[rows] for name, cells in self._own.items()},
        )

    def align(self, values: object, what: str) -> "pd.Series[Any] | pd.DataFrame":
        """Copy `values` onto the table's rows: a pandas object by index, the rest by position."""
        if isinstance(values, (pd.Series, pd.DataFrame)):
            if not values.index.equals(self.index):
                values = values.take(self._locate(values.index, what))
            aligned: pd.Series[Any] | pd.DataFrame = own_copy(values)
        else:
            aligned = _positional(values, what)
            if len(aligned) != self.n:
                raise DataError(
                    f"{what} has {len(aligned)} rows, but the data have {self.n}. Give one for "
                    "each row of the data, those with missing values included."
                )
        aligned.index = self.index
        return aligned

    def _locate(self, labels: "pd.Index[Any]", what: str) -> IntArray:
        remedy = "Give it the data's index, or pass .to_numpy() to match by position."
        if not self.labelled:
            remedy = (
                f"The model's {self.n} rows have no index, so they were numbered from 0. Pass "
                ".to_numpy(), with one entry for each row, to match by position; or give the data "
                "as a pandas frame."
            )
        for index, owner in ((labels, "its"), (self.index, "the data's")):
            if not index.is_unique:
                raise DataError(
                    f"{what} cannot be matched to the data by index: the two indexes differ, and "
                    f"{owner} has duplicate labels ({listing(duplicates(index), 3)}). {remedy}"
                )
        found = np.full(self.n, -1)
        if labels.nlevels == self.index.nlevels:
            found = labels.get_indexer(self.index)
        if (absent := np.flatnonzero(found < 0)).size:
            raise DataError(
                f"{what} is matched to the data by index, but lacks {absent.size} of the data's "
                f"{self.n} labels (first {self.label(absent[0])!r}). {remedy}"
            )
        if not self.labelled:
            warn(
                f"{what} has an index of {len(labels)} labels, which were read as the numbers of "
                f"rows. That is wrong if the data were sorted or filtered. {remedy}",
                MomentfitWarning,
            )
        return found

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """Return a table with these columns added, or put in place of those of the same name."""
        added: dict[str, Cells] = {}
        for name, values in columns.items():
            aligned = self.align(values, name)
            if isinstance(aligned, pd.DataFrame):
                if aligned.shape[1] != 1:
                    raise DataError(
                        f"{name} must be one column, but has shape {aligned.shape}. "
                        "Give each column its own name."
                    )
                aligned = aligned.iloc[:, 0]
            added[name] = cells_of(aligned)
        names = (*self.names, *(name for name in added if name not in self))
        return attrs.evolve(self, names=names, own={**self._own, **added})


def _around(frame: Any, index: "pd.Index[Any] | None", labels: Sequence[object]) -> Table:
    names = tuple(map(str, labels))
    rows = pd.RangeIndex(len(frame)) if index is None else index
    columns = dict(zip(names, labels, strict=True))
    return Table(rows, names, frame, columns, labelled=index is not None)


def _of_pandas(data: pd.DataFrame, copy: bool) -> Table:
    labels = np.asarray(data.columns, dtype=object).tolist()
    if len(data) * len(labels) <= _SMALL_CELLS and (values := _all_floats(data)) is not None:
        # Copying all of a small frame is cheaper than asking pandas for one column.
        columns = dict(zip(map(str, labels), values.T.copy(), strict=True))
        if len(columns) == len(labels):
            return Table(data.index.view(), tuple(columns), own=columns)
    shared = _ALWAYS_COPY_ON_WRITE or pd.get_option("mode.copy_on_write") is True
    if not shared or (copy and len(data) * len(labels) <= _COPIED_CELLS):
        frame = own_copy(data)
        return _around(frame, frame.index, labels)
    # pandas sees its own writes, but not those to an array that it was given with copy=False.
    frame, watched = data.copy(deep=False), own_copy(_spaced(data)) if copy else None
    return attrs.evolve(_around(frame, frame.index, labels), watched=watched)


def _watched_of(rows: Any) -> slice:
    return slice(None, None, 1 + len(rows) // _WATCHED_ROWS)


def _spaced(rows: Any) -> Any:
    return rows.iloc[_watched_of(rows)]


def _is_as_seen(column: Any, seen: Any) -> bool:
    if column.dtype == np.float64:  # The usual case, without pandas' overhead.
        return bool(column.values[_watched_of(column)].tobytes() == seen.values.tobytes())
    return bool(_spaced(column).equals(seen))


def _all_floats(data: pd.DataFrame) -> FloatArray | None:
    try:
        values = data.to_numpy()
    except (ValueError, NotImplementedError):  # Arrow cannot convert every column.
        return None
    if values.dtype != np.float64:
        return None
    # A read-only result is a view, so no column was converted; `dtypes` is slow to say the same.
    return values if not values.flags.writeable or set(data.dtypes.values) == _FLOATS else None


def _of_mapping(data: Mapping[Any, Any]) -> Table:
    if repeated := duplicates(map(str, data)):
        raise DataError(f"The data have two columns named {repeated[0]!r}. Rename one.")
    columns = {
        str(name): v if isinstance(v, (pd.Series, pd.DataFrame)) else _array(v, str(name))
        for name, v in data.items()
    }
    lengths = {len(values): name for name, values in columns.items()}
    if len(lengths) > 1:
        sizes = listing(f"{name} has {n}" for n, name in lengths.items())
        raise DataError(f"The columns of the data differ in length: {sizes}. Make them equal.")
    indexes = [v.index for v in columns.values() if isinstance(v, (pd.Series, pd.DataFrame))]
    index = indexes[0].copy() if indexes else pd.RangeIndex(next(iter(lengths), 0))
    ready = {
        name: values.copy()
        for name, values in columns.items()
        if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fiub"
    }
    rest = {name: values for name, values in columns.items() if name not in ready}
    table = Table(index, tuple(ready), own=ready, labelled=bool(indexes))
    return attrs.evolve(table.with_columns(rest), names=tuple(columns)) if rest else table


def _array(values: Any, what: str) -> Any:
    """Check that `values` has rows, in an order."""
    if isinstance(values, (str, bytes, Mapping, set, frozenset)) or not (
        hasattr(values, "__len__") and getattr(values, "ndim", 1) in (1, 2)
    ):
        shape = f" of shape {values.shape}" if hasattr(values, "shape") else ""
        raise DataError(
            f"{what} must be an array, a list or a Series with one entry for each row, "
            f"not a {type(values).__name__}{shape}."
        )
    return values


def _positional(values: Any, what: str) -> "pd.Series[Any] | pd.DataFrame":
    """Copy anything with rows into a pandas object."""
    if nw.dependencies.is_polars_dataframe(values) or nw.dependencies.is_pyarrow_table(values):
        table = Table.of(values, copy=False)
        return pd.DataFrame({name: table.series(name) for name in table.names})
    if nw.dependencies.is_polars_series(values):
        return pd.Series(_foreign(values), name=values.name or None, copy=True)
    if (pa := nw.dependencies.get_pyarrow()) and isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    if nw.dependencies.is_pyarrow_chunked_array(values):
        return pd.Series(_foreign(values), copy=True)
    values = _array(values, what)
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    if isinstance(values, (list, tuple)) and values and isinstance(values[0], (list, np.ndarray)):
        if len({np.shape(row) for row in values}) > 1:
            raise DataError(f"The rows of {what} differ in length. Make them equal.")
        return pd.DataFrame(list(values))
    if getattr(values, "ndim", 1) == 2:
        return pd.DataFrame(values, copy=True)
    column: pd.Series[Any] = own_copy(pd.Series(values, copy=False))
    return column


def _foreign(native: Any) -> Cells:
    """Convert a Polars or Arrow column. Polars' own `to_pandas` would need pyarrow."""
    column = nw.from_native(native, series_only=True)
    dtype = column.dtype
    if dtype.is_float() or (
        (dtype.is_integer() or dtype == nw.Boolean) and not column.null_count()
    ):
        return np.asarray(column.to_numpy())
    if dtype.is_integer():
        # Through floats, large identifiers that differ would become equal.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if column.implementation.is_pyarrow():
        categorical = is_dictionary(native.type)
        return dictionary_cells(native) if categorical else cells_of(native.to_pandas())
    if dtype in (nw.Datetime, nw.Duration):
        # Python's own times, which `to_list` gives, have no nanoseconds.
        times, zone = pd.Series(native.to_numpy()), getattr(dtype, "time_zone", None)
        return cells_of(times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times)
    if dtype == nw.Enum:
        return pd.Categorical(column.to_list(), list(native.dtype.categories), ordered=True)
    if dtype == nw.Categorical:
        return pd.Categorical(column.to_list())
    return cells_of(pd.Series(column.to_list()))


def missing_rows(table: Table, variables: Sequence[str], extra: Extra = NO_EXTRA) -> BoolArray:
    """Mark the rows with a missing value; an infinity in any other row is a DataError."""
    return _survey(table, variables, extra)[0]


def _survey(
    table: Table, variables: Sequence[str], extra: Extra
) -> tuple[BoolArray, dict[str, int]]:
    found = [(name, *gaps(table.cells(name))) for name in dict.fromkeys(variables)]
    found += [(name, gaps(cells_of(values))[0], None) for name, values in extra.items()]
    incomplete, counts = np.zeros(table.n, dtype=bool), {}
    for name, absent, _ in found:
        if absent is not None:
            incomplete |= absent
            counts[name] = int(absent.sum())
    for name, _, infinite in found:
        if infinite is not None and (bad := np.flatnonzero(infinite & ~incomplete)).size:
            raise DataError(
                f"{name} is infinite in {bad.size} of {table.n} rows (first at index "
                f"{table.label(bad[0])!r}). Correct those values, or set them to NaN to have "
                "their rows dropped."
            )
    return incomplete, counts


def complete_rows(
    table: Table, variables: Sequence[str], missing: str = "drop", extra: Extra = NO_EXTRA
) -> IntArray | None:
    """Find the rows with no missing value in `variables`, nor in the aligned series `extra`.

    Returns
    -------
    ndarray or None
        Their positions, or None if all rows are complete.

    Examples
    --------
    >>> complete_rows(Table.of({"x": [1, None, 3], "unused": [None, 1, 1]}), ["x"])
    array([0, 2])
    """
    refuse = spelling("missing", missing, ("drop", "raise")) == "raise"
    incomplete, counts = _survey(table, variables, extra)
    if table.n == 0:
        raise DataError("The data have no rows. Check the filter or the file that they come from.")
    if not counts:
        return None
    worst_first = sorted(counts, key=counts.__getitem__, reverse=True)
    where = listing(f"{name} ({counts[name]} of {table.n} rows)" for name in worst_first)
    if incomplete.all():
        raise DataError(
            f"No rows are left, since each has a missing value: in {where}. "
            "Fill the gaps, or leave out the variables that have most."
        )
    if refuse:
        raise DataError(
            f"Values are missing in {where}. Fill the gaps, or pass missing='drop' to leave "
            "those rows out."
        )
    return np.flatnonzero(~incomplete)
