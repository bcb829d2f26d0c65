"""One step of GMM: the minimum of n ḡ′Wḡ for a fixed W."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.specs import IID, MDS
from momentfit.covariance.weights import MomentWeights, optimal_weights, root_of
from momentfit.errors import MomentfitError, SpecificationError
from momentfit.estimators.budget import within_budget
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.fit import EVALUATED, Convergence, Solution
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import SearchOptions, announce, best_point, needed_start, rejects
from momentfit.generics.doors import series
from momentfit.generics.estimators import eval_gmm_obj, solve_gmm
from momentfit.generics.models import eval_weights, linear_form
from momentfit.generics.private import check_identified, moment_size
from momentfit.generics.remodel import subset
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of
from momentfit.models.formula import FormulaModel
from momentfit.models.identification import check_order
from momentfit.models.nonlinear import NonlinearModel
from momentfit.numerics import linalg
from momentfit.numerics.optimize.criterion import LeastSquares, Local
from momentfit.options import plain, vector
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray, Theta

_FEWEST_THINNED = 2000


class GmmCriterion(LeastSquares):
    """Half the GMM objective, as least squares in the whitened mean moments."""

    def __init__(self, at: Evaluations, root: FloatArray) -> None:
        self.at, self.root = at, root
        self.has_root = len(root) == at.model.k
        if linear_form.raw(at.model) is not None:
            self.exact_hessian, self.restarts = True, 0

    def residuals(self, theta: FloatArray) -> FloatArray:
        return self.root @ self.at.mean(theta)

    def jacobian(self, theta: FloatArray) -> FloatArray:
        return self.root @ self.at.jacobian(theta)

    def watch(self, seen: Callable[[FloatArray, float], None]) -> None:
        # Beneath the residuals, where the points of a balanced search show too.
        self.at.seen = lambda theta, mean: seen(theta, float(np.sum((self.root @ mean) ** 2)) / 2)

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
                self.at.thin = Evaluations(subset.raw(model, rows))
            except MomentfitError:
                return None
        return GmmCriterion(self.at.thin, self.root) if self.at.thin.model.q == model.q else None

    def is_far(self, theta: FloatArray) -> bool:
        errors = moment_size.raw(self.at.model, theta) / np.sqrt(self.at.model.n)
        return bool((abs(self.at.mean(theta)) > 8 * errors).any())

    def local(self, theta: FloatArray) -> Local:
        residuals, root = self.residuals(theta), self.jacobian(theta)
        metric = self.at.metric(theta)[self.root.any(axis=0)]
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


def is_diagonal(weights: Any) -> bool:
    """Whether the argument `weights` asks for the inverse of S's diagonal."""
    return isinstance(weights, str) and plain(weights) == "diagonal"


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
    run = functools.partial(minimum, model, weights, theta0, how)
    (theta, convergence), count = within_budget(
        model, optimizer, run, lambda best, why: (best_point(model, best, theta0), why)
    )
    announce(convergence)
    return Solution(series(theta, model.par_names), attrs.evolve(convergence, evaluations=count))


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
    criterion = GmmCriterion(Evaluations(model), root * np.sqrt(model.row_weights.size))
    return how.run(criterion.at, criterion, [start])


@eval_gmm_obj.register(MomentModel)
def objective(model: MomentModel, theta: FloatArray, weights: Any) -> float:
    whitened = root_of(eval_weights(model, theta, weights), model) @ mean_of(model, theta)
    return float(model.row_weights.size * (whitened @ whitened))


def local_step(
    model: MomentModel, how: SearchOptions, weights: MomentWeights, start: FloatArray
) -> FloatArray:
    """The minimum next to `start`, as near as it can be had."""
    return step(model, weights, start, attrs.evolve(how, optimizer=LocalSearch()))[0]
