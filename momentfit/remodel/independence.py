"""The steps that give GEL independent rows of equal weight: weighting, and sums by cluster."""

from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import MDS, Cluster
from momentfit.data.sample import Sample, label_of
from momentfit.data.tables import Table
from momentfit.errors import SpecificationError
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.numerics import blocks
from momentfit.remodel.base import Changes, Mapped, Step
from momentfit.remodel.restricted import under_restrictions
from momentfit.types import FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Weigh(Step):
    """The rows w_i g_i of a model with sampling weights, as a model without any."""

    scale: FloatArray

    moves_rows: ClassVar[bool] = True
    mixes_rows: ClassVar[bool] = True

    def apply(self, rows: FloatArray) -> FloatArray:
        return rows * self.scale[:, None]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return shares * self.scale

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        return {"obs_weights": None}

    def words(self, model: Mapped) -> str:
        return "times its sampling weights"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        return absorb_weights(parent)


def absorb_weights(model: MomentModel) -> MomentModel:
    """Multiply sampling weights into the moments."""
    scale = model.row_weights.scale
    if scale is None:
        return model
    return under_restrictions(model, Weigh(scale=scale, automatic=True).wrap)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SumClusters(Step):
    """One row for each cluster: the weighted sum of its rows."""

    codes: IntArray
    weights: FloatArray | None
    labels: "pd.Index[Any]"

    moves_rows: ClassVar[bool] = True
    mixes_rows: ClassVar[bool] = True

    def apply(self, rows: FloatArray) -> FloatArray:
        groups = [(self.codes, len(self.labels))]
        return blocks.group_sums(blocks.split(rows), groups, rows.shape[1], self.weights)[0]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return shares[self.codes] if self.weights is None else shares[self.codes] * self.weights

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        sample = Sample(Table(self.labels, ()))
        return {"n": sample.n, "origin": sample, "vcov": MDS(), "obs_weights": None}

    def words(self, model: Mapped) -> str:
        return f"summed within {model.n} clusters"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        return parent if "vcov" in changes else sum_clusters(parent)


def sum_clusters(model: MomentModel) -> MomentModel:
    """Sum the rows within the clusters of the model's covariance."""
    spec = model.vcov
    assert isinstance(spec, Cluster)
    if len(spec.cluster) > 1:
        raise SpecificationError(
            f"Rows that are {describe.raw(spec)} do not fall into independent groups, which this "
            "method needs. Cluster by one variable, or use GMM with its usual errors."
        )
    (grouping,) = groupings(spec, model)
    present = grouping.sizes > 0
    step = SumClusters(
        # Rows of an absent cluster have weight zero, so they may count toward any other.
        codes=np.maximum(np.cumsum(present) - 1, 0)[grouping.codes],
        weights=model.row_weights.values,
        labels=pd.Index(grouping.labels[present], name=label_of(spec.cluster[0], "cluster")),
        automatic=True,
    )
    return under_restrictions(model, step.wrap)
