"""The characteristic function of a stable law."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from momentfit.options import floats, vector, whole
from momentfit.types import Theta


def char_stable(theta: Theta, tau: ArrayLike, pm: int = 0) -> NDArray[np.complex128]:
    """Evaluate the characteristic function of the stable law with θ = (α, β, γ, δ) at `tau`.

    It is exp(−γ^α |τ|^α [1 + iβ sign(τ) w] + iδτ). In Nolan's parametrisation `pm=0`,
    w = tan(πα/2)(|γτ|^{1−α} − 1), or (2/π) ln|γτ| at α = 1; in `pm=1`, w = −tan(πα/2), or
    (2/π) ln|τ|. Solvers wander, so a θ outside the law's range is not refused: it may give NaN.

    Examples
    --------
    >>> mf.char_stable([2, 0, 1, 0], [0, 1]).real.round(4)
    array([1.    , 0.3679])
    """
    values = list(theta.values()) if isinstance(theta, dict) else np.asarray(theta)
    names = ("alpha", "beta", "gamma", "delta")
    named = hasattr(theta, "keys") and set(theta.keys()) == set(names)
    alpha, beta, gamma, delta = vector(theta if named else values, names)
    at, first = floats("tau", tau), whole("pm", pm, 0, 1) == 1
    with np.errstate(all="ignore"):
        log_size = np.log(np.abs(at if first else gamma * at))
        if alpha == 1:
            w = 2 / np.pi * log_size
        else:
            tangent = -1 / np.tan(np.pi * (alpha - 1) / 2)  # tan(πα/2), accurate near α = 1
            w = -tangent if first else tangent * special.expm1((1 - alpha) * log_size)
        spread = gamma**alpha * np.abs(at) ** alpha
        skew = np.where(spread == 0, 0, spread * beta * np.sign(at) * w)
        found = np.exp(-spread + 1j * (delta * at - skew))
    return np.where(at == 0, 1, found).astype(np.complex128)
