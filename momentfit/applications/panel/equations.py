"""A panel's equations: those in levels, their transforms, and the arrays of both."""

import functools
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from momentfit.applications.panel.places import runs
from momentfit.types import FloatArray, IntArray

Sparse: TypeAlias = Any


@attrs.frozen(eq=False, repr=False)
class Equations:
    """The entity and period of each level equation, in order, and what is made of them.

    The *stacked* equations are the transformed ones, with the level ones under them in a system.
    """

    transform: str
    entity: IntArray
    period: IntArray

    @property
    def is_system(self) -> bool:
        return self.transform == "system"

    @property
    def n(self) -> int:
        return int(self.entity[-1]) + 1

    @functools.cached_property
    def differenced(self) -> IntArray:
        """The level equations whose predecessor in the list is that of the period before."""
        return 1 + np.flatnonzero((np.diff(self.entity) == 0) & (np.diff(self.period) == 1))

    @functools.cached_property
    def transformed(self) -> IntArray:
        """The level equations that have a transform."""
        if self.transform == "fod":
            return np.flatnonzero(np.diff(self.entity) == 0)
        return self.differenced

    @property
    def dates(self) -> IntArray:
        """The period from which each transformed equation's lags count.

        A forward deviation is dated one period late, so that its earliest error is that of the
        period before, as in a difference, and the same lags are valid for both.
        """
        return self.period[self.transformed] + (self.transform == "fod")

    @functools.cached_property
    def owner(self) -> IntArray:
        """The entity of each stacked equation."""
        return np.concatenate([self.entity[self.transformed], *[self.entity] * self.is_system])

    @property
    def counted(self) -> slice:
        """The stacked equations that count as observations: in a system, the level ones."""
        return slice(len(self.transformed) * self.is_system, None)

    def stack(self, levels: FloatArray) -> FloatArray:
        """From columns on the level equations to columns on the stacked ones."""
        at = self.transformed
        if self.transform != "fod":
            return np.vstack([levels[at] - levels[at - 1], *[levels] * self.is_system])
        last = np.cumsum(np.bincount(self.entity))[self.entity] - 1
        # Measured from the entity's last value, what never varies comes out as exactly zero.
        levels = levels - levels[last]
        backward = pd.DataFrame(levels[::-1]).groupby(self.entity[::-1], sort=False).cumsum()
        later = (last[at] - at)[:, None]
        means = backward.to_numpy()[::-1][at + 1] / later
        return np.asarray(np.sqrt(later / (later + 1)) * (levels[at] - means))

    def noise(self) -> Sparse:
        """H: the covariance of the stacked errors, were the level errors white."""
        at = self.transformed
        if self.transform == "fod":
            return sparse.eye_array(len(at), format="csr")
        identity = sparse.eye_array(len(self.entity), format="csr")
        operator = sparse.vstack([identity[at] - identity[at - 1], *[identity] * self.is_system])
        return sparse.csr_array(operator @ operator.T)

    def take(self, entities: IntArray) -> tuple["Equations", IntArray, IntArray]:
        """Some entities, which may repeat, and where their level and stacked equations were."""

        def rows_of(owner: IntArray) -> tuple[IntArray, IntArray]:
            counts = np.bincount(owner, minlength=self.n)
            return runs((np.cumsum(counts) - counts)[entities], counts[entities]), counts[entities]

        levels, counts = rows_of(self.entity)
        transformed = rows_of(self.entity[self.transformed])[0]
        stacked = np.concatenate([transformed, *[len(self.transformed) + levels] * self.is_system])
        entity = np.repeat(np.arange(len(entities)), counts)
        return Equations(self.transform, entity, self.period[levels]), levels, stacked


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
