"""The pieces from which every fit's covariance is made."""

from typing import Any

import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import rows_left
from momentfit.errors import SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.generics.doors import frame
from momentfit.generics.inference import coef, vcov
from momentfit.generics.models import linear_form
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, whitened_jacobian
from momentfit.numerics import factors, linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import flag, listing
from momentfit.remodel.reduction import by_names
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

_ROUNDING = 1e-12  # A standard error below this share of its estimate is none.


def solver_of(jacobian: FloatArray) -> FloatArray:
    """(J′J)⁻¹J′ for a whitened Jacobian; NaN, with a warning, if it lacks full rank."""
    if len(jacobian) >= jacobian.shape[1] and np.isfinite(jacobian).all():
        with np.errstate(all="ignore"):
            inverse = linalg.pseudo_inverse(jacobian)
            # How much each entry's rounding error is magnified, whatever the units.
            growth = (np.abs(inverse) * np.abs(jacobian).T).sum(axis=1)
        if (growth < 1e13).all():
            return inverse
    warn("The Jacobian lacks full rank at the estimate, so there are no standard errors.")
    return np.full(jacobian.shape[::-1], np.nan)


def response(model: MomentModel, theta: FloatArray, root: FloatArray | None) -> FloatArray:
    """(G′WG)⁻¹G′W, by which an error in ḡ moves the estimate. With q = k, W may be left out."""
    if root is None:
        form = linear_form.raw(model)
        root = np.eye(model.q) if form is None else linalg.pseudo_inverse(form.basis)
    return solver_of(whitened_jacobian(model, theta, root)) @ root


def sandwich_of(model: MomentModel, factor: CovarianceRoot, outer: FloatArray) -> FloatArray:
    """outer S outer′/n. An S that is not positive definite is repaired only where it shows."""
    matrix = factor.around(outer)
    signed = factor.signs is not None
    if signed and np.isfinite(matrix).all() and not factors.is_semidefinite(matrix):
        warn(
            f"The moments' covariance ({describe.raw(model.vcov)}) is not positive definite. "
            "Its negative eigenvalues were made positive."
        )
        matrix = factor.around(outer, signed=False)
    return matrix / model.row_weights.size


def df_factor(model: MomentModel) -> float:
    """n/(n − k), where n has lost the degrees of freedom of any absorbed effects."""
    n = rows_left(model)
    if n <= model.k:
        raise SpecificationError(f"df_adj needs more rows than parameters, not {n} for {model.k}.")
    return n / (n - model.k)


def expanded(fit: Fit, matrix: FloatArray) -> FloatArray:
    """HVH′: the covariance of the whole vector, given that of the free parameters."""
    slopes = unrestricted(fit.model)[1].jacobian(fit.estimate)
    whole: FloatArray = slopes @ matrix @ slopes.T
    np.fill_diagonal(whole, np.maximum(whole.diagonal(), 0))
    return whole


def lift(fit: Fit) -> FloatArray:
    """H: how the fit's parameters move with those of its regular model."""
    regular, free = fit.regular, unrestricted(fit.model)[1].free
    return unrestricted(regular.model)[1].jacobian(regular.estimate)[free]


def with_exact_moments(fit: Fit, regular: FloatArray) -> FloatArray:
    """The regular fit's M as the fit's, to which an error in an exact combination matters too."""
    if fit.regular is fit or fit.reduction is None:
        return regular
    model = fit.model
    jacobian, exact = jacobian_of(model, fit.estimate), fit.reduction.imposed(model)[0]
    direct = linalg.pseudo_inverse((exact @ jacobian).T).T @ exact
    rest = by_names(regular, fit.regular.model.mom_names, model.mom_names)
    return direct + lift(fit) @ (rest - rest @ jacobian @ direct)


def lifted(fit: Fit, matrix: FloatArray) -> FloatArray:
    """A covariance of the regular model's parameters, as one of the fit's."""
    if fit.regular is fit:
        return matrix
    free = unrestricted(fit.model)[1].free
    return expanded(fit.regular, matrix)[np.ix_(free, free)]


def lowered(fit: Fit, scores: FloatArray) -> FloatArray:
    """Columns of scores for the regular model's parameters, as scores that suit a lifted bread."""
    return scores if fit.regular is fit else scores @ linalg.pseudo_inverse(lift(fit))


def finished(
    fit: Fit, matrix: FloatArray, full: bool, df_adj: bool, model: MomentModel | None = None
) -> pd.DataFrame:
    """Apply the options `full` and `df_adj`, and label. `model` has the covariance used."""
    matrix = (
        (matrix + matrix.T) / 2 * (df_factor(model or fit.model) if flag("df_adj", df_adj) else 1)
    )
    vanishes = matrix.diagonal() <= (_ROUNDING * fit.estimate) ** 2
    if vanishes.any():
        names = listing(np.array(fit.par_names)[vanishes].tolist())
        warn(
            f"The standard error of {names} is zero, or rounding error: the moments that determine "
            "it fit exactly. It is no measure of precision."
        )
    if not flag("full", full):
        return frame(matrix, fit.par_names)
    return frame(expanded(fit, matrix), unrestricted(fit.model)[1].names)


def no_theta(theta: object) -> None:
    """Refuse a `theta` beside a fit."""
    if theta is not None:
        raise SpecificationError("vcov(fit) takes only keywords. For S(θ), pass fit.model and θ.")


def whole_vector(fit: Fit, options: dict[str, Any]) -> tuple["pd.Series[float]", FloatArray]:
    """The whole vector and its covariance, for any fit that has a method of `vcov`."""
    options = {name: value for name, value in options.items() if name != "full"}
    matrix = vcov(fit, **options)
    if tuple(matrix.index) != fit.par_names or str(options.get("of", "theta")).lower() != "theta":
        raise SpecificationError("This needs the covariance of the parameters themselves.")
    return coef(fit, full=True), expanded(fit, matrix.to_numpy())
