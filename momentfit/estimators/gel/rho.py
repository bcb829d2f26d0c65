"""The criteria of generalized empirical likelihood."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from momentfit.dispatch import generic
from momentfit.errors import SpecificationError, warn
from momentfit.generics.gel import eval_rho
from momentfit.generics.private import describe
from momentfit.keywords import keywords
from momentfit.numerics.optimize.dual import Terms
from momentfit.options import choose, floats, real, whole
from momentfit.types import FloatArray


@attrs.frozen
class Rho:
    """The base of all GEL criteria. A subclass needs a method of `eval_rho`.

    If ρ′ < 0 everywhere, set the class attribute `needs_hull = True`: a θ at which no positive
    weights balance the moments is then recognised at once.
    """

    needs_hull: ClassVar[bool] = False


def _gamma(gamma: float) -> float:
    return real("gamma", gamma)


@attrs.frozen
class CressieRead(Rho):
    """ρ(v) = [1 − (1 + γv)^{1+1/γ}]/(1 + γ) (Cressie and Read 1984).

    γ = −1 is EL, −½ is HD, 0 is ET and 1 is REEL. Where 1 + γv ≤ 0, ρ is −∞ for γ < 0, and flat
    for γ > 0.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.gel_fit(model, mf.CressieRead(-2)).converged
    True
    """

    gamma: float = attrs.field(converter=_gamma)
    needs_hull: ClassVar[bool] = True


@attrs.frozen
class Euclidean(Rho):
    """ρ(v) = −v − v²/2, whose estimator is the CUE. Its probabilities may be negative."""


@attrs.frozen
class Tilted(Rho):
    """ET's probabilities, judged by EL's or Hellinger's distance from 1/n.

    See Schennach (2007) for ETEL, and Antoine and Dovonon (2021) for ETHD. With r = eᵛ/τ, the
    criterion is the mean of f(v, τ), whose derivative in v is −(1 + 2·power)·r^power.
    """

    power: float
    needs_hull: ClassVar[bool] = True

    def slope(self, v: FloatArray, tau: float) -> FloatArray:
        """∂f/∂v."""
        return -(1 + 2 * self.power) * np.exp(self.power * (v - np.log(tau)))

    def multipliers(
        self, g: FloatArray, v: FloatArray, shares: FloatArray
    ) -> tuple[FloatArray, float, float, FloatArray]:
        """μ, τ and ξ of the Lagrangian f + eᵛμ′g + ξ(eᵛ − τ), and its derivative in each v_i."""
        tilt = np.exp(v)
        tau = float(shares @ tilt)
        slope = self.slope(v, tau)
        xi = -float(shares @ slope) / tau
        scale = np.sqrt(shares * tilt)
        pull = np.divide(shares * (slope + xi * tilt), scale, out=np.zeros(len(v)), where=scale > 0)
        weighted = g * scale[:, None]
        lengths = np.sqrt(np.einsum("ij,ij->j", weighted, weighted)) + 1e-300
        mu = np.full(g.shape[1], np.nan)
        if np.isfinite(lengths).all() and np.isfinite(pull).all():
            mu = -np.linalg.lstsq(weighted / lengths, pull, 1e-11)[0] / lengths
        return mu, tau, xi, slope + tilt * (g @ mu + xi)


@attrs.frozen
class RhoFunction(Rho):
    """A user's function in R's form."""

    function: Callable[..., ArrayLike]


EL, HD, ET, REEL = map(CressieRead, (-1, -0.5, 0, 1))
EEL = Euclidean()
NAMED: dict[str, Rho] = {"EL": EL, "ET": ET, "EEL": EEL, "REEL": REEL, "HD": HD}
NAMED |= {"ETEL": Tilted(0.0), "ETHD": Tilted(0.5)}


@generic
def rho_terms(rho: Rho, v: FloatArray) -> Terms:
    """ρ, ρ′ and ρ″ together, which is cheaper than one by one."""


@rho_terms.register(Rho)
def _rho_terms(rho: Rho, v: FloatArray) -> Terms:
    found = (np.broadcast_to(floats("rho", eval_rho.raw(rho, v, j)), v.shape) for j in range(3))
    value, slope, bend = found
    return value, slope, bend


@rho_terms.register(CressieRead, relies_on=[eval_rho])
def _cressie_read(rho: CressieRead, v: FloatArray) -> Terms:
    gamma = rho.gamma
    if abs(gamma) < 1e-150:  # ET to the last digit, and 1/γ may overflow.
        slope = -np.exp(v)
        return -np.expm1(v), slope, slope
    base = 1 + gamma * v
    outside = None if base.min(initial=1) > 0 else ~(base > 0)
    log = np.log1p(gamma * v)
    if gamma == -1:
        slope = -1 / base
        terms = log, slope, slope / base
    else:
        slope = -np.exp(log / gamma)
        terms = -np.expm1((1 + 1 / gamma) * log) / (1 + gamma), slope, slope / base
    if outside is not None:
        beyond = (-np.inf, np.nan, np.nan) if gamma < 0 else (1 / (1 + gamma), 0, 0)
        for term, value in zip(terms, beyond, strict=True):
            term[outside] = value
    return terms


@rho_terms.register(Euclidean)
def _euclidean(rho: Euclidean, v: FloatArray) -> Terms:
    return -v - v * v / 2, -1 - v, np.full(v.shape, -1.0)


@rho_terms.register(Tilted)
def _tilted(rho: Tilted, v: FloatArray) -> Terms:
    return _cressie_read(ET, v)


def _by_terms(cls: type[Rho], terms: Callable[[Any, FloatArray], Terms]) -> None:
    @eval_rho.register(cls)
    def _cls_rho(rho: Rho, v: ArrayLike, derive: int = 0) -> FloatArray:
        with np.errstate(all="ignore"):
            return terms(rho, np.atleast_1d(floats("v", v)))[whole("derive", derive, 0, 2)]


_by_terms(CressieRead, _cressie_read)
_by_terms(Euclidean, _euclidean)
_by_terms(Tilted, _tilted)


@eval_rho.register(RhoFunction)
def _rho_function_rho(rho: RhoFunction, v: FloatArray, derive: int = 0) -> FloatArray:
    found = rho.function(v[:, None].copy(), np.ones(1), derive, 1)
    return floats("The result of rho_fct", found).ravel()


def gel_criterion(rho: Rho, v: FloatArray, values: FloatArray, shares: FloatArray) -> float:
    """Q, which θ minimises, given v and ρ(v)."""
    if not isinstance(rho, Tilted):
        return float(shares @ values)
    if abs(top := float(v.max())) < 1:
        log_tau = np.log1p(shares @ np.expm1(v))
    else:
        log_tau = top + np.log(shares @ np.exp(v - top))
    if rho.power:
        return 2 * float(shares @ np.expm1((v - log_tau) / 2) ** 2)
    return float(log_tau - shares @ v)


@describe.register(Rho)
def _rho_description(thing: Rho) -> str:
    named = (name for name, rho in NAMED.items() if type(rho) is type(thing) and rho == thing)
    return next(named, repr(thing).removesuffix("()"))


@describe.register(RhoFunction)
def _rho_function_description(thing: RhoFunction) -> str:
    return str(getattr(thing.function, "__name__", "rho_fct"))


def _in_r_form(rho: Rho, gmat: ArrayLike, lambda_: ArrayLike, derive: int, k: float) -> FloatArray:
    rows, multipliers = floats("gmat", gmat), floats("lambda_", lambda_).ravel()
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != len(multipliers):
        raise SpecificationError(
            f"gmat has shape {rows.shape}, so it needs one column for each of the "
            f"{len(multipliers)} entries of lambda_."
        )
    return eval_rho(rho, real("k", k, 0) * (rows @ multipliers), derive)


@keywords
def rho_el(gmat: ArrayLike, lambda_: ArrayLike, derive: int = 0, k: float = 1) -> FloatArray:
    """Evaluate log(1 − v), or its derivative of order `derive`, at v = k · gmat @ lambda_.

    Examples
    --------
    >>> mf.rho_el([[1.0], [0.0]], [0.5], derive=1)
    array([-2., -1.])
    """
    return _in_r_form(EL, gmat, lambda_, derive, k)


@keywords
def rho_et(gmat: ArrayLike, lambda_: ArrayLike, derive: int = 0, k: float = 1) -> FloatArray:
    """Evaluate 1 − eᵛ, as `rho_el` does its ρ."""
    return _in_r_form(ET, gmat, lambda_, derive, k)


@keywords
def rho_eel(gmat: ArrayLike, lambda_: ArrayLike, derive: int = 0, k: float = 1) -> FloatArray:
    """Evaluate −v − v²/2, as `rho_el` does its ρ."""
    return _in_r_form(EEL, gmat, lambda_, derive, k)


@keywords
def rho_hd(gmat: ArrayLike, lambda_: ArrayLike, derive: int = 0, k: float = 1) -> FloatArray:
    """Evaluate 2 − 2/(1 − v/2), as `rho_el` does its ρ."""
    return _in_r_form(HD, gmat, lambda_, derive, k)


_OF_FUNCTION: dict[object, Rho] = {rho_el: EL, rho_et: ET, rho_eel: EEL, rho_hd: HD}


def read_rho(gel_type: str | Rho, rho_fct: Callable[..., ArrayLike] | None = None) -> Rho:
    """Turn `gel_type` and `rho_fct` into one object, and check a user's ρ at zero."""
    rho = named = gel_type if isinstance(gel_type, Rho) else choose("gel_type", gel_type, NAMED)
    if rho_fct is not None:
        if not callable(rho_fct):
            raise SpecificationError(f"rho_fct must be a function, not {rho_fct!r}.")
        rho = _OF_FUNCTION.get(rho_fct) or RhoFunction(rho_fct)
    if type(rho) not in (CressieRead, Euclidean, Tilted):
        _check(rho)
    if named not in (EL, rho) and (isinstance(named, Tilted) or not _alike(named, rho)):
        warn(
            f"gel_type={describe.raw(named)!r} is not used, since rho_fct takes its place. "
            "Pass rho_fct=None to use it."
        )
    return rho


def _alike(one: Rho, other: Rho) -> bool:
    v = np.array([-0.2, 0.1])
    return np.allclose(eval_rho.raw(one, v, 1), eval_rho.raw(other, v, 1), 1e-8)


def _check(rho: Rho) -> None:
    step = 1e-4
    with np.errstate(all="ignore"):
        value, slope, bend = rho_terms.raw(rho, np.array([0, 0.1 - step, 0.1, 0.1 + step]))
    at_zero = np.array([value[0], slope[0], bend[0]])
    if not np.allclose(at_zero, [0, -1, -1], 0, 1e-8):
        raise SpecificationError(
            f"The tests need ρ(0) = 0 and ρ′(0) = ρ″(0) = −1, but {describe.raw(rho)} gives "
            f"{at_zero.round(8).tolist()}. Shift and rescale it: the estimate of θ does not change."
        )
    measured = np.array([value[3] - value[1], slope[3] - slope[1]]) / (2 * step)
    if np.isfinite(measured).all() and not np.allclose(measured, [slope[2], bend[2]], 1e-4):
        raise SpecificationError(
            f"The derivatives of {describe.raw(rho)} are wrong: at v = 0.1 it gives ρ′ = "
            f"{slope[2]:.6g} and ρ″ = {bend[2]:.6g}, where differences give {measured[0]:.6g} and "
            f"{measured[1]:.6g}."
        )
