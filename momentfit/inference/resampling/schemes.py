"""How rows are drawn: singly, by cluster or in blocks, and from which population."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import centred_rows
from momentfit.covariance.clusters import groupings
from momentfit.covariance.hac import choose_bandwidth
from momentfit.covariance.series import Axis, axis_of
from momentfit.covariance.specs import (
    HAC,
    IID,
    MDS,
    SERIAL,
    Cluster,
    PanelIID,
    require_one_series,
    time_of,
)
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import OnRows
from momentfit.data.timeline import CountedPeriods
from momentfit.dispatch import packaged_base
from momentfit.errors import DataError, PassedOverWarning, SpecificationError, quietly, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.kclass import KClassFit
from momentfit.generics.gel import eval_gel, get_imp_prob
from momentfit.generics.models import freeze_vcov, moment_vcov
from momentfit.generics.private import describe, linear_layout, recentre
from momentfit.generics.remodel import shift_moments, subset
from momentfit.inference.resampling.parallel import Failure
from momentfit.inference.resampling.refitting import as_subset
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, moments
from momentfit.models.linear import LinearModel
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import linalg
from momentfit.numerics.hac import prewhiten
from momentfit.options import choose, listing, positions, whole
from momentfit.remodel.base import Mapped, is_mapped
from momentfit.remodel.independence import SumClusters
from momentfit.remodel.projecting import Drawn
from momentfit.remodel.restricted import under_restrictions, unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.remodel.smoothing import Smooth, Smoothing, smooth
from momentfit.types import FloatArray, IntArray

SCHEMES = {name: name for name in ("pairs", "clusters", "blocks", "implied", "robust")}
SCHEMES |= {"cluster": "clusters", "block": "blocks"}


def _natural_scheme(model: MomentModel) -> str | None:
    """The scheme that keeps the dependence for which the model allows; None if that is unknown."""
    spec = model.vcov
    require_one_series(spec, "The bootstrap")
    if isinstance(spec, Cluster) and len(spec.cluster) > 1:
        raise SpecificationError(
            f"Rows that are {describe.raw(spec)} do not fall into independent groups that could "
            "be drawn. Cluster by one variable, or use the fit's own standard errors."
        )
    if isinstance(spec, Cluster):
        return "clusters"
    if not isinstance(spec, (IID, MDS, PanelIID)):
        return "blocks" if isinstance(spec, SERIAL) else None
    if isinstance(getattr(unrestricted(model)[0], "step", None), SumClusters):
        return "clusters"
    return "pairs" if model.smoothing is None else "blocks"


@attrs.frozen(eq=False)
class Rows:
    """Independent rows, drawn with these probabilities or with equal ones."""

    probabilities: FloatArray | None = None

    def draw(self, model: MomentModel, rng: np.random.Generator) -> MomentModel:
        weights = model.row_weights
        if weights.counts is None:
            return _taken(model, np.sort(rng.choice(model.n, model.n, p=self.probabilities)))
        # A row stands for several observations, each of which is drawn on its own.
        shares = weights.all_shares() if self.probabilities is None else self.probabilities
        counts = rng.multinomial(weights.size, shares)
        rows = np.flatnonzero(counts)
        drawn = _taken(model, rows)
        return reconfigure(drawn, obs_weights=FrequencyWeights(_on(drawn, counts[rows])))


@attrs.frozen(eq=False)
class Clusters:
    """Whole clusters. Cluster c has the `sizes[c]` rows from `order[starts[c]]` on."""

    spec: Cluster
    order: IntArray
    starts: IntArray
    sizes: IntArray
    probabilities: FloatArray | None

    @classmethod
    def of(cls, spec: Cluster, model: MomentModel, probabilities: FloatArray | None) -> "Clusters":
        (grouping,) = groupings(spec, model)
        sizes, present = np.bincount(grouping.codes), grouping.sizes > 0
        order, starts = np.argsort(grouping.codes, kind="stable"), np.cumsum(sizes) - sizes
        return cls(spec, order, starts[present], sizes[present], probabilities)

    def draw(self, model: MomentModel, rng: np.random.Generator) -> MomentModel:
        count = len(self.sizes)
        drawn = np.sort(rng.choice(count, count, p=self.probabilities))
        # Each draw gets a label of its own, so a cluster that is drawn twice counts as two.
        rows, labels = _members(self.order, self.starts[drawn], self.sizes[drawn])
        sample = _taken(model, rows if model._absorbed_effects is None else Drawn.of(rows, labels))
        return reconfigure(sample, vcov=attrs.evolve(self.spec, cluster=_on(sample, labels)))


def _members(order: IntArray, starts: IntArray, sizes: IntArray) -> tuple[IntArray, IntArray]:
    """The rows of the groups that were drawn, and for each the number of its draw."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    offsets = starts - np.cumsum(sizes) + sizes
    return order[np.arange(len(labels)) + offsets[labels]], labels


@attrs.frozen(eq=False)
class CircularBlocks:
    """Runs of rows that wrap round the end (Politis and Romano 1992).

    Every row is then equally likely in every place, so the bootstrap expectation of the mean
    moments is exactly the sample's mean.
    """

    length: int

    def draw(self, model: MomentModel, rng: np.random.Generator) -> MomentModel:
        return _taken(model, self.runs(model.n, rng))

    def runs(self, count: int, rng: np.random.Generator) -> IntArray:
        starts = rng.integers(count, size=math.ceil(count / self.length))
        return (starts[:, None] + np.arange(self.length)).ravel()[:count] % count


@attrs.frozen(eq=False)
class PeriodBlocks(CircularBlocks):
    """Runs of periods, gaps included. Period t has the `sizes[t]` rows from `order[starts[t]]`."""

    order: IntArray
    starts: IntArray
    sizes: IntArray

    @classmethod
    def of(cls, length: int, slots: IntArray) -> "PeriodBlocks":
        sizes = np.bincount(slots)
        return cls(length, np.argsort(slots, kind="stable"), np.cumsum(sizes) - sizes, sizes)

    def draw(self, model: MomentModel, rng: np.random.Generator) -> MomentModel:
        assert isinstance(model.vcov, SERIAL)
        drawn = self.runs(len(self.sizes), rng)
        rows, periods = _members(self.order, self.starts[drawn], self.sizes[drawn])
        sample = _taken(model, rows)
        time = CountedPeriods(pd.Series(periods), sample.sample_rows)
        return reconfigure(sample, vcov=attrs.evolve(model.vcov, time=time))


def _taken(model: MomentModel, rows: IntArray) -> MomentModel:
    drawn: MomentModel = subset.raw(model, rows)
    if lost := [name for name in model.mom_names if name not in drawn.mom_names]:
        raise Failure(f"In the rows drawn, {listing(lost)} is zero or repeats other instruments.")
    return drawn


def _on(model: MomentModel, values: Any) -> OnRows:
    """A column that belongs to the draw, and must not be looked up through the data's rows."""
    return OnRows(pd.Series(values), model.sample_rows)


@recentre.register(Fit)
def _fit_recentring(fit: Fit, model: MomentModel) -> Any:
    if model is fit.model and model.q == model.k:
        return model, None
    return model, functools.partial(shift_moments.raw, by=mean_of(model, fit.estimate))


@recentre.register(KClassFit)
def _kclass_recentring(fit: KClassFit, model: MomentModel) -> Any:
    # These estimators read the data, and not the moments.
    parent = unrestricted(model)[0]
    # A fixed κ other than one, as in least squares, converges to a θ of its own.
    if (fit.type == "given" and fit.kappa != 1) or not isinstance(parent, LinearModel):
        return None
    # Take out of y the part of the residuals that the instruments explain (Freedman 1984).
    root, at = parent.store.root(parent.row_weights), parent.instrument_positions
    errors = root @ linear_layout.raw(model).coefficients(fit.estimate)
    response = np.zeros((parent.store.width, 1))
    response[at] = -linalg.pseudo_inverse(root[:, at]) @ errors
    response[parent.response_position] += 1
    store = parent.store.extended(response)
    cleaned = attrs.evolve(parent, store=store, response_position=parent.store.width, lineage=None)
    return under_restrictions(model, lambda _: cleaned), None


@attrs.frozen(kw_only=True, eq=False)
class Resampler:
    """A scheme, made ready for one fit."""

    scheme: str
    words: str
    units: Rows | Clusters | CircularBlocks
    sample: MomentModel
    """The fit's model, before any smoothing."""
    population: MomentModel
    """The model whose rows are drawn."""
    adjust: Callable[[MomentModel], MomentModel] | None
    window: Smoothing | None
    imposes_moments: bool

    def draw(self, rng: np.random.Generator) -> MomentModel:
        return self.finish(self.units.draw(self.population, rng))

    def finish(self, model: MomentModel) -> MomentModel:
        """Recentre and smooth rows of the population."""
        return self._smoothed(model if self.adjust is None else self.adjust(model))

    def every_row(self) -> MomentModel:
        """The sample itself, re-modelled as a draw is."""
        model = as_subset(self.sample)
        if self.adjust is not None:
            model = shift_moments.raw(model, np.full(model.q, np.finfo(float).tiny))
        return self._smoothed(model)

    def _smoothed(self, model: MomentModel) -> MomentModel:
        return model if self.window is None else smooth(model, self.window)


def resampler_for(
    fit: Fit, scheme: str | None, block_length: int | None, recentred: bool = True
) -> Resampler:
    """Read the arguments, and refuse a scheme that would break the rows' dependence."""
    natural, spec = _natural_scheme(fit.model), fit.model.vcov
    if fit.model._absorbed_effects is not None and natural != "clusters":
        raise SpecificationError(
            "With absorbed effects the bootstrap must draw whole clusters: drawing rows would "
            "overstate the errors. Refit with update(fit, vcov=Cluster('firm'))."
        )
    own = moment_vcov.own(spec, fit.model)
    if scheme is None and natural and own and packaged_base(own.cls(0)) is not own.cls(0):
        warn(
            f"{type(spec).__name__} has a method of moment_vcov of its own, so it may allow for "
            f"more dependence than drawing {natural} keeps. If not, say scheme={natural!r}.",
            PassedOverWarning,
        )
    if scheme is None and block_length is not None and natural != "clusters":
        scheme = "blocks"
    scheme = natural if scheme is None else choose("scheme", scheme, SCHEMES)
    kind = _kind_of_units(fit.model, scheme, natural)
    assert scheme is not None
    if block_length is not None and kind != "blocks":
        raise SpecificationError(f"block_length is for scheme='blocks', but this draws {kind}.")
    model, window = _unsmoothed(fit.model), fit.model.smoothing
    centred = None if scheme == "robust" or not recentred else recentre.raw(fit, model)
    probabilities = None
    if scheme == "implied":
        if centred is None:
            raise SpecificationError(
                f"scheme='implied' imposes the moments, which {describe.raw(fit)} does not aim to "
                "meet. Leave scheme out."
            )
        probabilities, centred = _implied_probabilities(fit), (model, None)
    units: Rows | Clusters | CircularBlocks = Rows(probabilities)
    words = kind
    if kind == "blocks":
        spec = model.vcov
        axis = axis_of(spec, model, model.q) if isinstance(spec, SERIAL) else Axis(model.n)
        length = _block_length(model, fit.estimate, axis, window, block_length)
        units = (
            CircularBlocks(length) if axis.slots is None else PeriodBlocks.of(length, axis.slots)
        )
        words = f"circular blocks of {length}" + " periods" * (axis.slots is not None)
    elif isinstance(model.vcov, Cluster):
        units = Clusters.of(model.vcov, model, probabilities)
    manner = {"implied": "by implied probabilities", "robust": "robust to misspecification"}
    population, adjust = centred or (model, None)
    return Resampler(
        scheme=scheme,
        words=f"{words}, {manner.get(scheme, 'recentred' if centred else 'not recentred')}",
        units=units,
        sample=model,
        population=population,
        adjust=adjust,
        window=window,
        imposes_moments=centred is not None,
    )


def _kind_of_units(model: MomentModel, scheme: str | None, natural: str | None) -> str:
    rows = "smoothed" if model.smoothing else describe.raw(model.vcov)
    if natural is None:
        if scheme not in ("pairs", "blocks"):
            raise SpecificationError(
                f"How the rows depend on each other under {rows} is not known. Say "
                "scheme='pairs' if they are independent, or scheme='blocks' for a time series."
            )
        natural = scheme
    if scheme in ("implied", "robust"):
        if natural == "blocks":
            why = {
                "implied": "drawing single rows would break their serial dependence",
                "robust": "under false moments, the joints between blocks would move the "
                "estimator's limit",
            }
            raise SpecificationError(
                f"scheme={scheme!r} needs independent rows or clusters, and the model is {rows}: "
                f"{why[scheme]}. Use scheme='blocks'."
            )
        return natural
    if scheme == "blocks" and model.row_weights.counts is not None and time_of(model.vcov) is None:
        raise SpecificationError(
            "Blocks cannot go with frequency weights: repeated rows have no order in time."
        )
    if scheme == natural or (scheme, natural) == ("blocks", "pairs"):
        return str(scheme)
    if scheme == "clusters":
        raise SpecificationError(
            "scheme='clusters' needs the clusters: refit with update(fit, vcov=Cluster('firm'))."
        )
    raise SpecificationError(
        f"scheme={scheme!r} would break the dependence that the model allows for. Use "
        f"scheme={natural!r}, or refit with vcov='MDS' if the rows are independent."
    )


def _unsmoothed(model: MomentModel) -> MomentModel:
    """Blocks are cut from the raw series, and each draw is smoothed as the sample was."""
    if model.smoothing is None:
        return model
    if isinstance(model, Mapped) and isinstance(model.step, Smooth):
        return model.parent
    if is_mapped(model) and not model.step.moves_rows:  # Such steps commute with smoothing.
        return model.on(_unsmoothed(model.parent))
    raise SpecificationError(
        f"The series behind {describe.raw(model)} cannot be cut into blocks. "
        "Smooth last, after taking a subset or applying a Remodel."
    )


def _block_length(
    model: MomentModel, theta: FloatArray, axis: Axis, window: Smoothing | None, given: int | None
) -> int:
    if given is not None:
        return whole("block_length", given, 1, max(axis.length // 2, 1))
    # Blocks of length ℓ give the mean the variance of a Bartlett kernel with bandwidth ℓ. Nothing
    # recolours them, so the rule reads the moments without prewhitening.
    rule, centred = HAC(kernel="bartlett", prewhite=0), reconfigure(model, centered_vcov=True)
    if axis.slots is None:
        length = freeze_vcov.raw(rule, centred, theta).bw
    else:
        series = axis.laid(centred_rows(centred, theta), model.row_weights.counts)
        length = choose_bandwidth(rule, model, theta, series, prewhiten(series, 0))
    if window is not None:
        length = max(length, len(window.weights))
    elif isinstance(bw := getattr(model.vcov, "bw", None), float):
        length = max(length, bw)
    return int(max(min(math.ceil(length), axis.length // 4), 1))


def _implied_probabilities(fit: Fit) -> FloatArray:
    """The empirical likelihood probabilities, of rows or clusters, that balance g(θ̂)."""
    model = fit.model
    options: Mapping[str, Any] = fit.call.options if fit.call else {}
    rows, unused = moments(model, fit.estimate), options.get("restricted_lam")
    if unused is not None:
        rows = np.delete(rows, positions(unused, model.mom_names, "moment"), axis=1)
    with quietly():
        tilted = eval_gel(with_rows(model, rows), NO_THETA)
    if not (tilted.converged and np.isfinite(tilted.lambda_).all()):
        raise DataError(
            "No probabilities make the moments hold at the estimate: zero is outside their convex "
            "hull. Leave scheme out, to recentre them."
        )
    probabilities = np.asarray(get_imp_prob(tilted).pt, dtype=np.float64)
    if (counts := model.row_weights.counts) is None or isinstance(model.vcov, Cluster):
        return probabilities
    every = np.zeros(model.n)
    every[counts > 0] = probabilities  # GEL leaves out rows that occur zero times.
    return every
