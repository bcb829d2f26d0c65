"""Least squares on sets of dummies, which are never formed."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from momentfit.errors import ConvergenceWarning, quietly, warn
from momentfit.numerics.blocks import row_slices
from momentfit.numerics.linalg import ROUNDING_MARGIN
from momentfit.types import FloatArray, IntArray

_TOLERANCE = 1e-13  # Of a column's norm: far below what wipes one out, and above rounding.
_WIPED = 1e-9  # A column that keeps no more of its spread has only the solver's error left,
_ROUNDING = 1e-14  # and one that keeps no more of its size has only rounding error.
_UNSOLVED = 1e-11  # Of its spread: what the solver may leave of the effects, on a thin graph.
_PATIENCE = 500  # Steps. By then the graph is so thin that its factor is sparse and cheap.
_MOST_FACTORED = 50_000  # Unknowns. Beyond, a factor's fill may exhaust the memory.
_MOST_STEPS = 20_000  # Without a factor. A path, the worst graph, takes a step for each unknown.
_RIDGE = 1e-10  # Of the diagonal: enough to factor a singular matrix without pivoting.
_CANCELLED = 1e-12  # A level that keeps this share of its weight lies within the largest set.
_FILL = 3  # The complement is formed if it has at most so many terms for each link.


class Dummies:
    """Sets of dummies on weighted rows. Set j puts row i in level `codes[j][i]`; none is empty.

    The largest set is removed exactly. The coefficients of the others solve its Schur complement,
    by conjugate gradients. Coefficients stand set after set, set j's at `places[j]`.
    """

    def __init__(
        self, codes: Sequence[IntArray], sizes: Sequence[int], weights: FloatArray | None
    ) -> None:
        self.codes, self.sizes, self.weights = codes, sizes, weights
        self.places = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes]))))
        self._largest, *self._others = sorted(range(len(sizes)), key=lambda j: -sizes[j])
        self._totals = [np.bincount(each, weights).astype(np.float64) for each in codes]
        self._links: dict[tuple[int, int], Any] = {}
        self._components: dict[tuple[int, int], tuple[IntArray, IntArray]] = {}
        self._complement: _Complement | None = None

    def __reduce__(self) -> Any:
        return Dummies, (self.codes, self.sizes, self.weights)  # A sparse factor cannot travel.

    def links(self, i: int, j: int) -> Any:
        """The sparse table of the weight that each level of set i shares with each of set j."""
        if (-self.sizes[i], i) > (-self.sizes[j], j):
            return self.links(j, i).T
        if (i, j) not in self._links:
            n = len(self.codes[i])
            at = tuple(self.codes[s].astype(np.int32 if n < 2**30 else np.intp) for s in (i, j))
            values = np.ones(n) if self.weights is None else self.weights
            self._links[i, j] = scipy.sparse.csr_array((values, at), (self.sizes[i], self.sizes[j]))
        return self._links[i, j]

    def components(self, i: int, j: int) -> tuple[IntArray, IntArray]:
        """The connected component of each level of sets i and j, in the graph of those two."""
        if (-self.sizes[i], i) > (-self.sizes[j], j):
            return self.components(j, i)[::-1]
        if (i, j) not in self._components:
            links, size = self.links(i, j), self.sizes[i] + self.sizes[j]
            ends = np.pad(links.indptr, (0, self.sizes[j]), "edge")
            parts = links.data, links.indices + self.sizes[i], ends
            graph = scipy.sparse.csr_array(parts, (size, size))
            found: Any = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            self._components[i, j] = found[: self.sizes[i]], found[self.sizes[i] :]
        return self._components[i, j]

    def rank(self, sets: Sequence[int]) -> int:
        """Exact for two sets (Abowd, Creecy and Kramarz 2002), and an upper bound for more."""
        total, tree, rest = sum(self.sizes[j] for j in sets), [sets[0]], list(sets[1:])
        while rest:  # Each component is one redundancy, and those of a spanning tree are distinct.
            count, j = max((self.components(i, j)[0].max() + 1, j) for i in tree for j in rest)
            total -= int(count)
            tree.append(rest.pop(rest.index(j)))
        return total

    def null_vector(self) -> FloatArray:
        """Random coefficients of about unit size that D takes to zero.

        The rows determine a sum of coefficients if, and almost surely only if, it is zero in these.
        """
        plain = self if self.weights is None else Dummies(self.codes, self.sizes, None)
        found = np.random.default_rng(0).standard_normal(self.places[-1].stop)
        found -= plain.remove(plain.times(found)[:, None])[:, 0]
        with quietly():  # A second pass removes the error of the first, and needs few digits.
            found -= plain.remove(plain.times(found)[:, None])[:, 0]
        return found

    def times(self, coefficients: FloatArray) -> FloatArray:
        """D times one vector."""
        pairs = zip(self.places, self.codes, strict=True)
        return np.asarray(sum(coefficients[at].take(codes) for at, codes in pairs))

    def norm(self, column: FloatArray) -> float:
        return float(np.sqrt(self._weighted(column) @ column))

    def error(self, column: FloatArray, noise: float) -> float:
        """How far a column's residual may be off, if the column is by `noise` times its norm."""
        size, total = self.norm(column), self._totals[self._largest].sum()
        level = abs(self._weighted(column).sum()) / np.sqrt(total)
        spread = np.sqrt(max(size - level, 0)) * np.sqrt(size + level)
        return float(noise * size + (_UNSOLVED * spread + _ROUNDING * size) / ROUNDING_MARGIN)

    def remove(self, columns: FloatArray, noise: Any = 0.0) -> FloatArray:
        """Overwrite Fortran-ordered `columns` with their residuals, and return the coefficients.

        A column of which only error is left, `noise` times its norm included, becomes zero.
        """
        first, width = self._largest, columns.shape[1]
        found = np.zeros((self.places[-1].stop, width), order="F")
        spreads, floors = np.zeros(width), np.full(width, _ROUNDING) + noise
        total = self._totals[first].sum()
        for j, column in enumerate(columns.T):
            mean = self._weighted(column).sum() / total
            column -= mean
            spread, found[self.places[first], j] = self.norm(column), mean
            floors[j] *= np.hypot(spread, mean * np.sqrt(total))
            if not np.isfinite(spread):
                column[:], found[:, j] = np.nan, np.nan
            elif spread > floors[j]:
                spreads[j], means = spread, self._sums(first, column) / self._totals[first]
                self._deduct(column, first, means, found[:, j])
        if self._others and (live := np.flatnonzero(spreads)).size:
            self._remove_others(columns, live, spreads[live], found)
        for column, spread, floor in zip(columns.T, spreads, floors, strict=True):
            if self.norm(column) <= _WIPED * spread + floor:
                column[:] = 0
        return found

    def _remove_others(self, columns: FloatArray, live: IntArray, norms: Any, found: Any) -> None:
        first, others = self._largest, self._others
        if self._complement is None:
            self._complement = self._make_complement()
        system = self._complement

        def sums(sets: list[int]) -> FloatArray:
            rows = [np.concatenate([self._sums(s, columns[:, j]) for s in sets]) for j in live]
            return np.column_stack(rows)

        # What rounding has left of the first means must go too, or the system has no solution.
        left = sums([first]) / system.totals
        solution = system.solve(sums(others) - system.links.T @ left, _TOLERANCE * norms)
        parts = np.split(solution, np.cumsum([self.sizes[s] for s in others[:-1]], dtype=int))
        left *= system.totals
        left -= system.links @ solution
        parts.append(np.divide(left, system.totals, out=left))
        for s, part in zip([*others, first], parts, strict=True):
            for j, values in zip(live, part.T, strict=True):
                self._deduct(columns[:, j], s, values.copy(), found[:, j])

    def _make_complement(self) -> "_Complement":
        sparse, first, others = scipy.sparse, self._largest, self._others
        own = [
            [sparse.diags_array(self._totals[i]) if i == j else self.links(i, j) for j in others]
            for i in others
        ]
        links = [self.links(first, j) for j in others]
        joined = links[0] if len(links) == 1 else sparse.hstack(links, format="csr")
        return _Complement(sparse.block_array(own, format="csr"), joined, self._totals[first])

    def _weighted(self, column: FloatArray) -> FloatArray:
        return column if self.weights is None else column * self.weights

    def _sums(self, j: int, column: FloatArray) -> Any:
        sums = np.zeros(self.sizes[j])
        np.add.at(sums, self.codes[j], self._weighted(column))
        return sums

    def _deduct(self, column: Any, j: int, values: Any, found: Any) -> None:
        for rows in row_slices(len(column), 1):
            column[rows] -= values.take(self.codes[j][rows])
        found[self.places[j]] += values


class _Complement:
    """B − C′A⁻¹C for a diagonal A: singular, semidefinite, and like a graph's Laplacian."""

    def __init__(self, own: Any, links: Any, totals: FloatArray) -> None:
        self.own, self.links, self.totals = own, links, totals[:, None]
        degrees = np.diff(links.indptr).astype(np.float64)
        self.matrix = self._formed() if degrees @ degrees <= _FILL * links.nnz else None
        squares = scipy.sparse.csr_array((links.data**2, links.indices, links.indptr), links.shape)
        diagonal = own.diagonal() - squares.T @ (1 / totals)
        self.used = np.flatnonzero(diagonal > _CANCELLED * own.diagonal())
        self.inverse = np.zeros((len(diagonal), 1))
        self.inverse[self.used, 0] = 1 / diagonal[self.used]
        self.factor: Any = None

    def _formed(self) -> Any:
        shares = scipy.sparse.diags_array(1 / self.totals[:, 0]) @ self.links
        return (self.own - self.links.T @ shares).tocsr()

    def times(self, x: FloatArray) -> Any:
        if self.matrix is not None:
            return self.matrix @ x
        means = self.links @ x
        means /= self.totals
        return self.own @ x - self.links.T @ means

    def solve(self, right: FloatArray, tolerances: FloatArray) -> FloatArray:
        x, can_factor = np.zeros_like(right), len(self.used) <= _MOST_FACTORED
        if self.factor is None:
            steps = _PATIENCE if can_factor else _MOST_STEPS
            if self._descend(x, right, tolerances, lambda r: r * self.inverse, steps):
                return x
            self.factor = self._factored() if can_factor else None
        if self.factor is None or not self._descend(x, right, tolerances, self._solved, _PATIENCE):
            warn(
                "Absorbing the effects did not converge, so the results are inaccurate. Their "
                "levels are too thinly connected: absorb fewer effects, or coarser ones.",
                ConvergenceWarning,
            )
        return x

    def _factored(self) -> Any:
        matrix = (self._formed() if self.matrix is None else self.matrix)[self.used][:, self.used]
        ridged = (matrix + scipy.sparse.diags_array(_RIDGE * matrix.diagonal())).tocsc()
        return scipy.sparse.linalg.splu(ridged, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def _solved(self, residual: FloatArray) -> FloatArray:
        # The factor magnifies rounding along the null space by 1/ridge, which would derail the
        # descent. The matrix removes that part, and a second solve undoes the matrix.
        return self._by_factor(self.times(self._by_factor(residual)))

    def _by_factor(self, right: FloatArray) -> FloatArray:
        found = np.zeros_like(right)
        found[self.used] = self.factor.solve(right[self.used])
        return found

    def _descend(
        self,
        x: FloatArray,
        right: Any,
        tolerances: Any,
        precondition: Callable[..., Any],
        steps: int,
    ) -> bool:
        """Conjugate gradients from `x`, in place. A column stops once it has converged."""
        residual = right - self.times(x) if x.any() else right.copy()
        going, direction, before = np.arange(x.shape[1]), np.zeros_like(x), np.ones(x.shape[1])
        for _ in range(steps):
            short = _dots(residual, residual * self.inverse) > tolerances[going] ** 2
            if not short.any():
                return True
            if not short.all():
                going, before = going[short], before[short]
                residual, direction = residual[:, short], direction[:, short]
            guess = precondition(residual)
            now = _dots(residual, guess)
            direction = guess + direction * (now / before)
            moved = self.times(direction)
            if not ((curvature := _dots(direction, moved)) > 0).all():
                return False
            x[:, going] += direction * (now / curvature)
            residual, before = residual - moved * (now / curvature), now
        return False


def _dots(a: FloatArray, b: FloatArray) -> Any:
    return np.einsum("ij,ij->j", a, b)
