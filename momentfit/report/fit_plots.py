"""Plots of a fit's residuals and response, and which plots each class of fit has."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.models import fitted, residuals
from momentfit.generics.private import describe
from momentfit.options import positions
from momentfit.remodel.base import observed
from momentfit.report.canvas import GUIDE, Kinds, axes, dots, label_axes, literal, register_plots
from momentfit.report.diagnostics import draw_moments
from momentfit.report.profile import draw_profile
from momentfit.types import Which

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _columns(fit: Fit, values: Any, equation: Which | None) -> pd.DataFrame:
    """Values by row as a frame with a column for each chosen equation."""
    table = pd.DataFrame(values)
    if equation is None:
        return table
    if np.ndim(values) == 1:
        model = describe.raw(fit.model)
        raise SpecificationError(f"equation= is for systems, and this is {model}.")
    return table.iloc[:, positions(equation, [str(name) for name in table.columns], "equation")]


def _label(errors: pd.DataFrame, name: object, equation: Which | None) -> str | None:
    return literal(name) if errors.shape[1] > 1 or equation is not None else None


def _residuals(fit: Fit, ax: "Axes | None", *, equation: Which | None = None) -> "Axes":
    errors, values = _columns(fit, residuals(fit), equation), _columns(fit, fitted(fit), equation)
    # A constant right side, as in an Euler equation, would put every point on one upright line.
    constant = bool((values.nunique() <= 1).all())
    rows, across = row_axis(errors.index)
    ax = axes(ax)
    for (name, error), (_, value) in zip(errors.items(), values.items(), strict=True):
        at, label = rows if constant else value.to_numpy(), _label(errors, name, equation)
        ax.plot(at, error.to_numpy(), label=label, **dots(errors.size))
    ax.axhline(0, **GUIDE)
    return label_axes(ax, across if constant else "Fitted value", "Residual")


def _qq(fit: Fit, ax: "Axes | None", *, equation: Which | None = None) -> "Axes":
    errors = _columns(fit, residuals(fit), equation)
    shares = observed(fit.model).row_weights.all_shares()
    present = shares > 0
    ax = axes(ax)
    for name, column in errors.items():
        order = np.argsort(column.to_numpy()[present])
        values, share = column.to_numpy()[present][order], shares[present][order]
        centred = values - share @ values
        scores = centred / (np.sqrt(share @ centred**2) or 1.0)
        quantiles = special.ndtri(np.cumsum(share) - share / 2)
        ax.plot(quantiles, scores, label=_label(errors, name, equation), **dots(errors.size))
    ax.axline((0, 0), slope=1, **GUIDE)
    return label_axes(ax, "Normal quantile", "Standardised residual")


def row_axis(index: "pd.Index[Any]") -> tuple[Any, str]:
    """The rows' places on an axis, and its name: the index, if it is in order and has a scale."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    scaled = isinstance(index, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(index)
    if scaled and index.is_monotonic_increasing:
        return index, "Row" if index.name is None else str(index.name)
    return np.arange(len(index)), "Position of the row"


def _response(fit: Fit, ax: "Axes | None", *, equation: Which | None = None) -> "Axes":
    errors, values = _columns(fit, residuals(fit), equation), _columns(fit, fitted(fit), equation)
    at, across = row_axis(errors.index)
    ax = axes(ax)
    for (name, error), (_, value) in zip(errors.items(), values.items(), strict=True):
        own = _label(errors, name, equation)
        seen, fit_label = (f"{own}, {w}" if own else w for w in ("observed", "fitted"))
        response = value.to_numpy() + error.to_numpy()
        (points,) = ax.plot(at, response, label=seen, **dots(errors.size))
        colour = points.get_color() if errors.shape[1] > 1 else None
        ax.plot(at, value.to_numpy(), color=colour, linewidth=0.9, label=fit_label)
    return label_axes(ax, across, "Response")


KINDS: Kinds = {
    "residuals": _residuals,
    "qq": _qq,
    "response": _response,
    "profile": draw_profile,
    "moments": draw_moments,
}
"""The plots that every fit has. The first is the default."""
register_plots(Fit, KINDS)
