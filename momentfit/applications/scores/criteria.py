"""A loss as a criterion to minimise. Its value is half the sum, as for least squares."""

import attrs
import numpy as np

from momentfit.applications.scores.model import Loss
from momentfit.applications.scores.smoothness import LossEvaluations
from momentfit.estimators.fit import Convergence
from momentfit.estimators.solving import SearchOptions
from momentfit.models.base import MomentModel
from momentfit.numerics import blocks, derivatives, factors, linalg
from momentfit.numerics.curvature import Curvature
from momentfit.numerics.derivatives import Function, attempt
from momentfit.numerics.optimize.criterion import Criterion, LeastSquares, Local
from momentfit.numerics.optimize.trust import has_vanished, is_bottomless
from momentfit.remodel.base import Step
from momentfit.types import FloatArray

# A perfect fit has no standard errors in which to measure a step. These floors put the check,
# at 1e-5 of an error, just above rounding level.
_LEAST_RESIDUAL = 1e-9  # As a share of the terms that make it up.
_LEAST_ERROR = 1e-5  # As a share of the parameters, whose scores may be differences.
_SINGULAR = 1e-14  # A smaller eigenvalue of the Hessian, scaled to a unit diagonal, is rounding.

_WRONG_GRAD = (
    "grad vanishes here, but differences of the objective do not, so grad is not its derivative. "
    "Correct grad, or leave it out"
)
_VANISHED = "The objective is all but zero there, as under perfect prediction"
_NO_MAXIMUM = "the log-likelihood rises without bound. If the function returns losses, drop loglik"
_NO_MINIMUM = (
    "the loss falls without bound. If the function returns log-likelihoods, pass loglik=True"
)


def free_hessian(loss: Loss, phi: FloatArray) -> FloatArray:
    """The mean loss's whole Hessian in the free parameters, the bend of h included."""
    h, scores, chain = loss.h, loss.scores, Step(restriction=loss.h).chain
    theta = h.expand(phi)
    found = chain(chain(scores.hessian(theta), phi).T, phi)
    if h.directions is None:
        slope = scores.row_weights.mean(scores.slopes(theta)) + loss.tilt
        pull = np.nan_to_num(slope[h.dependent])
        size = np.abs(pull) @ np.abs(h.jacobian(phi)[h.dependent])
        found = found + derivatives.jacobian(
            lambda at: pull @ h.jacobian(at)[h.dependent], phi, size
        )
    return (found + found.T) / 2


def _metric(errors: FloatArray) -> FloatArray:
    """The metric of an estimate whose covariance is errors′errors."""
    return linalg.invert_upper(linalg.upper(errors)).T


class _OfLoss(Criterion):
    stage = "the minimisation of the loss"

    def __init__(self, loss: Loss) -> None:
        self.loss, self.scores, self.sign = loss, loss.scores, loss.scores.sign
        self.weights, self.chain = loss.scores.row_weights, Step(restriction=loss.h).chain

    def reported(self, value: float) -> float:
        return 2 * self.sign * value

    def doubtful(self, theta: FloatArray) -> bool:
        return False

    def has_rivals(self, theta: FloatArray, non_quadratic: bool) -> bool:
        return False

    def spread(self, rows: FloatArray) -> FloatArray:
        """A root of the uncentred covariance of the mean of these rows."""
        shares, scale = self.weights.all_shares(), self.weights.scale
        shares = shares if scale is None else shares * scale
        return blocks.gram_root(rows, shares / self.weights.size)


class LossCriterion(_OfLoss):
    """Any smooth loss, for Newton's method."""

    exact_hessian = is_loss = True

    def value(self, theta: FloatArray) -> float:
        found = attempt(lambda at: np.array(self.loss.total(self.loss.h.expand(at))), theta)
        return np.inf if found is None else float(found) / 2

    def local(self, theta: FloatArray) -> Local:
        value, half = self.value(theta), self.weights.size / 2
        rows = self._slopes(theta)
        gradient, hessian = half * self.weights.mean(rows), free_hessian(self.loss, theta)
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return Local(value, gradient, hessian, hessian, hessian)
        scale, values, vectors = factors.spectrum(hessian)
        sizes = np.abs(values) * (np.abs(values) > _SINGULAR * np.abs(values).max())
        root = np.sqrt(half * sizes)[:, None] * vectors.T * scale
        metric = root
        if sizes.all():
            # Robust errors, since those of the inverse Hessian grow without bound on the way to
            # a solution at infinity, and would make every step look short.
            axes = vectors / scale[:, None]
            errors = (self.spread(rows) @ axes / values) @ axes.T
            least = _LEAST_ERROR * linalg.nonzero(np.abs(hessian) @ np.abs(theta) / scale**2)
            metric = _metric(np.vstack([errors, np.diag(least)]))
        return Local(value, gradient, root, metric, half * hessian)

    def _slopes(self, theta: FloatArray) -> FloatArray:
        return self.chain(self.scores.slopes(self.loss.h.expand(theta)) + self.loss.tilt, theta)

    def conditions(self, theta: FloatArray) -> tuple[Function, FloatArray] | None:
        """Each row's pull on the estimate, in standard errors."""

        def losses(at: FloatArray) -> FloatArray:
            return self.scores.losses(self.loss.h.expand(at))

        bends = Curvature(losses, self._slopes, theta, noise=self.scores.noise)
        if not bends.is_smooth(self.weights.all_shares()):
            return None
        local = self.local(theta)
        inverse = linalg.pseudo_inverse(local.root)
        turn = inverse @ (local.metric @ inverse).T * self.weights.size / 2
        return lambda at: self._slopes(at) @ turn, turn.T @ free_hessian(self.loss, theta)


class SquaresCriterion(_OfLoss, LeastSquares):
    """A formula's squared residuals, for the Gauss-Newton method."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss)
        self.roots = np.sqrt(self.weights.all_shares() * self.weights.size)

    def residuals(self, theta: FloatArray) -> FloatArray:
        return self.roots * self.scores.column(self.loss.h.expand(theta))

    def _slopes(self, theta: FloatArray) -> FloatArray:
        return self.chain(self.scores.column_slopes(self.loss.h.expand(theta)), theta)

    def jacobian(self, theta: FloatArray) -> FloatArray:
        return self.roots[:, None] * self._slopes(theta)

    def balanced(self, theta: FloatArray) -> LeastSquares:
        return self

    def is_far(self, theta: FloatArray) -> bool:
        return False

    def local(self, theta: FloatArray) -> Local:
        errors, slopes = self.scores.column(self.loss.h.expand(theta)), self._slopes(theta)
        weighted, root = self.roots * errors, self.roots[:, None] * slopes
        metric = linalg.upper(root)
        if np.isfinite(metric).all() and len(linalg.independent(metric)) == len(theta):
            terms = np.abs(slopes) @ np.abs(theta) + np.sqrt(self.weights.mean(errors**2))
            sizes = np.hypot(errors, _LEAST_RESIDUAL * linalg.nonzero(terms)) * self.weights.size
            basis = linalg.invert_upper(metric)
            metric = _metric(self.spread(slopes @ basis * sizes[:, None])) @ metric
        return Local(float(weighted @ weighted) / 2, weighted @ root, root, metric)

    def conditions(self, theta: FloatArray) -> tuple[Function, FloatArray]:
        """The residuals, with their slopes at θ as instruments."""
        metric, basis = self.local(theta).metric, linalg.orthonormalise(self.jacobian(theta))[1]
        z = self._slopes(theta) @ basis @ (metric @ basis).T * self.weights.size

        def rows(at: FloatArray) -> FloatArray:
            return z * self.scores.column(self.loss.h.expand(at))[:, None]

        return rows, metric


def minimum(
    model: MomentModel, loss: Loss, start: FloatArray, how: SearchOptions
) -> tuple[FloatArray, Convergence]:
    """Minimise the model's loss, and check the answer."""
    if not model.k:
        return how.nothing_free(model)
    squares = loss.scores.is_squares and not loss.tilt.any()
    criterion = (SquaresCriterion if squares else LossCriterion)(loss)
    at = LossEvaluations(model, criterion.conditions, loss.scores.is_exact)
    theta, found = how.run(at, criterion, [start])
    if loss.scores.is_squares:
        return theta, found
    with np.errstate(all="ignore"):
        if not found:
            last, first = criterion.value(theta), criterion.value(start)
            if is_bottomless(last, first):
                found = attrs.evolve(
                    found, reason=_NO_MAXIMUM if loss.scores.loglik else _NO_MINIMUM
                )
            elif has_vanished(last, first):
                found = attrs.evolve(found, reason=f"{found.reason}. {_VANISHED}")
        elif loss.scores.is_exact and not _grad_holds(loss, theta):
            found = found.failing(_WRONG_GRAD)
    return theta, found


def _grad_holds(loss: Loss, phi: FloatArray) -> bool:
    """Whether `grad` is right at the answer. The last steps and their check follow it alone."""
    scores, h, chain = loss.scores, loss.h, Step(restriction=loss.h).chain
    along = Curvature(
        lambda at: scores.losses(h.expand(at)),
        lambda at: chain(scores.slopes(h.expand(at)), at),
        phi,
        noise=scores.noise,
    )
    return along.has_these_slopes(scores.row_weights.all_shares())
