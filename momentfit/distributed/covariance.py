"""S(θ) and its derivatives on a Dask frame, in as few passes as will do."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.independent import COVARIANCE
from momentfit.covariance.specs import IID, MDS, Cluster, MomentCovariance
from momentfit.distributed.partitions import PartitionedTable
from momentfit.distributed.passes import Summands, cluster_pass, independent_pass
from momentfit.distributed.source import (
    REMEMBERED,
    PartitionedStore,
    PartitionedWeights,
    column_names,
    weights_key,
)
from momentfit.distributed.spans import Span, with_regressors
from momentfit.generics.combinations import cluster_counts, combined_vcov
from momentfit.generics.private import linear_layout, moment_size, products_vcov, vcov_slope
from momentfit.models.base import MomentModel
from momentfit.models.defaults import DEFINITION
from momentfit.models.linear import LinearModel
from momentfit.models.regression import RegressionModel
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.numerics.blocks import Products
from momentfit.remodel.restricted import RestrictedModel
from momentfit.remodel.selection import SelectedMoments
from momentfit.types import FloatArray

WIDEST_UNASKED = 128
"""Up to this many products, a pass also forms those that spare the passes at other θ."""

MOST_UNASKED_SUMS = 2**23
"""The same limit for clusters times products (64 MB)."""

_LINEAR = (LinearModel, SystemModel)
_DERIVED = (RestrictedModel, SelectedMoments)


@attrs.define(eq=False)
class _PassResults:
    """What the passes under one covariance choice have found."""

    spans: list[Span] = attrs.field(factory=list)
    combined: dict[bytes, FloatArray] = attrs.field(factory=dict)
    clusters: list[int] | None = None


def _findings(spec: MomentCovariance, store: PartitionedStore, model: MomentModel) -> _PassResults:
    choice = (column_names(spec.references), getattr(spec, "cadjust", None), model.centered_vcov)
    found: _PassResults = store.results.setdefault(
        (*choice, weights_key(model.obs_weights)), _PassResults()
    )
    return found


def _one_pass(
    spec: MomentCovariance,
    store: PartitionedStore,
    model: MomentModel,
    products: Products,
    basis: FloatArray | None = None,
) -> FloatArray:
    centre = products.means(store.root(model.row_weights)) * model.centered_vcov
    weights = PartitionedWeights.of(model.row_weights)
    terms = Summands(
        store.maker, weights, products, basis, centre if basis is None else centre @ basis
    )
    if not isinstance(spec, Cluster):
        return independent_pass(store.source, terms)
    matrix, _findings(spec, store, model).clusters = cluster_pass(store.source, terms, spec)
    return matrix


@products_vcov.register((MDS, Cluster), PartitionedStore)
def _partitioned_vcov(
    spec: MomentCovariance, store: PartitionedStore, model: MomentModel, products: Products
) -> FloatArray:
    found, root = _findings(spec, store, model), store.root(model.row_weights)
    for span in reversed(found.spans):
        if (matrix := span.covariance(products, root)) is not None:
            return matrix
    formed, layout, widest = products, linear_layout.raw(model), WIDEST_UNASKED
    if isinstance(spec, Cluster):
        # Until a pass has counted the clusters, each row may be one.
        most = sum(found.clusters) if found.clusters else model.n * (2 ** len(spec.cluster) - 1)
        widest = min(widest, MOST_UNASKED_SUMS // most)
    if layout is not None and layout.store is store and products.width == model.q:
        wider = with_regressors(products, layout, root)
        formed = wider if wider.width <= widest else products
    whole = _one_pass(spec, store, model, formed)
    found.spans = [*found.spans[1 - REMEMBERED :], Span(formed, whole)]
    return whole[: products.width, : products.width].copy()


def _partitioned_layout(model: MomentModel) -> Any:
    """The layout of a model on a Dask frame, and None for any other."""
    if not isinstance(model.sample_rows.table, PartitionedTable):
        return None
    return linear_layout.raw(model)


def _innermost(model: MomentModel) -> MomentModel:
    """The model without its restrictions and its selections of moments."""
    return _innermost(model.parent) if isinstance(model, _DERIVED) else model


@combined_vcov.register((IID, MDS, Cluster), RestrictedModel)
def _iid_mds_restricted_combined_vcov(
    spec: MomentCovariance, model: RestrictedModel, theta: FloatArray, basis: FloatArray
) -> Any:
    if _partitioned_layout(_innermost(model)) is None:
        return combined_vcov.dispatch(type(spec), MomentModel)(spec, model, theta, basis)
    return combined_vcov.raw(spec, model.parent, model.restriction.expand(theta), basis)


@combined_vcov.register((IID, MDS, Cluster), SelectedMoments)
def _iid_mds_selected_moments_combined_vcov(
    spec: MomentCovariance, model: SelectedMoments, theta: FloatArray, basis: FloatArray
) -> Any:
    if _partitioned_layout(_innermost(model)) is None:
        return combined_vcov.dispatch(type(spec), MomentModel)(spec, model, theta, basis)
    return combined_vcov.raw(
        spec, model.parent, theta, np.eye(model.parent.q)[:, model.which] @ basis
    )


@combined_vcov.register((IID, MDS, Cluster), _LINEAR, relies_on=COVARIANCE)
def _iid_mds_linear_combined_vcov(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, basis: FloatArray
) -> Any:
    layout = _partitioned_layout(model)
    if layout is None or (isinstance(spec, IID) and model.row_weights.scale is None):
        return combined_vcov.dispatch(type(spec), MomentModel)(spec, model, theta, basis)
    found, products = _findings(spec, layout.store, model), layout.at(theta)
    key = b"".join(each.tobytes() for each in (products.coefficients, *products.instruments, basis))
    if key not in found.combined:
        matrix = _one_pass(spec, layout.store, model, products, basis)
        found.combined = dict(list(found.combined.items())[1 - REMEMBERED :]) | {key: matrix}
    return found.combined[key].copy()


@vcov_slope.register((MDS, Cluster), _LINEAR, relies_on=COVARIANCE)
def _mds_cluster_linear_vcov_slope(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> Any:
    if (layout := _partitioned_layout(model)) is None:
        return vcov_slope.dispatch(type(spec), MomentModel)(spec, model, theta, lambda_)
    # Column a is the covariance of ∂g/∂θ_a with g′λ.
    q, each = model.q, max(layout.store.widest_joint // model.q - 1, 1)
    parts = []
    for start in range(0, model.k, each):
        slopes = layout.slopes[start : start + each]
        products = Products(
            np.hstack([layout.coefficients(theta), *slopes]), layout.instruments * (1 + len(slopes))
        )
        parts.append(products_vcov.raw(spec, layout.store, model, products)[q:, :q] @ lambda_)
    return np.concatenate([np.empty(0), *parts]).reshape(model.k, q).T


@cluster_counts.register(Cluster, (*_LINEAR, *_DERIVED))
def _cluster_linear_derived_cluster_counts(spec: Cluster, model: MomentModel) -> Any:
    if (layout := _partitioned_layout(_innermost(model))) is None:
        return cluster_counts.dispatch(Cluster, MomentModel)(spec, model)
    found = _findings(spec, layout.store, model)
    if found.clusters is None:
        _one_pass(spec, layout.store, model, Products(layout.offset[:, :1], (np.arange(1),)))
    return (found.clusters or [])[: len(spec.cluster)]


@moment_size.register(_LINEAR, relies_on=DEFINITION)
def _linear_moment_size(model: MomentModel, theta: FloatArray) -> Any:
    if (layout := _partitioned_layout(model)) is None:
        parent = RegressionModel if isinstance(model, RegressionModel) else MomentModel
        return moment_size.dispatch(parent)(model, theta)
    # It serves only as a unit, so its value under homoskedasticity will do, and takes no pass.
    root = layout.store.root(model.row_weights)
    errors, lengths = linalg.norms(root @ layout.coefficients(theta)), linalg.norms(root)
    return np.concatenate([e * lengths[z] for e, z in zip(errors, layout.instruments, strict=True)])
