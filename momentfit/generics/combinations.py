"""Private generics for what a model whose rows are not in memory finds by other means."""

from __future__ import annotations

from typing import TYPE_CHECKING

from momentfit.dispatch import generic
from momentfit.types import FloatArray

if TYPE_CHECKING:
    from momentfit.covariance.specs import Cluster, MomentCovariance
    from momentfit.models.base import MomentModel


@generic
def combined_vcov(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, basis: FloatArray
) -> FloatArray:
    """The covariance of the columns g(θ) @ basis, formed from those columns and not from S."""


@generic
def cluster_counts(spec: Cluster, model: MomentModel) -> list[int]:
    """The number of clusters in each clustering variable."""
