"""What a summary says about the model, its covariance and the solver."""

from collections.abc import Iterator

import numpy as np

from momentfit.covariance.series import bandwidth_of, timeline_of
from momentfit.covariance.space import neighbours_of
from momentfit.covariance.specs import HAC, IID, MDS, Cluster, Conley, DriscollKraay, Given, time_of
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import label_of
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.models import freeze_vcov
from momentfit.generics.private import cluster_counts, describe, iid_factor
from momentfit.generics.report import summary_parts
from momentfit.inference.few.units import FEW
from momentfit.models.absorbed import AbsorbedModel
from momentfit.models.base import MomentModel, counts_of_effects
from momentfit.options import listing
from momentfit.remodel.base import Remodel, observed
from momentfit.remodel.independence import SumClusters
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.smoothing import Smooth
from momentfit.report import figures
from momentfit.report.document import Group, TextTable
from momentfit.report.parts import WARNINGS, Options, Parts, attempt, cell
from momentfit.types import FloatArray

MOST_MINIMA = 8


def capital(text: str) -> str:
    """Text whose first letter is a capital. The rest may hold names, and stays as it is."""
    return text[:1].upper() + text[1:]


def model_facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """What was fitted, and to which rows."""
    model = fit.model
    parent, restriction = unrestricted(model)
    yield "Model", describe.raw(parent)
    if restriction.texts:
        yield "Restrictions", "; ".join(restriction.texts)
    yield "Parameters", f"{model.k:,}" + (f" free of {parent.k:,}" if restriction.texts else "")
    yield "Moments", f"{model.q:,} ({listing(model.mom_names, 8)})"
    model = observed(model)
    size = model.row_weights.size
    rows = f"{size:,}" + (f" in {model.n:,} rows" if size != model.n else "")
    if model.n_dropped:
        rows += f" ({figures.counted(model.n_dropped, 'row')} dropped for missing values)"
    if not isinstance(model.vcov, Given):
        yield "Observations", rows
    if (effects := counts_of_effects(model)) is not None:
        levels = ", ".join(f"{name} ({count:,})" for name, count in effects.levels.items())
        yield "Absorbed", f"{levels}; {figures.counted(effects.df, 'degree')} of freedom"
        if effects.n_singletons:
            yield "Singletons", f"{figures.counted(effects.n_singletons, 'row')} dropped"
    if (weights := model.obs_weights) is not None:
        kind = "frequency" if isinstance(weights, FrequencyWeights) else "sampling"
        kind = "analytic" if model.row_weights.analytic else kind
        yield "Weights", f"{kind} weights from {label_of(weights.column, 'an array')}"


def convergence_text(fit: Fit) -> str:
    """The check at the answer, in one line."""
    found = fit.convergence
    details = [figures.counted(found.iterations, "iteration")] if found.iterations else []
    if np.isfinite(found.residual) and (found.iterations or not found):
        details.append(f"first-order residual {found.residual:.2g}")
    verdict = "" if found else "FAILED: "
    return verdict + found.reason + (f" ({', '.join(details)})" if details else "")


def failure(fit: Fit) -> str:
    """What a report on a fit that did not converge leads with."""
    reason = capital(fit.convergence.reason).removesuffix(".")
    return f"{reason}. Its numbers are where the search stopped, not estimates."


def doubts(fit: Fit) -> Iterator[str]:
    """What the reader should know of a minimum that was verified."""
    if fit.convergence.binding:
        yield (
            "A bound or a constraint holds the estimate back. There it is not normally "
            "distributed, so the standard errors and p-values do not hold."
        )
    if fit.converged and fit.convergence.undercut:
        yield (
            "A lower objective was seen elsewhere, so this minimum is only a local one. Try "
            "optimizer=MultiStart(), other starting values, or bounds."
        )


def minima(fit: Fit) -> TextTable | None:
    """The distinct minima of a search from many starts, a column for each."""
    optima = fit.convergence.optima
    if optima is None or optima.empty:
        return None
    shown = optima.head(MOST_MINIMA)
    rows = [(str(name), *map(cell, values)) for name, values in shown.items()]
    header = ("", *(str(j + 1) for j in range(len(shown))))
    more = f"fit.convergence.optima lists all {len(optima)}."
    groups = (Group(tuple(rows[:-2])), Group(tuple(rows[-2:])))
    return TextTable("", header, groups, (more,) if len(optima) > len(shown) else ())


@summary_parts.register(object)
def _general_summary(thing: object, fit: Fit, vcov_options: Options) -> Parts:
    return ()


@summary_parts.register(Remodel)
def _remodel_summary(thing: Remodel, fit: Fit, vcov_options: Options) -> Parts:
    step, plain = getattr(thing, "step", None), isinstance(thing.vcov, MDS)
    if isinstance(step, SumClusters):
        if plain:
            yield "Covariance", f"{describe.raw(thing.parent.vcov)}; each cluster's sum is one row"
        yield "Clusters", thing.n
    elif isinstance(step, Smooth):
        if plain:
            yield "Covariance", "of the smoothed moments (robust to serial correlation)"
        rows = figures.counted(len(step.window.weights), "row" if step.axis is None else "period")
        yield "Smoothing", f"over {rows}, which leaves {thing.n:,}"
        if time_of(spec := thing.parent.vcov) is not None:
            yield "Periods", _periods(spec, thing.parent)  # type: ignore[arg-type]
    yield from summary_parts(thing.parent, fit, vcov_options)


@summary_parts.register(AbsorbedModel)
def _absorbed_summary(thing: AbsorbedModel, fit: Fit, vcov_options: Options) -> Parts:
    return summary_parts(thing.parent, fit, vcov_options)


@summary_parts.register(IID)
def _iid_summary(thing: IID, fit: Fit, vcov_options: Options) -> Parts:
    robust = iid_factor.raw(fit.model, fit.estimate) is None
    meaning = ", which for this model means MDS" if robust else " (homoskedastic)"
    yield "Covariance", describe.raw(thing) + meaning


@summary_parts.register(MDS)
def _mds_summary(thing: MDS, fit: Fit, vcov_options: Options) -> Parts:
    yield "Covariance", f"{describe.raw(thing)} (robust to heteroskedasticity)"


@summary_parts.register(Cluster)
def _cluster_summary(thing: Cluster, fit: Fit, vcov_options: Options) -> Parts:
    found, why = attempt(lambda: cluster_counts.raw(fit.model.sample_rows, thing, fit.model))
    counts = " and ".join(f"{count:,}" for count in found or ())
    yield "Clusters", why or f"{counts}{'' if thing.cadjust else ', with cadjust=False'}"


def _bandwidth(spec: HAC, model: MomentModel, theta: FloatArray, where: str) -> str:
    used, why = attempt(lambda: freeze_vcov.raw(spec, model, theta))
    return why if used is None else f"{figures.number(used.bw)} at {where}"


def _periods(spec: HAC | DriscollKraay, model: MomentModel) -> str:
    line = timeline_of(spec, model)
    first, last = map(line.calendar.name, (line.periods.min(), line.periods.max()))
    gaps = figures.counted(int(line.spans.sum()) - len(line.periods), "gap")
    count = f"{len(np.unique(line.periods)):,}"
    entities = f" inside {len(line.firsts):,} entities" * (len(line.firsts) > 1)
    return f"{count}, from {first} to {last} in steps of {line.calendar.length}; {gaps}{entities}"


@summary_parts.register(DriscollKraay)
def _driscoll_kraay_summary(thing: DriscollKraay, fit: Fit, vcov_options: Options) -> Parts:
    yield "Periods", _periods(thing, fit.model)
    if thing.bw is None:
        yield "Bandwidth", f"{bandwidth_of(thing, fit.model):g}, from the number of periods"
    count = len(timeline_of(thing, fit.model).periods)
    if count <= FEW:
        few = f"With {count} periods, Driscoll-Kraay standard errors tend to be far too small."
        yield WARNINGS, [few + " small=True helps only a little."]


@summary_parts.register(Conley)
def _conley_summary(thing: Conley, fit: Fit, vcov_options: Options) -> Parts:
    near = neighbours_of(thing, fit.model)
    others = 2 * near.pairs / near.places
    yield "Places", f"{near.places:,}, each with {others:,.1f} others within the cutoff on average"
    if (count := near.effective_count(fit.model.row_weights.counts)) <= FEW:
        few = f"The rows amount to {count:.0f} independent neighbourhoods at this cutoff"
        yield WARNINGS, [few + ", and with so few Conley's standard errors tend to be too small."]


@summary_parts.register(HAC)
def _hac_summary(thing: HAC, fit: Fit, vcov_options: Options) -> Parts:
    if thing.time is not None:
        yield "Periods", _periods(thing, fit.model)
    if not isinstance(thing.bw, float):
        yield "Bandwidth", _bandwidth(thing, fit.model, fit.estimate, "the estimate")


@summary_parts.register(GmmFit)
def _gmm_summary(thing: GmmFit, fit: GmmFit, vcov_options: Options) -> Parts:
    model, spec, first = fit.model, fit.model.vcov, fit.first_step
    if model.q == model.k or not model.k:
        return
    if fit.type == "onestep":
        kind = getattr(fit.weights, "kind", type(fit.weights).__name__)
        yield "Weighting", kind + ", taken to be efficient" * fit.efficient
    reweighted = fit.type in ("twostep", "iter", "cue")
    if reweighted and first and isinstance(spec, HAC) and not isinstance(spec.bw, float):
        for_errors = _bandwidth(spec, model, fit.estimate, "the estimate (standard errors, J)")
        for_weights = _bandwidth(spec, model, first.theta, "the first step (weights)")
        yield "Bandwidth", f"{for_errors}; {for_weights}"
