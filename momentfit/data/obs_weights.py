"""Observation weights: as users give them, and as numbers on a sample's rows."""

import functools
from typing import Any

import attrs
import numpy as np

from momentfit.data.sample import Reference, Sample, label_of, snapshot
from momentfit.data.tables import Table
from momentfit.errors import DataError
from momentfit.options import read_only
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class RowWeights:
    """Observation weights, checked and ready for use. Without any, only `size` is set."""

    size: int
    """The n of every formula."""
    counts: FloatArray | None = None
    """How many times each row occurs."""
    scale: FloatArray | None = None
    """Sampling weights, with mean one."""
    shares: FloatArray | None = None
    """Each row's share in a mean."""
    analytic: bool = attrs.field(default=False, kw_only=True)
    """Whether `scale` is the inverse of the errors' variance, but for a factor."""

    def __attrs_post_init__(self) -> None:
        for values in (self.counts, self.scale, self.shares):
            read_only(values)

    @property
    def keeps_iid(self) -> bool:
        """Whether errors can be homoskedastic under these weights."""
        return self.scale is None or self.analytic

    @property
    def values(self) -> FloatArray | None:
        """Each row's multiplier in a sum."""
        return self.scale if self.counts is None else self.counts

    def all_shares(self) -> FloatArray:
        return self._even_shares if self.shares is None else self.shares

    @functools.cached_property
    def _even_shares(self) -> FloatArray:
        return read_only(np.full(self.size, 1 / self.size))

    def mean(self, rows: FloatArray) -> FloatArray:
        """The weighted mean down the rows. BLAS is far faster here than `ndarray.mean`."""
        return self.all_shares() @ rows


@attrs.frozen(eq=False)
class ObsWeights:
    """The base of `FrequencyWeights`, `SamplingWeights` and `AnalyticWeights`."""

    column: Reference = attrs.field(converter=snapshot)

    @property
    def label(self) -> str:
        return label_of(self.column, "obs_weights")

    def resolve(self, sample: Sample) -> RowWeights:
        return sample.memo.get(self, lambda: sample.weigh(self))

    def of_values(self, values: FloatArray) -> RowWeights:
        raise NotImplementedError

    def read(self, sample: Sample) -> FloatArray:
        """The weights as they were given, each one checked."""
        column = sample.lookup(self.column, "obs_weights")
        values = Table.of({self.label: column.array}).numbers(self.label)
        self._refuse(~np.isfinite(values), values, sample, "is missing or infinite")
        self._refuse(values < 0, values, sample, "is negative")
        return values

    def check_total(self, total: float) -> None:
        if not total:
            raise DataError(f"The weight {self.label} is zero in every row.")

    def _refuse(self, wrong: Any, values: FloatArray, sample: Sample, fault: str) -> None:
        if (bad := np.flatnonzero(wrong)).size:
            raise DataError(
                f"The weight {self.label} {fault} in {bad.size} of {len(values)} rows (first at "
                f"index {sample.index[bad[:1]].tolist()[0]!r}, where it is {values[bad[0]]:g}). "
                "Correct it, or leave those rows out."
            )


@attrs.frozen(eq=False)
class FrequencyWeights(ObsWeights):
    """Whole numbers that say how often each row occurs: a column's name, or its values.

    Every result is that of the data with each row repeated, inside its cluster.

    Examples
    --------
    >>> weights = mf.FrequencyWeights([3, 1])
    >>> mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights)).nobs
    4
    """

    def read(self, sample: Sample) -> FloatArray:
        counts = ObsWeights.read(self, sample)
        self._refuse(counts != np.round(counts), counts, sample, "is not a whole number")
        return counts

    def of_values(self, values: FloatArray) -> RowWeights:
        return RowWeights(int(values.sum()), counts=values, shares=values / values.sum())


@attrs.frozen(eq=False)
class SamplingWeights(ObsWeights):
    """Inverse probabilities of selection: a column's name, or its values.

    They are scaled to mean one, and w_i g_i takes the place of g_i. `IID` then means `MDS`.

    Examples
    --------
    >>> weights = mf.SamplingWeights([3, 1])
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights))
    >>> fit.params.round(6).to_list(), fit.nobs
    ([1.0], 2)
    """

    def of_values(self, values: FloatArray) -> RowWeights:
        return RowWeights(len(values), scale=values / values.mean(), shares=values / values.sum())


@attrs.frozen(eq=False)
class AnalyticWeights(SamplingWeights):
    """Weights in inverse proportion to the errors' variances: a column's name, or its values.

    They suit rows that are means of groups, weighted by the groups' sizes, as Stata's `aweight`
    does. Estimates, errors and tests are those of the data times √w. They are `SamplingWeights`,
    except that a model with instruments keeps `IID`: S = (Σw e²/n)(Σw zz′/n), w having mean one.
    So does nonlinear least squares.

    Examples
    --------
    >>> weights = mf.AnalyticWeights([3, 1])
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights))
    >>> fit.params.round(6).to_list(), fit.bse.round(3).to_list()
    ([1.0], [1.225])
    """

    def read(self, sample: Sample) -> FloatArray:
        values = ObsWeights.read(self, sample)
        # Such a row would tell nothing, and yet count in n, which makes the errors too small.
        self._refuse(values == 0, values, sample, "is zero")
        return values

    def of_values(self, values: FloatArray) -> RowWeights:
        return attrs.evolve(SamplingWeights.of_values(self, values), analytic=True)
