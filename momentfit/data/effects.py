"""Fixed effects: as users name them, and as levels on a sample's rows."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from momentfit.data.labels import check_labels
from momentfit.data.sample import Memo, OnRows, Reference, Sample, snapshot
from momentfit.data.store import Store, Unprojected
from momentfit.data.tables import Table, complete_rows
from momentfit.errors import DataError, SpecificationError, warn
from momentfit.numerics.dummies import Dummies
from momentfit.options import listing
from momentfit.types import FloatArray, IntArray

_UNDETERMINED = 1e-10  # A null vector's sums are 1e-13 or less where the rows determine them.

Named: TypeAlias = Mapping[str, tuple[Reference, ...]]
"""For each effect, the columns whose combinations are its levels."""


@attrs.frozen
class Absorbed:
    """What `model.absorbed` says of a model's fixed effects.

    Attributes
    ----------
    levels
        For each effect, the number of its levels.
    rank
        How many of those are not redundant: exact for two effects, an upper bound for more.
    df
        The degrees of freedom charged. Under `Cluster`, effects nested in the clusters are free.
    n_singletons
        The rows left out for being alone in a level.
    factor
        φ, by which the moments' covariance is multiplied.
    """

    levels: dict[str, int]
    rank: int
    df: int
    n_singletons: int
    factor: float


def named_effects(given: Any, sample: Sample) -> Named:
    """Read the argument `absorb`."""
    names = [given] if isinstance(given, str) else given
    if isinstance(names, (list, tuple)) and all(isinstance(name, str) for name in names):
        given = {name: name for name in names}
    if not isinstance(given, Mapping):
        hint = " Pass values as {'firm': values}." if np.iterable(given) else ""
        raise SpecificationError(
            "The effects to absorb are a column's name, an interaction such as 'sector:year', a "
            f"list of those, or a dict from names to values; not this {type(given).__name__}.{hint}"
        )
    return {str(name): _columns(str(name), each, sample) for name, each in given.items()}


def _columns(name: str, given: Any, sample: Sample) -> tuple[Reference, ...]:
    if not isinstance(given, str):
        return (sample.bind(snapshot(given), f"The effect {name}"),)
    if given in sample.table:
        return (given,)
    if any(sign in given for sign in "+^~#*"):
        raise SpecificationError(
            f"The effects to absorb are no formula, and {given!r} is no column. Write "
            "['firm', 'year'] for two effects, and 'sector:year' for an interaction."
        )
    return tuple(dict.fromkeys(part.strip() for part in given.split(":")))


def _compact(codes: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Number the values that occur among `size` possible ones, in their order; and list those."""
    if size > 4 * len(codes):
        return pd.factorize(codes, sort=True)
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    return codes if present.all() else (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def _coded(column: "pd.Series[Any]", name: str) -> tuple[IntArray, "pd.Index[Any]"]:
    values = column.to_numpy() if column.dtype == np.intp else None
    if values is not None and (size := int(values.max()) - (low := int(values.min())) + 1) < 2**62:
        codes, present = _compact(values - low, size)  # Several times as fast as hashing.
        return codes, pd.Index(present + low, name=name)
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(f"The labels of {name} cannot be sorted. Give them one type.") from None
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if labels.dtype.kind not in "iufbMm":
        check_labels(name, labels.tolist())
    return codes, labels.rename(name)


@attrs.frozen(eq=False, repr=False)
class Effect:
    """Each row's position among the sorted `labels`, all of which occur."""

    name: str
    codes: IntArray
    labels: "pd.Index[Any]"
    shadows: bool = False
    """Whether it was given as values, under the name of a column that holds other values."""

    @classmethod
    def of(cls, name: str, columns: Mapping[str, "pd.Series[Any]"], shadows: bool) -> "Effect":
        (codes, labels), *others = (_coded(column, part) for part, column in columns.items())
        parts = [labels]
        for more, extra in others:
            codes, cells = _compact(codes * len(extra) + more, len(parts[0]) * len(extra))
            parts = [*(part[cells // len(extra)] for part in parts), extra[cells % len(extra)]]
        return cls(name, codes, pd.MultiIndex.from_arrays(parts) if others else labels, shadows)

    def take(self, rows: IntArray) -> "Effect":
        codes, present = _compact(self.codes[rows], len(self.labels))
        return attrs.evolve(self, codes=codes, labels=self.labels[present])

    def within(self, groups: IntArray) -> "Effect":
        """The effect with levels of its own in each group."""
        size = len(self.labels)
        codes, cells = _compact(groups * size + self.codes, (int(groups.max()) + 1) * size)
        return attrs.evolve(self, codes=codes, labels=self.labels[cells % size])

    def is_nested_in(self, groups: IntArray) -> bool:
        one = np.empty(len(self.labels), dtype=groups.dtype)
        one[self.codes] = groups
        return np.array_equal(one[self.codes], groups)

    def find(self, table: Table) -> IntArray:
        """The level of each row of new data; −1 where it is not one of these."""
        if self.shadows:
            raise SpecificationError(
                f"The effect {self.name} was given as values that are not those of the column "
                f"{self.name}, so that column cannot tell its levels in new data. Give the effect "
                "a name of its own, and the new data a column of that name."
            )
        columns = [table.series(str(name)) for name in self.labels.names]
        keys = pd.MultiIndex.from_arrays(columns) if columns[1:] else pd.Index(columns[0])
        found = self.labels.get_indexer(keys)
        if (found < 0).all():
            for j, name in enumerate(self.labels.names):
                _check_kind(str(name), self.labels.get_level_values(j), columns[j])
        return found


def _check_kind(name: str, fitted: "pd.Index[Any]", new: "pd.Series[Any]") -> None:
    if (present := new.dropna()).empty:
        return
    was, now = fitted[:1].tolist()[0], present.iloc[:1].tolist()[0]
    if isinstance(was, str) != isinstance(now, str):
        warn(
            f"The new data have labels of {name} such as {now!r}, but those fitted are like "
            f"{was!r}. None matches, so every prediction is NaN. Give both one type."
        )


def read_effects(named: Named, sample: Sample, missing: str) -> tuple[list[Effect], Any]:
    """The effects on the rows that have them all, and those rows; None if that is every row."""
    rows, given = None, [each for references in named.values() for each in references]
    for each in given:
        # Values that were given for the rows left by earlier effects are missing in the others.
        if isinstance(each, OnRows) and (at := each.sample.positions_of(sample)).min() < 0:
            kept = np.flatnonzero(at >= 0)
            rows, sample = kept if rows is None else rows[kept], sample.take(kept)
    found = {
        name: {
            (each if isinstance(each, str) else name): sample.lookup(each, f"The effect {name}")
            for each in references
        }
        for name, references in named.items()
    }
    shadows = {
        name: not isinstance(named[name][0], str) and _is_other(sample, name, columns[name])
        for name, columns in found.items()
    }
    needed = {
        f"the effect {part}" if shadows[name] else part: column
        for name, columns in found.items()
        for part, column in columns.items()
    }
    if (full := complete_rows(Table.empty(sample.n), (), missing, needed)) is not None:
        found = {name: {p: c.iloc[full] for p, c in parts.items()} for name, parts in found.items()}
        rows = full if rows is None else rows[full]
    return [Effect.of(name, columns, shadows[name]) for name, columns in found.items()], rows


def _is_other(sample: Sample, name: str, values: "pd.Series[Any]") -> bool:
    """Whether the data have a column of this name, with other values than these."""
    if name not in sample.table:
        return False
    column, present = sample.lookup(name, f"The effect {name}"), values.notna().to_numpy()
    if column.isna().to_numpy()[present].any():
        return True
    return not np.array_equal(column.to_numpy()[present], values.to_numpy()[present])


def singletons(effects: Sequence[Effect], counts: FloatArray | None) -> IntArray:
    """The rows that are alone in a level, or come to be once others are gone (Correia 2015)."""
    sizes = [np.bincount(effect.codes, counts) for effect in effects]
    gone = np.zeros(len(effects[0].codes), dtype=bool)
    for effect, size in zip(effects, sizes, strict=True):
        gone |= (size == 1)[effect.codes]
    # A chain loses its ends one at a time, so no round may read all the rows. The positions in
    # each level are summed instead: when one row is left, the sum is its position.
    rows = np.flatnonzero(gone)
    every = np.arange(len(gone) if rows.size else 0, dtype=np.float64)
    sums = [np.bincount(effect.codes[: len(every)], every) for effect in effects]
    while rows.size:
        last = []
        for effect, size, total in zip(effects, sizes, sums, strict=True):
            at = effect.codes[rows]
            np.subtract.at(size, at, 1)
            np.subtract.at(total, at, rows)
            last.append(total[at[size[at] == 1]])
        rows = np.unique(np.concatenate(last)).astype(np.intp)
        gone[rows] = True
    return np.flatnonzero(gone)


@attrs.frozen(eq=False, repr=False)
class Effects:
    """The effects that a model has absorbed, under its observation weights."""

    each: tuple[Effect, ...]
    weights: FloatArray | None
    size: int
    """The n of every formula."""
    singletons: IntArray
    """The positions in the table of the rows that were left out as such."""
    memo: Memo = attrs.field(factory=Memo, init=False)

    @functools.cached_property
    def order(self) -> list[int]:
        """Each effect's set among the dummies. It goes by name, so that models can be merged."""
        names = sorted(effect.name for effect in self.each)
        return [names.index(effect.name) for effect in self.each]

    @functools.cached_property
    def dummies(self) -> Dummies:
        sets = sorted(self.each, key=lambda effect: effect.name)
        return Dummies([s.codes for s in sets], [len(s.labels) for s in sets], self.weights)

    @functools.cached_property
    def null_vector(self) -> FloatArray:
        return self.dummies.null_vector()

    @property
    def rank(self) -> int:
        return self.dummies.rank(self.order)

    @property
    def words(self) -> str:
        return listing(effect.name for effect in self.each)

    def crossing(self, clusterings: Sequence[IntArray]) -> list[int]:
        """The sets of the effects that are nested in none of the clusterings."""
        pairs = zip(self.order, self.each, strict=True)
        return [j for j, effect in pairs if not any(map(effect.is_nested_in, clusterings))]

    def account(self, clusterings: Sequence[IntArray]) -> Absorbed:
        """The counts, and φ, under these clusterings or none."""
        charged = self.crossing(clusterings)
        df = self.dummies.rank(charged) if charged else 1
        levels = {effect.name: len(effect.labels) for effect in self.each}
        factor = (self.size - bool(clusterings)) / (self.size - df)
        return Absorbed(levels, self.rank, df, len(self.singletons), factor)

    def project(self, values: Any, noise: float = 0.0) -> tuple[FloatArray, FloatArray]:
        """The residuals of a column or a matrix from the dummies, and the coefficients."""
        columns = np.array(values, dtype=np.float64, order="F")
        with np.errstate(all="ignore"):
            return columns, self.dummies.remove(columns.reshape(len(columns), -1), noise)

    def projected(self, store: Store, rows: IntArray | None, old: "Effects | None") -> Store:
        """Some rows of a store without these effects, once any `old` ones are put back."""
        sources = _unprojected(store, rows, old)
        columns = np.empty((len(self.each[0].codes), store.width), order="F")
        noise = np.zeros(store.width)
        for j, (source, out) in enumerate(zip(sources, columns.T, strict=True)):
            column = source.store.columns[:, source.position]
            if source.rows is None:
                out[:] = column
            else:
                column.take(source.rows, out=out, mode="clip")
            if source.store.rounding is not None:
                noise[j] = source.store.rounding[source.position]
        # Errors are shares of a column as it was, so they may be far larger shares of what is left.
        errors = np.array(list(map(self.dummies.error, columns.T, noise)))
        removed = self.dummies.remove(columns, noise)
        rounding = errors / [self.dummies.norm(column) or np.inf for column in columns.T]
        columns.flags.writeable = False
        return Store(columns, rounding=rounding, removed=removed, unprojected=sources)

    def restored(self, store: Store, j: int) -> FloatArray:
        """Column j of a store as it was with these effects in it."""
        assert store.removed is not None
        if (source := store.unprojected[j]) is None:
            return store.columns[:, j] + self.dummies.times(store.removed[:, j])
        # Adding the effects back would turn zeros into rounding noise, which passes for data.
        column = source.store.columns[:, source.position]
        return column if source.rows is None else column[source.rows]

    def by_level(self, coefficients: FloatArray) -> "dict[str, pd.Series[float]]":
        """The coefficients, each later effect zero at its lowest level in each component."""
        values = [coefficients[self.dummies.places[j]].copy() for j in self.order]
        for j, own in zip(self.order[1:], values[1:], strict=True):
            of_first, of_own = self.dummies.components(self.order[0], j)
            lowest = own[np.unique(of_own, return_index=True)[1]]
            own -= lowest[of_own]
            values[0] += lowest[of_first]
        pairs = zip(self.each, values, strict=True)
        return {e.name: pd.Series(own, e.labels.copy(), name=e.name) for e, own in pairs}

    def predicted(self, coefficients: FloatArray, table: Table) -> FloatArray:
        """The sum of the effects in new data; NaN where the fitted rows do not determine it."""
        at = {j: effect.find(table) for j, effect in zip(self.order, self.each, strict=True)}
        total = np.zeros(table.n)
        for j, levels in at.items():
            total += np.where(levels < 0, np.nan, coefficients[self.dummies.places[j]][levels])
            for i in range(j):
                one, other = self.dummies.components(i, j)
                total[one[at[i]] != other[levels]] = np.nan
        if len(at) > 2:  # Three effects can be tied where no two are, as age, period and cohort.
            free = sum(self.null_vector[self.dummies.places[j]][at[j]] for j in at)
            total[np.abs(free) > _UNDETERMINED] = np.nan
        return total


def _unprojected(
    store: Store, rows: IntArray | None, old: Effects | None
) -> tuple[Unprojected, ...]:
    """Where some rows of each column stand, with any `old` effects in them."""
    rows = None if rows is None else np.asarray(rows)
    if old is None:
        return tuple(Unprojected(store, j, rows) for j in range(store.width))
    sources = [
        each or Unprojected(Store(old.restored(store, j)[:, None]), 0, None)
        for j, each in enumerate(store.unprojected)
    ]
    if rows is None:
        return tuple(sources)
    distinct = {id(each.rows): each.rows for each in sources}
    taken = {key: rows if at is None else at[rows] for key, at in distinct.items()}
    return tuple(attrs.evolve(each, rows=taken[id(each.rows)]) for each in sources)
