"""The independent units of a model, which the jackknife leaves out and the wild test flips."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import is_standard, own_covariance
from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import (
    HAC,
    Cluster,
    Conley,
    DriscollKraay,
    MomentCovariance,
    PanelIID,
)
from momentfit.covariance.terms import is_homoskedastic
from momentfit.data.sample import label_of
from momentfit.dispatch import Composite
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.hollow import rows_at_hand
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.numerics import blocks
from momentfit.remodel.settings import with_covariance
from momentfit.remodel.updating import as_given
from momentfit.types import FloatArray, IntArray

FEW = 50
"""Up to this effective number of units, the usual robust errors are markedly too small."""


def rows_are_entities(model: object) -> bool:
    """Whether each row gathers several observations, as a panel's does."""
    if isinstance(model, Composite):
        return any(map(rows_are_entities, model.made_from))
    return bool(getattr(model, "_rows_are_entities", False))


def _obstacle(model: MomentModel) -> str:
    spec = model.vcov
    if isinstance(spec, Conley):
        return "neighbours are not. Cluster by regions that are far wider than the cutoff"
    if isinstance(spec, HAC) and spec.entity is not None:
        return "serially correlated rows are not. Cluster by entity, which makes entities the units"
    if isinstance(spec, DriscollKraay):
        return (
            "serially correlated periods are not. The block bootstrap allows for them; if they are "
            "uncorrelated, Cluster by time"
        )
    if isinstance(spec, HAC) or model.smoothing is not None:
        return "serially correlated rows are not. The block bootstrap allows for them"
    if isinstance(spec, Cluster) and len(spec.cluster) > 1:
        return f"rows that are {describe.raw(spec)} form none. Cluster by one variable"
    white = type(spec) is PanelIID and rows_are_entities(model) and not own_covariance(model)
    if not (white or getattr(spec, "_rows_independent", False) or is_standard(model)):
        return (
            f"under {describe.raw(spec)}, whose S is not one of the usual ones, it is not known "
            "which those are. Refit under MDS or Cluster"
        )
    return "" if rows_at_hand(model) else "those of a Dask frame are not at hand"


@attrs.frozen(eq=False)
class Units:
    """Clusters, or else rows. A row that occurs several times is as many units."""

    model: MomentModel
    codes: IntArray | None
    """Each row's cluster, if there are any."""
    sizes: FloatArray
    """The observations in each cluster, or the repeats of each row. Some may be zero."""
    labels: Any = None

    @classmethod
    def of(cls, model: MomentModel, purpose: str) -> "Units":
        if obstacle := _obstacle(model):
            raise SpecificationError(f"{purpose} works on independent units, and {obstacle}.")
        # A row whose weight is zero is no observation.
        weights = model.row_weights
        counts = np.ones(model.n) if weights.values is None else weights.values
        counts = counts if weights.scale is None else np.sign(counts)
        if isinstance(model.vcov, Cluster):
            (grouping,) = groupings(model.vcov, model)
            # In the order of the labels, so that a seed's signs do not depend on that of the rows.
            order = np.argsort(pd.factorize(grouping.labels, sort=True)[0])
            codes = np.argsort(order)[grouping.codes]
            return cls(
                model, codes, np.bincount(codes, counts).astype(float), grouping.labels[order]
            )
        return cls(model, None, counts)

    @property
    def repeats(self) -> FloatArray:
        """How many units each cluster or row stands for."""
        return self.sizes if self.codes is None else np.sign(self.sizes)

    @property
    def count(self) -> int:
        return int(self.repeats.sum())

    @property
    def effective_count(self) -> float:
        """(Σn_j)²/Σn_j², which is less than the count if the units differ in size."""
        squares = self.sizes.sum() if self.codes is None else self.sizes @ self.sizes
        return float(self.sizes.sum() ** 2 / squares)

    @property
    def word(self) -> str:
        if self.codes is not None:
            return "clusters"
        return "entities" if rows_are_entities(self.model) else "rows"

    def name(self, j: int) -> str:
        """Cluster or row j, in the user's labels."""
        spec, index = self.model.vcov, self.model.sample_rows.index
        if isinstance(spec, Cluster):
            label = self.labels[j : j + 1].tolist()[0]
            return f"{label_of(spec.cluster[0], 'cluster')} {label!r}"
        return f"{index.name or 'row'} {index[j : j + 1].tolist()[0]!r}"

    def sums(self, rows: FloatArray) -> FloatArray:
        """The weighted sum within each unit."""
        weights = self.model.row_weights
        if self.codes is not None:
            groups = [(self.codes, len(self.sizes))]
            rows = blocks.group_sums(blocks.split(rows), groups, rows.shape[1], weights.values)[0]
        elif weights.scale is not None:
            rows = rows * weights.scale[:, None]
        return np.repeat(rows, self.repeats.astype(np.intp), axis=0)


def few_units(fit: Fit, spec: MomentCovariance | None = None) -> Units | None:
    """The fit's units, if they are few enough for the jackknife and the wild test to matter."""
    model = with_covariance(as_given(fit.model), spec)
    plain = not isinstance(fit, GelFit) and is_homoskedastic(model.vcov, model, fit.estimate)
    many_rows = not isinstance(model.vcov, Cluster) and model.row_weights.size > FEW
    if many_rows or isinstance(model.vcov, PanelIID) or _obstacle(model):
        return None
    if plain:
        return None
    units = Units.of(model, "")
    return units if units.effective_count <= FEW else None
