"""The continuously updated estimator: the minimum of n ḡ(θ)′S(θ)⁻¹ḡ(θ)."""

import functools

import attrs
import numpy as np
from scipy.linalg import eigh

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import covariance_of, one_variance, quadratic_layout
from momentfit.covariance.slope import vcov_slope
from momentfit.covariance.specs import IID
from momentfit.covariance.weights import factor_of
from momentfit.data.store import Layout
from momentfit.errors import DataError
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.fit import Convergence
from momentfit.estimators.hollow import HollowRule, is_alike, is_homoskedastic
from momentfit.estimators.solving import SearchOptions, rejects
from momentfit.generics.models import linear_form
from momentfit.generics.private import linear_layout, products_vcov
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_rows, mean_of, whitened_jacobian
from momentfit.numerics import linalg
from momentfit.numerics.blocks import gram_root
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import Criterion, Local
from momentfit.types import FloatArray

_WIDEST_WITHOUT_PASS = 1024  # Columns of the joint covariance, where it takes no pass over data.
_DIFFERENCE_STEP = 1e-3  # In standard errors, along uncorrelated directions, for the slope of S.
_FAR_OUT = 1e3  # In standard errors. By then an objective that levels off low has done so.
_NEAR = 2  # A limit below this multiple of the minimum leaves room for a lower valley,
_NEAR_IF_BENT = 4  # and so does a higher one where the objective is far from a parabola.
_SAME_BASIN = 0.25  # A start within this many standard errors of another leads to the same place.


@attrs.frozen(eq=False)
class _Whitened:
    key: bytes
    whiten: FloatArray
    whitened: FloatArray


class CueCriterion(Criterion):
    """Half the CUE objective, in moments that `basis` has made nearly uncorrelated.

    The objective does not depend on that basis, which leaves out the redundant moments.
    """

    stage = "the CUE's search"

    def __init__(self, model: MomentModel, basis: FloatArray) -> None:
        self.model, self.basis, self.n = model, basis, model.row_weights.size
        self._state: _Whitened | None = None

    def mean(self, theta: FloatArray) -> FloatArray:
        return self.basis @ mean_of(self.model, theta)

    def covariance(self, theta: FloatArray) -> FloatArray:
        try:
            return self.basis @ covariance_of(self.model, theta) @ self.basis.T
        except DataError:  # As when prewhitening meets a unit root, far from the answer.
            return np.full((len(self.basis),) * 2, np.nan)

    def state(self, theta: FloatArray) -> _Whitened | None:
        if self._state is None or self._state.key != theta.tobytes():
            mean = attempt(self.mean, theta)
            matrix = None if mean is None else attempt(self.covariance, theta)
            factor = None if matrix is None else linalg.cholesky(matrix, linalg.INVERTIBLE)
            if mean is None or factor is None:
                return None
            whiten = linalg.invert_upper(factor).T
            self._state = _Whitened(theta.tobytes(), whiten, whiten @ mean)
        return self._state

    def value(self, theta: FloatArray) -> float:
        state = self.state(theta)
        return np.inf if state is None else self.n * float(state.whitened @ state.whitened) / 2

    def slopes(self, theta: FloatArray, state: _Whitened) -> tuple[FloatArray, FloatArray | None]:
        """The Jacobian less the part that S explains, and the Hessian if it is known."""
        lambda_ = state.whitened @ state.whiten @ self.basis
        explained = self.basis @ vcov_slope(self.model, theta, lambda_)
        return whitened_jacobian(self.model, theta, self.basis) - explained, None

    def local(self, theta: FloatArray) -> Local:
        state = self.state(theta)
        assert state is not None
        jacobian, hessian = self.slopes(theta, state)
        # With the plain Jacobian in its place, a run off to infinity would look stationary.
        root = np.sqrt(self.n) * state.whiten @ jacobian
        gradient = np.sqrt(self.n) * state.whitened @ root
        return Local(self.value(theta), gradient, root, root, hessian)

    def doubtful(self, theta: FloatArray) -> bool:
        return rejects(2 * self.value(theta), len(self.basis) - self.model.k)

    def has_rivals(self, theta: FloatArray, non_quadratic: bool) -> bool:
        if linear_form.raw(self.model) is None:
            return non_quadratic  # The two-step search has already answered a rejection.
        if one_variance(self.model):
            return False
        suspect = self.exact_hessian or non_quadratic or self.doubtful(theta)
        return suspect and self.is_low_at_infinity(theta, self.value(theta), non_quadratic)

    def is_low_at_infinity(self, theta: FloatArray, value: float, non_quadratic: bool) -> bool:
        """Whether the objective of linear moments levels off near `value` along some axis.

        The axes are those of the Cragg-Donald problem.
        """
        strength = linalg.upper(whitened_jacobian(self.model, theta, self.basis))
        steps = linalg.invert_upper(strength) / np.sqrt(self.n)
        spread = _spread_of_slopes(self.model, theta, self.basis) @ steps
        if not np.isfinite(spread).all():
            return True
        axes = eigh(spread.T @ spread)[1].T @ steps.T
        near = value * (_NEAR_IF_BENT if non_quadratic else _NEAR)
        return any(self.value(theta + _FAR_OUT * axis) < near for axis in axes)

    def is_like(self, anchor: FloatArray, theta: FloatArray) -> bool:
        """Whether S at θ is much as at `anchor`, where that is known without reading the rows."""
        if not self.exact_hessian or (state := self.state(theta)) is None:
            return False
        lambda_, variance = state.whitened @ state.whiten, float(state.whitened @ state.whitened)
        return is_alike(variance, float(lambda_ @ self.covariance(anchor) @ lambda_))


def _spread_of_slopes(model: MomentModel, theta: FloatArray, basis: FloatArray) -> FloatArray:
    """A matrix B for which ‖Bd‖ is about the size of the rows G_i d, up to a factor."""
    layout = linear_layout.raw(model)
    if layout is None:
        shares = model.row_weights.all_shares()
        return np.vstack([gram_root(jacobian_rows(model, theta, axis), shares) for axis in basis])
    columns = layout.store.root(model.row_weights)
    units = linalg.nonzero(linalg.norms(columns @ layout.coefficients(theta)))
    return np.column_stack([(columns @ slope / units).ravel() for slope in layout.slopes])


class IllConditionedCue(CueCriterion):
    """The CUE for nearly collinear moments, where S as a matrix has lost its digits."""

    def covariance(self, theta: FloatArray) -> FloatArray:
        try:
            return factor_of(self.model, theta).around(self.basis)
        except DataError:
            return np.full((len(self.basis),) * 2, np.nan)

    def slopes(self, theta: FloatArray, state: _Whitened) -> tuple[FloatArray, None]:
        jacobian = whitened_jacobian(self.model, theta, self.basis)
        lambda_, shape = state.whitened @ state.whiten, linalg.upper(jacobian)
        steps = _DIFFERENCE_STEP / np.sqrt(self.n) * linalg.invert_upper(shape).T
        changes = [
            (self.covariance(theta + s) - self.covariance(theta - s)) @ lambda_ for s in steps
        ]
        explained = np.column_stack(changes) @ shape * np.sqrt(self.n) / (4 * _DIFFERENCE_STEP)
        return jacobian - explained, None


class QuadraticCue(CueCriterion):
    """The CUE where S is a quadratic in θ: after one pass, no evaluation reads the data.

    The pass forms the joint covariance of the moments and their derivatives, along directions
    of θ that are uncorrelated, so that no digits cancel afterwards.
    """

    exact_hessian = True

    def __init__(
        self, model: MomentModel, basis: FloatArray, centre: FloatArray, layout: Layout
    ) -> None:
        super().__init__(model, basis)
        self.centre, self.jacobian = centre, whitened_jacobian(model, centre, basis)
        self.at_centre, self.shape = basis @ mean_of(model, centre), linalg.upper(self.jacobian)
        if _nearly_collinear(basis):
            layout, back = layout.decorrelated(model.row_weights)
            basis = basis @ back
        along = layout.along(centre, linalg.invert_upper(self.shape))
        products = along.with_derivatives(np.zeros(model.k))
        joint = products_vcov.raw(model.vcov, layout.store, model, products) * inflation(model)
        blocks = joint.reshape((1 + model.k, model.q) * 2).transpose(0, 2, 1, 3)
        self.joint = basis @ blocks @ basis.T

    def mean(self, theta: FloatArray) -> FloatArray:
        return self.at_centre + self.jacobian @ (theta - self.centre)

    def _cross_covariance(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        terms = np.concatenate([[1.0], self.shape @ (theta - self.centre)])
        return terms, (terms @ self.joint.reshape(len(terms), -1)).reshape(self.joint.shape[1:])

    def covariance(self, theta: FloatArray) -> FloatArray:
        terms, half = self._cross_covariance(theta)
        return half.transpose(1, 2, 0) @ terms

    def slopes(self, theta: FloatArray, state: _Whitened) -> tuple[FloatArray, FloatArray]:
        lambda_, half = state.whitened @ state.whiten, self._cross_covariance(theta)[1][1:]
        one, other = (lambda_ @ half).T @ self.shape, (half @ lambda_).T @ self.shape
        moved = state.whiten @ (self.jacobian - one - other)
        curvature = self.shape.T @ (self.joint[1:, 1:] @ lambda_ @ lambda_) @ self.shape
        return self.jacobian - one, self.n * (moved.T @ moved - curvature)


def _nearly_collinear(root: FloatArray) -> bool:
    used = root[:, root.any(axis=0)]
    return linalg.cholesky(used.T @ used) is None


def _criterion(model: MomentModel, two_step: FloatArray, root: FloatArray) -> CueCriterion:
    layout = quadratic_layout(model)
    if layout is not None:
        no_pass = isinstance(model.vcov, IID) and model.row_weights.keeps_iid
        widest = max(layout.store.widest_joint, _WIDEST_WITHOUT_PASS * no_pass)
        if (1 + model.k) * model.q <= widest:
            return QuadraticCue(model, root, two_step, layout)
    return (IllConditionedCue if _nearly_collinear(root) else CueCriterion)(model, root)


def liml_start(model: MomentModel, theta: FloatArray, root: FloatArray) -> FloatArray | None:
    """The CUE of a linear model if S were the errors' variance times W⁻¹: LIML, under IID.

    It is an eigenvector, so it is found even where a descent would have to pass infinity.
    """
    layout = linear_layout.raw(model)
    if layout is None:
        return None
    columns = layout.store.root(model.row_weights)
    coefficients = (layout.coefficients(theta), *layout.slopes)
    errors = np.column_stack([(columns @ c).ravel() for c in coefficients])
    means = np.column_stack([root @ mean_of(model, theta), whitened_jacobian(model, theta, root)])
    with np.errstate(all="ignore"):
        inverse = linalg.invert_upper(linalg.upper(errors))
        if not np.isfinite(inverse).all():
            return None
        reduced = means @ inverse
        terms = inverse @ eigh(reduced.T @ reduced)[1][:, 0]
        start: FloatArray = theta + terms[1:] / terms[0]
    return start if np.isfinite(start).all() else None


def solve_cue(
    model: MomentModel,
    two_step: FloatArray,
    root: FloatArray,
    others: list[FloatArray],
    how: SearchOptions,
) -> tuple[FloatArray, Convergence]:
    """Minimise from two-step GMM, whose weights have the root `root`, and from `others`."""
    criterion = _criterion(model, two_step, root)
    starts = [two_step, *others]
    liml = liml_start(model, two_step, root)
    if liml is not None:
        distance = np.linalg.norm(whitened_jacobian(model, two_step, root) @ (liml - two_step))
        if distance * np.sqrt(criterion.n) > _SAME_BASIN:
            starts.append(liml)
    hollow = HollowRule(model, lambda: two_step, functools.partial(criterion.is_like, two_step))
    at = Evaluations(model)
    return how.run(at, criterion, starts, None if is_homoskedastic(model, two_step) else hollow)
