"""The upper tail of a weighted sum of independent χ²(1) variables."""

import numpy as np

from momentfit.types import FloatArray

_BISECTIONS = 60  # They place the saddle point to rounding error.
_NODES = np.arange(0, 60, 0.05)  # The integrand falls at least as exp(−u/2), and is analytic.
_BEND = 0.5  # How fast the path turns right, where exp(−sx) dies without oscillating.


def upper_tail(weights: FloatArray, x: float) -> float:
    """P(Σ λ_j χ²₁ > x) for λ ≥ 0, to about twelve digits however small it is.

    This is Imhof's (1961) inversion of the moment generating function, with the path of the
    integral bent through its saddle point.
    """
    if np.isnan(x) or not (np.isfinite(weights).all() and weights.max() > 0):
        return np.nan
    if not 0 < x < np.inf:
        return float(x <= 0)
    x, weights = x / weights.max(), weights / weights.max()
    low, high = 0.0, 0.5
    for _ in range(_BISECTIONS):
        centre = (low + high) / 2
        rates = weights / np.maximum(1 - 2 * weights * centre, 1e-16)
        low, high = (low, centre) if rates.sum() > x + 1 / centre else (centre, high)
    width = 1 / np.sqrt(2 * rates @ rates + 1 / centre**2)
    s = centre + width * (1j * np.sinh(_NODES) + _BEND * (np.cosh(_NODES) - 1))
    speed = width * (1j * np.cosh(_NODES) + _BEND * np.sinh(_NODES))
    with np.errstate(under="ignore"):
        log = -np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - s * x
        heights = (np.exp(log) * speed / s).imag
    return float(np.clip(np.trapezoid(heights, _NODES) / np.pi, 0, 1))
