"""The columns that formula models read, held once and shared by the equations of a system."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from momentfit.data.obs_weights import RowWeights
from momentfit.data.sample import Memo
from momentfit.numerics import blocks, linalg
from momentfit.numerics.blocks import Products
from momentfit.options import read_only
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False, repr=False)
class Unprojected:
    """Where a column stands with its absorbed effects still in it: some rows of another store."""

    store: "Store"
    position: int
    rows: IntArray | None


@attrs.frozen(eq=False, repr=False)
class Store:
    """The distinct columns of responses, regressors and instruments, in Fortran order."""

    _columns: FloatArray
    memo: Memo = attrs.field(factory=Memo, init=False)
    base: "tuple[Store, FloatArray] | None" = attrs.field(default=None, kw_only=True)
    """The store that this one extends, and the coefficients of the added columns."""
    rounding: FloatArray | None = attrs.field(default=None, kw_only=True)
    """The share of each column that float32, or absorbing, may have lost; None if nothing was."""
    removed: FloatArray | None = attrs.field(default=None, kw_only=True)
    """Each column's coefficients on the dummies of absorbed effects, which it no longer holds."""
    unprojected: tuple[Unprojected | None, ...] = attrs.field(default=(), kw_only=True)
    """With `removed`, each column as it was; None for a combination of projected columns."""

    holds_rows: ClassVar[bool] = True
    widest_joint: ClassVar[int] = 128
    """Beyond this many products, one pass for all of them costs more than the CUE's several."""

    @property
    def columns(self) -> FloatArray:
        """All the rows. A store that does not hold them refuses."""
        return self._columns

    @property
    def width(self) -> int:
        return int(self._columns.shape[1])

    def root(self, weights: RowWeights) -> FloatArray:
        """The upper triangle R whose R'R holds the columns' mean cross-products."""
        return self.memo.get(weights.values, lambda: read_only(self._root(weights)))

    def _root(self, weights: RowWeights) -> FloatArray:
        if self.base is None:
            return self.root_of_rows(weights)
        parent, coefficients = self.base
        root = parent.root(weights)
        return np.pad(np.hstack([root, root @ coefficients]), ((0, coefficients.shape[1]), (0, 0)))

    def root_of_rows(self, weights: RowWeights) -> FloatArray:
        """`root`, from a pass over the rows."""
        if self.removed is not None:  # Wiped-out columns would send the rest the slow way.
            live = np.flatnonzero([column[0] or column.any() for column in self.columns.T])
            root = np.zeros((self.width,) * 2)
            if live.size:
                root[np.ix_(live, live)] = blocks.gram_root(self.gather(live), weights.values)
            return root / float(np.sqrt(weights.size))
        return blocks.gram_root(self.columns, weights.values) / float(np.sqrt(weights.size))

    def errors(self, weights: RowWeights, positions: IntArray) -> FloatArray | None:
        """The rounding errors of some columns of `root`, as `linalg.independent` takes them."""
        if self.rounding is None:
            return None
        return linalg.rounding_errors(self.root(weights)[:, positions], self.rounding[positions])

    def gather(self, positions: IntArray) -> FloatArray:
        """Some columns; a view where they are adjacent."""
        at = positions.tolist()
        if at and at == list(range(at[0], at[0] + len(at))):
            return self.columns[:, at[0] : at[-1] + 1]
        return self.columns[:, positions]

    def extended(self, coefficients: FloatArray) -> "Store":
        """These columns, followed by the combinations `columns @ coefficients`."""
        columns = np.vstack([self.columns.T, coefficients.T @ self.columns.T]).T
        rounding = self.padded_rounding(columns.shape[1])
        old = self.removed
        return Store(
            columns,
            base=(self, coefficients.copy()),
            rounding=rounding,
            removed=None if old is None else np.hstack([old, old @ coefficients]),
            unprojected=() if old is None else self.unprojected + (None,) * coefficients.shape[1],
        )

    def padded_rounding(self, width: int) -> FloatArray | None:
        """The `rounding` of an extension. What the package computes counts as exact."""
        return None if self.rounding is None else np.pad(self.rounding, (0, width - self.width))

    def take(self, rows: IntArray) -> "Store":
        """Some rows."""
        return Store(self.columns.T.take(rows, axis=1).T, rounding=self.rounding)


def unite(stores: Sequence[Store]) -> tuple[Store, list[IntArray]]:
    """Put stores on the same rows into one, and say where each one's columns went."""
    columns: list[FloatArray] = []
    seen: dict[bytes, list[int]] = {}

    def place(column: FloatArray) -> int:
        alike = seen.setdefault(column[:: max(len(column) // 64, 1)].tobytes(), [])
        for j in alike:
            if np.array_equal(columns[j], column):
                return j
        alike.append(len(columns))
        columns.append(column)
        return alike[-1]

    places = {id(s): s for s in stores}
    # Columns are the same only if what was removed from them is too, so that goes below them.
    whole = {
        key: s.columns if s.removed is None else np.vstack([s.columns, s.removed])
        for key, s in places.items()
    }
    moved = {key: np.array([place(c) for c in each.T]) for key, each in whole.items()}
    rounding = np.zeros(len(columns))
    for key, store in places.items():
        if store.rounding is not None:
            np.maximum.at(rounding, moved[key], store.rounding)
    unprojected = {
        int(j): each
        for key, store in places.items()
        for j, each in zip(moved[key], store.unprojected, strict=False)
    }
    n = len(stores[0].columns)
    united = Store(
        np.array([column[:n] for column in columns]).T,
        rounding=rounding if rounding.any() else None,
        removed=None if stores[0].removed is None else np.array([c[n:] for c in columns]).T,
        unprojected=tuple(unprojected[j] for j in sorted(unprojected)),
    )
    return united, [moved[id(store)] for store in stores]


@attrs.frozen(eq=False)
class Layout:
    """Linear moments as products of stored columns.

    Equation j's residual has the coefficients `(offset + Σ θ_a slopes[a])[:, j]` on the columns.
    """

    store: Store
    offset: FloatArray
    slopes: FloatArray
    instruments: tuple[IntArray, ...]

    def coefficients(self, theta: FloatArray) -> FloatArray:
        flat = self.slopes.reshape(len(theta), self.offset.size)
        return self.offset + (theta @ flat).reshape(self.offset.shape)

    def at(self, theta: FloatArray) -> Products:
        """The moments."""
        return Products(self.coefficients(theta), self.instruments)

    def with_derivatives(self, theta: FloatArray) -> Products:
        """The moments, followed by their derivative in each parameter."""
        coefficients = np.hstack([self.coefficients(theta), *self.slopes])
        return Products(coefficients, self.instruments * (1 + len(theta)))

    def along(self, origin: FloatArray, directions: FloatArray) -> "Layout":
        """The layout in φ, where θ = origin + directions @ φ."""
        slopes = np.tensordot(directions.T, self.slopes, 1)
        return Layout(self.store, self.coefficients(origin), slopes, self.instruments)

    def select(self, which: IntArray) -> "Layout":
        """The layout of some moments. Each run of them from one equation becomes an equation."""
        owners = np.repeat(np.arange(len(self.instruments)), list(map(len, self.instruments)))[
            which
        ]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        runs, kept = np.split(np.concatenate(self.instruments)[which], starts[1:]), owners[starts]
        return Layout(self.store, self.offset[:, kept], self.slopes[:, :, kept], tuple(runs))

    def decorrelated(self, weights: RowWeights) -> tuple["Layout", FloatArray]:
        """The layout with each equation's instruments made orthonormal, and T: old g = T new g."""
        root, (width, _) = self.store.root(weights), self.offset.shape
        triangles = [linalg.upper(root[:, z]) for z in self.instruments]
        mixes = [
            np.eye(width)[:, z] @ linalg.invert_upper(t)
            for z, t in zip(self.instruments, triangles, strict=True)
        ]
        ends = width + np.cumsum([0, *map(len, self.instruments)])
        more = (0, int(ends[-1]) - width), (0, 0)
        layout = Layout(
            self.store.extended(np.hstack(mixes)),
            np.pad(self.offset, more),
            np.pad(self.slopes, ((0, 0), *more)),
            tuple(map(np.arange, ends[:-1], ends[1:])),
        )
        return layout, linalg.block_diagonal(*triangles).T
