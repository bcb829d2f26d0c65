"""S(θ) for rows that are correlated with their neighbours on the globe (Conley 1999)."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import centred_sums
from momentfit.covariance.specs import Conley
from momentfit.data.sample import Reference, Sample, label_of
from momentfit.data.tables import Table
from momentfit.data.timeline import refuse_missing
from momentfit.errors import DataError
from momentfit.generics.private import row_vcov
from momentfit.models.base import MomentModel
from momentfit.numerics.blocks import Blocks
from momentfit.numerics.kernels import kernel_named
from momentfit.types import FloatArray, IntArray

EARTH_KM = 6371.0
"""The mean radius."""

MOST_PAIRS = 50_000_000
"""Pairs of places within the cutoff. Finding so many takes about 2.5 GB."""

_SLACK = 1e-12
"""The tree looks this much further, on the unit sphere, so that its rounding loses no pair."""


@attrs.frozen(eq=False)
class Neighbours:
    """Each row's place, and the kernel between places: K = I + `upper` + `upper`′."""

    codes: IntArray
    upper: Any

    @property
    def count(self) -> int:
        return int(self.upper.shape[0])

    def times(self, sums: FloatArray) -> FloatArray:
        """K `sums`."""
        return np.asarray(sums + self.upper @ sums + self.upper.T @ sums)

    @functools.cached_property
    def neighbourhoods(self) -> IntArray:
        """Each row's class of places with the same row of K. S sees only the classes' sums."""
        # Sums of whole numbers below 2^53 are exact, and so do not depend on their order.
        marks = np.random.default_rng(0).integers(2**53 // self.count, size=self.count)
        return np.asarray(pd.factorize(self.times(marks.astype(np.float64)))[0][self.codes])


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


def _refuse_all_pairs(spec: Conley) -> None:
    raise DataError(
        f"With cutoff_km={spec.cutoff_km:g}, every pair of rows has the weight one, as in a single "
        "cluster, and the standard errors would be zero. Give a cutoff that is small beside the "
        "region, and coordinates in degrees."
    )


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
    tree, every = spatial.KDTree(points.T), count * (count - 1) // 2
    if every > MOST_PAIRS:
        # A few hundred places tell the mean number of neighbours well enough for a limit.
        some = points.T[:: count // 500]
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
    if len(weights) == every and (weights == 1).all():
        _refuse_all_pairs(spec)
    return Neighbours(codes, sparse.csr_array((weights, (one, other)), shape=(count, count)))


def neighbours_of(spec: Conley, model: MomentModel) -> Neighbours:
    """The kernel between the model's rows, found once."""
    sample = model.sample_rows
    found = sample.memo.get(spec, lambda: _search(spec, sample))
    if (counts := model.row_weights.counts) is not None and not counts.all():
        present = np.sign(np.bincount(found.codes, counts)).astype(np.float64)
        if present @ found.times(present) == present.sum() ** 2:
            _refuse_all_pairs(spec)
    return found


@row_vcov.register(Conley)
def _from_places(spec: Conley, model: MomentModel, rows: Blocks, mean: FloatArray) -> FloatArray:
    near = neighbours_of(spec, model)
    sums = centred_sums(model, rows, mean, near.codes, near.count)
    half = sums.T @ (sums / 2 + near.upper @ sums)
    return np.asarray((half + half.T) / model.row_weights.size)
