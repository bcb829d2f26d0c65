"""One step of GMM: the minimum of n ḡ′Wḡ for a fixed W."""

from typing import Any

import numpy as np

from momentfit.covariance.specs import IID, MDS
from momentfit.covariance.weights import MomentWeights, optimal_weights, root_of
from momentfit.errors import MomentfitError, SpecificationError
from momentfit.estimators.fit import EVALUATED, Convergence, Solution
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import SearchOptions, announce, needed_start, rejects
from momentfit.generics.doors import series
from momentfit.generics.estimators import eval_gmm_obj, solve_gmm
from momentfit.generics.models import eval_weights, linear_form
from momentfit.generics.private import check_identified, moment_size
from momentfit.generics.remodel import subset
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, mean_of
from momentfit.models.formula import FormulaModel
from momentfit.models.identification import check_order
from momentfit.models.nonlinear import NonlinearModel
from momentfit.numerics import linalg
from momentfit.numerics.optimize.criterion import LeastSquares, Local
from momentfit.options import plain, vector
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray, Theta

_FEWEST_THINNED = 2000


class _Evaluations:
    """The mean moments and their Jacobian, each remembered at the latest point."""

    def __init__(self, model: MomentModel) -> None:
        self.model = model
        self.thin: _Evaluations | None = None
        self._mean: dict[bytes, FloatArray] = {}
        self._jacobian: dict[bytes, FloatArray] = {}
        self._size: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def mean(self, theta: FloatArray) -> FloatArray:
        if (key := theta.tobytes()) not in self._mean:
            self._mean = dict(list(self._mean.items())[-3:]) | {key: mean_of(self.model, theta)}
        return self._mean[key]

    def jacobian(self, theta: FloatArray) -> FloatArray:
        if (key := theta.tobytes()) not in self._jacobian:
            found = jacobian_of(self.model, theta)
            self._jacobian = dict(list(self._jacobian.items())[-1:]) | {key: found}
        return self._jacobian[key]

    def units(self, theta: FloatArray) -> FloatArray:
        """The standard error of each mean moment, measured anew once θ has moved appreciably."""
        if self._size is not None:
            at, metric, units = self._size
            if np.linalg.norm(metric @ (theta - at)) < 0.1 and metric.any(axis=0).all():
                return units
        units = moment_size.raw(self.model, theta) / np.sqrt(self.model.row_weights.size)
        jacobian = self.jacobian(theta)
        # In a perfect fit the moments are rounding errors, and no step can be small beside them.
        units = linalg.nonzero(np.maximum(units, 1e-8 * (np.abs(jacobian) @ np.abs(theta))))
        self._size = theta, jacobian / units[:, None], units
        return units


class GmmCriterion(LeastSquares):
    """Half the GMM objective, as least squares in the whitened mean moments."""

    def __init__(self, at: _Evaluations, root: FloatArray) -> None:
        self.at, self.root = at, root
        self.has_root = len(root) == at.model.k
        if linear_form.raw(at.model) is not None:
            self.exact_hessian, self.restarts = True, 0

    def residuals(self, theta: FloatArray) -> FloatArray:
        return self.root @ self.at.mean(theta)

    def jacobian(self, theta: FloatArray) -> FloatArray:
        return self.root @ self.at.jacobian(theta)

    def balanced(self, theta: FloatArray) -> LeastSquares:
        size = linalg.nonzero(moment_size.raw(self.at.model, theta))
        return GmmCriterion(self.at, np.diag(1 / size)[self.root.any(axis=0)])

    def thinned(self) -> LeastSquares | None:
        model = self.at.model
        whole = unrestricted(model)[0]
        # Only these classes get cheaper on fewer rows; a function is called on all of them.
        if model.n < 16 * _FEWEST_THINNED or type(whole) not in (NonlinearModel, FormulaModel):
            return None
        if self.at.thin is None:
            firsts = np.arange(0, model.n - 15, 16)
            rows = firsts + np.random.default_rng(0).integers(16, size=len(firsts))
            try:
                self.at.thin = _Evaluations(subset.raw(model, rows))
            except MomentfitError:
                return None
        return GmmCriterion(self.at.thin, self.root) if self.at.thin.model.q == model.q else None

    def is_far(self, theta: FloatArray) -> bool:
        errors = moment_size.raw(self.at.model, theta) / np.sqrt(self.at.model.n)
        return bool((abs(self.at.mean(theta)) > 8 * errors).any())

    def local(self, theta: FloatArray) -> Local:
        units = self.at.units(theta)
        residuals, root = self.residuals(theta), self.jacobian(theta)
        metric = (self.at.jacobian(theta) / units[:, None])[self.root.any(axis=0)]
        return Local(float(residuals @ residuals) / 2, residuals @ root, root, metric)

    def doubtful(self, theta: FloatArray) -> bool:
        model = self.at.model
        if not self.restarts:
            return False
        # S only steers the search here, so with independent rows some of them will do.
        thin = self.at.thin if isinstance(model.vcov, (IID, MDS)) else None
        rows = thin.model if thin and thin.model.q == model.q else model
        try:
            root = optimal_weights(rows, theta).root
        except MomentfitError:
            return True
        statistic = unexplained(root @ self.at.mean(theta), root @ self.at.jacobian(theta))
        return self.has_root or rejects(model.row_weights.size * statistic, len(root) - model.k)


def unexplained(mean: FloatArray, jacobian: FloatArray) -> float:
    """The squared length of the whitened mean moments that no move of θ would remove."""
    span = linalg.orthonormalise(jacobian[:, linalg.independent(jacobian)])[0]
    rest = mean - span @ (mean @ span)
    return float(rest @ rest)


def is_optimal(weights: Any) -> bool:
    """Whether the argument `weights` asks for S⁻¹."""
    return isinstance(weights, str) and plain(weights) == "optimal"


def as_weights(model: MomentModel, weights: Any) -> MomentWeights:
    """Read weights that cannot depend on θ."""
    if is_optimal(weights):
        raise SpecificationError(
            "The optimal weights depend on theta: pass eval_weights(model, theta)."
        )
    return weights if isinstance(weights, MomentWeights) else eval_weights(model, None, weights)


@solve_gmm.register(MomentModel, object)
def _general_solution(
    model: MomentModel, weights: Any, theta0: Theta | None = None, **options: Any
) -> Solution:
    return solve_gmm(model, as_weights(model, weights), theta0, **options)


@solve_gmm.register(MomentModel, MomentWeights)
def _general_solve_gmm(
    model: MomentModel,
    weights: MomentWeights,
    theta0: Theta | None = None,
    *,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> Solution:
    check_identified.raw(model)
    how = SearchOptions(bounds, constraints, optimizer)
    theta, convergence = minimum(model, weights, theta0, how)
    announce(convergence)
    return Solution(series(theta, model.par_names), convergence)


def step(
    model: MomentModel, weights: MomentWeights, start: Theta | None, how: SearchOptions
) -> tuple[FloatArray, Convergence]:
    """`solve_gmm` for an estimator that has checked the model, and will do its own warning."""
    if not solve_gmm.own(model, weights):
        return minimum(model, weights, start, how)
    solution = solve_gmm.raw(model, weights, start, **how.options)
    found = solution.convergence
    if not isinstance(found, Convergence):
        found = Convergence("converged" if found else "failed", "as its own solver reports", np.nan)
    return vector(solution.theta, model.par_names), found


def minimum(
    model: MomentModel, weights: MomentWeights, theta0: Theta | None, how: SearchOptions
) -> tuple[FloatArray, Convergence]:
    """The default solver."""
    root, form = root_of(weights, model), linear_form.raw(model)
    check_order(model, len(root))
    if not model.k:
        return how.nothing_free(model)
    if form is not None and (how.optimizer is None or isinstance(how.optimizer, LocalSearch)):
        with np.errstate(all="ignore"):
            start = form.solve(root)
        if not how.is_limited and np.isfinite(start).all():
            return start, Convergence()
        if not how.is_limited:
            return start, EVALUATED.failing("the weighted moments do not determine the parameters")
    else:
        start = needed_start(model, theta0)
    criterion = GmmCriterion(_Evaluations(model), root * np.sqrt(model.row_weights.size))
    return how.run(model, criterion, [start])


@eval_gmm_obj.register(MomentModel)
def objective(model: MomentModel, theta: FloatArray, weights: Any) -> float:
    whitened = root_of(eval_weights(model, theta, weights), model) @ mean_of(model, theta)
    return float(model.row_weights.size * (whitened @ whitened))
