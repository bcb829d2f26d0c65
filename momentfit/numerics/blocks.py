"""Reductions over the rows of a tall matrix, one cache-sized block at a time."""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from momentfit.numerics import factors, linalg
from momentfit.types import FloatArray, IntArray

BLOCK_CELLS = 2**16
"""Cells in a block: half a megabyte, so that a block is built and used within the L2 cache."""

_WEAK = 1e-3  # Above this share of the largest eigenvalue, the Gram matrix keeps 13 digits.

Blocks = Iterable[tuple[slice, FloatArray]]
"""Consecutive rows of a matrix, each with its place. A block is valid until the next is read."""


def row_slices(n: int, width: int) -> list[slice]:
    """Cut `n` rows into blocks. Wide ones stay tall, or adding up their squares would dominate."""
    size = max(BLOCK_CELLS // max(width, 1), 2048)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def split(matrix: FloatArray) -> Blocks:
    """A matrix as blocks."""
    return ((rows, matrix[rows]) for rows in row_slices(*matrix.shape))


def _square(matrix: FloatArray) -> FloatArray:
    """M'M. For a tall, narrow M, small general products beat BLAS's symmetric one."""
    n, width = matrix.shape
    if n < 2048 or not 2 < width <= 24:
        return matrix.T @ matrix
    total, size = np.zeros((width, width)), 900_000 // width**2
    for start in range(0, n, size):
        part = matrix[start : start + size]
        # Leaving a column out keeps NumPy from recognising the symmetry.
        total[1:] += part[:, 1:].T @ part
        total[0, 0] += part[:, 0] @ part[:, 0]
    total[0, 1:] = total[1:, 0]
    return (total + total.T) / 2


def gram(matrix: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """Σ w_i m_i m_i', for weights of either sign."""
    if weights is None:
        return _square(matrix)
    total = np.zeros((matrix.shape[1],) * 2)
    for rows, block in split(matrix):
        total += (block.T * weights[rows]) @ block
    return (total + total.T) / 2


def gram_root(matrix: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """The upper triangle R with R'R = Σ w_i m_i m_i'.

    It comes from the Gram matrix where that keeps nine digits. Otherwise it is nearly as
    accurate as QR: a tall matrix is read again, along the directions in which it is weak.
    """
    with np.errstate(all="ignore"):
        first = gram(matrix, weights)
    if (root := linalg.cholesky(first)) is not None:
        return root
    scaled = (
        block if weights is None else block * np.sqrt(weights[rows])[:, None]
        for rows, block in split(matrix)
    )
    diagonal = first.diagonal()
    if len(row_slices(*matrix.shape)) == 1 or not (
        diagonal.min() > 1e-200 and diagonal.max() < 1e200
    ):
        root = np.zeros((0, matrix.shape[1]))
        for block in scaled:
            root = linalg.upper(np.vstack([root, block]))
        return root
    scale, values, vectors = factors.spectrum(first)
    spread = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    whiten, weak = (vectors / spread / scale[:, None]).T, int((values < _WEAK * values[-1]).sum())
    second, own, cross = np.eye(len(first)), np.zeros((weak, weak)), np.zeros((weak, len(first)))
    for block in scaled:
        white = whiten[:weak] @ block.T
        own += white @ white.T
        cross += white @ block
    second[:weak] = cross @ whiten.T
    second[:, :weak] = second[:weak].T
    second[:weak, :weak] = own
    values, turns = np.linalg.eigh(second)
    return linalg.upper((turns * np.sqrt(np.abs(values))).T @ (vectors * spread).T * scale)


@attrs.frozen(eq=False)
class Products:
    """Columns that are products: for each residual in turn, some columns times that residual.

    Residual j is `columns @ coefficients[:, j]`, and it multiplies `columns[:, instruments[j]]`.
    The moments of a linear equation or system have this form, and so have their derivatives.
    """

    coefficients: FloatArray
    instruments: tuple[IntArray, ...]

    @property
    def width(self) -> int:
        return sum(map(len, self.instruments))

    def matrix(self, columns: FloatArray) -> FloatArray:
        """All the rows at once."""
        residuals, rows = self.coefficients.T @ columns.T, columns.T
        parts = [rows[z] * e for z, e in zip(self.instruments, residuals, strict=True)]
        return (parts[0] if len(parts) == 1 else np.vstack(parts)).T

    def blocks(self, columns: FloatArray, tall: bool = False) -> Iterator[tuple[slice, FloatArray]]:
        """The rows block by block, in one buffer; `tall` suits reading column by column."""
        slices = row_slices(len(columns), self.width // 4 if tall else self.width)
        plan = self._plan()
        buffer = np.empty((slices[0].stop, self.width), order="F")
        for rows in slices:
            out = buffer[: rows.stop - rows.start]
            residuals = self.coefficients.T @ columns[rows].T
            for j, source, target in plan:
                np.multiply(columns.T[source, rows], residuals[j], out=out.T[target])
            yield rows, out

    def means(self, root: FloatArray) -> FloatArray:
        """The column means, from a root of the columns' mean cross-products."""
        residuals = (root @ self.coefficients).T
        parts = zip(residuals, self.instruments, strict=True)
        return np.concatenate([residual @ root[:, z] for residual, z in parts])

    def _plan(self) -> list[tuple[int, slice, slice]]:
        """Runs of adjacent columns, which can be multiplied without being gathered first."""
        plan, at = [], 0
        for j, z in enumerate(self.instruments):
            positions, start = z.tolist(), 0
            for end in range(1, len(positions) + 1):
                if end == len(positions) or positions[end] != positions[end - 1] + 1:
                    source = slice(positions[start], positions[end - 1] + 1)
                    plan.append((j, source, slice(at + start, at + end)))
                    start = end
            at += len(positions)
        return plan


def outer_mean(
    blocks: Blocks, mean: FloatArray, scale: FloatArray | None, counts: FloatArray | None, n: int
) -> FloatArray:
    """Σ c_i u_i u_i'/n, where u_i = s_i g_i − mean; `scale` s and `counts` c default to ones.

    `mean` is zero or the mean of the s_i g_i.
    """
    total, centre = np.zeros((len(mean),) * 2), None
    for rows, block in blocks:
        if scale is not None:
            block = block * scale[rows, None]
        if centre is None:
            # A mean that is small beside the spread can be taken out afterwards, with no loss.
            centre = bool((mean**2 > 4 * block[:64].var(axis=0)).any()) if rows.stop < n else True
        if centre:
            block = block - mean
        if counts is not None:
            block = block * np.sqrt(counts[rows])[:, None]
        total += _square(block)
    return total / n if centre else total / n - np.outer(mean, mean)


def group_sums(
    blocks: Blocks, groupings: list[tuple[IntArray, int]], width: int, weights: FloatArray | None
) -> list[FloatArray]:
    """For each grouping (codes, number of groups), the groups' sums of w_i g_i."""
    totals = [np.zeros((width, count)) for _, count in groupings]
    for rows, block in blocks:
        columns = block.T if weights is None else block.T * weights[rows]
        for total, (codes, _) in zip(totals, groupings, strict=True):
            at = codes[rows]
            for sums, column in zip(total, columns, strict=True):
                np.add.at(sums, at, column)
    return [total.T for total in totals]
