"""What all plots share: their axes, their labels and the choice of a kind."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from momentfit.errors import MissingExtraError, SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.report import plot
from momentfit.keywords import Keywords
from momentfit.options import choose, floats, whole
from momentfit.report import latex
from momentfit.report.document import one_line
from momentfit.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kinds: TypeAlias = Mapping[str, Callable[..., "Axes"]]
"""Functions `(thing, ax, **options)` by the name of their kind. The first is the default."""

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 2.5}
MARKERS = "os^Dv<>PX"


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure. Call it last, so an error leaves none behind."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingExtraError(
            "Plots need matplotlib, which comes with the extra `plot`: install 'momentfit[plot]'."
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise SpecificationError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(name: object) -> str:
    """A label that matplotlib prints as it is written."""
    from matplotlib import rcParams

    text = one_line(str(name))
    if rcParams["text.usetex"]:
        return latex.escape(text)
    # A legend leaves out labels that start with an underscore.
    text = " " * text.startswith("_") + text
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def label_axes(
    ax: "Axes", x: object, y: object, corner: Literal["best", "upper right"] = "best"
) -> "Axes":
    """Name the axes, and give them a legend if anything drawn has a label."""
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    if ax.get_legend_handles_labels()[0]:
        # The search for the best corner visits every point.
        crowded = sum(np.size(line.get_xdata()) for line in ax.lines) > 50_000
        ax.legend(loc="upper right" if crowded else corner, fontsize="small")
    return ax


def dots(count: int) -> dict[str, Any]:
    """The style of a cloud of points, lighter the more there are."""
    size, alpha = (4, 0.75) if count <= 300 else (3, 0.5) if count <= 5000 else (1.5, 0.3)
    style = {"linestyle": "none", "marker": "o", "markeredgewidth": 0}
    return style | {"markersize": size, "alpha": alpha, "rasterized": count > 5000}


def grid(span: Any, npoints: int) -> FloatArray:
    """Evenly spaced values over `span`, which is checked."""
    ends = floats("span", span)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise SpecificationError(f"span must be two finite numbers (low, high), not {span!r}.")
    return np.linspace(ends[0], ends[1], whole("npoints", npoints, 3, 10_000))


def register_plots(cls: type, kinds: Kinds) -> None:
    """Give `cls` a method of `plot`, which refuses options that the chosen kind does not take."""

    @plot.register(cls)
    def _plot_kind(thing: Any, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        draw = next(iter(kinds.values())) if kind is None else choose("kind", kind, kinds)
        names = list(Keywords.of(draw, "plot").names)[2:]
        drawn = draw(thing, ax, **Keywords("plot", ["kind", "ax", *names]).respell(options))
        if isinstance(thing, Fit) and not thing.converged:
            drawn.set_title("NOT CONVERGED", loc="right", color="#d55e00", fontweight="bold")
        return drawn
