"""The mean of moments that are linear in θ, held in a form that loses no digits."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from momentfit.numerics import linalg
from momentfit.options import read_only
from momentfit.types import FloatArray, IntArray


def _locked(values: FloatArray) -> FloatArray:
    return read_only(values.view())


@attrs.frozen(eq=False)
class RoundedRegressors:
    """A root of the cross-products of regressors that have lost digits, and their errors.

    Collinearity is judged on these and not on the slope, which weak instruments can make shorter
    than the errors.
    """

    root: FloatArray
    errors: FloatArray

    def along(self, directions: FloatArray) -> "RoundedRegressors":
        """The regressors of φ, where θ moves by directions @ φ."""
        return RoundedRegressors(self.root @ directions, self.errors @ directions)

    @classmethod
    def stack(
        cls, forms: Sequence["LinearForm"], positions: Sequence[IntArray], k: int
    ) -> Self | None:
        """Those of stacked forms, if any has them. For an exact form its slope stands in."""
        if all(form.rounded is None for form in forms):
            return None
        parts = [
            (form.rounded or cls(form.slope, form.slope[:0])).along(np.eye(k)[at])
            for form, at in zip(forms, positions, strict=True)
        ]
        return cls(np.vstack([p.root for p in parts]), np.vstack([p.errors for p in parts]))


@attrs.frozen(eq=False)
class LinearForm:
    """ḡ(θ) = a + Gθ. Build one with `LinearForm.of(a, G)`.

    It is held as `basis @ (offset + slope @ θ)`. For instrumental variables the bracket is in an
    orthonormal basis of the instruments, so Z′X, which squares the condition number, is not used.
    """

    basis: FloatArray = attrs.field(converter=_locked)
    offset: FloatArray = attrs.field(converter=_locked)
    slope: FloatArray = attrs.field(converter=_locked)
    lengths: FloatArray = attrs.field(converter=_locked)
    """For each column of `slope`, the length against which it is judged to vanish."""
    rounded: RoundedRegressors | None = attrs.field(default=None, repr=False)

    @classmethod
    def of(cls, constant: ArrayLike, jacobian: ArrayLike) -> Self:
        """Build the form from a = ḡ(0) and G."""
        slope = np.array(jacobian, dtype=np.float64, ndmin=2)
        rows = np.ones(len(slope))
        for _ in range(4):  # Even out the units of the rows, so that a test of rank is fair.
            unit = slope / rows[:, None]
            rows *= linalg.nonzero(linalg.norms((unit / linalg.nonzero(linalg.norms(unit))).T))
        slope = slope / rows[:, None]
        offset = np.asarray(constant, dtype=np.float64).ravel() / rows
        return cls(np.diag(rows), offset, slope, linalg.norms(slope))

    @classmethod
    def stack(cls, forms: Sequence["LinearForm"], positions: Sequence[IntArray], k: int) -> Self:
        """Put forms one under another, the parameters of each standing at its `positions`."""
        slope, lengths, row = np.zeros((sum(len(f.offset) for f in forms), k)), np.zeros(k), 0
        for form, at in zip(forms, positions, strict=True):
            slope[row : row + len(form.offset), at] = form.slope
            lengths[at] = np.hypot(lengths[at], form.lengths)
            row += len(form.offset)
        offset = np.concatenate([form.offset for form in forms])
        rounded = RoundedRegressors.stack(forms, positions, k)
        return cls(
            linalg.block_diagonal(*(form.basis for form in forms)), offset, slope, lengths, rounded
        )

    @property
    def jacobian(self) -> FloatArray:
        """G."""
        return self.basis @ self.slope

    def mean(self, theta: FloatArray) -> FloatArray:
        """ḡ(θ)."""
        return self.basis @ (self.offset + self.slope @ theta)

    def solve(self, root: FloatArray) -> FloatArray:
        """The θ that minimises the length of `root @ ḡ(θ)`."""
        # With as many moments as parameters the weights do nothing but cost digits.
        whiten = np.eye(len(root)) if self.slope.shape == (len(root),) * 2 else root @ self.basis
        return -linalg.pseudo_inverse(whiten @ self.slope) @ (whiten @ self.offset)

    def rough_solution(self) -> FloatArray:
        """2SLS, or its like; some solution even if θ is not identified."""
        scale = linalg.nonzero(self.lengths)
        return -np.linalg.lstsq(self.slope / scale, self.offset)[0] / scale

    def along(self, origin: FloatArray, directions: FloatArray) -> "LinearForm":
        """The form in φ, where θ = origin + directions @ φ."""
        offset, slope = self.offset + self.slope @ origin, self.slope @ directions
        rounded = self.rounded and self.rounded.along(directions)
        return LinearForm(self.basis, offset, slope, self.lengths @ np.abs(directions), rounded)

    def select(self, moments: IntArray) -> "LinearForm":
        """The form of some of the moments."""
        span, triangle = np.linalg.qr(self.basis[moments].T)
        offset, slope = self.offset @ span, span.T @ self.slope
        return LinearForm(triangle.T, offset, slope, self.lengths, self.rounded)

    def shifted(self, by: FloatArray) -> "LinearForm":
        """The form of ḡ − by."""
        return attrs.evolve(self, offset=self.offset - linalg.pseudo_inverse(self.basis) @ by)
