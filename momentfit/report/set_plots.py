"""The p-value curve of the test that a confidence set inverts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from momentfit.generics.report import plot
from momentfit.inference.weak.results import ConfidenceSet
from momentfit.report.canvas import GUIDE, axes, draw, grid, label_axes, literal
from momentfit.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def _curve(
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


@plot.register(ConfidenceSet)
def _confidence_set_plot(
    thing: ConfidenceSet, kind: str | None = None, *, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    return draw({"pvalue": _curve}, thing, kind, ax, options)
