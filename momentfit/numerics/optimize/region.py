"""The feasible set of a search: bounds and smooth constraints."""

import attrs
import numpy as np
import scipy

from momentfit.numerics import linalg
from momentfit.numerics.derivatives import Function, attempt
from momentfit.types import FloatArray

_MAX_PROJECTIONS = 40  # Each is onto the linearised constraints, so curved ones need several.
_SLACK_TOL = 1e-13  # A relative violation this small is rounding.
_ACCEPTABLE_SLACK = 1e-9  # The violation to settle for when the projections run out.
_LEAST_SIZE = 1e-3  # A coordinate that is projected to 0 keeps this share of its size as a scale.
_INACTIVE = -1e8  # A cap on how slack a constraint counts as, which keeps the system well scaled.
_NNLS_STEPS = 30  # For each constraint; ten times SciPy's default.
_INFEASIBLE = 1e-13  # The residual is zero, but for rounding, where the constraints conflict.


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
        for _ in range(_MAX_PROJECTIONS):
            if any(attempt(c.function, point) is None for c in self.constraints):
                return None
            normals, slack = self.linearise(point)
            size = np.abs(normals) @ np.maximum(np.abs(point), _LEAST_SIZE * np.abs(theta))
            if (slack >= -_SLACK_TOL * size).all():
                return point
            found = least_distance(normals @ basis, -slack)
            if found is None:
                return None
            point = np.clip(point + basis @ found[0], self.lower, self.upper)
        return point if (slack >= -_ACCEPTABLE_SLACK * size).all() else None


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
    system = np.vstack([normals.T / lengths, np.maximum(floor / lengths / reach, _INACTIVE)])
    target = np.r_[np.zeros(k), 1.0]
    try:
        weights = scipy.optimize.nnls(system, target, maxiter=_NNLS_STEPS * rows)[0]
    except RuntimeError:
        return None
    gap = 1 - system[-1] @ weights
    if gap < _INFEASIBLE:
        return None
    multipliers = weights / lengths * reach / gap
    return normals.T @ multipliers, multipliers
