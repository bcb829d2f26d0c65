"""`Sensitivity`, and the plots of what moves a fit and of what it misses."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.doors import frame
from momentfit.generics.private import describe
from momentfit.generics.report import Plottable
from momentfit.generics.stages import moment_fit, sensitivity
from momentfit.inference.diagnostics import Linearised
from momentfit.inference.results import two_sided_quantile
from momentfit.options import positions
from momentfit.report import facts, figures
from momentfit.report.canvas import GUIDE, axes, label_axes, literal, register_plots
from momentfit.report.document import Alert, Block, Group, Heading, TextTable
from momentfit.report.formats import Rendered
from momentfit.types import Which

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WRITTEN = 120  # A map of more cells has no room for their numbers.
_DOUBLED = 1.0  # Larger rises in variance share one colour, or they would hide all the rest.
_MOST_ACROSS = 50  # So many characters of names fit side by side under an axis.

_TITLES = {
    "standardized": "Move in standard errors, per standard error of the moment",
    "matrix": "Move for a unit shift in the moment",
    "drop": "Relative rise in variance without the moment",
    "drop_optimal": "Relative rise in optimal variance without the moment",
}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Sensitivity(Rendered, Plottable):
    """What `sensitivity` returns: four frames, of parameters by moments.

    It prints as tables, which `to_html()`, `to_latex()` and `to_markdown()` export. `plot` maps
    the frame that `kind` names, by default `"standardized"`, for the parameters `parm`.

    Attributes
    ----------
    matrix
        Λ, the response of the estimates to a shift in the mean moments, or in the targets.
    standardized
        Λ in standard errors of the estimates, for a shift of one standard error.
    drop
        The relative rise in each variance without a moment, and its row and column of W.
    drop_optimal
        The same, under optimal weights before and after. Both are infinite for a moment that
        identification needs.
    """

    matrix: pd.DataFrame
    standardized: pd.DataFrame
    drop: pd.DataFrame
    drop_optimal: pd.DataFrame


def _table(kind: str, values: pd.DataFrame) -> Block:
    """A row for each moment, since there are more of those than of parameters."""
    cell = figures.number if kind == "matrix" else figures.statistic
    rows = tuple((str(name), *map(cell, column)) for name, column in values.items())
    return TextTable(f"{_TITLES[kind]} ({kind})", ("", *values.index), (Group(rows),))


@sensitivity.register((GmmFit, GelFit))
def _sensitivity(fit: GmmFit | GelFit) -> Sensitivity:
    parts = Linearised.of(fit)
    with np.errstate(all="ignore"):
        values = (parts.standardized(), -parts.response, *parts.losses())
    names = fit.par_names, fit.model.mom_names
    frames = {kind: frame(each, *names) for kind, each in zip(_TITLES, values, strict=True)}
    document = (
        *([] if fit.converged else [Alert(f"NOT CONVERGED. {facts.failure(fit)}")]),
        Heading(f"Sensitivity of {describe.raw(fit)} to its moments"),
        *(_table(kind, each) for kind, each in frames.items()),
    )
    return Sensitivity(document=document, **frames)


def name_ticks(ax: "Axes", names: "pd.Index[Any]") -> None:
    """Name the places 0, 1, ... along the bottom, upright if they would collide."""
    crowded = len(names) * max(len(str(name)) for name in names) > _MOST_ACROSS
    ax.set_xticks(range(len(names)), list(map(literal, names)), rotation=90 * crowded)


def _map_of(kind: str) -> Any:
    def draw(found: Sensitivity, ax: "Axes | None", *, parm: Which | None = None) -> "Axes":
        table: pd.DataFrame = getattr(found, kind)
        table = table if parm is None else table.iloc[positions(parm, list(table.index))]
        if table.empty:
            raise SpecificationError("There is no free parameter whose sensitivity could be drawn.")
        values, ax = table.to_numpy(), axes(ax)
        most = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        most = _DOUBLED if kind.startswith("drop") else most
        shown = values.clip(-most, most)
        image = ax.imshow(shown, cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto")
        ax.figure.colorbar(image, ax=ax, extend="max" if (values > most).any() else "neither")
        for (i, j), value in np.ndenumerate(values) if values.size <= _MOST_WRITTEN else ():
            text = f"{value:.2f}" if kind != "matrix" and abs(value) < 100 else f"{value:.3g}"
            colour = "white" if abs(value) > most / 2 else "black"
            ax.text(j, i, text, color=colour, ha="center", va="center", fontsize="small")
        name_ticks(ax, table.columns)
        ax.set_yticks(range(len(table)), list(map(literal, table.index)))
        ax.set_title(_TITLES[kind], fontsize="medium")
        return label_axes(ax, "Moment", "Parameter")

    return draw


def draw_moments(fit: Fit, ax: "Axes | None", *, level: float = 0.95) -> "Axes":
    """Each moment's z statistic, against the pointwise critical values."""
    z, quantile = moment_fit(fit)["statistic"], two_sided_quantile(level, None)
    ax, at, exact = axes(ax), np.arange(len(z)), z.isna().to_numpy()
    (points,) = ax.plot(at, z.to_numpy(), "o", markersize=5)
    ax.vlines(at, 0, z.fillna(0).to_numpy(), color=points.get_color(), linewidth=0.9)
    if exact.any():
        ax.plot(
            at[exact], 0 * at[exact], "x", color=points.get_color(), label="met by construction"
        )
    ax.axhline(0, color="0.45", linewidth=0.6)
    ax.axhline(quantile, label=f"{100 * level:g}% for each moment alone", **GUIDE)
    ax.axhline(-quantile, **GUIDE)
    ax.margins(y=0.25)
    name_ticks(ax, z.index)
    return label_axes(ax, "Moment", "Mean at the estimate, in standard errors")


register_plots(Sensitivity, {kind: _map_of(kind) for kind in _TITLES})
