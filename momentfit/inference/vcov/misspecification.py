"""Standard errors that hold under misspecification: a fit's own conditions as a model.

The rows ψ_i of `mom_fct`, with mean Jacobian H, are a just-identified model. Its estimate errs by
the mean of −H⁻¹ψ_i, whose part for θ is the influence φ_i. The covariance is S(φ)/n.
"""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import is_standard
from momentfit.covariance.specs import HAC, IID, MDS
from momentfit.covariance.weights import factor_of
from momentfit.errors import SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.generics.inference import fit_eta, mom_fct
from momentfit.generics.models import freeze_vcov
from momentfit.generics.private import check_conditions, describe
from momentfit.inference.vcov.sandwich import sandwich_of, solver_of
from momentfit.inference.weak.covariances import require_rows_suffice
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import root_mean_squares
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import derivatives, linalg
from momentfit.options import floats
from momentfit.remodel.independence import absorb_weights
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

_OFF_THE_ROOT = 0.05  # In standard errors: far above any solver's tolerance.
_TOO_NOISY = 1e-4  # Errors were right to 1% at half this noise, and up to 70% off at ten times it.
_ROUNDING = 1e-9  # Conditions this much smaller than the rest are zero but for rounding.


@check_conditions.register(MomentModel)
def _general_check(model: MomentModel, fit: Fit) -> None:
    for part in getattr(model, "made_from", ()):
        check_conditions.raw(part, fit)


def interior_eta(fit: Fit) -> "pd.Series[float]":
    """η, for a fit whose first-order conditions hold."""
    if fit.convergence.binding:
        raise SpecificationError(
            "rob_to_miss rests on the first-order conditions, which do not hold where a bound or "
            "a constraint binds. Impose it with rest_model instead."
        )
    if (noise_of(fit.model) or 0) > _TOO_NOISY and fit.model.q > fit.model.k:
        warn("The function is too noisy for the second derivatives that rob_to_miss rests on.")
    return fit_eta(fit)


def check_root(fit: Fit, rows: FloatArray) -> None:
    """Warn unless the fit solves the conditions that `rob_to_miss` differentiates."""
    weights, spread = fit.model.row_weights, root_mean_squares(rows)
    varies = spread > _ROUNDING * spread.max(initial=0)
    off = np.abs(_mean(fit.model, rows))
    distance = (off[varies] / spread[varies]).max(initial=0) * np.sqrt(weights.size)
    if fit.converged and distance > _OFF_THE_ROOT:
        warn(
            f"rob_to_miss is not valid here: the estimate misses the first-order conditions of "
            f"{describe.raw(fit)} by {distance:.2g} standard errors, as after a penalised solver "
            "or at given values. Use the bootstrap, or register mom_fct and fit_eta for the fit."
        )


def _mean(model: MomentModel, conditions: FloatArray) -> FloatArray:
    """The mean of rows that have their sampling weights multiplied in."""
    weights = model.row_weights
    return weights.mean(conditions) if weights.scale is None else linalg.column_means(conditions)


def read_eta(eta: Any, size: int, parts: str) -> FloatArray:
    """Check the length of η."""
    values = floats("eta", eta).ravel()
    if values.size != size:
        raise SpecificationError(
            f"eta needs {size} values for this fit ({parts}), not {values.size}. "
            "fit_eta(fit) gives them at the estimate."
        )
    return values


def has_own_conditions(fit: Fit) -> bool:
    """Whether a user's method defines the fit's conditions, so that H has no known form."""
    return bool(mom_fct.own(NO_THETA, fit) or fit_eta.own(fit))


def influence_rows(fit: Fit, solver: FloatArray | None = None) -> FloatArray:
    """The φ_i, times any sampling weights. `solver` is H⁻¹'s rows for θ, if they are known."""
    eta = np.asarray(interior_eta(fit), dtype=np.float64)

    def conditions(at: FloatArray) -> FloatArray:
        return np.asarray(mom_fct.raw(at.copy(), fit), dtype=np.float64)

    rows = conditions(eta)
    if solver is None or np.isfinite(solver).all():  # Otherwise the cause has been told.
        check_root(fit, rows)
    if solver is None:
        size = linalg.nonzero(root_mean_squares(rows))
        slopes = derivatives.jacobian(lambda at: _mean(fit.model, conditions(at)), eta, size)
        solver = solver_of(slopes / size[:, None])[: fit.model.k] / size
    return -rows @ solver.T


def long_run_vcov(model: MomentModel, theta: FloatArray, influence: FloatArray) -> FloatArray:
    """S(φ)/n. Any bandwidth, and HAC's factor, are those of the model's own S at θ."""
    if not np.isfinite(influence).all():
        return np.full((influence.shape[1],) * 2, np.nan)
    if not is_standard(model):
        require_rows_suffice(model, theta)
    spec, scale = freeze_vcov.raw(model.vcov, model, theta), 1.0
    if isinstance(spec, HAC) and spec.adjust:
        spec, scale = attrs.evolve(spec, adjust=False), model.n / (model.n - model.q)
    spec = MDS() if type(spec) is IID else spec
    rows = reconfigure(with_rows(absorb_weights(model), influence), vcov=spec)
    return scale * sandwich_of(model, factor_of(rows, NO_THETA), np.eye(rows.q))
