"""Wald intervals and regions."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.doors import frame, series
from momentfit.generics.inference import coef, vcov
from momentfit.generics.report import Plottable
from momentfit.inference.few.small import degrees_of_freedom
from momentfit.inference.results import two_sided_quantile
from momentfit.inference.vcov.sandwich import whole_vector
from momentfit.numerics import linalg
from momentfit.options import finite_vector, listing, plain, positions, real, whole
from momentfit.types import FloatArray, Theta, Which


@attrs.frozen(eq=False, repr=False)
class ConfidenceRegion(Plottable):
    """A joint confidence region for two parameters.

    Attributes
    ----------
    points
        Its boundary, a row for each point; the last repeats the first. Where the region is
        unbounded, a point is infinite.
    estimate, level, type
        The point estimate, the confidence level, and the test that was inverted.
    """

    points: pd.DataFrame
    estimate: "pd.Series[float]"
    level: float
    type: str
    _excess: Callable[[FloatArray], float]

    def contains(self, point: Theta) -> bool:
        """Whether the test accepts this point. It is evaluated, not read off the boundary."""
        return bool(self._excess(finite_vector(point, tuple(self.estimate.index), "point")) <= 0)

    def __repr__(self) -> str:
        names = " and ".join(self.estimate.index)
        return f"<{100 * self.level:g}% {self.type} region for {names}: {len(self.points)} points>"


def chosen(
    fit: Fit, parm: Which | None, options: dict[str, Any]
) -> tuple["pd.Series[float]", FloatArray]:
    """Some estimates and their covariance. Names may be any of the whole vector."""
    if plain(str(options.get("of", "theta"))) == "theta":
        options = {name: value for name, value in options.items() if name != "of"}
        asked = [name for name in np.ravel(np.array(parm, dtype=object)) if isinstance(name, str)]
        if options.pop("full", False) or any(name not in fit.par_names for name in asked):
            estimates, matrix = whole_vector(fit, options)
        else:
            estimates, matrix = coef(fit), vcov(fit, **options).to_numpy()
    else:
        matrix = vcov(fit, **options).to_numpy()
        estimates = fit.lambda_  # type: ignore[attr-defined]
    at = np.arange(len(estimates)) if parm is None else positions(parm, tuple(estimates.index))
    return estimates.iloc[at], matrix[np.ix_(at, at)]


def wald_intervals(
    fit: Fit, parm: Which | None, level: float, options: dict[str, Any]
) -> pd.DataFrame:
    """The estimates, less and plus a quantile times their standard errors."""
    quantile = two_sided_quantile(level, degrees_of_freedom(fit, options))
    estimates, matrix = chosen(fit, parm, options)
    errors = np.sqrt(matrix.diagonal())
    ends = estimates.to_numpy()[:, None] + np.outer(errors, [-quantile, quantile])
    return frame(ends, tuple(estimates.index), ("lower", "upper"))


def ellipse(
    fit: Fit, parm: Which, level: float, npoints: int, options: dict[str, Any]
) -> tuple["pd.Series[float]", FloatArray, FloatArray]:
    """The centre of the Wald region, the root that shapes it, and its boundary's offsets."""
    estimates, matrix = chosen(fit, parm, options)
    if len(estimates) != 2:
        raise SpecificationError(f"A region is for two parameters, not {len(estimates)}.")
    root = linalg.cholesky(matrix, 1e-14)
    if root is None:
        raise SpecificationError(
            f"There is no region for {listing(estimates.index)}: their covariance is singular, as "
            "when a restriction fixes one or ties them together."
        )
    level, df = real("level", level, 0, 1), degrees_of_freedom(fit, options)
    critical = special.chdtri(2, 1 - level) if df is None else 2 * special.fdtri(2, df, level)
    root = root * np.sqrt(critical)
    angles = np.linspace(0, 2 * np.pi, whole("npoints", npoints, 3, 100_000))
    return estimates, root, np.column_stack([np.cos(angles), np.sin(angles)]) @ root


def _outside(centre: FloatArray, whiten: FloatArray, point: FloatArray) -> float:
    return float(np.linalg.norm((point - centre) @ whiten)) - 1


def wald_region(
    fit: Fit, parm: Which, level: float, npoints: int, options: dict[str, Any]
) -> ConfidenceRegion:
    """The ellipse in which the Wald test accepts."""
    estimates, root, offsets = ellipse(fit, parm, level, npoints, options)
    centre, names = np.asarray(estimates, np.float64), tuple(estimates.index)
    points = pd.DataFrame(centre + offsets, columns=list(names))
    excess = functools.partial(_outside, centre, linalg.invert_upper(root))
    return ConfidenceRegion(points, series(centre, names), level, "Wald", excess)
