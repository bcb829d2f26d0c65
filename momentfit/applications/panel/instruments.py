"""A panel's instruments, as sparse columns on the stacked equations."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from momentfit.applications.panel.equations import Arrays, Equations, Sparse
from momentfit.applications.panel.places import Places, runs
from momentfit.applications.panel.sizes import MAX_INSTRUMENTS, check_size
from momentfit.errors import IdentificationError, warn
from momentfit.formulas.factors import Factor
from momentfit.numerics.linalg import independent, nonzero, norms, rounding_errors
from momentfit.options import listing
from momentfit.types import FloatArray, IntArray

_COUNTED_AT_ONCE = 100_000
"""Lagged values in hand while instruments are counted: a few megabytes."""


@attrs.frozen
class Source:
    """Where some instruments come from: in words, the equations that they serve, and by group."""

    words: str
    equations: str
    groups: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class Block:
    """Some instruments, and the share of each that float32 may have lost."""

    names: Sequence[str]
    columns: Sparse
    source: Source
    rounding: FloatArray | float = 0.0


@attrs.frozen(eq=False)
class Key:
    """A variable whose lags are instruments. The level equations take those of its changes."""

    factor: Factor
    name: str
    first: int
    last: int | None
    collapse: bool
    in_levels: bool = False
    derived: bool = False

    def for_levels(self) -> "Key":
        """The one change that these lags leave to add in levels (Blundell and Bond 1998)."""
        lag = self.first - 1 if self.first >= 0 else 0
        return attrs.evolve(self, first=lag, last=lag, in_levels=True, derived=True)

    def label(self, lag: int) -> str:
        if self.derived:
            return f"levels({self.name})"
        return f"{'levels' if self.in_levels else 'gmm'}({self.name}, {lag})"

    @property
    def source(self) -> Source:
        end = "and beyond" if self.last is None else f"to {self.last}"
        lags = f"lag {self.first}" if self.first == self.last else f"lags {self.first} {end}"
        words, group = f"{self.name}: {lags}" + ", collapsed" * self.collapse, f"gmm({self.name})"
        if not self.in_levels:
            return Source(words, "transformed", (group,))
        return Source(f"change in {words}", "level", (group, f"levels({self.name})", "levels"))


def magnified(rounding: FloatArray | float, levels: FloatArray, changes: FloatArray) -> FloatArray:
    """The rounding of columns of changes, which keep the errors of their longer levels."""
    if not np.any(rounding):
        return np.zeros(levels.shape[1:])
    return rounding * norms(levels) / nonzero(norms(changes))


@attrs.frozen(eq=False)
class Lags:
    """Makes instruments of a variable's past (Holtz-Eakin, Newey and Rosen 1988).

    `entity` holds the number in `places` of the entity of each level equation.
    """

    places: Places
    equations: Equations
    entity: IntArray
    period_name: Callable[[int], str]

    def _reach(self, key: Key) -> tuple[IntArray, IntArray, IntArray]:
        """For each equation of `key`: its date, the first row among its lags, and their number."""
        equations = self.equations
        at = equations.in_levels if key.in_levels else equations.transformed
        entity, dates = self.entity[at], equations.period[at] if key.in_levels else equations.dates
        earliest = np.zeros_like(dates) if key.last is None else dates - key.last
        starts = self.places.first_from(entity, earliest)
        return dates, starts, self.places.first_from(entity, dates - key.first + 1) - starts

    def _series(self, key: Key, values: FloatArray) -> FloatArray:
        """What is lagged, with zero for what is missing."""
        if key.in_levels:
            values = np.r_[0.0, np.where(self.places.follows, np.diff(values), 0.0)]
        return np.nan_to_num(values)

    def count(self, key: Key, values: FloatArray) -> int:
        """The columns that `block` would make, found a few equations at a time."""
        dates, starts, counts = self._reach(key)
        check_size(int(counts.sum()), f"lagged values of {key.name}", "Limit its lags.")
        present, period = self._series(key, values) != 0, self.places.period
        date_ranks, ranks = _ranks(dates)[1], _ranks(period)[1]
        cuts = 1 + np.flatnonzero(np.diff(np.cumsum(counts) // _COUNTED_AT_ONCE))
        seen = np.empty(0, dtype=np.int64)
        for some in np.split(np.arange(len(dates)), cuts):
            rows, source = np.repeat(some, counts[some]), runs(starts[some], counts[some])
            if key.collapse:
                codes = dates[rows] - period[source]
            else:
                codes = date_ranks[rows] * len(period) + ranks[source]
            seen = np.union1d(seen, pd.unique(codes[present[source]]))
            check_size(len(seen), "instruments or more", limit=MAX_INSTRUMENTS)
        return len(seen)

    def block(self, key: Key, values: FloatArray, rounding: FloatArray) -> Block:
        """A column for each lag and date that is not all zero, or for each lag. `count` first."""
        (dates, starts, counts), series = self._reach(key), self._series(key, values)
        rows, source = np.repeat(np.arange(len(dates)), counts), runs(starts, counts)
        present = series[source] != 0
        rows, source = rows[present], source[present]
        lag_values, lag_codes = _ranks(dates[rows] - self.places.period[source])
        date_values, date_codes = _ranks(dates[rows] * (not key.collapse))
        codes, columns = _ranks(date_codes * len(lag_values) + lag_codes)
        names = [
            key.label(lag_values[lag])
            + ("" if key.collapse else ":" + self.period_name(date_values[t]))
            for t, lag in (divmod(code, len(lag_values)) for code in codes)
        ]
        if key.in_levels:
            rows += len(self.equations.transformed)
            rounding = magnified(rounding, values[source], series[source])
        shape = len(self.equations.owner), len(codes)
        matrix = sparse.csr_array((series[source], (rows, columns)), shape=shape)
        return Block(names, matrix, key.source, rounding)


def _ranks(values: IntArray) -> tuple[IntArray, IntArray]:
    codes, distinct = pd.factorize(values, sort=True)
    return distinct, codes


def screened(arrays: Arrays, names: Sequence[str]) -> dict[str, Any]:
    """The fields `arrays` and `mom_names`, for the instruments that are of use."""
    kept, n = _usable(arrays, names), arrays.equations.n
    if not kept.size:
        raise IdentificationError("The panel has no instruments. Give some in gmm_instruments.")
    if len(kept) > n:
        warn(
            f"The {len(kept)} instruments outnumber the {n} entities, which biases the estimates "
            "and weakens Hansen's J. Limit the lags in gmm_instruments, or pass collapse=True."
        )
    some = arrays if len(kept) == len(names) else arrays.select(kept)
    return {"arrays": some, "mom_names": [names[j] for j in kept]}


def _usable(arrays: Arrays, names: Sequence[str]) -> IntArray:
    """The instruments that are left without those of zeros and, with a warning, redundant ones."""
    gram = arrays.mean_gram
    kept = np.flatnonzero(gram.diagonal() > 0)
    if not kept.size:
        return kept
    scale = np.sqrt(gram.diagonal()[kept])
    values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)] / scale / scale[:, None])
    null = vectors[:, values < 1e-13 * values[-1]]
    every = left = np.arange(len(kept))
    if null.size:
        # Pivoting picks one instrument for each dependence, and the tilt makes it a late one.
        pivots = linalg.qr(null.T * np.geomspace(1, 100, len(kept)), mode="r", pivoting=True)[-1]
        left = np.delete(every, pivots[: null.shape[1]])
    if (rounding := arrays.instrument_rounding[kept[left]]).any():
        root = (vectors[left] * np.sqrt(values.clip(0))).T
        left = left[independent(root, errors=rounding_errors(root, rounding))]
    if len(left) == len(kept):
        return kept
    lost = np.delete(every, left)
    warn(
        f"Redundant instruments were set aside: {listing(names[j] for j in kept[lost])}. "
        "Each is a linear combination of others, as when a period has few entities."
    )
    return kept[left]
