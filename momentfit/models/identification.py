"""The order and rank conditions, and errors that name what breaks them."""

import contextlib

import numpy as np

from momentfit.errors import IdentificationError, SpecificationError
from momentfit.generics.models import d_residuals, linear_form
from momentfit.generics.private import check_identified, default_start
from momentfit.models.base import MomentModel
from momentfit.models.linear_form import LinearForm
from momentfit.numerics import linalg
from momentfit.options import listing
from momentfit.types import BoolArray, FloatArray


def check_order(model: MomentModel, q: int | None = None) -> None:
    """Refuse a model with fewer moments, or fewer of them in use, than parameters."""
    q = model.q if q is None else q
    if q < model.k:
        raise IdentificationError(
            f"There are {model.k} parameters ({listing(model.par_names)}) but only {q} usable "
            f"moments (among {listing(model.mom_names)}). Add moments or restrict parameters. "
            "Exogenous regressors must be listed among the instruments too."
            + " For least squares, use score_model."
            * (len(getattr(model, "formulas", ())) == 1)
        )


def dependence(
    matrix: FloatArray,
    names: tuple[str, ...],
    lengths: FloatArray | None = None,
    errors: FloatArray | None = None,
) -> str | None:
    """Say which column is the first combination of earlier ones, if any is."""
    kept = linalg.independent(matrix, lengths, errors=errors)
    if len(kept) == len(names):
        return None
    j, parts = linalg.first_dependence(matrix, kept)
    length = linalg.norms(matrix)[j]
    vanishes = lengths is not None and length <= linalg.COLLINEAR * lengths[j]
    is_noise = errors is not None and length <= linalg.noise_floor(errors)[j]
    if vanishes or is_noise or not parts.size:
        return f"{names[j]} is zero"
    return f"{names[j]} is a linear combination of {listing(names[i] for i in parts)}"


def rounded_dependence(form: LinearForm, names: tuple[str, ...]) -> str | None:
    """Say which regressor is a combination of earlier ones as far as rounding can tell, if any."""
    rounded = form.rounded
    return None if rounded is None else dependence(rounded.root, names, errors=rounded.errors)


def _idle(model: MomentModel, theta: FloatArray) -> BoolArray:
    moving = np.asarray(d_residuals.raw(model, theta)).any(axis=0)
    return np.asarray(~moving.reshape(-1, model.k).any(axis=0))


def check_absorbed(model: MomentModel) -> None:
    """Refuse a parameter that moves the residual only as the absorbed effects do."""
    if model._absorbed_effects is None or not model.k:
        return
    idle = np.zeros(model.k, dtype=bool)
    if (form := linear_form.raw(model)) is not None:
        idle = form.lengths == 0
    elif (start := default_start.raw(model)) is not None:
        # At one point a derivative may vanish by chance, as that of b in a*x^b does at a = 0.
        with contextlib.suppress(SpecificationError), np.errstate(all="ignore"):
            if (idle := _idle(model, start)).any():
                idle &= _idle(model, start + np.linspace(0.01, 0.02, model.k) * (1 + abs(start)))
    if idle.any():
        names = listing(name for name, lost in zip(model.par_names, idle, strict=True) if lost)
        raise IdentificationError(
            f"{names} cannot be estimated, being absorbed by the effects: no variation is left "
            "once those are removed. Drop it from the equation, or absorb fewer effects."
        ) from None


@check_identified.register(MomentModel)
def _general_identification(model: MomentModel) -> None:
    check_absorbed(model)
    check_order(model)
    form, names = linear_form.raw(model), model.par_names
    if form is None:
        return
    if fault := dependence(form.slope, names, form.lengths) or rounded_dependence(form, names):
        raise IdentificationError(
            f"The parameters are not identified: as far as the instruments can tell, {fault}. "
            "Add instruments that move it separately, drop it, or restrict its coefficient."
        )


def check_structure(model: MomentModel, jacobian: FloatArray) -> None:
    """Refuse a model in which some parameters enter fewer moments than there are of them."""
    pattern = np.nan_to_num(jacobian) != 0
    if not pattern.any(axis=0).all():
        return  # A column of zeros may be a plateau, which is no fault of the model.
    generic = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
    kept = linalg.independent(generic)
    if len(kept) < model.k:
        j, parts = linalg.first_dependence(generic, kept)
        involved = [*parts, j]
        entered = np.flatnonzero(pattern[:, involved].any(axis=1))
        raise IdentificationError(
            f"The {len(involved)} parameters {listing(model.par_names[i] for i in involved)} enter "
            f"only {len(entered)} moments ({listing(model.mom_names[i] for i in entered)}). "
            "Add instruments to that equation, or restrict its parameters."
        )
