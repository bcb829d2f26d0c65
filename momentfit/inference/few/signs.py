"""The wild test's statistic under many vectors of signs."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.types import FloatArray

MAX_SIGNS = 2_000_000_000
"""The most signs in one test: its vectors times its units."""

_BLOCK = 2**21  # The numbers in one block of work, which bounds the memory.
_KEPT = 2**24  # Up to this many signs are drawn once, and kept for a confidence set.
_NULL = 1e-11  # A pivot below this share of the moments' own variance is zero.
_TIE = 1e-9  # Vectors that give the sample's own statistic, but for rounding, count against it.


@attrs.frozen(eq=False)
class Signs:
    """Every vector whose first sign is plus, if there are at most `asked`; else fair draws."""

    units: int
    asked: int
    seed: int

    def __attrs_post_init__(self) -> None:
        if self.units * self.reps > MAX_SIGNS:
            raise SpecificationError(
                f"{self.reps:,} vectors of {self.units:,} signs exceed the limit of {MAX_SIGNS:,} "
                "signs. Lower reps; with so many units the usual tests serve too."
            )

    @property
    def enumerated(self) -> bool:
        return self.units <= self.asked.bit_length()

    @property
    def reps(self) -> int:
        return 2 ** (self.units - 1) if self.enumerated else self.asked

    def _made(self) -> Iterator[FloatArray]:
        rng, each = np.random.default_rng(self.seed), max(_BLOCK // self.units, 1)
        for start in range(0, self.reps, each):
            numbers = np.arange(start, min(start + each, self.reps))
            if self.enumerated:
                bits = (2 * numbers >> np.arange(self.units)[:, None]) & 1
            else:
                bits = rng.integers(2, size=(len(numbers), self.units), dtype=np.int8).T
            yield 1.0 - 2.0 * bits

    @functools.cached_property
    def _kept(self) -> list[FloatArray]:
        return list(self._made())

    def blocks(self, most: int) -> Iterator[FloatArray]:
        """The vectors as columns, at most `most` at a time."""
        for block in self._kept if self.units * self.reps <= _KEPT else self._made():
            yield from np.array_split(block, -(-block.shape[1] // max(most, 1)), axis=1)


@attrs.frozen(eq=False)
class Scores:
    """For each unit j: L′s_j, L′N_j and Ps_j. Signs v give a_j = v_j L′s_j − L′N_j Σ v_i Ps_i."""

    sums: FloatArray
    slopes: FloatArray
    moves: FloatArray

    def whitened(self) -> "Scores":
        """The same test in a basis where the sums are orthonormal, as far as they vary at all."""
        size = np.linalg.norm(self.sums, axis=0)
        size[size == 0] = 1
        _, values, vectors = np.linalg.svd(self.sums / size, full_matrices=False)
        basis = vectors / np.where(values > 1e-8, values, 1)[:, None] / size
        return Scores(self.sums @ basis.T, basis @ self.slopes, self.moves)

    @property
    def _is_narrow(self) -> bool:
        """Whether sums over the units, taken beforehand, cost less than forming each a_j."""
        return bool(self.slopes.shape[1] * self.slopes[0].size <= 20 * len(self.sums) ** 0.5 + 60)

    def statistics(self, signs: FloatArray) -> FloatArray:
        """T(v) for each column of `signs`."""
        (c, m, k), u, b = self.slopes.shape, self.sums, self.slopes
        moves = self.moves.T @ signs
        totals = u.T @ signs - b.sum(axis=0) @ moves
        if self._is_narrow:
            cross = (u[:, :, None, None] * b[:, None]).reshape(c, -1).T @ signs
            square = np.einsum("jak,jbl->abkl", b, b, optimize=True).reshape(m * m * k, k) @ moves
            terms = (square / 2 - cross).reshape(m, m, k, signs.shape[1])
            half = np.einsum("abkr,kr->abr", terms, moves)
            grams = (u.T @ u)[:, :, None] + half + half.transpose(1, 0, 2)
        else:
            a = signs.T[:, :, None] * u - (moves.T @ b.reshape(c * m, k).T).reshape(-1, c, m)
            grams = np.ascontiguousarray((a.mT @ a).transpose(1, 2, 0))
        return _quadratic_forms(grams, totals)

    def test(self, signs: Signs) -> tuple[float, float]:
        """The statistic and its p-value."""
        white, (c, m, k) = self.whitened(), self.slopes.shape
        own = float(white.statistics(np.ones((c, 1)))[0])
        blocks = signs.blocks(_BLOCK // (m * m * (k + 1) if white._is_narrow else c * m))
        # A statistic that is zero but for rounding is reached by every vector.
        least = (1 - _TIE) * own - _TIE**2
        count = sum(int(np.sum(white.statistics(block) >= least)) for block in blocks)
        return own, count / signs.reps if signs.enumerated else (1 + count) / (1 + signs.reps)


def _quadratic_forms(grams: FloatArray, vectors: FloatArray) -> FloatArray:
    """b′A⁺b along the last axis, by elimination, which is far faster than many small solves."""
    total = np.zeros(vectors.shape[1])
    for j, pivot in enumerate(np.einsum("jjr->jr", grams)):
        inverse = 1 / np.where(pivot > _NULL, pivot, np.inf)
        total += vectors[j] ** 2 * inverse
        shares = grams[j + 1 :, j] * inverse
        vectors[j + 1 :] -= shares * vectors[j]
        grams[j + 1 :, j + 1 :] -= shares[:, None] * grams[j, j + 1 :]
    return total
