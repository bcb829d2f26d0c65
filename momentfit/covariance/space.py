"""S(θ) for rows that are correlated with their neighbours on the globe (Conley 1999)."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Conley
from momentfit.covariance.sums import centred_sums
from momentfit.data.sample import Memo, Reference, Sample, label_of
from momentfit.data.tables import Table
from momentfit.data.timeline import refuse_missing
from momentfit.errors import DataError, warn
from momentfit.generics.private import row_vcov
from momentfit.models.base import MomentModel
from momentfit.numerics.blocks import Blocks
from momentfit.numerics.kernels import kernel_named
from momentfit.types import FloatArray, IntArray

EARTH_KM = 6371.0
"""The mean radius."""

MOST_PAIRS = 50_000_000
"""Pairs of places within the cutoff. Finding so many takes about 2.5 GB."""

FEWEST = 1.5
"""Below this effective number of neighbourhoods, two thirds of the variance are lost."""

_SLACK = 1e-12
"""The tree looks this much further, on the unit sphere, so that its rounding loses no pair."""


@attrs.frozen(eq=False)
class Neighbours:
    """Each row's neighbourhood, and the kernel between those: K = I + `upper` + `upper`′.

    A neighbourhood is a place, or several that have the same neighbours with the same weights.
    Summing them first lets S be as singular as it should, where they are few.
    """

    codes: IntArray
    upper: Any
    places: int
    pairs: int
    """The distinct coordinates, and how many pairs of them lie within the cutoff."""
    _effective: Memo = attrs.field(factory=Memo, init=False)

    @property
    def count(self) -> int:
        return int(self.upper.shape[0])

    def times(self, sums: FloatArray) -> FloatArray:
        """K `sums`."""
        return np.asarray(sums + self.upper @ sums + self.upper.T @ sums)

    def effective_count(self, counts: FloatArray | None) -> float:
        """n²/ΣK_ij, which for clusters is (Σn_j)²/Σn_j². Centring takes its inverse off S."""

        def count() -> float:
            sizes = np.bincount(self.codes, counts, self.count).astype(np.float64)
            return float(sizes.sum() ** 2 / (sizes @ self.times(sizes)))

        return self._effective.get(counts, count)


def _degrees(sample: Sample, reference: Reference, kind: str, limit: int) -> FloatArray:
    name = label_of(reference, f"The {kind}")
    values = Table.of({name: sample.lookup(reference, name).array}).numbers(name)
    refuse_missing(name, np.isnan(values))
    if (bad := np.flatnonzero(np.abs(values) > limit)).size:
        raise DataError(
            f"{name} is no {kind} in degrees: it is beyond ±{limit} in {bad.size} of {sample.n} "
            f"rows (first at index {sample.index[bad[:1]].tolist()[0]!r}, where it is "
            f"{values[bad[0]]:g}). Conley takes the latitude first, and no projected coordinates."
        )
    return values


def _search(spec: Conley, sample: Sample) -> Neighbours:
    from scipy import sparse, spatial

    lat, lon = (
        _degrees(sample, spec.lat, "latitude", 90),
        _degrees(sample, spec.lon, "longitude", 360),
    )
    codes, places = pd.factorize(lat + 1j * np.where(np.abs(lat) == 90, 0, lon % 360))
    lat, lon, count = np.radians(places.real), np.radians(places.imag), len(places)
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    chord = 2 * np.sin(min(spec.cutoff_km / EARTH_KM, np.pi) / 2) + _SLACK
    tree = spatial.KDTree(points.T)
    if count * (count - 1) // 2 > MOST_PAIRS:
        # A few hundred places tell the mean number of neighbours well enough for a limit.
        some = points.T[:: 1 + count // 500]
        expected = (tree.query_ball_point(some, chord, return_length=True).mean() - 1) * count / 2
        if expected > MOST_PAIRS:
            raise DataError(
                f"With cutoff_km={spec.cutoff_km:g}, about {expected:,.0f} pairs of places are "
                f"neighbours, and the limit is {MOST_PAIRS:,}. Give a smaller cutoff, or round the "
                "coordinates: rows at one place count once."
            )
    one, other = tree.query_pairs(chord, output_type="ndarray").astype(np.int32).T
    chords = np.sqrt(sum((axis[one] - axis[other]) ** 2 for axis in points))
    distances = 2 * EARTH_KM * np.arcsin(np.minimum(chords / 2, 1))
    weights = kernel_named(spec.kernel)(distances / spec.cutoff_km)
    upper = sparse.csr_array((weights, (one, other)), shape=(count, count))
    upper.eliminate_zeros()
    pairs = upper.nnz
    if spec.kernel == "truncated":
        # Sums of random 64-bit marks wrap round exactly, so equal sums mean equal rows of K.
        marks = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
        pattern = upper.astype(np.uint64)
        sums = marks + pattern @ marks + pattern.T @ marks
        _, kept, merged = np.unique(sums, return_index=True, return_inverse=True)
        if len(kept) < count:
            codes, upper = merged[codes], upper[kept][:, kept]
    return Neighbours(codes, upper, count, pairs)


def neighbours_of(spec: Conley, model: MomentModel) -> Neighbours:
    """The kernel between the model's rows, found once."""
    sample = model.sample_rows
    found = sample.memo.get(spec, lambda: _search(spec, sample))
    whole = found.count == 1
    if (counts := model.row_weights.counts) is not None and not counts.all():
        present = np.sign(np.bincount(found.codes, counts)).astype(np.float64)
        whole = present @ found.times(present) == present.sum() ** 2
    if whole:
        raise DataError(
            f"With cutoff_km={spec.cutoff_km:g}, every pair of rows has the weight one, as in a "
            "single cluster, and the standard errors would be zero. Give a cutoff that is small "
            "beside the region, and coordinates in degrees."
        )
    if (effective := found.effective_count(counts)) < FEWEST:
        warn(
            f"With cutoff_km={spec.cutoff_km:g}, the average pair of rows has the weight "
            f"{1 / effective:.2f}, nearly as in a single cluster, so the standard errors are far "
            "too small. Give a cutoff that is small beside the region, and coordinates in degrees."
        )
    return found


@row_vcov.register(Conley)
def _from_places(spec: Conley, model: MomentModel, rows: Blocks, mean: FloatArray) -> FloatArray:
    near = neighbours_of(spec, model)
    sums = centred_sums(model, rows, mean, near.codes, near.count)
    half = sums.T @ (sums / 2 + near.upper @ sums)
    return np.asarray((half + half.T) / model.row_weights.size)
