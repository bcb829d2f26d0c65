"""What `center`, `scale` and `poly` learn of a column, from rows that are weighted or apart."""

from typing import Any

import attrs
import numpy as np
from scipy.linalg import eigh_tridiagonal

from momentfit.formulas.factors import Transformed
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class Spread:
    """A column's Gauss rule: m weighted nodes that have its moments up to the order 2m − 1.

    The rules of partitions merge by being pooled, so means, variances and orthogonal polynomials
    of any degree take one pass (Golub and Welsch 1969).
    """

    size: int
    origin: float
    """A value of the column. Nodes are measured from it, so that a large mean costs no digits."""
    nodes: FloatArray
    weights: FloatArray
    values: FloatArray
    """The `size` least distinct values, and the greatest."""

    @classmethod
    def of(cls, factor: Transformed, x: FloatArray, counts: FloatArray | None) -> "Spread":
        """The rule that `factor` needs of `x`, whose entries occur `counts` times."""
        degree = dict(factor.options).get("degree", 1) if factor.function == "poly" else 1
        if counts is None:
            values, times = np.unique(x, return_counts=True)
        else:
            values, at = np.unique(x, return_inverse=True)
            times = np.bincount(at, counts)
        origin = float(values[len(values) // 2])
        return cls(degree + 1, origin, values - origin, times.astype(np.float64), values)._short()

    def __add__(self, other: "Spread") -> "Spread":
        moved = other.nodes + (other.origin - self.origin)
        nodes, at = np.unique(np.r_[self.nodes, moved], return_inverse=True)
        weights = np.bincount(at, np.r_[self.weights, other.weights]).astype(np.float64)
        values = np.union1d(self.values, other.values)
        return Spread(self.size, self.origin, nodes, weights, values)._short()

    def _short(self) -> "Spread":
        values = np.union1d(self.values[: self.size], self.values[-1:])
        if len(self.nodes) <= self.size:
            return attrs.evolve(self, values=values)
        nodes, vectors = eigh_tridiagonal(*self.recurrence())
        weights = self.weights.sum() * vectors[0] ** 2
        return Spread(self.size, self.origin, np.asarray(nodes, dtype=np.float64), weights, values)

    def recurrence(self) -> tuple[FloatArray, FloatArray]:
        """The two diagonals of the orthonormal polynomials' three-term recurrence, by Lanczos."""
        basis = [np.sqrt(self.weights / self.weights.sum())]
        centres, steps = [basis[0] ** 2 @ self.nodes], []
        while len(basis) < min(self.size, len(self.nodes)):
            vector = (self.nodes - centres[-1]) * basis[-1]
            for earlier in basis * 2:  # Once leaves rounding errors as large as a small remainder.
                vector -= (earlier @ vector) * earlier
            if not (length := float(np.linalg.norm(vector))):
                break
            steps.append(length)
            basis.append(vector / length)
            centres.append(basis[-1] ** 2 @ self.nodes)
        return np.array(centres), np.array(steps)

    def correct(self, factor: Transformed, state: dict[str, Any]) -> None:
        """Put the whole column's moments in the state that was learnt from `values`."""
        options, n = dict(factor.options), self.weights.sum()
        centres, steps = self.recurrence()
        if factor.function == "poly" and not options.get("raw"):
            state["alpha"] = dict(enumerate(self.origin + centres[:-1]))
            state["norms2"] = dict(enumerate(np.cumprod(np.r_[n, steps**2])))
        elif factor.function in ("center", "scale"):
            if options.get("center", True) is True:
                state["center"] = self.origin + centres[0]
            if factor.function == "scale" and options.get("scale", True) is True:
                about = 0.0 if state["center"] is None else state["center"]
                squares = self.weights @ (self.nodes + (self.origin - about)) ** 2
                state["scale"] = np.sqrt(squares / (n - state["ddof"]))
