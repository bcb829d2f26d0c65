"""Linear moments reduced to a few matrices, so that K and S can be had without the rows."""

import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import quadratic_layout
from momentfit.covariance.specs import IID, MDS
from momentfit.generics.models import linear_form
from momentfit.generics.private import iid_factor, products_vcov
from momentfit.inference.weak.ratio import LinearRows, Ratio
from momentfit.models.base import MomentModel
from momentfit.numerics import linalg
from momentfit.numerics.blocks import Products

_WIDEST = 1500
"""Beyond this many moments and derivatives, their joint covariance costs more than it saves."""


def condensed(model: MomentModel) -> Ratio | None:
    """The S statistic as a ratio in b = (−θ, 1), if the model and its covariance allow that."""
    layout, spec = quadratic_layout(model), model.vcov
    if layout is None:
        return None
    theta = linear_form.raw(model).rough_solution()
    root, size = layout.store.root(model.row_weights), model.k + 1
    sizes = list(map(len, layout.instruments))
    homoskedastic = isinstance(spec, IID) and iid_factor.raw(model, theta) is not None
    plain = homoskedastic and len(sizes) == 1
    units = linalg.nonzero(linalg.norms(root @ layout.coefficients(theta))) * np.sqrt(len(sizes))
    terms = np.concatenate([-layout.slopes, layout.offset[None]]) / units
    stacked = (root @ terms).reshape(size, -1).T
    if (not plain and size * model.q > _WIDEST) or len(linalg.independent(stacked)) < size:
        return None
    # Instruments and residuals are made orthonormal first, or their products would lose digits.
    loadings, axes = linalg.upper(stacked), np.eye(layout.store.width)
    bases = [axes[:, z] @ linalg.invert_upper(linalg.upper(root[:, z])) for z in layout.instruments]
    basis, equations = np.hstack(bases), np.repeat(np.arange(len(sizes)), sizes)
    z = root @ basis
    means = np.einsum("ri,ari->ia", z, (root @ terms)[:, :, equations])
    means *= np.sqrt(model.row_weights.size / inflation(model))
    if plain:
        return Ratio(means, loadings)
    unit = np.hstack(list(np.tensordot(linalg.invert_upper(loadings).T, terms, 1)))
    if homoskedastic:
        errors = ((root @ unit).T @ (root @ unit)).reshape(size, len(sizes), size, len(sizes))
        joint = errors[:, equations][..., equations] * (z.T @ z)[:, None]
    else:
        at = np.split(layout.store.width + np.arange(model.q), np.cumsum(sizes)[:-1])
        products = Products(np.pad(unit, ((0, model.q), (0, 0))), tuple(at) * size)
        spec = MDS() if isinstance(spec, IID) else spec
        joint = products_vcov.raw(spec, layout.store.extended(basis), model, products)
    rows = LinearRows(layout.store, model.row_weights, basis, equations, terms)
    joint = np.reshape(joint, (size, model.q, size, model.q))
    ratio = Ratio(means, loadings, joint, rows=None if homoskedastic else rows)
    regular = linalg.cholesky(ratio.omega(loadings @ np.r_[-theta, 1]), 1e-10) is not None
    return ratio if regular else None
