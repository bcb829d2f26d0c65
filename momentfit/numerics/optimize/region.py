"""The feasible set of a search: bounds and smooth constraints."""

import attrs
import numpy as np
import scipy

from momentfit.numerics import linalg
from momentfit.numerics.derivatives import Function, attempt
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class Constraint:
    """lower ≤ function(θ) ≤ upper, entry by entry."""

    function: Function
    jacobian: Function
    lower: FloatArray
    upper: FloatArray


@attrs.frozen(eq=False)
class Region:
    """The θ with lower ≤ θ ≤ upper that meet every constraint."""

    lower: FloatArray
    upper: FloatArray
    constraints: tuple[Constraint, ...] = ()
    is_free: bool = attrs.field(init=False)

    @is_free.default
    def _nothing_binds(self) -> bool:
        return not (self.constraints or np.isfinite([self.lower, self.upper]).any())

    @classmethod
    def everywhere(cls, k: int) -> "Region":
        return cls(np.full(k, -np.inf), np.full(k, np.inf))

    def linearise(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return A and s such that a step δ is feasible, to first order, when Aδ + s ≥ 0."""
        if self.is_free:
            return np.empty((0, len(theta))), np.empty(0)
        parts: list[tuple[FloatArray, ...]] = [(theta, np.eye(len(theta)), self.lower, self.upper)]
        parts += [
            (c.function(theta), c.jacobian(theta), c.lower, c.upper) for c in self.constraints
        ]
        normals, slacks = [], []
        for value, slope, low, high in parts:
            for sign, end in ((1, low), (-1, high)):
                end = np.broadcast_to(end, value.shape)
                finite = np.isfinite(end)
                normals.append(sign * slope[finite])
                slacks.append(sign * (value[finite] - end[finite]))
        return np.vstack(normals), np.concatenate(slacks)

    def project(self, theta: FloatArray, basis: FloatArray | None = None) -> FloatArray | None:
        """A feasible point near θ in the coordinates of `basis`; None if none is found."""
        point = np.clip(theta, self.lower, self.upper)
        if not self.constraints:
            return point
        if basis is None:
            basis = np.diag(linalg.nonzero(np.abs(point)))
        for _ in range(40):
            if any(attempt(c.function, point) is None for c in self.constraints):
                return None
            normals, slack = self.linearise(point)
            size = np.abs(normals) @ np.maximum(np.abs(point), 1e-3 * np.abs(theta))
            if (slack >= -1e-13 * size).all():
                return point
            found = least_distance(normals @ basis, -slack)
            if found is None:
                return None
            point = np.clip(point + basis @ found[0], self.lower, self.upper)
        return point if (slack >= -1e-9 * size).all() else None


def least_distance(normals: FloatArray, floor: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The shortest v with normals @ v ≥ floor, and its multipliers; None if there is no such v.

    Lawson and Hanson (1974, chapter 23) reduce this to non-negative least squares.
    """
    rows, k = normals.shape
    if not (np.isfinite(normals).all() and np.isfinite(floor).all()):
        return None
    lengths = linalg.nonzero(linalg.norms(normals.T))
    reach = float(np.max(floor / lengths, initial=0))
    if reach <= 0:
        return np.zeros(k), np.zeros(rows)
    system = np.vstack([normals.T / lengths, np.maximum(floor / lengths / reach, -1e8)])
    target = np.r_[np.zeros(k), 1.0]
    try:
        weights = scipy.optimize.nnls(system, target, maxiter=30 * rows)[0]
    except RuntimeError:
        return None
    gap = 1 - system[-1] @ weights
    if gap < 1e-13:
        return None
    multipliers = weights / lengths * reach / gap
    return normals.T @ multipliers, multipliers
