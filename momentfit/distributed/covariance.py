"""S(θ) on a Dask frame, in as few passes as will do."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.specs import MDS, Cluster, MomentCovariance
from momentfit.data.store import Layout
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
from momentfit.errors import warn
from momentfit.generics.private import cluster_counts, linear_layout, products_vcov
from momentfit.models.base import MomentModel
from momentfit.numerics import linalg
from momentfit.numerics.blocks import Products
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray, IntArray

WIDEST_UNASKED = 128
"""Up to this many products, a pass also forms those that spare the passes at other θ."""

MOST_UNASKED_SUMS = 2**23
"""The same limit for clusters times products (64 MB)."""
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
    """The covariance `matrix` of some `products`. Others follow from it, since it is bilinear."""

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
            shares = self._mix(residual, usable, root)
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

    def _mix(self, residual: FloatArray, usable: IntArray, root: FloatArray) -> FloatArray | None:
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


@attrs.define(eq=False)
class _PassResults:
    """What the passes under one covariance choice have found."""

    spans: list[Span] = attrs.field(factory=list)
    combined: dict[bytes, FloatArray] = attrs.field(factory=dict)
    clusters: list[int] | None = None


def _findings(spec: MomentCovariance, store: PartitionedStore, model: MomentModel) -> _PassResults:
    choice = (column_names(spec.references), getattr(spec, "cadjust", None), model.centered_vcov)
    return store.results.setdefault((*choice, weights_key(model.obs_weights)), _PassResults())


def _one_pass(
    spec: MomentCovariance,
    store: PartitionedStore,
    model: MomentModel,
    products: Products,
    basis: FloatArray | None = None,
) -> FloatArray:
    centre = products.means(store.root(model.row_weights)) * model.centered_vcov
    weights = PartitionedWeights.of(model.row_weights)
    centre = centre if basis is None else centre @ basis
    terms = Summands(store.maker, weights, products, basis, centre)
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
    matrix = _covariance(spec, store, model, products, basis)
    # Said at each use, since the pass that found them may have been for a silent trial.
    for note in store.source.doubts.get(column_names(spec.references), ()):
        warn(note)
    return matrix


def _covariance(
    spec: MomentCovariance,
    store: PartitionedStore,
    model: MomentModel,
    products: Products,
    basis: FloatArray | None,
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
