"""Smoothing windows and bandwidths, outside any fit."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from momentfit.classic import arguments
from momentfit.classic.arguments import Bandwidth
from momentfit.classic.covariances import bandwidth_at
from momentfit.covariance.hac import without_intercept
from momentfit.covariance.specs import time_of
from momentfit.data.order import check_order
from momentfit.errors import DataError, SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.keywords import keywords
from momentfit.models.base import sample_of
from momentfit.models.rows import FixedRows
from momentfit.numerics import bandwidth, hac
from momentfit.numerics.kernels import kernel_named
from momentfit.options import finite_vector, floats, read_only, real, spelling
from momentfit.types import FloatArray, Theta


def _two_sided(side: FloatArray) -> FloatArray:
    """The window whose weights at the lags 0, 1, ... are proportional to `side`."""
    weights = np.concatenate([side[:0:-1], side])
    return read_only(weights / weights.sum())


def window_of(kernel: str, bw: float, n: int, tol: float) -> FloatArray:
    """K(j/bw) out to the last lag at which it is above `tol`, scaled to sum to one."""
    return _two_sided(hac.lag_weights(kernel_named(kernel), bw, n, tol))


@attrs.frozen(eq=False)
class SmoothedColumns:
    """What `smooth_g` returns.

    Attributes
    ----------
    smoothx
        The moving averages, with m rows lost at each end.
    kern_weights
        The 2m + 1 weights, which sum to one.
    bw
        The bandwidth; NaN if the weights were given.
    """

    smoothx: FloatArray = attrs.field(repr=False)
    kern_weights: FloatArray = attrs.field(repr=False)
    bw: float


@keywords
def smooth_g(
    x: ArrayLike | pd.DataFrame,
    bw: Bandwidth = "andrews",
    prewhite: int = 1,
    ar_method: str = "ols",
    weights: ArrayLike | None = None,
    kernel: str = "Bartlett",
    approx: str = "AR(1)",
    tol: float = 1e-7,
) -> SmoothedColumns:
    """Replace each row x_t by Σ w_j x_{t−j}, where w_j ∝ K(j/bw) (Kitamura and Stutzer 1997).

    Parameters
    ----------
    kernel
        `"Bartlett"`, `"Parzen"`, `"Truncated"` or `"Tukey-Hanning"`.
    bw, prewhite, ar_method, approx, tol
        As in `gmm`. A rule reads the columns as they are, without centring them.
    weights
        In place of a kernel, the weights of the lags 0, 1, ..., m.

    Examples
    --------
    >>> mf.classic.smooth_g([0, 4, 8, 0], weights=[1, 0.5]).smoothx.ravel()
    array([4., 5.])
    """
    kernel = spelling("kernel", kernel, ("Bartlett", "Parzen", "Truncated", "Tukey-Hanning"))
    rule, rows = arguments.hac_of(kernel, bw, prewhite, ar_method, approx, tol), floats("x", x)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise DataError("x must be a matrix of finite numbers, with one row per observation.")
    if rule.bw == "wilhelm":
        raise SpecificationError("Wilhelm's bandwidth needs a fit: pass bw=bw_wilhelm(fit).")
    check_order(sample_of(x, len(rows)))
    if weights is None:
        names = [str(j) for j in range(rows.shape[1])]
        model = FixedRows(
            values=rows, n=len(rows), par_names=(), mom_names=names, centered_vcov=False
        )
        chosen = real("The bandwidth", bandwidth_at(rule, model, []), 0, closed=True)
        window = window_of(kernel, chosen, len(rows), rule.tol)
    else:
        side, chosen = floats("weights", weights).ravel(), np.nan
        if not (side.size and np.isfinite(side).all() and 2 * side.sum() > side[0]):
            raise SpecificationError("weights must be finite, and give the window a positive sum.")
        window = _two_sided(side)
    if len(window) > len(rows):
        raise SpecificationError(
            f"The window is longer than the {len(rows)} rows of x. Give a smaller bw, or fewer "
            "weights."
        )
    smoothed = np.column_stack([np.convolve(column, window, "valid") for column in rows.T])
    return SmoothedColumns(smoothed, window, chosen)


@keywords
def bw_wilhelm(
    x: Fit,
    order_by: ArrayLike | None = None,
    kernel: str = "Quadratic Spectral",
    approx: str = "AR(1)",
    weights: Theta | None = None,
    prewhite: int = 1,
    ar_method: str = "ols",
) -> float:
    """Return the HAC bandwidth that minimises the mean squared error of θ̂ (Wilhelm 2015).

    It reads the Jacobian and the uncentred moments of the fit `x`, at its estimate. For a
    just-identified fit it is Andrews's. As in R, `gmm` also takes `bw=bw_wilhelm`.

    Parameters
    ----------
    order_by
        One value for each of the fit's rows, by which they are put in order.
    weights
        How much each parameter counts. By default 1, but 0 for the constant unless it is alone.

    Examples
    --------
    >>> fit = mf.classic.gmm("LW ~ S + IQ", "~ S + MED + KWW", data=mf.datasets.load("wage"))
    >>> mf.classic.bw_wilhelm(fit) > 0
    True
    """
    if not isinstance(x, Fit):
        raise SpecificationError(f"bw_wilhelm takes a fit, not a {type(x).__name__}.")
    rule, model = arguments.hac_of(kernel, "wilhelm", prewhite, ar_method, approx, 0), x.model
    if model.obs_weights is not None:
        raise SpecificationError("bw_wilhelm takes no observation weights. Use HAC(bw='wilhelm').")
    if order_by is None and time_of(model.vcov) is not None:
        raise SpecificationError(
            "bw_wilhelm takes the rows as consecutive, and this fit's have times. Use "
            "HAC(bw='wilhelm', time=...)."
        )
    rows = eval_moment(model, x.estimate)
    if order_by is not None:
        keys: Any = pd.Series(np.ravel(order_by))
        if len(keys) != model.n or keys.isna().any():
            raise DataError(f"order_by needs a value for each of the fit's {model.n} rows.")
        rows = rows[keys.argsort(kind="stable")]
    columns, parameters = without_intercept(model.mom_names), without_intercept(model.par_names)
    if weights is not None:
        parameters = finite_vector(weights, model.par_names, "weights")
        if parameters.min() < 0 or not parameters.any():
            raise SpecificationError("weights must not be negative, nor all zero.")
        columns = parameters if model.q == model.k else columns
    white, jacobian = hac.prewhiten(rows, rule.prewhite), eval_d_moment(model, x.estimate)
    return bandwidth.wilhelm(
        white, kernel_named(kernel), columns, rule.approx, jacobian.to_numpy(), parameters
    )


# R passes the function itself as `bw`, where it stands for the rule.
vars(bw_wilhelm)["hac_rule"] = "wilhelm"
