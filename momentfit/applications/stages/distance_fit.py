"""A fit of a distance model: its influence, its table of targets and its plot."""

from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.stages.distance import DistanceModel, no_rows, targets_of
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import finish_fit
from momentfit.generics.inference import estfun, fit_eta, mom_fct, vcov
from momentfit.generics.private import data_model, describe, small_sample_vcov
from momentfit.generics.remodel import convert
from momentfit.generics.report import summary_parts
from momentfit.generics.resampling import bootstrap
from momentfit.generics.stages import influence, moment_fit
from momentfit.inference.results import two_sided_quantile
from momentfit.inference.vcov.gmm import gmm_response
from momentfit.keywords import Keywords
from momentfit.models.defaults import mean_of
from momentfit.options import flag, listing
from momentfit.report.canvas import axes, label_axes, register_plots
from momentfit.report.diagnostics import name_ticks
from momentfit.report.fit_plots import KINDS
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(kw_only=True, eq=False, repr=False)
class DistanceFit(GmmFit):
    """A fit by GMM of a model that has no rows."""


@finish_fit.register(DistanceModel, GmmFit)
def _distance_stamp(model: DistanceModel, fit: GmmFit) -> GmmFit:
    targets_of(fit.model)
    return convert(fit, DistanceFit) if type(fit) is GmmFit else fit


@vcov.register(DistanceFit)
def _distance_vcov(fit: DistanceFit, theta: None = None, **options: Any) -> Any:
    usual = vcov.dispatch(GmmFit)
    options = Keywords.of(usual, "vcov").respell(options)
    if asked := [name for name in ("df_adj", "rob_to_miss", "model_vcov") if options.get(name)]:
        no_rows(listing(asked))
    return usual(fit, theta, **options)


@influence.register(DistanceFit, relies_on=[vcov])
def _distance_influence(
    fit: DistanceFit, *, rob_to_miss: bool = False, sandwich: bool | None = None
) -> FloatArray:
    if flag("rob_to_miss", rob_to_miss):
        no_rows("rob_to_miss")
    data_model.raw(fit.model)  # It refuses targets that are mere numbers.
    targets = influence(targets_of(fit.model)[0].source, full=True)  # type: ignore[arg-type]
    return -targets[list(fit.model.mom_names)].to_numpy() @ gmm_response(fit).T


@fit_eta.register(DistanceFit)
@mom_fct.register(object, DistanceFit)
@estfun.register(DistanceFit)
def _no_conditions(*args: Any) -> NoReturn:
    no_rows("Each of mom_fct, fit_eta and estfun")


@bootstrap.register(DistanceFit)
def _no_bootstrap(fit: DistanceFit, *args: Any, **options: Any) -> NoReturn:
    no_rows("The bootstrap")


@small_sample_vcov.register(DistanceFit)
def _no_small_sample(fit: DistanceFit, usual: Any, options: Options, **asked: bool) -> Any:
    names = [name for name, value in asked.items() if flag(name, value)]
    return no_rows(listing(names)) if names else usual()


def _targets(fit: Fit) -> pd.DataFrame:
    """The targets with their own standard errors, and what the fit leaves of them."""
    inner, at = targets_of(fit.model)
    target = inner.target.iloc[at]
    errors, left = np.sqrt(inner.covariance.diagonal()[at]), mean_of(fit.model, fit.estimate)
    return pd.DataFrame({"Target": target, "std_error": errors, "Predicted": target - left})


@summary_parts.register(DistanceFit)
def _distance_summary(thing: DistanceFit, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GmmFit)(thing, fit, vcov_options)
    if (source := targets_of(fit.model)[0].source) is not None:
        yield "Targets from", describe.raw(source)
    yield "Targets, with a z test of each gap", _targets(fit).join(moment_fit(fit).iloc[:, 2:])


def _draw_targets(fit: DistanceFit, ax: "Axes | None", *, level: float = 0.95) -> "Axes":
    table, quantile = _targets(fit), two_sided_quantile(level, None)
    ax, at = axes(ax), np.arange(len(table))
    label = f"target, with its {100 * level:g}% interval"
    reach = quantile * table["std_error"].to_numpy()
    ax.errorbar(at, table["Target"].to_numpy(), reach, fmt="o", markersize=4.5, label=label)
    ax.plot(at, table["Predicted"].to_numpy(), "x", markersize=8, zorder=3, label="predicted")
    name_ticks(ax, table.index)
    return label_axes(ax, "Moment", "Value")


register_plots(
    DistanceFit,
    {"targets": _draw_targets} | {kind: KINDS[kind] for kind in ("moments", "profile")},
)
