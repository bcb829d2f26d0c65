"""A panel's equations: those in levels, their transforms, and the arrays of both."""

import functools
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from momentfit.applications.panel.places import runs
from momentfit.applications.panel.sizes import check_size
from momentfit.types import BoolArray, FloatArray, IntArray

Sparse: TypeAlias = Any


@attrs.frozen
class Transform:
    """Whether η goes by forward deviations or by differences, and whether levels are added."""

    deviates: bool
    is_system: bool


TRANSFORMS = {
    "difference": Transform(deviates=False, is_system=False),
    "fod": Transform(deviates=True, is_system=False),
    "system": Transform(deviates=False, is_system=True),
    "system-fod": Transform(deviates=True, is_system=True),
}


@attrs.frozen(eq=False, repr=False)
class Equations:
    """The entity and period of each level equation, in order, and what is made of them.

    The *stacked* equations are the transformed ones, with the level ones under them in a system.
    An equation that is not `sampled` serves only as the earlier half of a difference.
    """

    transform: Transform
    h: int
    entity: IntArray
    period: IntArray
    sampled: BoolArray

    @property
    def is_system(self) -> bool:
        return self.transform.is_system

    @property
    def n(self) -> int:
        return int(self.entity[-1]) + 1

    @functools.cached_property
    def differenced(self) -> IntArray:
        """The sampled equations whose predecessor in the list is that of the period before."""
        follows = (np.diff(self.entity) == 0) & (np.diff(self.period) == 1)
        return 1 + np.flatnonzero(follows & self.sampled[1:])

    @functools.cached_property
    def transformed(self) -> IntArray:
        """The level equations that have a transform."""
        if not self.transform.deviates:
            return self.differenced
        inside = np.flatnonzero(self.sampled)
        return inside[:-1][np.diff(self.entity[inside]) == 0]

    @property
    def partners(self) -> IntArray:
        """For each of those, the nearest other level equation that enters its transform."""
        if not self.transform.deviates:
            return self.differenced - 1
        inside = np.flatnonzero(self.sampled)
        return inside[1:][np.diff(self.entity[inside]) == 0]

    @functools.cached_property
    def in_levels(self) -> IntArray:
        """The level equations that are stacked as they are."""
        return np.flatnonzero(self.sampled & self.is_system)

    @property
    def dates(self) -> IntArray:
        """The period from which each transformed equation's lags count.

        A forward deviation is dated one period late, so that its earliest error is that of the
        period before, as in a difference, and the same lags are valid for both.
        """
        return self.period[self.transformed] + self.transform.deviates

    @functools.cached_property
    def owner(self) -> IntArray:
        """The entity of each stacked equation."""
        return self.entity[np.r_[self.transformed, self.in_levels]]

    @property
    def counted(self) -> slice:
        """The stacked equations that count as observations: in a system, the level ones."""
        return slice(len(self.transformed) * self.is_system, None)

    def stack(self, levels: FloatArray) -> FloatArray:
        """From columns on the level equations to columns on the stacked ones."""
        at = self.transformed
        if self.transform.deviates:
            above = _deviations(levels[self.sampled], self.entity[self.sampled])
        else:
            above = levels[at] - levels[at - 1]
        return np.vstack([above, levels[self.in_levels]])

    def noise(self) -> Sparse:
        """H: with `h` = 3 the covariance of the stacked errors, were the level errors white."""
        at, identity = self.transformed, sparse.eye_array(len(self.entity), format="csr")
        linked = self.is_system and self.h == 3
        if self.h == 1 or (self.transform.deviates and not linked):
            return sparse.eye_array(len(self.owner), format="csr")
        above: Sparse
        if self.transform.deviates:  # Deviations are orthonormal.
            above, across = sparse.eye_array(len(at)), _deviation_matrix(self.entity[self.sampled])
        else:
            differences = identity[at] - identity[at - 1]
            above, across = differences @ differences.T, differences[:, self.in_levels]
        below = sparse.eye_array(len(self.in_levels))
        blocks = [[above, across], [across.T, below]] if linked else [[above, None], [None, below]]
        return sparse.csr_array(sparse.block_array(blocks))

    def take(self, entities: IntArray) -> tuple["Equations", IntArray, IntArray]:
        """Some entities, which may repeat, and where their level and stacked equations were."""

        def rows_of(owner: IntArray) -> tuple[IntArray, IntArray]:
            counts = np.bincount(owner, minlength=self.n)
            return runs((np.cumsum(counts) - counts)[entities], counts[entities]), counts[entities]

        levels, counts = rows_of(self.entity)
        above, below = (rows_of(self.entity[at])[0] for at in (self.transformed, self.in_levels))
        entity = np.repeat(np.arange(len(entities)), counts)
        some = Equations(self.transform, self.h, entity, self.period[levels], self.sampled[levels])
        return some, levels, np.r_[above, len(self.transformed) + below]


def _later(entity: IntArray) -> IntArray:
    """How many rows follow each row within its entity."""
    return np.asarray(np.cumsum(np.bincount(entity))[entity] - 1 - np.arange(len(entity)))


def _deviations(levels: FloatArray, entity: IntArray) -> FloatArray:
    """√(m/(m + 1)) times each row less the mean of the m later ones (Arellano and Bover 1995)."""
    later = _later(entity)
    # Measured from the entity's last value, what never varies comes out as exactly zero.
    levels, at = levels - levels[np.arange(len(entity)) + later], np.flatnonzero(later)
    backward = pd.DataFrame(levels[::-1]).groupby(entity[::-1], sort=False).cumsum()
    m = later[at, None]
    return np.asarray(np.sqrt(m / (m + 1)) * (levels[at] - backward.to_numpy()[::-1][at + 1] / m))


def _deviation_matrix(entity: IntArray) -> Sparse:
    """`_deviations` as a matrix, whose size grows with the square of the periods."""
    at = np.flatnonzero(later := _later(entity))
    m = later[at]
    check_size(int((m + 1).sum()), "covariances of deviations with levels", "Pass h=2.")
    starts, scale = np.r_[0, np.cumsum(m + 1)], np.sqrt(m / (m + 1))
    values = np.repeat(-scale / m, m + 1)
    values[starts[:-1]] = scale
    return sparse.csr_array((values, runs(at, m + 1), starts), shape=(len(at), len(entity)))


@attrs.frozen(eq=False, repr=False)
class Arrays:
    """The numbers of a panel model.

    `levels` and `stacked` hold the response and then the regressors. The sparse `instruments` go
    with `stacked`. `regressor_rounding` and `instrument_rounding` are the
    shares that float32 may have lost of each regressor in levels, and of each instrument.
    """

    equations: Equations
    levels: FloatArray
    stacked: FloatArray
    instruments: Sparse
    regressor_rounding: FloatArray
    instrument_rounding: FloatArray

    @functools.cached_property
    def _cells(self) -> tuple[IntArray, IntArray]:
        """For each stored instrument value, its equation and its cell in the (n, q) moments."""
        z = self.instruments
        rows = np.repeat(np.arange(z.shape[0]), np.diff(z.indptr))
        return rows, self.equations.owner[rows] * z.shape[1] + z.indices

    def by_entity(self, values: FloatArray) -> FloatArray:
        """The rows Z_i′v_i, for a column v on the stacked equations."""
        (rows, cells), z, n = self._cells, self.instruments, self.equations.n
        sums = np.bincount(cells, z.data * values[rows], n * z.shape[1])
        return np.asarray(sums, dtype=np.float64).reshape(n, z.shape[1])

    def errors(self, theta: FloatArray) -> FloatArray:
        """y − Xθ on the stacked equations."""
        return np.asarray(self.stacked @ np.append(1.0, -theta))

    def _weighted(self, shares: FloatArray) -> Sparse:
        z = self.instruments
        data = z.data * shares[self.equations.owner][self._cells[0]]
        return sparse.csr_array((data, z.indices, z.indptr), shape=z.shape)

    def products(self, shares: FloatArray) -> FloatArray:
        """Σ p_i Z_i′(y_i, X_i)."""
        return np.asarray(self._weighted(shares).T @ self.stacked)

    def gram(self, shares: FloatArray) -> FloatArray:
        """Σ p_i Z_i′H_iZ_i."""
        product = (self._weighted(shares).T @ (self.equations.noise() @ self.instruments)).toarray()
        return np.asarray((product + product.T) / 2)

    @functools.cached_property
    def mean_gram(self) -> FloatArray:
        """Σ Z_i′H_iZ_i/n, which serves both to screen the instruments and to weight them."""
        return self.gram(np.full(self.equations.n, 1 / self.equations.n))

    def take(self, entities: IntArray) -> "Arrays":
        """Some entities, which may repeat."""
        equations, levels, stacked = self.equations.take(entities)
        return attrs.evolve(
            self,
            equations=equations,
            levels=self.levels[levels],
            stacked=self.stacked[stacked],
            instruments=self.instruments[stacked],
        )

    def select(self, moments: IntArray) -> "Arrays":
        """Some instruments."""
        z, rounding = self.instruments[:, moments], self.instrument_rounding[moments]
        return attrs.evolve(self, instruments=z, instrument_rounding=rounding)
