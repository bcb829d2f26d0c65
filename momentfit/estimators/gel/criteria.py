"""The outer problem of GEL: Q as a function of θ, with λ solved for at each point."""

import itertools

import attrs
import numpy as np

from momentfit.covariance.base import row_scale
from momentfit.covariance.specs import MDS
from momentfit.estimators.gel.multipliers import Inner
from momentfit.estimators.gel.rho import Tilted
from momentfit.estimators.gmm.cue import CueCriterion
from momentfit.estimators.solving import rejects
from momentfit.generics.models import linear_form
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, jacobian_rows, moments, whitened_jacobian
from momentfit.numerics import blocks, linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import Criterion, Local
from momentfit.numerics.optimize.dual import Dual
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

_LINEAR_RESTARTS = 6  # Half of what a nonlinear model gets.
_DIFFERENCE_STEP = 1e-3  # In standard errors, along uncorrelated directions.
_MILD = 0.5  # With every |v_i| below this, all the criteria are within a small factor of EL.
_DEFINITE = 1e-12  # The least reciprocal condition at which a differenced Hessian is factored.


@attrs.frozen(eq=False)
class InnerSolution:
    """The inner solution at one θ."""

    g: FloatArray
    dual: Dual
    objective: float


class GelCriterion(Criterion):
    """Half the LR statistic. Its derivatives come from the envelope theorem."""

    stage = "GEL's search"
    draws = 2  # Fewer than for GMM, since each value takes a search for λ.

    def __init__(self, model: MomentModel, inner: Inner, nu: FloatArray | None = None) -> None:
        self.model, self.inner = model, inner
        self.shares = model.row_weights.all_shares()
        self.size = model.row_weights.size / row_scale(model)
        self.undefined = f"at every θ that was tried, {inner.failure}"
        if linear_form.raw(model) is not None:
            self.restarts, self.exact_hessian = _LINEAR_RESTARTS, True
        self._latest: tuple[bytes, InnerSolution | None] | None = None
        self._nu = nu
        self._predictor: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def guess(self, theta: FloatArray) -> FloatArray | None:
        """ν at θ, extrapolated from the latest point where derivatives were taken."""
        if self._predictor is None:
            return self._nu
        at, nu, slope = self._predictor
        return nu + slope @ (theta - at)

    def state(self, theta: FloatArray) -> InnerSolution | None:
        if self._latest is None or self._latest[0] != theta.tobytes():
            g = attempt(lambda at: moments(self.model, at), theta)
            found = None if g is None else self.inner.solve(g, self.shares, self.guess(theta))
            solution = None if g is None or found is None else InnerSolution(g, *found)
            self._latest = theta.tobytes(), solution
        return self._latest[1]

    def value(self, theta: FloatArray) -> float:
        state = self.state(theta)
        return np.inf if state is None else self.size * state.objective

    def doubtful(self, theta: FloatArray) -> bool:
        return rejects(2 * self.value(theta), self.model.q - self.model.k)

    def is_plain(self, theta: FloatArray) -> bool:
        """Whether no row is weighted so unlike the others that θ could be hollow."""
        if not self.inner.is_saddle_point:
            return True  # A regularised λ is meant to leave the moments unbalanced.
        state = self.state(theta)
        return state is not None and bool(np.abs(state.dual.v).max() < _MILD)

    def has_rivals(self, theta: FloatArray, non_quadratic: bool) -> bool:
        if linear_form.raw(self.model) is None:
            return non_quadratic  # The two-step search has already answered a rejection.
        if not (non_quadratic or self.doubtful(theta)):
            return False
        state, rows = self.state(theta), independent_rows(self.model)
        if state is None or not self.inner.is_saddle_point:
            return True
        cue = CueCriterion(rows, state.dual.whiten)
        return cue.is_low_at_infinity(theta, self.value(theta), non_quadratic)

    def local(self, theta: FloatArray) -> Local:
        state = self.state(theta)
        assert state is not None
        dual, value = state.dual, self.size * state.objective
        slope, curvature = self.shares * dual.terms[1], self.shares * dual.terms[2]
        jacobian = jacobian_of(self.model, theta, slope)
        pull = jacobian_rows(self.model, theta, dual.nu)
        weighted = pull * curvature[:, None]
        cross = dual.whiten @ (jacobian + state.g.T @ weighted)
        self._predictor = theta, dual.nu, dual.whiten.T @ cross
        hessian = self.size * (weighted.T @ pull + cross.T @ cross)
        root = np.sqrt(self.size) * dual.whiten @ jacobian
        # Far out, ET's weights all vanish and its criterion goes flat; the metric must not.
        metric = root / np.sqrt(abs(slope.sum()))
        return Local(value, self.size * dual.nu @ jacobian, root, metric, hessian)


class TiltedCriterion(GelCriterion):
    """ETEL and ETHD, whose λ answers another criterion than θ does."""

    def __init__(self, model: MomentModel, inner: Inner, nu: FloatArray | None = None) -> None:
        super().__init__(model, inner, nu)
        self.exact_hessian = False

    def local(self, theta: FloatArray) -> Local:
        state, rho = self.state(theta), self.inner.rho
        assert state is not None and isinstance(rho, Tilted)
        dual = state.dual
        mu, tau, _, slope = rho.multipliers(state.g, dual.v, self.shares)
        tilted = jacobian_of(self.model, theta, self.shares * np.exp(dual.v))
        gradient = dual.nu @ jacobian_of(self.model, theta, self.shares * slope) + mu @ tilted
        root, self._nu = np.sqrt(self.size / tau) * dual.whiten @ tilted, dual.nu
        return Local(self.size * state.objective, self.size * gradient, root, root)


class OpaqueCriterion(GelCriterion):
    """A regularised λ, or a user's: nothing is known of Q but its values."""

    exact_hessian = True

    def local(self, theta: FloatArray) -> Local:
        state, k = self.state(theta), len(theta)
        assert state is not None
        value, factor = self.size * state.objective, blocks.gram_root(state.g, self.shares)
        used = linalg.independent(factor)
        whiten = np.zeros((len(used), self.model.q))
        whiten[:, used] = linalg.invert_upper(linalg.upper(factor[:, used])).T
        metric = np.sqrt(self.size) * whitened_jacobian(self.model, theta, whiten)
        inverse = linalg.upper(metric)
        basis, step = linalg.invert_upper(inverse), _DIFFERENCE_STEP
        if not np.isfinite(basis).all():
            return Local(value, np.zeros(k), metric, metric)
        moves = step * basis.T
        high, low = (np.array([self.value(theta + s * move) for move in moves]) for s in (1, -1))
        curvature = np.diag(high + low - 2 * value)
        for i, j in itertools.combinations(range(k), 2):
            both = sum(self.value(theta + s * (moves[i] + moves[j])) for s in (1, -1)) - 2 * value
            curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
        curvature /= step**2
        gradient, root = (high - low) / (2 * step) @ inverse, linalg.cholesky(curvature, _DEFINITE)
        hessian = inverse.T @ curvature @ inverse
        return Local(value, gradient, metric if root is None else root @ inverse, metric, hessian)


def criterion_for(model: MomentModel, inner: Inner, nu: FloatArray | None = None) -> GelCriterion:
    """The criterion that suits the way in which λ is found."""
    if not inner.is_saddle_point:
        return OpaqueCriterion(model, inner, nu)
    return (TiltedCriterion if isinstance(inner.rho, Tilted) else GelCriterion)(model, inner, nu)


def independent_rows(model: MomentModel) -> MomentModel:
    """The model under the covariance that GEL presumes."""
    return model if isinstance(model.vcov, MDS) else reconfigure(model, vcov=MDS())
