"""The profile of a fit's objective: its least value with one parameter held."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import special

from momentfit.dispatch import generic
from momentfit.errors import ConvergenceWarning, SpecificationError, on_trial, quietly, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.solving import limits_of
from momentfit.generics.estimators import eval_gmm_obj, gmm_fit
from momentfit.generics.inference import coef, vcov
from momentfit.generics.private import describe
from momentfit.generics.remodel import rest_model
from momentfit.models.base import MomentModel
from momentfit.options import listing, position, real
from momentfit.remodel.settings import reconfigure
from momentfit.report.canvas import GUIDE, axes, grid, label_axes, literal
from momentfit.report.parts import attempt
from momentfit.types import FloatArray, Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(eq=False)
class Objective:
    """What a fit minimised."""

    model: MomentModel
    refit: Callable[[MomentModel, Theta], Fit]
    """Minimise it on a restriction of `model`, from a start."""
    value: Callable[[Fit], float]
    chi2: bool
    """Whether its rise under one true restriction is χ²(1)."""


@generic
def objective_of(fit: Fit) -> Objective:
    """The objective that a fit minimised."""


@objective_of.register(Fit)
def _fit_objective(fit: Fit) -> Objective:
    raise SpecificationError(
        f"{describe.raw(fit)} has no objective to profile. Fit the model by gmm_fit or gel_fit."
    )


@objective_of.register(GmmFit)
def _gmm_objective(fit: GmmFit) -> Objective:
    cue, model = fit.type == "cue", fit.model
    if cue and fit.weights_vcov is not None:  # The CUE held its bandwidth.
        model = reconfigure(model, vcov=fit.weights_vcov)
    how: dict[str, Any] = {"type": "cue"} if cue else {"weights": fit.weights}

    def refit(held: MomentModel, start: Theta) -> Fit:
        return gmm_fit(held, theta0=start, **how, **limits_of(fit))

    def value(found: Any) -> float:
        return eval_gmm_obj(found.model, found.estimate, found.weights)

    return Objective(model, refit, value, fit.efficient)


def _walk(objective: Objective, fit: Fit, name: str, values: FloatArray) -> FloatArray:
    """The least objective at each value, going outward so that each search starts warm."""

    def least(value: float, start: Theta) -> tuple[float, Theta] | None:
        found = objective.refit(rest_model(objective.model, {name: value}), start)
        return (objective.value(found), coef(found, full=True)) if found.converged else None

    heights = np.full(len(values), np.nan)
    middle = int(np.searchsorted(values, fit.theta[name]))
    for side in (range(middle, len(values)), range(middle - 1, -1, -1)):
        start: Theta = coef(fit, full=True)
        for j in side:
            with on_trial():
                reached, _ = attempt(functools.partial(least, values[j], start))
            heights[j], start = reached or (np.nan, start)
    return heights


def _span(fit: Fit, j: int) -> tuple[float, float]:
    """Four standard errors each way, or the estimate's own size if it has no usable error."""
    with quietly():
        variance, _ = attempt(lambda: float(np.asarray(vcov(fit))[j, j]))
    centre = float(fit.estimate[j])
    usable = variance is not None and 1e-24 * centre**2 < variance < np.inf
    reach = 4 * np.sqrt(variance) if variance and usable else abs(centre) or 1.0
    return centre - reach, centre + reach


def draw_profile(
    fit: Fit,
    ax: "Axes | None",
    *,
    parm: str | int | None = None,
    span: Any = None,
    npoints: int = 41,
    level: float = 0.95,
) -> "Axes":
    """Draw the profile in `parm`, and the height at which the distance test rejects."""
    objective, level = objective_of(fit), real("level", level, 0, 1)
    if parm is None and fit.model.k != 1:
        raise SpecificationError(
            f"A profile needs parm=, a free parameter: {listing(fit.par_names) or 'none'}."
        )
    j = position(0 if parm is None else parm, fit.par_names)
    name, values = fit.par_names[j], grid(_span(fit, j) if span is None else span, npoints)
    heights, lowest = _walk(objective, fit, name, values), objective.value(fit)
    if gaps := int((~np.isfinite(heights)).sum()):
        warn(
            f"The profile has gaps: at {gaps} of {len(values)} values of {name} there is no "
            "verified minimum within the bounds. span= chooses other values.",
            ConvergenceWarning,
        )
    ax = axes(ax)
    (line,) = ax.plot(values, heights, label=literal(describe.raw(fit)))
    ax.plot(fit.estimate[j], lowest, "o", color=line.get_color())
    if objective.chi2 and fit.convergence.status == "converged" and not fit.convergence.binding:
        height, label = lowest + float(special.chdtri(1, 1 - level)), f"{100 * level:g}% cut-off"
        style: dict[str, Any] = {**GUIDE, "color": line.get_color()}
        ax.axhline(height, label=literal(label), **style)
    return label_axes(ax, name, "Least objective")
