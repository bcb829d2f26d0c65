"""S(θ) from rows or from products of stored columns: homoskedastic, or robust."""

from typing import Any

import numpy as np

from momentfit.covariance.base import smoothing_scale
from momentfit.covariance.specs import IID, MDS, Cluster, Conley, DriscollKraay, MomentCovariance
from momentfit.data.store import Store
from momentfit.generics.models import moment_vcov
from momentfit.generics.private import (
    iid_factor,
    information,
    linear_layout,
    products_vcov,
    row_vcov,
)
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.numerics import blocks
from momentfit.numerics.blocks import Blocks, Products
from momentfit.types import FloatArray


@moment_vcov.register(IID, MomentModel)
def _iid_moment_vcov(spec: IID, model: MomentModel, theta: FloatArray) -> Any:
    if (implied := information.raw(model, theta)) is not None:
        return implied.around(np.eye(model.q))
    factor = iid_factor.raw(model, theta)
    return moment_vcov.raw(MDS(), model, theta) if factor is None else factor.rows.T @ factor.rows


@moment_vcov.register((MDS, Cluster, DriscollKraay, Conley), MomentModel)
def _robust_vcov(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    layout = linear_layout.raw(model)
    if layout is not None:
        return products_vcov.raw(spec, layout.store, model, layout.at(theta))
    rows = moments(model, theta)
    return row_vcov.raw(spec, model, blocks.split(rows), model.row_weights.mean(rows))


@products_vcov.register(MomentCovariance, Store)
def _in_blocks(spec: MomentCovariance, store: Store, model: MomentModel, products: Products) -> Any:
    if model.n * products.width <= blocks.BLOCK_CELLS:  # One block: its own mean is the cheapest.
        rows = products.matrix(store.columns)
        return row_vcov.raw(spec, model, [(slice(0, model.n), rows)], model.row_weights.mean(rows))
    mean = products.means(store.root(model.row_weights))
    return row_vcov.raw(
        spec, model, products.blocks(store.columns, not isinstance(spec, MDS)), mean
    )


@products_vcov.register(IID, Store)
def _from_root(spec: IID, store: Store, model: MomentModel, products: Products) -> Any:
    if not model.row_weights.keeps_iid:
        return products_vcov.raw(MDS(), store, model, products)
    root, sizes = store.root(model.row_weights), list(map(len, products.instruments))
    errors = np.repeat(root @ products.coefficients, sizes, axis=1)
    instruments = root[:, np.concatenate(products.instruments)]
    return (errors.T @ errors) * (instruments.T @ instruments)


@row_vcov.register(MDS)
def _mds_row_vcov(spec: MDS, model: MomentModel, rows: Blocks, mean: FloatArray) -> FloatArray:
    weights, centre = model.row_weights, mean * model.centered_vcov
    total = blocks.outer_mean(rows, centre, weights.scale, weights.counts, weights.size)
    return total * smoothing_scale(model)
