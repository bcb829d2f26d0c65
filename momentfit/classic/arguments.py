"""Reading R's arguments into the framework's options."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from momentfit.classic.covariances import CentredIID, CondHom, source_of
from momentfit.covariance.specs import HAC, MDS, MomentCovariance
from momentfit.errors import SpecificationError
from momentfit.generics.remodel import rest_model, shift_moments
from momentfit.models.base import MomentModel
from momentfit.models.linear import LinearModel
from momentfit.models.system import SystemModel
from momentfit.options import (
    by_name,
    choose,
    finite_vector,
    floats,
    plain,
    position,
    positions,
    spelling,
)
from momentfit.types import FloatArray

Bandwidth: TypeAlias = float | str | Callable[..., float]

OPTFCT = ("optim", "optimize", "nlminb", "constrOptim")
OPTLAM = ("nlminb", "optim", "iter", "Wu")
GMM_TYPES = {"twoStep": "twostep", "cue": "cue", "iterative": "iter", "iter": "iter"}
GEL_TYPES = {name: name for name in ("EL", "ET", "ETEL", "HD", "ETHD")}
GEL_TYPES |= {"CUE": "EEL", "RCUE": "REEL", "EEL": "EEL", "REEL": "REEL"}

_RULES = {name: name for name in ("andrews", "newey-west", "wilhelm")}
_RULES |= {"bwAndrews": "andrews", "bwNeweyWest": "newey-west", "bwWilhelm": "wilhelm"}


def hac_of(
    kernel: str, bw: Bandwidth, prewhite: int, ar_method: str, approx: str, tol: float
) -> HAC:
    """R's HAC estimate, which has no factor for degrees of freedom."""
    if not isinstance(ar_method, str) or plain(ar_method) != "ols":
        raise SpecificationError(
            f"ar_method={ar_method!r} is not available: the prewhitening VAR is fitted by least "
            "squares. Use ar_method='ols'."
        )
    bw = getattr(bw, "hac_rule", bw)
    rule = choose("bw", bw, _RULES) if isinstance(bw, str) else bw
    return HAC(kernel=kernel, bw=rule, prewhite=prewhite, approx=approx, adjust=False, tol=tol)


def covariance_for(model: MomentModel, vcov: str, hac: HAC) -> MomentCovariance:
    """What one of R's names for a covariance means for this model."""
    source = source_of(model)
    one_equation = isinstance(source, LinearModel)
    if vcov == "CondHom":
        return CondHom() if isinstance(source, SystemModel) else CentredIID()
    return {"HAC": hac, "iid": CentredIID() if one_equation else MDS()}.get(vcov, MDS())


def weights_of(wmatrix: str, weights_matrix: Any, vcov: str) -> Any:
    """The argument `weights` of `gmm_fit`."""
    kind = spelling("wmatrix", wmatrix, ("optimal", "ident"))
    if weights_matrix is None and vcov == "TrueFixed":
        raise SpecificationError(
            "vcov='TrueFixed' says that the given weights are the efficient ones, so it needs "
            "weights_matrix."
        )
    if isinstance(weights_matrix, str):
        raise SpecificationError(f"weights_matrix must be a matrix, not {weights_matrix!r}.")
    return kind if weights_matrix is None else weights_matrix


def shifted(model: MomentModel, mustar: Any) -> MomentModel:
    """The model with `mustar` taken from every row of its moments."""
    if mustar is None:
        return model
    return shift_moments(model, finite_vector(mustar, model.mom_names, "mustar", "moment"))


def fixed(model: MomentModel, eq_const: Any, start: FloatArray | None) -> MomentModel:
    """The model with some parameters fixed: at given values, or where `start` has them."""
    if eq_const is None:
        return model
    names = model.par_names
    if hasattr(eq_const, "items") and np.ndim(eq_const) < 2:
        which, given = zip(*eq_const.items(), strict=True) if len(eq_const) else ((), ())
        at, values = positions(which, names), floats("eq_const", given)
    elif np.ndim(eq_const) < 2 and start is not None:
        at = positions(eq_const, names)
        values = start[at]
    else:
        raise SpecificationError(
            "eq_const must be a dict {name or position: value}, or a list of names or positions "
            "that stay at their starting values. Positions start at 0."
        )
    chosen = {names[j]: float(value) for j, value in zip(at, values, strict=True)}
    return rest_model(model, chosen) if chosen else model


def start_of(model: MomentModel, t0: Any, option: str) -> FloatArray | None:
    """Starting values for every parameter, those to be fixed included."""
    return None if t0 is None else finite_vector(t0, model.par_names, option)


def free_part(model: MomentModel, whole: MomentModel, theta: FloatArray) -> FloatArray:
    """The entries of the whole vector that `fixed` leaves free."""
    return theta[[whole.par_names.index(name) for name in model.par_names]]


def _side(option: str, given: Any, model: MomentModel, names: tuple[str, ...]) -> dict[str, float]:
    """One side of the bounds, from a number, a dict, or a value for each (free) parameter."""
    if given is None:
        return {}
    if (named := by_name(given)) is not None:
        which, given = [names[position(key, names)] for key in dict(given)], list(named.values())
    else:
        which = list(names if np.size(given) == len(names) else model.par_names)
    values = floats(option, given).ravel()
    if values.size not in (1, len(which)) or np.isnan(values).any():
        raise SpecificationError(
            f"{option} needs one number, or one for each of the {len(names)} parameters; "
            "an open end is infinite."
        )
    return dict(zip(which, np.broadcast_to(values, len(which)).tolist(), strict=True))


def limits_of(
    model: MomentModel, whole: MomentModel, lower: Any, upper: Any, ui: Any, ci: Any
) -> dict[str, Any]:
    """`lower` ≤ θ ≤ `upper` and `ui` θ ≥ `ci`, as the arguments `bounds` and `constraints`."""
    names, found = whole.par_names, {}
    low, high = _side("lower", lower, model, names), _side("upper", upper, model, names)
    if low or high:
        found["bounds"] = {name: (low.get(name), high.get(name)) for name in low | high}
    if (ui is None) != (ci is None):
        raise SpecificationError("The constraints ui θ ≥ ci need both ui and ci.")
    if ui is None:
        return found
    matrix, least = np.atleast_2d(floats("ui", ui)), floats("ci", ci).ravel()
    if matrix.shape not in ((least.size, whole.k), (least.size, model.k)):
        raise SpecificationError(
            f"ui has shape {matrix.shape}. It needs a row for each of the {least.size} entries of "
            f"ci, and a column for each of the {whole.k} parameters."
        )
    if not np.isfinite(matrix).all() or np.isnan(least).any():
        raise SpecificationError("ui must be finite, and ci must have no NaN.")
    return found | {"constraints": scipy.optimize.LinearConstraint(matrix, least, np.inf)}


def within(interval: FloatArray | None, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The bounds, which the interval of `optfct="optimize"` stands in for."""
    if interval is None:
        return lower, upper
    return interval[0] if lower is None else lower, interval[1] if upper is None else upper
