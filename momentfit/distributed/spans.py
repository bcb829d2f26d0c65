"""Covariances of products that follow from an earlier pass, since they are bilinear in them."""

import attrs
import numpy as np

from momentfit.data.store import Layout
from momentfit.numerics import linalg
from momentfit.numerics.blocks import Products
from momentfit.types import FloatArray, IntArray

MOST_CANCELLATION = 100.0
"""How far a variance may fall short of the terms that it is summed from: two digits."""


def with_regressors(products: Products, layout: Layout, root: FloatArray) -> Products:
    """`products`, followed by those from which the moments at any other θ can be made."""
    coefficients, instruments = [products.coefficients], list(products.instruments)
    for j, z in enumerate(layout.instruments):
        slopes = layout.slopes[:, :, j].T
        slopes = slopes[:, linalg.independent(root @ slopes)]
        # Made orthonormal, they combine without cancelling.
        coefficients.append(slopes @ linalg.orthonormalise(root @ slopes)[1])
        instruments += [z] * slopes.shape[1]
    return Products(np.hstack(coefficients), tuple(instruments))


@attrs.frozen(eq=False)
class Span:
    """The covariance `matrix` of some `products`."""

    products: Products
    matrix: FloatArray

    def covariance(self, wanted: Products, root: FloatArray) -> FloatArray | None:
        """The covariance of `wanted`, if they are combinations of these that keep their digits."""
        known = self.products.instruments
        places = [{column: j for j, column in enumerate(z.tolist())} for z in known]
        starts = np.cumsum([0, *map(len, known)])
        change, done = np.zeros((self.products.width, wanted.width)), 0
        for residual, z in zip(wanted.coefficients.T, wanted.instruments, strict=True):
            usable = np.flatnonzero([place.keys() >= set(z.tolist()) for place in places])
            shares = self._shares(residual, usable, root)
            if shares is None:
                return None
            for j, share in zip(usable, shares, strict=True):
                rows = [starts[j] + places[j][column] for column in z.tolist()]
                change[rows, done + np.arange(len(z))] = share
            done += len(z)
        matrix = change.T @ self.matrix @ change
        terms = (np.sqrt(np.abs(self.matrix.diagonal())) @ np.abs(change)) ** 2
        if not (terms <= MOST_CANCELLATION * np.abs(matrix.diagonal())).all():
            return None
        return (matrix + matrix.T) / 2

    def _shares(
        self, residual: FloatArray, usable: IntArray, root: FloatArray
    ) -> FloatArray | None:
        """How much of each usable residual makes up `residual`, if together they do."""
        known, shares = self.products.coefficients[:, usable], np.zeros(len(usable))
        if (same := np.flatnonzero((residual == known.T).all(axis=1))).size:
            shares[same[0]] = 1.0
            return shares
        kept = linalg.independent(root @ known)
        solver = linalg.pseudo_inverse(root @ known[:, kept])
        for _ in range(2):  # The second step mends what `root @ residual` lost by cancelling.
            shares[kept] += solver @ (root @ (residual - known @ shares))
        left = np.linalg.norm(root @ (residual - known @ shares))
        # No more may be left than the rounding error of forming the residual from the columns.
        return shares if left <= 4e-15 * (linalg.norms(root) @ np.abs(residual)) else None
