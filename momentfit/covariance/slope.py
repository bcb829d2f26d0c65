"""How S(θ) moves with θ, which the CUE and Kleibergen's test need."""

from typing import Any

import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import centred_rows, covariance_of, is_standard, smoothing_scale
from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import MDS, Cluster, MomentCovariance
from momentfit.data.store import Layout
from momentfit.generics.private import linear_layout, products_vcov
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import jacobian_of
from momentfit.numerics import derivatives
from momentfit.numerics.blocks import Products
from momentfit.types import FloatArray


def vcov_slope(model: MomentModel, theta: FloatArray, lambda_: FloatArray) -> FloatArray:
    """A (q, k) matrix M with λ′M = ½ ∂(λ′S(θ)λ)/∂θ′, the part of the Jacobian that S explains."""
    if isinstance(model.vcov, (MDS, Cluster)) and is_standard(model):
        return slope_of_sums(model.vcov, model, theta, lambda_)
    centre = covariance_of(model, theta)
    size = np.abs(centre) @ np.abs(lambda_)
    slope = derivatives.jacobian(
        lambda at: covariance_of(model, at) @ lambda_,
        theta,
        size,
        centre @ lambda_,
        noise_of(model),
    )
    return slope / 2


def slope_of_sums(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    """Under `MDS` or `Cluster`: column a is the covariance of ∂g/∂θ_a with g′λ."""
    layout = linear_layout.raw(model)
    if layout is not None and not layout.store.holds_rows:
        return _from_products(spec, model, layout, theta, lambda_)
    weights, along = model.row_weights, centred_rows(model, theta) @ (lambda_ * inflation(model))
    if not isinstance(spec, Cluster):
        return jacobian_of(model, theta, along * smoothing_scale(model) * weights.all_shares())
    pull = np.zeros(model.n)
    for grouping in groupings(spec, model):
        sums = np.bincount(
            grouping.codes, along * (1 if weights.counts is None else weights.counts)
        )
        centre = model.centered_vcov * (sums @ grouping.sizes) / weights.size
        pull += grouping.factor(spec) * (sums[grouping.codes] - centre)
    return jacobian_of(model, theta, pull * weights.all_shares())


def _from_products(
    spec: MomentCovariance, model: MomentModel, layout: Layout, theta: FloatArray, lambda_: Any
) -> FloatArray:
    q, each = model.q, max(layout.store.widest_joint // model.q - 1, 1)
    parts = []
    for start in range(0, model.k, each):
        slopes = layout.slopes[start : start + each]
        products = Products(
            np.hstack([layout.coefficients(theta), *slopes]), layout.instruments * (1 + len(slopes))
        )
        parts.append(products_vcov.raw(spec, layout.store, model, products)[q:, :q] @ lambda_)
    return np.concatenate([np.empty(0), *parts]).reshape(model.k, q).T
