"""S(θ) on a Dask frame, in as few passes as will do."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.specs import MDS, Cluster, MomentCovariance
from momentfit.distributed.partitions import needs_rows
from momentfit.distributed.passes import Summands, cluster_pass, independent_pass
from momentfit.distributed.source import (
    REMEMBERED,
    PartitionedSample,
    PartitionedStore,
    PartitionedWeights,
    column_names,
    weights_key,
)
from momentfit.distributed.spans import Span, with_regressors
from momentfit.generics.private import cluster_counts, linear_layout, products_vcov
from momentfit.models.base import MomentModel
from momentfit.numerics.blocks import Products
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

WIDEST_UNASKED = 128
"""Up to this many products, a pass also forms those that spare the passes at other θ."""

MOST_UNASKED_SUMS = 2**23
"""The same limit for clusters times products (64 MB)."""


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
    spec: MomentCovariance,
    store: PartitionedStore,
    model: MomentModel,
    products: Products,
    basis: FloatArray | None = None,
) -> FloatArray:
    found, root = _findings(spec, store, model), store.root(model.row_weights)
    if basis is not None:  # The covariance of `products @ basis`, which no earlier pass gives.
        key = b"".join(a.tobytes() for a in (products.coefficients, *products.instruments, basis))
        if key not in found.combined:
            matrix = _one_pass(spec, store, model, products, basis)
            found.combined = dict(list(found.combined.items())[1 - REMEMBERED :]) | {key: matrix}
        return found.combined[key].copy()
    for span in reversed(found.spans):
        if (known := span.covariance(products, root)) is not None:
            return known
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


@cluster_counts.register(PartitionedSample)
def _partitioned_counts(sample: PartitionedSample, spec: Cluster, model: MomentModel) -> Any:
    layout = linear_layout.raw(unrestricted(model)[0]) or needs_rows()
    found = _findings(spec, layout.store, model)
    if found.clusters is None:
        _one_pass(spec, layout.store, model, Products(layout.offset[:, :1], (np.arange(1),)))
    return (found.clusters or [])[: len(spec.cluster)]
