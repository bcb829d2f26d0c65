"""Simultaneous sup-t bands (Montiel Olea and Plagborg-Møller 2019)."""

import numpy as np
import pandas as pd
from scipy import special

from momentfit.generics.doors import frame, series
from momentfit.generics.inference import confint
from momentfit.inference.results import DeltaResult, two_sided_quantile
from momentfit.numerics import factors, linalg
from momentfit.options import positions, spelling
from momentfit.types import FloatArray, Which

_BATCH, _BATCHES = 4096, 16  # So many directions in all put the critical value within 0.005.
_RANK = 1e-10  # A smaller eigenvalue of the correlations is rounding.


def critical_value(covariance: FloatArray, level: float, df: int | None) -> float:
    """The `level` quantile of max|t|.

    With correlations LL′ of rank r, t = Lu times a radius whose square is χ²(r), or r F(r, df).
    The radius is integrated exactly, and the unit directions u over a fixed Sobol sequence.
    """
    single, varies = two_sided_quantile(level, df), covariance.diagonal() != 0
    if not np.isfinite(covariance).all():
        return np.nan
    _, values, vectors = factors.spectrum(covariance[np.ix_(varies, varies)])
    root = vectors[:, values > _RANK] * np.sqrt(values[values > _RANK])
    if (rank := root.shape[1]) < 2:
        return single
    from scipy import optimize
    from scipy.stats import qmc

    sequence, batches = qmc.Sobol(rank, seed=0), []
    for _ in range(_BATCHES):
        # Half a cell up, so that no point lies on the cube's face.
        normal = special.ndtri(sequence.random(_BATCH) + 2.0 ** -(sequence.bits + 1))
        batches.append(np.abs(normal @ root.T).max(axis=1) / linalg.norms(normal.T))
    reach = np.concatenate(batches)

    def excess(c: float) -> float:
        square = (c / reach) ** 2
        inside = (
            special.chdtr(rank, square) if df is None else special.fdtr(rank, df, square / rank)
        )
        return float(inside.mean() - level)

    if excess(single) >= 0:  # Estimates so alike that the sequence's error shows.
        return single
    # Twice Bonferroni's value is beyond the answer, whatever that error.
    most = 2 * two_sided_quantile(1 - (1 - level) / len(root), df)
    return float(optimize.brentq(excess, single, most, xtol=1e-6))


def band(
    estimates: "pd.Series[float]",
    covariance: FloatArray,
    level: float,
    df: int | None,
    simultaneous: bool = True,
) -> pd.DataFrame:
    """The estimates, less and plus a critical value times their standard errors."""
    c = critical_value(covariance, level, df) if simultaneous else two_sided_quantile(level, df)
    ends = estimates.to_numpy()[:, None] + np.outer(np.sqrt(covariance.diagonal()), [-c, c])
    return frame(ends, tuple(estimates.index), ("lower", "upper"))


@confint.register(DeltaResult)
def _delta_confint(
    fit: DeltaResult, parm: Which | None = None, *, level: float = 0.95, type: str = "Wald"
) -> pd.DataFrame:
    simultaneous, names = spelling("type", type, ("Wald", "sup-t")) != "Wald", tuple(fit.vcov.index)
    at = np.arange(len(names)) if parm is None else positions(parm, names, "value")
    estimates = series(np.atleast_1d(fit.estimate), names).iloc[at]
    return band(estimates, fit.vcov.to_numpy()[np.ix_(at, at)], level, fit.df, simultaneous)
