"""Plots of confidence regions and sets, of comparisons and of covariate balance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from momentfit.inference.intervals.regions import ConfidenceRegion
from momentfit.inference.results import two_sided_quantile
from momentfit.inference.weak.results import ConfidenceSet
from momentfit.options import positions, real
from momentfit.report.canvas import GUIDE, MARKERS, axes, grid, label_axes, literal, register_plots
from momentfit.report.comparison import Comparison
from momentfit.types import FloatArray, Which

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _region(region: ConfidenceRegion, ax: "Axes | None", *, label: str | None = None) -> "Axes":
    points, names = region.points.to_numpy(), list(region.estimate.index)
    centre, finite = region.estimate.to_numpy(), np.isfinite(points).all(axis=1)
    ax = axes(ax)
    if [ax.get_ylabel(), ax.get_xlabel()] == list(map(literal, names)):
        # Overlay a region whose parameters were asked for in the other order.
        points, centre, names = points[:, ::-1], centre[::-1], names[::-1]
    label = f"{100 * region.level:g}% {region.type}" if label is None else str(label)
    x, y = np.where(finite[:, None], points, np.nan).T
    (line,) = ax.plot(x, y, label=literal(label + ("" if finite.all() else " (unbounded)")))
    if finite.all():
        ax.fill(x, y, color=line.get_color(), alpha=0.1, linewidth=0)
    ax.plot(centre[0], centre[1], "+", color=line.get_color(), markersize=8)
    return label_axes(ax, names[0], names[1], "upper right")


def _landmarks(found: ConfidenceSet) -> FloatArray:
    """Values between which the curve does most of its moving, for a set with no ends to show."""
    sizes = np.logspace(-9, 9, 73)
    values = np.r_[-sizes[::-1], sizes]
    moved = np.cumsum(np.nan_to_num(np.abs(np.diff(found.pvalue(values)))))
    if not moved[-1] > 0:
        return np.array([-1.0, 1.0])
    first, last = np.searchsorted(moved, [0.1 * moved[-1], 0.9 * moved[-1]])
    return np.array([values[first], values[last + 1]])


def _span(found: ConfidenceSet, ends: FloatArray) -> tuple[float, float]:
    marks = ends if len(np.unique(ends)) > 1 else np.r_[ends, _landmarks(found)]
    margin = np.ptp(marks) * (0.35 if np.isfinite(found.intervals).all() else 1.0)
    return marks.min() - margin, marks.max() + margin


def _pvalues(
    found: ConfidenceSet, ax: "Axes | None", *, span: Any = None, npoints: int = 201
) -> "Axes":
    ends = np.ravel(found.intervals)
    ends = ends[np.isfinite(ends)]
    values = grid(_span(found, ends) if span is None else span, npoints)
    low, high = values[0], values[-1]
    pieces = [(max(a, low), min(b, high)) for a, b in found.intervals if a < high and b > low]
    # A piece that is narrow beside the gaps would otherwise fall between the points.
    values = np.unique(np.concatenate([values, *(np.linspace(a, b, 25) for a, b in pieces)]))
    pvalues = found.pvalue(values)
    shape = " (empty)" if not found.intervals else ""
    shape += "" if np.isfinite(found.intervals).all() else " (unbounded)"
    ax = axes(ax)
    label = literal(f"{100 * found.level:g}% {found.type} set{shape}")
    (line,) = ax.plot(values, pvalues, label=label)
    for a, b in pieces:
        ax.axvspan(a, b, color=line.get_color(), alpha=0.1, linewidth=0)
    ax.axhline(1 - found.level, **GUIDE)
    ax.set_ylim(-0.02, 1.02)
    return label_axes(ax, found.parm, "p-value")


def _offsets(count: int) -> FloatArray:
    """Where each of several series stands within a row."""
    return (np.arange(count) - (count - 1) / 2) * min(0.2, 0.7 / count)


def _rows(ax: "Axes", names: "pd.Index[Any]", across: str) -> "Axes":
    """Finish a plot with a row for each name, from the top down."""
    ax.axvline(0, **GUIDE | {"zorder": 1})
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.set_xlabel(literal(across))
    # Every row is in use from side to side, so no corner is free for a legend.
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def _coefficients(
    comparison: Comparison, ax: "Axes | None", *, parm: Which | None = None, level: float = 0.95
) -> "Axes":
    level, table = real("level", level, 0, 1), comparison.coef
    if parm is not None:
        table = table.iloc[positions(parm, list(table.index))]
    ax, offsets = axes(ax), _offsets(len(comparison.converged))
    for j, (name, converged) in enumerate(comparison.converged.items()):
        quantile = two_sided_quantile(level, comparison.df[str(name)])
        ax.errorbar(
            table[name, "estimate"].to_numpy(),
            np.arange(len(table)) + offsets[j],
            xerr=quantile * table[name, "std_error"].to_numpy(),
            fmt=MARKERS[j % len(MARKERS)],
            markersize=4.5,
            label=literal(name if converged else f"{name} (NOT CONVERGED)"),
        )
    return _rows(ax, table.index, f"Estimate, with its {100 * level:g}% Wald interval")


def draw_balance(
    ax: "Axes | None",
    raw_means: pd.DataFrame,
    means: pd.DataFrame,
    target: "pd.Series[float]",
    scale: "pd.Series[float]",
) -> "Axes":
    """Draw (mean − target)/scale for each covariate and group, before and after weighting.

    The frames have a row for each covariate and a column for each group. `scale` is each
    covariate's standard deviation; one that is zero counts as one.
    """
    names = raw_means.index
    centre, unit = (pd.Series(v, index=names).to_numpy(np.float64) for v in (target, scale))
    ax, offsets = axes(ax), _offsets(raw_means.shape[1])
    for j, group in enumerate(raw_means.columns):
        before, after = (
            (table.loc[names, group].to_numpy(np.float64) - centre) / np.where(unit > 0, unit, 1)
            for table in (raw_means, means)
        )
        at = np.arange(len(names)) + offsets[j]
        style: dict[str, Any] = {"linestyle": "none", "marker": MARKERS[j % len(MARKERS)]}
        (raw,) = ax.plot(before, at, fillstyle="none", label=literal(f"{group}, raw"), **style)
        ax.plot(after, at, color=raw.get_color(), label=literal(f"{group}, weighted"), **style)
        ax.hlines(at, before, after, color=raw.get_color(), linewidth=0.6, alpha=0.5)
    ax.locator_params(axis="x", nbins=5)
    return _rows(ax, names, "Mean less target, in standard deviations")


register_plots(ConfidenceRegion, {"region": _region})
register_plots(ConfidenceSet, {"pvalue": _pvalues})
register_plots(Comparison, {"coefficients": _coefficients})
