"""Telling whether two passes over a Dask frame saw the same data, up to order and rounding."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from momentfit.data.cells import Cells, as_numbers, distinct, is_single
from momentfit.data.tables import Table
from momentfit.errors import DataError
from momentfit.numerics.blocks import row_slices
from momentfit.types import BoolArray, FloatArray

Hashes = NDArray[np.uint64]

LAST_BITS = 16
"""How many units in its last place a reordered sum may move a value."""

CANCELLATION = 1e-11
"""How far it may move a difference from such a sum, as a share of the column's deviation."""

_ODD = np.uint64(0x9E3779B97F4A7C15)


def hashes(name: str, cells: Cells) -> Hashes:
    """A number for each row that depends on its value alone, not on the partition's dtype."""
    values = as_numbers(cells)
    if values is not None:
        return (values + 0.0).view(np.uint64)  # The sum turns −0 into 0.
    codes, levels = distinct(name, cells)
    levels.append(np.nan)  # Where the code −1 of a gap leads.
    found = pd.util.hash_array(np.array(list(map(str, levels)), dtype=object), categorize=False)
    real = {j: v for j, v in enumerate(levels) if isinstance(v, numbers.Number | np.bool_)}
    plain = np.array([complex(v).real for v in real.values()])  # type: ignore[arg-type]
    found[list(real)] = plain.view(np.uint64)
    return found[codes]


def mixed(columns: Sequence[Hashes]) -> Hashes:
    """One hash for each row, in which every bit of every column counts."""
    total = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        total ^= column
        total ^= total >> np.uint64(32)
        total *= _ODD
    return total ^ (total >> np.uint64(29))


def _fractions(cells: Cells) -> FloatArray | None:
    """The numbers of a column that can be rounded. Whole numbers and labels are exact."""
    values = as_numbers(cells) if cells.dtype.kind == "f" else None
    # The first rows nearly always settle it.
    parts = () if values is None else (values[:64], values)
    return values if any((part > np.floor(part)).any() for part in parts) else None


@attrs.frozen(eq=False)
class Moments:
    """The means of columns, and their centred cross-products. Rounding barely moves them."""

    n: int
    means: FloatArray
    products: FloatArray

    @classmethod
    def of(cls, columns: FloatArray) -> "Moments":
        """Take the columns, which are overwritten."""
        means = columns.mean(axis=0)
        columns -= means
        return cls(len(columns), means, columns.T @ columns)

    def __add__(self, other: "Moments") -> "Moments":
        if not other.n:
            return self
        n, step = self.n + other.n, other.means - self.means
        with np.errstate(all="ignore"):
            between = np.outer(step, step * (self.n * other.n / n))
        means = self.means + step * (other.n / n)
        return Moments(n, means, self.products + other.products + between)

    def take(self, at: list[int]) -> "Moments":
        return Moments(self.n, self.means[at], self.products[np.ix_(at, at)])

    def is_near(self, other: "Moments", precision: FloatArray) -> bool:
        """Whether values with this relative `precision` could have given both."""
        deviations = np.sqrt(np.maximum(self.products, other.products).diagonal() / max(self.n, 1))
        slack = (
            LAST_BITS * precision * (np.abs(self.means) + deviations) + CANCELLATION * deviations
        )
        allowed = self.n * (np.outer(slack, deviations) + np.outer(deviations, slack))
        return bool(
            self.n == other.n
            and (np.abs(self.means - other.means) <= slack).all()
            and (np.abs(self.products - other.products) <= allowed).all()
        )


@attrs.frozen(eq=False)
class Fingerprint:
    """Sums over rows, so that their order and their partitions do not count.

    Each of `names` has a checksum and a column in `moments`. None stands for the model's variables
    together; in `moments` it is a hash of the exact ones, since a hash must not see rounding.
    """

    names: tuple[str | None, ...]
    checksums: Counter[str | None]
    moments: Moments
    precision: FloatArray

    @classmethod
    def of(cls, table: Table, variables: Sequence[str], gaps: BoolArray | None) -> "Fingerprint":
        """Read a partition. `gaps` marks the rows in which one of the `variables` is missing."""
        cells = {name: table.cells(name) for name in table.names}
        keys = {name: hashes(name, each) for name, each in cells.items()}
        whole = mixed([keys[name] for name in variables])
        checksums: Counter[str | None] = Counter({None: int(whole.sum())})
        for name in keys.keys() - variables:
            checksums[name] = int(mixed([whole, keys[name]]).sum())
        fractions = {name: _fractions(each) for name, each in cells.items()}
        exact = [keys[name] for name in variables if fractions[name] is None]
        columns: list[NDArray[Any]] = [mixed(exact) / 2.0**64 if exact else np.zeros(table.n)]
        for name, values in fractions.items():
            if values is None:
                values = mixed([keys[name]]) / 2.0**64
            elif name not in variables:
                values = np.where(np.isfinite(values), values, -1.0)
            columns.append(values)
        if gaps is not None:
            columns = [column[~gaps] for column in columns]
        moments = Moments(0, np.zeros(len(columns)), np.zeros((len(columns),) * 2))
        with np.errstate(all="ignore"):
            for rows in row_slices(len(columns[0]), len(columns)):
                moments += Moments.of(np.array([column[rows] for column in columns]).T)
        single = [fractions[name] is not None and is_single(cells[name]) for name in cells]
        precision = np.where([False, *single], np.finfo(np.float32).eps, np.finfo(np.float64).eps)
        return cls((None, *cells), checksums, moments, precision)

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        checksums = self.checksums.copy()
        checksums.update(other.checksums)
        precision = np.maximum(self.precision, other.precision)
        return Fingerprint(self.names, checksums, self.moments + other.moments, precision)

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the columns that both have read are the same, or differ by rounding."""
        shared = [name for name in self.names if name in other.names]
        if all((self.checksums[name] - other.checksums[name]) % 2**64 == 0 for name in shared):
            return True
        mine, theirs = ([each.names.index(name) for name in shared] for each in (self, other))
        with np.errstate(all="ignore"):
            return self.moments.take(mine).is_near(other.moments.take(theirs), self.precision[mine])


@attrs.define(eq=False)
class Record:
    """What earlier passes saw, and how a later one differed."""

    rows: int | None = None
    seen: dict[tuple[str | None, ...], Fingerprint] = attrs.field(factory=dict)
    change: str | None = None

    def compare(self, rows: int, found: Fingerprint | None) -> None:
        self.rows = rows if self.rows is None else self.rows
        if rows != self.rows:
            self.change = f"it had {self.rows} rows, and now has {rows}"
        elif found is not None:
            if not all(earlier.matches(found) for earlier in self.seen.values()):
                self.change = "it has as many rows as before, but other values"
            self.seen.setdefault(found.names, found)
        self.refuse_if_changed()

    def refuse_if_changed(self) -> None:
        if self.change is not None:
            raise DataError(
                f"The Dask frame changed between two passes over it: {self.change}. Build the "
                "model again. If the frame has a random step, a shuffle whose sums lose many "
                "digits, or files that are being written, first fix it with data.persist() or "
                "data.to_parquet(...)."
            )
