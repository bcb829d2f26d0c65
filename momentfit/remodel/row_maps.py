"""Re-modellings whose rows are linear combinations of the parent's rows."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.independent import groupings
from momentfit.covariance.specs import IID, MDS, Cluster, MomentCovariance
from momentfit.data.sample import Sample, label_of
from momentfit.data.tables import Table
from momentfit.errors import SpecificationError, warn
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.models import eval_d_moment, eval_moment, linear_form
from momentfit.generics.private import describe, independent_rows, instrument_root, unrestricted
from momentfit.models.base import MomentModel, inherited
from momentfit.models.defaults import jacobian_of, jacobian_rows, mean_of, moments
from momentfit.models.linear_form import LinearForm
from momentfit.numerics import blocks
from momentfit.remodel.selection import SameParameters
from momentfit.types import FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RowMap(SameParameters):
    """The moments A g(θ), for a matrix A that is only ever applied."""

    def apply(self, rows: FloatArray) -> FloatArray:
        """A @ rows."""
        raise NotImplementedError

    def adjoint(self, shares: FloatArray) -> FloatArray:
        """A′ @ shares."""
        raise NotImplementedError

    @functools.cached_property
    def _form(self) -> LinearForm:
        origin = np.zeros(self.k)
        return LinearForm.of(mean_of(self, origin), jacobian_of(self, origin))


@eval_moment.register(RowMap)
def _row_map_moments(model: RowMap, theta: FloatArray) -> FloatArray:
    return model.apply(moments(model.parent, theta))


@eval_d_moment.register(RowMap)
def _row_map_jacobian(
    model: RowMap,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    if lambda_ is None:
        return jacobian_of(model.parent, theta, model.adjoint(shares))
    return model.apply(jacobian_rows(model.parent, theta, lambda_)) * shares[:, None]


@linear_form.register(RowMap)
def _row_map_form(model: RowMap) -> LinearForm | None:
    return None if linear_form.raw(model.parent) is None else model._form


@instrument_root.register(RowMap)
def _row_map_instrument_root(model: RowMap) -> Any:
    return instrument_root.raw(model.parent)


@first_step_weights.register(RowMap)
def _row_map_first_weights(model: RowMap) -> Any:
    return first_step_weights.raw(model.parent)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class WeightedRows(RowMap):
    """The rows w_i g_i of a model with sampling weights, as a model without any."""

    scale: FloatArray

    def apply(self, rows: FloatArray) -> FloatArray:
        return rows * self.scale[:, None]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return shares * self.scale

    def on(self, parent: MomentModel) -> MomentModel:
        return absorb_weights(parent)


def absorb_weights(model: MomentModel) -> MomentModel:
    """Multiply sampling weights into the moments. Restrictions stay outermost."""
    scale = model.row_weights.scale
    if scale is None:
        return model
    if (parent := unrestricted.raw(model)[0]) is not model:
        return model.on(absorb_weights(parent))  # type: ignore[attr-defined]
    return WeightedRows(parent=model, scale=scale, **inherited(model, obs_weights=None))


@describe.register(WeightedRows)
def _weighted_rows_description(thing: WeightedRows) -> str:
    return f"{describe.raw(thing.parent)}, times its sampling weights"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ClusterSums(RowMap):
    """One row for each cluster: the weighted sum of its rows."""

    codes: IntArray

    def apply(self, rows: FloatArray) -> FloatArray:
        weights = self.parent.row_weights.values
        return blocks.group_sums(
            blocks.split(rows), [(self.codes, self.n)], rows.shape[1], weights
        )[0]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        weights = self.parent.row_weights.values
        return shares[self.codes] if weights is None else shares[self.codes] * weights

    def on(self, parent: MomentModel) -> MomentModel:
        return independent_rows.raw(parent.vcov, parent)


@describe.register(ClusterSums)
def _cluster_sums_description(thing: ClusterSums) -> str:
    return f"{describe.raw(thing.parent)}, summed within {thing.n} clusters"


@independent_rows.register((IID, MDS), MomentModel)
def _iid_mds_independent_rows(spec: MomentCovariance, model: MomentModel) -> MomentModel:
    return absorb_weights(model)


@independent_rows.register(MomentCovariance, MomentModel)
def _general_independent_rows(spec: MomentCovariance, model: MomentModel) -> MomentModel:
    warn(
        f"The covariance {describe.raw(spec)} plays no part here: the rows are taken to be "
        "independent. For dependent rows use HAC or Cluster."
    )
    return absorb_weights(model)


@independent_rows.register(Cluster, MomentModel)
def _cluster_independent_rows(spec: Cluster, model: MomentModel) -> MomentModel:
    if len(spec.cluster) > 1:
        raise SpecificationError(
            f"Rows that are {describe.raw(spec)} do not fall into independent groups, which this "
            "method needs. Cluster by one variable, or use GMM with its usual errors."
        )
    if (parent := unrestricted.raw(model)[0]) is not model:
        return model.on(independent_rows.raw(spec, parent))  # type: ignore[attr-defined]
    (grouping,) = groupings(spec, model)
    present = grouping.sizes > 0
    # Rows of an absent cluster have weight zero, so they may count toward any other.
    codes = np.maximum(np.cumsum(present) - 1, 0)[grouping.codes]
    index = pd.Index(grouping.labels[present], name=label_of(spec.cluster[0], "cluster"))
    fields = inherited(
        model, n=grouping.count, vcov=MDS(), obs_weights=None, origin=Sample(Table(index, ()))
    )
    return ClusterSums(parent=model, codes=codes, **fields)
