"""S(θ) for clustered rows."""

import itertools
import sys
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.series import timeline_of, window_of
from momentfit.covariance.space import neighbours_of
from momentfit.covariance.specs import HAC, SERIAL, Cluster, Conley, DriscollKraay, Given
from momentfit.data.labels import check_labels
from momentfit.data.sample import Sample, label_of
from momentfit.errors import DataError, Note, quietly, warn
from momentfit.generics.private import cluster_counts, describe, row_vcov
from momentfit.models.base import MomentModel
from momentfit.numerics import blocks
from momentfit.numerics.blocks import Blocks
from momentfit.types import FloatArray, IntArray

_EXPECTED = 2**12  # Clusters. The table of labels grows if need be; by default it has one per row.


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


def _coded(spec: Cluster, model: MomentModel) -> list[tuple[IntArray, Any, int]]:
    """The codes, labels and sign of each grouping."""
    sample = model.sample_rows

    def factorize() -> tuple[list[tuple[IntArray, Any, int]], list[Note]]:
        single: list[tuple[Any, Any]] = []
        doubts: list[Note] = []
        for reference in spec.cluster:
            name = label_of(reference, "The cluster variable")
            codes, labels = _numbered(sample.lookup(reference, name))
            if codes.min() < 0:
                raise DataError(
                    f"{name} is missing in {(codes < 0).sum()} of the model's {model.n} rows. "
                    "Give the clusters to moment_model or to update, which drop such rows."
                )
            if labels.dtype.kind not in "iufbMm":
                with quietly() as notes:
                    check_labels(name, labels.tolist())
                doubts += notes
            single.append((codes, labels))
        found = [(codes, labels, 1) for codes, labels in single]
        for size in range(2, len(single) + 1):
            for (cells, _), *others in itertools.combinations(single, size):
                for more, more_labels in others:
                    cells = pd.factorize(cells * len(more_labels) + more)[0]
                found.append((cells, None, 1 if size % 2 else -1))
        return found, doubts

    terms, doubts = sample.memo.get(spec, factorize)
    for note in doubts:  # Said at each use, since the first may have been for a silent trial.
        warn(note)
    return terms


def check_clusters(model: MomentModel) -> None:
    """Warn of doubtful clusters in memory, or times, for a fit that has not needed S yet."""
    spec = model.vcov
    if isinstance(spec, Cluster) and type(model.sample_rows) is Sample:
        _coded(spec, model)
    elif isinstance(spec, SERIAL) and spec.time is not None:
        timeline_of(spec, model)


def _numbered(column: "pd.Series[Any]") -> tuple[Any, Any]:
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"):
        return pd.factorize(column)
    codes, labels = pd.factorize(column.to_numpy(), size_hint=_EXPECTED)  # A Series takes no hint.
    return codes, pd.Index(labels)


def groupings(spec: Cluster, model: MomentModel) -> list[Grouping]:
    """Each clustering variable, then their intersections."""
    found = [
        Grouping(codes, np.bincount(codes, model.row_weights.counts).astype(float), sign, labels)
        for codes, labels, sign in _coded(spec, model)
    ]
    if min(grouping.count for grouping in found) < 2:
        raise DataError(
            f"The model is {describe.raw(spec)}, but all its rows are in one cluster. "
            "At least two clusters are needed."
        )
    return found


@row_vcov.register(Cluster)
def _from_sums(spec: Cluster, model: MomentModel, rows: Blocks, mean: FloatArray) -> FloatArray:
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


@cluster_counts.register(Sample)
def _counts_in_memory(sample: Sample, spec: Cluster, model: MomentModel) -> list[int]:
    return [grouping.count for grouping in groupings(spec, model)[: len(spec.cluster)]]


def independent_units(model: MomentModel) -> tuple[int, str]:
    """How many independent terms S is the sum of, and what they are called."""
    spec = model.vcov
    if isinstance(spec, Cluster):
        return min(cluster_counts.raw(model.sample_rows, spec, model)), "clusters"
    if isinstance(spec, Given):  # Its rank is no accident of a small sample.
        return sys.maxsize, "rows"
    if (codes := unit_codes(model)[0]) is None:
        return model.n, "rows"
    count = int(np.count_nonzero(np.bincount(codes, model.row_weights.counts)))
    if isinstance(spec, Conley):
        return count, "neighbourhoods"
    return count, "entities" if isinstance(spec, HAC) else "periods"


def unit_codes(model: MomentModel) -> list[IntArray | None]:
    """For each way in which S sums the rows into units, each row's unit; None if it is its own."""
    spec = model.vcov
    if isinstance(spec, Cluster):
        return [found.codes for found in groupings(spec, model)[: len(spec.cluster)]]
    if isinstance(spec, Conley):
        return [neighbours_of(spec, model).codes]
    if isinstance(spec, HAC) and spec.entity is not None:
        axis = window_of(spec, model, 1)[0]
        return [axis.slots if axis.shared else None]
    return [timeline_of(spec, model).codes if isinstance(spec, DriscollKraay) else None]
