"""Windmeijer's (2005) correction, for the sampling error in estimated weights."""

import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import covariance_of, is_bilinear, is_standard, smoothing_scale
from momentfit.covariance.specs import MomentCovariance
from momentfit.covariance.terms import terms_of
from momentfit.covariance.weights import factor_of, root_of
from momentfit.errors import SpecificationError
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.hollow import rows_at_hand
from momentfit.generics.models import linear_form
from momentfit.generics.private import describe
from momentfit.inference.vcov.conditions import weights_spec
from momentfit.inference.vcov.sandwich import response, sandwich_of, solver_of
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, whitened_jacobian
from momentfit.numerics import derivatives, linalg
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


def _check(fit: GmmFit) -> None:
    first, why = fit.first_step, "it did not estimate its weights in an earlier step"
    if fit.by_equation or (first and not first.weights and fit.type == "twostep"):
        why = "its weights come from fitting each equation alone ('EbyE'). Use init_w='tsls'"
    elif fit.type == "3sls" and not fit.efficient:
        why = f"its weights are not efficient under {describe.raw(fit.model.vcov)}"
    elif fit.type in ("twostep", "3sls", "iter") and first:
        return
    raise SpecificationError(
        f"windmeijer=True corrects an efficient two-step or iterated fit. This is "
        f"{describe.raw(fit)}, and {why}. rob_to_miss=True covers more cases."
    )


def _slope(
    spec: MomentCovariance,
    model: MomentModel,
    theta: FloatArray,
    lambda_: FloatArray,
    steps: FloatArray,
) -> FloatArray:
    """∂(Sλ)/∂θ′. Where it takes differences, `steps` are changes of θ that move S appreciably."""
    held = reconfigure(model, vcov=spec)
    if is_standard(model, spec) and rows_at_hand(model):
        terms = terms_of(spec, model, theta, smoothing_scale(model))
        return terms.slope(lambda_) * inflation(held)

    def pulled(at: FloatArray) -> FloatArray:
        return covariance_of(held, at) @ lambda_

    if linear_form.raw(model) is not None and is_bilinear(held):
        # S is a quadratic in θ, so a central difference of any length is exact.
        changes = [pulled(theta + step) - pulled(theta - step) for step in np.diag(steps)]
        return np.column_stack(changes) / (2 * steps)
    return derivatives.jacobian(pulled, theta, np.abs(covariance_of(held, theta)) @ np.abs(lambda_))


def _corrected(fit: GmmFit) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """A root of nV₂, one of W, the θ at which W was formed, and D: how that θ moves θ̂."""
    model, first, theta = fit.model, fit.first_step, fit.estimate
    assert first is not None
    root, at = root_of(fit.weights, model), theta if fit.type == "iter" else first.theta
    half = solver_of(whitened_jacobian(model, theta, root))
    if not np.isfinite(half).all():
        return half, root, at, np.zeros((model.k, model.k))
    lambda_, steps = root.T @ (root @ mean_of(model, theta)), linalg.norms(half.T)
    return half, root, at, half @ root @ _slope(weights_spec(fit), model, at, lambda_, steps)


def _iterated(half: FloatArray, d: FloatArray) -> FloatArray:
    """(I − D)⁻¹ `half`, in units of standard errors so that the test of rank is fair."""
    errors = linalg.norms(half.T)[:, None]
    return errors * solver_of(np.eye(len(d)) - d * errors.T / errors) @ (half / errors)


def _first_response(fit: GmmFit) -> FloatArray:
    first = fit.first_step
    assert first is not None and first.weights is not None
    return response(fit.model, first.theta, root_of(first.weights, fit.model))


def windmeijer_vcov(fit: GmmFit) -> FloatArray:
    """V₂ + DV₂ + V₂D′ + DV₁D′ after two steps, and (I − D)⁻¹V₂(I − D)⁻ᵀ after iterating."""
    _check(fit)
    model, n = fit.model, fit.model.row_weights.size
    if model.q == model.k:
        return sandwich_of(model, fit.factor, response(model, fit.estimate, None))
    half, _, at, d = _corrected(fit)
    if not np.isfinite(second := half @ half.T / n).all():
        return second
    if fit.type == "iter":
        whole = _iterated(half, d)
        return whole @ whole.T / n
    moved = d @ _first_response(fit)
    return second + d @ second + second @ d.T + sandwich_of(model, factor_of(model, at), moved)


def windmeijer_response(fit: GmmFit) -> tuple[FloatArray, FloatArray]:
    """A θ and an M whose sandwich MS(θ)M′/n is the corrected covariance."""
    _check(fit)
    if fit.model.q == fit.model.k:
        return fit.estimate, response(fit.model, fit.estimate, None)
    half, root, at, d = _corrected(fit)
    if fit.type == "iter":
        return at, _iterated(half, d) @ root
    return at, half @ root + d @ _first_response(fit)
