"""S(θ) for independent and for clustered rows."""

import itertools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import IID, MDS, Cluster, MomentCovariance
from momentfit.data.sample import label_of
from momentfit.data.store import Store
from momentfit.errors import DataError, SpecificationError
from momentfit.generics.combinations import cluster_counts
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_moment, eval_weights, freeze_vcov, moment_vcov
from momentfit.generics.private import (
    describe,
    iid_factor,
    independent_units,
    linear_layout,
    one_variance,
    products_vcov,
    quadratic_layout,
    row_vcov,
    vcov_slope,
)
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, moments, require_theta
from momentfit.models.regression import RegressionModel
from momentfit.numerics import blocks, derivatives
from momentfit.numerics.blocks import Blocks, Products
from momentfit.types import FloatArray, IntArray

COVARIANCE = (vcov, moment_vcov)
"""The generics that define S. A fast path yields to a method of either."""


def covariance_of(model: MomentModel, theta: FloatArray) -> FloatArray:
    """`vcov(model, theta)` as an array, with the shape that a user's method returned checked."""
    found = np.atleast_2d(np.asarray(vcov.raw(model, theta), dtype=np.float64))
    if found.shape != (model.q, model.q):
        raise SpecificationError(
            f"moment_vcov gave shape {found.shape} for {describe.raw(model.vcov)}; it must be "
            f"({model.q}, {model.q}), a row and a column for each moment."
        )
    return found


def centred_rows(model: MomentModel, theta: FloatArray) -> FloatArray:
    """The u_i whose products make up S: scaled by sampling weights, and centred if asked."""
    rows, weights = moments(model, theta), model.row_weights
    mean = weights.mean(rows) if model.centered_vcov else 0.0
    return (rows if weights.scale is None else rows * weights.scale[:, None]) - mean


def smoothing_scale(model: MomentModel) -> float:
    """B, by which smoothing has shrunk the rows' covariance."""
    return 1.0 if model.smoothing is None else model.smoothing.scale


@vcov.register(MomentModel)
def _general_vcov(model: MomentModel, theta: FloatArray | None = None) -> Any:
    return moment_vcov.raw(model.vcov, model, require_theta(theta, model))


@freeze_vcov.register(MomentCovariance, MomentModel)
def _general_frozen(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray
) -> MomentCovariance:
    return spec


@moment_vcov.register(IID, MomentModel)
def _iid_moment_vcov(spec: IID, model: MomentModel, theta: FloatArray) -> Any:
    factor = iid_factor.raw(model, theta)
    return moment_vcov.raw(MDS(), model, theta) if factor is None else factor.rows.T @ factor.rows


@moment_vcov.register((MDS, Cluster), MomentModel)
def _mds_cluster_moment_vcov(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    layout = linear_layout.raw(model)
    if layout is not None:
        return products_vcov.raw(spec, layout.store, model, layout.at(theta))
    rows = moments(model, theta)
    return row_vcov.raw(spec, model, blocks.split(rows), model.row_weights.mean(rows))


@products_vcov.register(MomentCovariance, Store)
def _store_products_vcov(
    spec: MomentCovariance, store: Store, model: MomentModel, products: Products
) -> Any:
    if model.n * products.width <= blocks.BLOCK_CELLS:  # One block: its own mean is the cheapest.
        rows = products.matrix(store.columns)
        return row_vcov.raw(spec, model, [(slice(0, model.n), rows)], model.row_weights.mean(rows))
    mean = products.means(store.root(model.row_weights))
    return row_vcov.raw(
        spec, model, products.blocks(store.columns, isinstance(spec, Cluster)), mean
    )


@products_vcov.register(IID, Store)
def _iid_store_products_vcov(
    spec: IID, store: Store, model: MomentModel, products: Products
) -> Any:
    if model.row_weights.scale is not None:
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


@attrs.frozen(eq=False)
class Grouping:
    """One term of the inclusion-exclusion sum: each row's cluster, and the clusters' labels."""

    codes: IntArray
    sizes: FloatArray
    sign: int
    labels: Any = None

    @property
    def count(self) -> int:
        """The clusters present; one whose rows all occur zero times is not."""
        return int(np.count_nonzero(self.sizes))

    def factor(self, spec: Cluster) -> float:
        return self.sign * (self.count / (self.count - 1) if spec.cadjust else 1.0)


def groupings(spec: Cluster, model: MomentModel) -> list[Grouping]:
    """Each clustering variable, then their intersections."""
    sample = model.sample_rows

    def factorize() -> list[tuple[IntArray, Any, int]]:
        single: list[tuple[Any, Any]] = []
        for reference in spec.cluster:
            name = label_of(reference, "The cluster variable")
            codes, labels = pd.factorize(sample.lookup(reference, name))
            if codes.min() < 0:
                raise DataError(
                    f"{name} is missing in {(codes < 0).sum()} of the model's {model.n} rows. "
                    "Give the clusters to moment_model or to update, which drop such rows."
                )
            single.append((codes, labels))
        found = [(codes, labels, 1) for codes, labels in single]
        for size in range(2, len(single) + 1):
            for (cells, _), *others in itertools.combinations(single, size):
                for more, more_labels in others:
                    cells = pd.factorize(cells * len(more_labels) + more)[0]
                found.append((cells, None, 1 if size % 2 else -1))
        return found

    found = [
        Grouping(codes, np.bincount(codes, model.row_weights.counts).astype(float), sign, labels)
        for codes, labels, sign in sample.memo.get(spec, factorize)
    ]
    if min(grouping.count for grouping in found) < 2:
        raise DataError(
            f"The model is {describe.raw(spec)}, but all its rows are in one cluster. "
            "At least two clusters are needed."
        )
    return found


@row_vcov.register(Cluster)
def _cluster_row_vcov(
    spec: Cluster, model: MomentModel, rows: Blocks, mean: FloatArray
) -> FloatArray:
    found, weights = groupings(spec, model), model.row_weights
    sums = blocks.group_sums(
        rows, [(g.codes, len(g.sizes)) for g in found], len(mean), weights.values
    )
    total = np.zeros((len(mean), len(mean)))
    for grouping, summed in zip(found, sums, strict=True):
        if model.centered_vcov:
            summed = summed - np.outer(grouping.sizes, mean)
        total += grouping.factor(spec) * (summed.T @ summed)
    return total / weights.size


@independent_units.register(MomentCovariance, MomentModel)
def _general_independent_units(spec: MomentCovariance, model: MomentModel) -> tuple[int, str]:
    return model.n, "rows"


@independent_units.register(Cluster, MomentModel)
def _cluster_independent_units(spec: Cluster, model: MomentModel) -> tuple[int, str]:
    return min(cluster_counts.raw(spec, model)), "clusters"


@cluster_counts.register(Cluster, MomentModel)
def _cluster_counts(spec: Cluster, model: MomentModel) -> list[int]:
    return [grouping.count for grouping in groupings(spec, model)[: len(spec.cluster)]]


@one_variance.register(MomentCovariance, MomentModel)
def _general_one_variance(spec: MomentCovariance, model: MomentModel) -> bool:
    return False


@one_variance.register(IID, RegressionModel, relies_on=[eval_moment, eval_weights, *COVARIANCE])
def _iid_regression_one_variance(spec: IID, model: RegressionModel) -> bool:
    return model.row_weights.scale is None


@quadratic_layout.register(MomentCovariance, MomentModel)
def _general_quadratic_layout(spec: MomentCovariance, model: MomentModel) -> None:
    return None


@quadratic_layout.register((IID, MDS, Cluster), MomentModel, relies_on=COVARIANCE)
def _iid_mds_quadratic_layout(spec: MomentCovariance, model: MomentModel) -> Any:
    return linear_layout.raw(model)


@vcov_slope.register(MomentCovariance, MomentModel)
def _general_vcov_slope(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    centre = covariance_of(model, theta)
    size = np.abs(centre) @ np.abs(lambda_)
    slope = derivatives.jacobian(
        lambda at: covariance_of(model, at) @ lambda_, theta, size, centre @ lambda_
    )
    return slope / 2


@vcov_slope.register(MDS, MomentModel, relies_on=COVARIANCE)
def _mds_vcov_slope(
    spec: MDS, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    pull = centred_rows(model, theta) @ lambda_ * smoothing_scale(model)
    return jacobian_of(model, theta, pull * model.row_weights.all_shares())


@vcov_slope.register(Cluster, MomentModel, relies_on=COVARIANCE)
def _cluster_vcov_slope(
    spec: Cluster, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    weights, pull = model.row_weights, np.zeros(model.n)
    along = centred_rows(model, theta) @ lambda_ * (1 if weights.counts is None else weights.counts)
    for grouping in groupings(spec, model):
        sums = np.bincount(grouping.codes, along)
        centre = model.centered_vcov * (sums @ grouping.sizes) / weights.size
        pull += grouping.factor(spec) * (sums[grouping.codes] - centre)
    return jacobian_of(model, theta, pull * weights.all_shares())
