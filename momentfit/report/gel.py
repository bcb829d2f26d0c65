"""What GEL adds to reports and plots: multipliers and implied probabilities."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from momentfit.covariance.specs import IID
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.generics.gel import get_imp_prob
from momentfit.generics.inference import spec_test, vcov
from momentfit.generics.private import describe
from momentfit.generics.remodel import update
from momentfit.generics.report import summary_parts
from momentfit.inference.few.small import asks, degrees_of_freedom
from momentfit.inference.results import z_table
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments, root_mean_squares
from momentfit.numerics import linalg
from momentfit.report import figures
from momentfit.report.canvas import GUIDE, axes, dots, label_axes, literal, register_plots
from momentfit.report.document import Group, TextTable
from momentfit.report.fit_plots import KINDS, row_axis
from momentfit.report.parts import Options, Parts, frame_table
from momentfit.report.profile import Objective, objective_of
from momentfit.types import Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _multipliers(fit: GelFit, options: Options) -> TextTable:
    df, options = degrees_of_freedom(fit, options), {**options, "of": "lambda"}
    plain = asks(fit, options, "jackknife")
    if plain:
        options = {"of": "lambda", "small": True}
    found = z_table(fit.lambda_, vcov(fit, **options), df)
    # Where the moments' structure makes a multiplier zero, z is a ratio of rounding errors.
    size = root_mean_squares(moments(fit.model, fit.estimate))
    noise = (found["estimate"].abs() + found["std_error"]).to_numpy() * size < 1e-9
    found.loc[noise] = [0.0, 0.0, np.nan, np.nan]
    table = frame_table(found, df=df)
    rows = list(table.groups[0].rows)
    for j, name in enumerate(fit.model.mom_names):
        if j not in fit.used:
            rows[j] = (name, "", "not used", "", "")
        elif noise[j]:
            rows[j] = (name, "0", "", "", "")
    notes = ("These errors are those of small=True, not the jackknife's.",) * plain
    return attrs.evolve(table, groups=(Group(tuple(rows)),), notes=notes)


def _balance(fit: GelFit) -> list[str]:
    found = get_imp_prob(fit)
    pt, shares = found.pt.to_numpy(), fit.model.row_weights.all_shares()
    if not np.isfinite(pt).all():
        return ["There are none at these values of the parameters."]
    ratios, size = pt / shares, root_mean_squares(moments(fit.active, fit.estimate))
    left = np.abs(found.conv_mom.to_numpy()[fit.used]) / linalg.nonzero(size)
    spread = f"From {figures.number(ratios.min())} to {figures.number(ratios.max())} times 1/n"
    negative = int((pt < 0).sum())
    return [
        spread + (f"; {negative:,} of them negative." if negative else "."),
        f"Balance: the largest weighted mean of a moment is {left.max():.2g} times its root mean "
        "square.",
    ]


@summary_parts.register(GelFit)
def _gel_summary(thing: GelFit, fit: GelFit, vcov_options: Options) -> Parts:
    if isinstance(fit.model.vcov, IID):
        yield "Covariance", "IID, which for GEL means MDS (robust to heteroskedasticity)"
    # A solved, just-identified model has λ = 0 and probabilities of 1/n, whatever the data.
    if len(fit.used) > fit.model.k or not abs(fit.objective) < 1e-12:
        yield "Multipliers", lambda: _multipliers(fit, vcov_options)
        yield "Implied probabilities", lambda: _balance(fit)


def _probabilities(fit: GelFit, ax: "Axes | None") -> "Axes":
    pt, counts = get_imp_prob(fit).pt, fit.model.row_weights.counts
    at, across = row_axis(pt.index)
    ax = axes(ax)
    values = pt.to_numpy() / (1 if counts is None else counts)
    ax.plot(at, values, label=literal(describe.raw(fit)), **dots(len(pt)))
    drawn = any(line.get_label() == "1/n" for line in ax.lines)
    ax.axhline(1 / fit.nobs, label=None if drawn else "1/n", **GUIDE)
    return label_axes(ax, across, "Implied probability")


register_plots(GelFit, {"probabilities": _probabilities, **KINDS})


@objective_of.register(GelFit)
def _gel_objective(fit: GelFit) -> Objective:
    if fit.convergence.status == "evaluated":
        return objective_of.dispatch(Fit)(fit)

    def refit(held: MomentModel, start: Theta) -> Any:
        return update(fit, model=held, theta0=start, optimizer=None)

    def value(found: Any) -> float:
        return spec_test(found, "LR").statistic

    return Objective(fit.model, refit, value, fit.inner.alpha is None)
