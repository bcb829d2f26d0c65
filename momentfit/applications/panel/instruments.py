"""A panel's instruments, as sparse columns on the stacked equations."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from momentfit.applications.panel.equations import Arrays, Equations, Sparse
from momentfit.applications.panel.places import Places, runs
from momentfit.errors import DataError, warn
from momentfit.numerics.linalg import independent, nonzero, norms, rounding_errors
from momentfit.options import listing
from momentfit.types import FloatArray, IntArray

MAX_INSTRUMENTS = 3_000
MAX_CELLS = 100_000_000
"""The most numbers in one array: the regressors, the lags that are instruments, or the moments."""

_COUNTED_AT_ONCE = 100_000
"""Lagged values in hand while instruments are counted: a few megabytes."""

_FEWER = "Limit the lags in gmm_instruments, or pass collapse=True."


def check_size(count: int, what: str, advice: str = _FEWER, limit: int = MAX_CELLS) -> None:
    """Refuse an array before it is made."""
    if count > limit:
        raise DataError(f"The panel needs {count:,} {what}, and the limit is {limit:,}. {advice}")


@attrs.frozen(eq=False)
class Block:
    """Some instruments, their groups, and the share of each that float32 may have lost."""

    names: Sequence[str]
    columns: Sparse
    groups: tuple[str, ...] = ()
    rounding: FloatArray | float = 0.0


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
    collapse: bool
    period_name: Callable[[int], str]

    def _reach(self, first: int, last: int | None) -> tuple[IntArray, IntArray]:
        """For each transformed equation, the first row among its lags, and how many they are."""
        entity, dates = self.entity[self.equations.transformed], self.equations.dates
        earliest = np.zeros_like(dates) if last is None else dates - last
        starts = self.places.first_from(entity, earliest)
        return starts, self.places.first_from(entity, dates - first + 1) - starts

    def count(self, name: str, values: FloatArray, first: int, last: int | None) -> int:
        """The columns that `transformed` would make, found a few equations at a time."""
        (starts, counts), dates = self._reach(first, last), self.equations.dates
        check_size(int(counts.sum()), f"lagged values of {name}", "Limit its lags.")
        present, period = np.nan_to_num(values) != 0, self.places.period
        date_ranks, ranks = _ranks(dates)[1], _ranks(period)[1]
        cuts = 1 + np.flatnonzero(np.diff(np.cumsum(counts) // _COUNTED_AT_ONCE))
        seen = np.empty(0, dtype=np.int64)
        for some in np.split(np.arange(len(dates)), cuts):
            rows, source = np.repeat(some, counts[some]), runs(starts[some], counts[some])
            if self.collapse:
                keys = dates[rows] - period[source]
            else:
                keys = date_ranks[rows] * len(period) + ranks[source]
            seen = np.union1d(seen, pd.unique(keys[present[source]]))
            check_size(len(seen), "instruments or more", limit=MAX_INSTRUMENTS)
        return len(seen)

    def transformed(
        self, name: str, values: FloatArray, rounding: float, first: int, last: int | None
    ) -> Block:
        """The lags from `first` to `last`, for the transformed equations. `count` them first."""
        (starts, counts), dates = self._reach(first, last), self.equations.dates
        rows, source = np.repeat(np.arange(len(dates)), counts), runs(starts, counts)
        lags = dates[rows] - self.places.period[source]
        names, columns = self._spread(
            rows, values[source], dates[rows], lags, lambda lag: f"gmm({name}, {lag})"
        )
        return Block(names, columns, (f"gmm({name})",), rounding)

    def levels(self, name: str, values: FloatArray, rounding: float, first: int) -> Block:
        """The difference at lag `first` − 1, for the level equations (Blundell and Bond 1998)."""
        dates, label = self.equations.period, f"levels({name})"
        padded = np.append(values, np.nan)  # An absent row is at position −1.
        newer, older = (self.places.locate(self.entity, dates - j) for j in (first - 1, first))
        rows = len(self.equations.transformed) + np.arange(len(dates))
        changes = padded[newer] - padded[older]
        names, columns = self._spread(rows, changes, dates, np.zeros_like(dates), lambda lag: label)
        present = ~np.isnan(changes)
        share = magnified(rounding, padded[newer[present]], changes[present])
        return Block(names, columns, (f"gmm({name})", label, "levels"), share)

    def _spread(
        self,
        rows: IntArray,
        values: FloatArray,
        dates: IntArray,
        lags: IntArray,
        label: Callable[[int], str],
    ) -> tuple[list[str], Sparse]:
        """Give each lag a column for each date at which it is not all zero, or one if collapsed."""
        present = np.nan_to_num(values) != 0
        lag_values, codes = _ranks(lags[present])
        date_values, date_codes = _ranks(dates[present] * (not self.collapse))
        keys, columns = _ranks(date_codes * len(lag_values) + codes)
        check_size(len(keys), "instruments or more", limit=MAX_INSTRUMENTS)
        names = [
            label(lag_values[lag])
            + ("" if self.collapse else ":" + self.period_name(date_values[t]))
            for t, lag in (divmod(key, len(lag_values)) for key in keys)
        ]
        shape = len(self.equations.owner), len(keys)
        return names, sparse.csr_array((values[present], (rows[present], columns)), shape=shape)


def _ranks(values: IntArray) -> tuple[IntArray, IntArray]:
    codes, distinct = pd.factorize(values, sort=True)
    return distinct, codes


def usable(arrays: Arrays, names: Sequence[str]) -> IntArray:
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
