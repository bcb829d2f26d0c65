"""One pass for the covariance of products: over independent rows, or over clusters."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Cluster
from momentfit.data.labels import check_labels, likeness_key
from momentfit.data.obs_weights import RowWeights
from momentfit.data.tables import Table
from momentfit.distributed.changes import Hashes, hashes, mixed
from momentfit.distributed.partitions import added, added_each, task, tree
from momentfit.distributed.source import (
    ColumnMaker,
    PartitionedRows,
    PartitionedWeights,
    column_names,
)
from momentfit.errors import DataError, quietly
from momentfit.generics.private import describe
from momentfit.numerics import blocks
from momentfit.numerics.blocks import Products
from momentfit.types import FloatArray, IntArray

BUCKET_CELLS = 2**22
"""Clusters' sums that one task should hold (32 MB), were every row a cluster of its own."""

MAX_BUCKETS = 32


@attrs.frozen(eq=False)
class Summands:
    """The columns whose covariance is wanted: `products`, times `basis` if there is one."""

    maker: ColumnMaker
    weights: PartitionedWeights
    products: Products
    basis: FloatArray | None
    centre: FloatArray

    def blocks(self, table: Table, weights: RowWeights) -> Iterator[tuple[slice, FloatArray]]:
        for rows, block in self.products.blocks(self.maker(table, weights.values)):
            yield rows, block if self.basis is None else block @ self.basis

    @property
    def reads(self) -> list[str]:
        return [] if self.weights.given is None else [self.weights.given.column]


def _outer_sum(terms: Summands, table: Table) -> FloatArray:
    weights = terms.weights.on(table)

    def centred() -> Iterator[tuple[slice, FloatArray]]:
        # The centre is the whole sample's mean, so it cannot be taken out of a partition later.
        for rows, block in terms.blocks(table, weights):
            if weights.scale is not None:
                block *= weights.scale[rows, None]
            block -= terms.centre
            yield rows, block

    zero = np.zeros_like(terms.centre)
    return table.n * blocks.outer_mean(centred(), zero, None, weights.counts, table.n)


def independent_pass(source: PartitionedRows, terms: Summands) -> FloatArray:
    """Σ u u′/n."""
    _, total = source.scan.fold(functools.partial(_outer_sum, terms), added, terms.reads)
    return total / terms.weights.size


@attrs.frozen(eq=False)
class _Sums:
    """Some clusters of one grouping: their labels in each variable, their sizes and their sums."""

    labels: list["pd.Index[Any]"]
    sizes: FloatArray
    sums: FloatArray

    def take(self, at: IntArray) -> "_Sums":
        return _Sums([each[at] for each in self.labels], self.sizes[at], self.sums[at])


def _subsets(count: int) -> list[tuple[int, ...]]:
    """The terms of the inclusion-exclusion sum, as positions of clustering variables."""
    sizes = range(1, count + 1)
    return [subset for size in sizes for subset in itertools.combinations(range(count), size)]


def _intersect(columns: list[IntArray]) -> tuple[IntArray, IntArray]:
    """Number the distinct combinations of codes, and give a row of each."""
    codes = columns[0]
    for more in columns[1:]:
        codes = pd.factorize(codes * (more.max(initial=0) + 1) + more)[0]
    members = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    members[codes] = np.arange(len(codes))
    return codes, members


def _factorize(name: str, table: Table) -> tuple[IntArray, "pd.Index[Any]"]:
    codes, labels = pd.factorize(table.series(name))
    if codes.min() < 0:
        raise DataError(
            f"{name} is missing in {(codes < 0).sum()} of {table.n} rows of the model. "
            "Give the clusters to moment_model or to update, which drop such rows."
        )
    # Partitions need not agree on their categories, so only the values are kept.
    return codes, pd.Index(np.asarray(labels)) if labels.dtype == "category" else labels


def _may_be_text(labels: "pd.Index[Any]") -> bool:
    return labels.dtype.kind not in "iufbMm"


def _bucket_keys(name: str, labels: "pd.Index[Any]", buckets: int) -> Hashes:
    """A hash of each label that its other spellings share, so that one task sees them all."""
    if buckets == 1:
        return np.zeros(len(labels), dtype=np.uint64)
    if _may_be_text(labels):
        labels = pd.Index([*map(likeness_key, labels.tolist())], dtype=object, tupleize_cols=False)
    return hashes(name, labels.array)


def _cluster_sums(
    terms: Summands, names: tuple[str, ...], buckets: int, table: Table
) -> list[list[_Sums]]:
    """For each bucket, this partition's share of the sums of the clusters that fall in it."""
    weights, subsets = terms.weights.on(table), _subsets(len(names))
    codes, labels = zip(*(_factorize(name, table) for name in names), strict=True)
    keys = [_bucket_keys(name, each, buckets) for name, each in zip(names, labels, strict=True)]
    groups = [_intersect([codes[j] for j in subset]) for subset in subsets]
    shapes = [(at, len(members)) for at, members in groups]
    totals = blocks.group_sums(
        terms.blocks(table, weights), shapes, len(terms.centre), weights.values
    )
    shares: list[list[_Sums]] = [[] for _ in range(buckets)]
    for subset, (at, members), sums in zip(subsets, groups, totals, strict=True):
        sizes = np.bincount(at, weights.counts).astype(np.float64)
        found = _Sums([labels[j][codes[j][members]] for j in subset], sizes, sums)
        bucket = mixed([keys[j][codes[j][members]] for j in subset]) % np.uint64(buckets)
        for j, share in enumerate(shares):
            share.append(found.take(np.flatnonzero(bucket == j)))
    return shares


def _share(bucket: int, shares: list[list[_Sums]] | None) -> list[_Sums] | None:
    return None if shares is None else shares[bucket]


def _join(parts: list[list[_Sums]]) -> list[_Sums]:
    """Add up the shares of clusters that span partitions."""
    joined = []
    for shares in zip(*parts, strict=True):
        filled = [share for share in shares if len(share.sizes)]
        if len(filled) < 2:
            joined.append((filled or shares)[0])
            continue
        columns = zip(*(share.labels for share in filled), strict=True)
        labels = [first.append(others) for first, *others in columns]
        codes, members = _intersect([pd.factorize(each)[0] for each in labels])
        sizes, sums = np.zeros(len(members)), np.zeros((len(members), filled[0].sums.shape[1]))
        ends = np.cumsum([len(share.sizes) for share in filled])
        for share, at in zip(filled, np.split(codes, ends[:-1]), strict=True):
            np.add.at(sizes, at, share.sizes)
            np.add.at(sums, at, share.sums)
        joined.append(_Sums([each[members] for each in labels], sizes, sums))
    return joined


def _squares(centre: FloatArray, names: tuple[str, ...], groupings: list[_Sums] | None) -> Any:
    """For each grouping, the number of these clusters and Σ s s′; and doubts about the labels."""
    if groupings is None:
        return None
    with quietly() as notes:  # A warning on a worker would not reach the user.
        for name, alone in zip(names, groupings, strict=False):
            if _may_be_text(alone.labels[0]):
                check_labels(name, alone.labels[0].tolist())
    counts = np.array([np.count_nonzero(each.sizes) for each in groupings])
    squares = np.array([blocks.gram(g.sums - np.outer(g.sizes, centre)) for g in groupings])
    return counts, squares, notes


def cluster_pass(
    source: PartitionedRows, terms: Summands, spec: Cluster
) -> tuple[FloatArray, list[int]]:
    """The clustered covariance, and the number of clusters in each of its terms.

    There may be nearly as many clusters as rows, so no task holds them all: they are dealt into
    buckets by a hash of their labels, and each bucket is summed and squared by itself.
    """
    names = column_names(spec.cluster)
    subsets = _subsets(len(names))
    cells = source.census.kept * len(terms.centre) * len(subsets)
    buckets = min(math.ceil(cells / BUCKET_CELLS), MAX_BUCKETS)

    def reduce(shares: list[Any]) -> Any:
        joined = [tree(_join, list(map(task(_share, j), shares))) for j in range(buckets)]
        return tree(added_each, list(map(task(_squares, terms.centre, names), joined)))

    job = functools.partial(_cluster_sums, terms, names, buckets)
    counts, squares, notes = source.scan.run(job, reduce, [*names, *terms.reads])[1]
    # Buckets say the same of other labels. One note of each kind will do for a column.
    source.doubts[names] = list({note.partition(":")[0]: note for note in notes}.values())
    if counts.min() < 2:
        raise DataError(
            f"The model is {describe.raw(spec)}, but all its rows are in one cluster. "
            "At least two clusters are needed."
        )
    signs = np.array([1.0 if len(subset) % 2 else -1.0 for subset in subsets])
    factors = signs * counts / (counts - 1) if spec.cadjust else signs
    return np.tensordot(factors, squares, 1) / terms.weights.size, counts.tolist()
