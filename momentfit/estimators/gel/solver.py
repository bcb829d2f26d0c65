"""Generalized empirical likelihood."""

import functools
import itertools
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.base import STANDARD, own_covariance, row_scale
from momentfit.covariance.specs import SERIAL, Cluster, require_one_series
from momentfit.errors import (
    ConvergenceWarning,
    IdentificationError,
    PassedOverWarning,
    SpecificationError,
    quietly,
    recording,
    warn,
)
from momentfit.estimators.budget import Best, within_budget
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.exact import exact_moments, tell
from momentfit.estimators.feasible import on_chosen_branch
from momentfit.estimators.fit import EVALUATED, Call, Convergence
from momentfit.estimators.gel.criteria import GelCriterion, criterion_for, independent_rows
from momentfit.estimators.gel.fits import GelFit, GelSolution, balances_rows, on_moments
from momentfit.estimators.gel.multipliers import Inner, free_multipliers, warn_of_redundant
from momentfit.estimators.gel.rho import Rho, gel_criterion, read_rho
from momentfit.estimators.gel.starts import TwoStep, repairs, two_step
from momentfit.estimators.hollow import HollowRule
from momentfit.estimators.optimizers import plan_of
from momentfit.estimators.solving import (
    SearchOptions,
    announce,
    best_point,
    checked_on_all,
    finished,
    fit_and_report,
    needed_start,
    start_for,
)
from momentfit.generics.doors import series
from momentfit.generics.gel import eval_gel, eval_gel_obj, gel_fit, solve_gel
from momentfit.generics.models import linear_form
from momentfit.generics.private import check_identified, describe
from momentfit.generics.remodel import select_moments, subset
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments, require_theta
from momentfit.options import finite_vector, protected, real, spelling, vector
from momentfit.remodel.base import Usable
from momentfit.remodel.independence import absorb_weights, sum_clusters
from momentfit.remodel.reduction import Reduction, by_names, carried
from momentfit.remodel.smoothing import smooth
from momentfit.types import FloatArray, IntArray, Theta, Which


def _with_independent_rows(model: MomentModel) -> MomentModel:
    """The model with rows that GEL may treat as independent: smoothed, or summed by cluster."""
    spec, own = model.vcov, own_covariance(model)
    require_one_series(spec, "GEL")
    if not isinstance(spec, STANDARD):
        warn(
            f"The covariance {describe.raw(spec)} plays no part here: the rows are taken to be "
            "independent. For dependent rows use HAC or Cluster."
        )
    elif own is not None and not own.relies_on:
        classes = " and ".join(cls.__name__ for cls in own.signature)
        warn(
            f"The method of {own.owner} for {classes} plays no part in GEL, which estimates no S. "
            "Rows are summed within clusters under any Cluster, smoothed under any HAC, and "
            "otherwise taken to be independent. GMM uses the method.",
            PassedOverWarning,
        )
    if balances_rows(model):
        return model
    if isinstance(spec, SERIAL):
        return model if model.smoothing is not None else smooth(model, None, automatic=True)
    return sum_clusters(model) if isinstance(spec, Cluster) else absorb_weights(model)


@attrs.frozen(eq=False)
class GelProblem:
    """A model made ready for GEL: its rows independent, and the moments to use chosen."""

    model: MomentModel
    kept: IntArray
    inner: Inner

    @classmethod
    def of(
        cls,
        model: MomentModel,
        gel_type: str | Rho,
        rho_fct: Any = None,
        lam_slv: Any = None,
        restricted_lam: Which = (),
        alpha: float | None = None,
    ) -> "GelProblem":
        rho, kept = read_rho(gel_type, rho_fct), free_multipliers(restricted_lam, model.mom_names)
        alpha = None if alpha is None else real("alpha", alpha, 0, closed=True) or None
        if isinstance(model.vcov, SERIAL) and model.smoothing is None and len(kept) < model.q:
            window = smooth(select_moments(model, kept), None).smoothing
            model = smooth(model, window, by_rule=True, automatic=True)
        model = _with_independent_rows(model)
        counts = model.row_weights.counts
        if counts is not None and lam_slv is not None:
            raise SpecificationError("lam_slv sees no weights, so it cannot go with frequencies.")
        if counts is not None and not counts.all():
            model = subset(model, np.flatnonzero(counts).view(Usable))
        k = 1.0 if model.smoothing is None else model.smoothing.k
        return cls(model, kept, Inner(rho, k, alpha, lam_slv))

    def nu(self, lambda_: Theta | None, option: str) -> FloatArray | None:
        if lambda_ is None:
            return None
        values = finite_vector(lambda_, self.model.mom_names, option, "moment")
        return self.inner.k * values[self.kept]

    def solution(
        self, criterion: GelCriterion, theta: FloatArray, convergence: Convergence
    ) -> GelSolution:
        """Read λ and Q off the criterion at θ."""
        with quietly():
            state = criterion.state(theta)
        lambda_, used = np.zeros(self.model.q), self.kept
        if state is None:
            lambda_[used], convergence = np.nan, convergence.failing(self.inner.failure)
        else:
            lambda_[used], used = state.dual.nu / self.inner.k, used[state.dual.used]
            warn_of_redundant(self.model.mom_names, self.kept, used)
        return GelSolution(
            series(theta, self.model.par_names),
            convergence,
            lambda_=series(lambda_, self.model.mom_names),
            objective=np.inf if state is None else state.objective,
            used=used,
        )

    def fit(self, solution: GelSolution, call: Call) -> GelFit:
        theta = vector(solution.theta, self.model.par_names)
        lambda_ = vector(solution.lambda_, self.model.mom_names, "lambda_", "moment")
        objective, used = getattr(solution, "objective", None), getattr(solution, "used", None)
        if objective is None:
            g = moments(on_moments(self.model, self.kept), theta)
            at = self.inner.at(g, self.inner.k * lambda_[self.kept])
            shares = self.model.row_weights.all_shares()
            with np.errstate(all="ignore"):
                objective = gel_criterion(self.inner.rho, at.v, at.terms[0], shares)
        return GelFit(
            model=self.model,
            theta=theta,
            convergence=solution.convergence,
            call=call,
            lambda_=lambda_,
            objective=objective,
            inner=self.inner,
            used=self.kept if used is None else used,
            reduction=getattr(solution, "reduction", None),
        )


_OF_SETUP = ("rho_fct", "lam_slv", "restricted_lam", "alpha")


@solve_gel.register(MomentModel)
def _general_gel_solution(
    model: MomentModel,
    gel_type: str | Rho = "EL",
    theta0: Theta | None = None,
    *,
    rho_fct: Any = None,
    lambda0: Theta | None = None,
    init_theta: str = "gmm",
    lam_slv: Any = None,
    restricted_lam: Which = (),
    alpha: float | None = None,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> GelSolution:
    with quietly() as notes:
        setup = GelProblem.of(model, gel_type, rho_fct, lam_slv, restricted_lam, alpha)
    for note in notes:
        warn(note)
    active = on_moments(setup.model, setup.kept)
    check_identified.raw(active)
    if theta0 is None and spelling("init_theta", init_theta, ("gmm", "theta0")) == "theta0":
        theta0 = needed_start(active, None)
    start = None if theta0 is None else start_for(active, theta0)
    how = SearchOptions(bounds, constraints, optimizer)
    run = functools.partial(_regular_solution, setup, start, setup.nu(lambda0, "lambda0"), how)
    stopped = functools.partial(_stopped, setup.model, start)
    solution = within_budget(setup.model, optimizer, run, stopped)[0]
    announce(solution.convergence)
    return solution


def _stopped(model: MomentModel, theta0: Theta | None, best: Best, why: Convergence) -> GelSolution:
    """A search that was cut short has a θ, but λ would take further evaluations."""
    theta = series(best_point(model, best, theta0), model.par_names)
    unknown = series(np.full(model.q, np.nan), model.mom_names)
    return GelSolution(theta, why, lambda_=unknown, objective=np.nan)


def _regular_solution(
    setup: GelProblem, start: FloatArray | None, nu: FloatArray | None, how: SearchOptions
) -> GelSolution:
    """The solution, once any moments without variance have been turned into restrictions."""
    model = on_moments(setup.model, setup.kept)
    if not setup.inner.is_saddle_point:
        return search_gel(setup, start, nu, how)
    if start is not None and plan_of(how.optimizer).warm:
        gmm, near, reduction = None, start, exact_moments(independent_rows(model), start)
    else:
        gmm = two_step(model, start, how, search=True)
        near, reduction = gmm.theta, gmm.reduction
    if reduction is None:
        if model.n <= model.q:
            raise IdentificationError(
                f"GEL needs more independent rows (or clusters) than moments, but "
                f"{describe.raw(model)} has {model.n} for {model.q}. Use fewer moments."
            )
        return search_gel(setup, start, nu, how, gmm)
    tell(reduction, model)
    regular = reduction.on(model)
    check_identified.raw(regular)
    if start is not None or linear_form.raw(model) is None:
        start = carried(near if start is None else start, model, regular)
    problem = GelProblem(regular, np.arange(regular.q), setup.inner)
    inner = _regular_solution(problem, start, None, how.widened(model))
    theta = carried(inner.theta.to_numpy(), regular, model)
    reduction, found = checked_on_all(
        reduction.then(inner.reduction), model, theta, inner.convergence, how
    )
    return _on_all(setup, attrs.evolve(inner, convergence=found), theta, reduction)


def _on_all(
    setup: GelProblem, inner: GelSolution, theta: FloatArray, reduction: Reduction
) -> GelSolution:
    """A regular model's solution as one of the whole model, whose parameters are `theta`."""
    fewer, names = tuple(inner.lambda_.index), setup.model.mom_names
    assert inner.used is not None
    return GelSolution(
        series(theta, setup.model.par_names),
        inner.convergence,
        lambda_=series(by_names(inner.lambda_.to_numpy(), fewer, names), names),
        objective=inner.objective if reduction.feasible else np.inf,
        used=np.array([names.index(fewer[j]) for j in inner.used], dtype=np.intp),
        reduction=reduction,
    )


def _evaluated(setup: GelProblem, theta: FloatArray) -> GelSolution:
    """λ and Q at θ, without the moments that have no variance if θ meets them."""
    model, reduction = on_moments(setup.model, setup.kept), None
    if setup.inner.is_saddle_point and model.k:
        reduction = exact_moments(independent_rows(model), theta)
    if reduction is None or not (reduction := reduction.ending_at(model, theta)).feasible:
        return setup.solution(criterion_for(model, setup.inner), theta, EVALUATED)
    tell(reduction, model)
    regular = reduction.on(model)
    problem = GelProblem(regular, np.arange(regular.q), setup.inner)
    criterion = criterion_for(regular, setup.inner)
    inner = problem.solution(criterion, carried(theta, model, regular), EVALUATED)
    return _on_all(setup, inner, theta, reduction)


def search_gel(
    setup: GelProblem,
    start: FloatArray | None,
    nu: FloatArray | None,
    how: SearchOptions,
    gmm: TwoStep | None = None,
) -> GelSolution:
    """Minimise Q from `start` and from two-step GMM; from a good `start` alone if warm."""
    model, warm = on_moments(setup.model, setup.kept), plan_of(how.optimizer).warm
    criterion, at = criterion_for(model, setup.inner, nu), Evaluations(model)
    if not model.k:
        return setup.solution(criterion, *how.nothing_free(model))

    def feasible(theta: FloatArray) -> bool:
        with quietly(), np.errstate(all="ignore"):
            return bool(np.isfinite(criterion.value(theta)))

    anchor = functools.cache(lambda: gmm or two_step(model, start, how))
    hollow: HollowRule | None = HollowRule(model, lambda: anchor().theta, criterion.is_plain)
    exact = model.q == model.k and setup.inner.solver is None
    if warm and start is not None and not exact and feasible(start):
        return setup.solution(criterion, *how.run(at, criterion, [start], hollow))
    near, found = anchor().theta, anchor().convergence
    if exact and found and not found.binding and how.optimizer is None:
        return setup.solution(criterion, near, found)
    starts = [near] if start is None else [start, near]
    if start is None and model.theta0 is not None and linear_form.raw(model) is None and not warm:
        starts.append(needed_start(model, None))
    if not found and not exact and linear_form.raw(model) is None:
        # It may have run off to where the moments vanish, which says nothing of any minimum.
        near, hollow = needed_start(model, start), None
        starts = [near]
    starts = list(filter(feasible, starts))
    if not starts:
        with quietly():
            starts = list(itertools.islice(filter(feasible, repairs(model, near, how)), 1))
    theta, convergence = how.run(at, criterion, starts or [near], hollow)
    if exact and not found and not convergence.binding and criterion.value(theta) > 1e-9:
        convergence = convergence.failing(found.reason)
    return setup.solution(criterion, theta, convergence)


@gel_fit.register(MomentModel)
def _general_gel_fit(model: MomentModel, gel_type: str | Rho = "EL", **options: Any) -> GelFit:
    options = protected(options)
    call = Call(gel_fit, {"gel_type": gel_type, **options})
    of_setup = {name: value for name, value in options.items() if name in _OF_SETUP}

    setups: list[GelProblem] = []

    def stopped(best: Best, why: Convergence) -> GelFit:
        setup = setups[0] if setups else GelProblem.of(model, gel_type, **of_setup)
        return setup.fit(_stopped(setup.model, options.get("theta0"), best, why), call)

    def estimate(model: MomentModel, first_try: bool) -> GelFit:
        setups.append(setup := GelProblem.of(model, gel_type, **of_setup))
        rest = {name: value for name, value in options.items() if name != "theta0"}
        theta0 = options.get("theta0") if first_try else None
        return setup.fit(solve_gel.raw(setup.model, gel_type, theta0, **rest), call)

    model = on_chosen_branch(model, options.get("theta0"), options.get("bounds"))
    return fit_and_report(model, estimate, options.get("optimizer"), stopped)


@eval_gel.register(MomentModel)
def _general_eval_gel(
    model: MomentModel,
    theta: FloatArray,
    lambda_: Theta | None = None,
    gel_type: str | Rho = "EL",
    *,
    rho_fct: Any = None,
    lam_slv: Any = None,
    restricted_lam: Which = (),
    alpha: float | None = None,
) -> GelFit:
    theta = finite_vector(require_theta(theta, model), model.par_names)
    options: dict[str, Any] = {"rho_fct": rho_fct, "lam_slv": lam_slv}
    options |= {"restricted_lam": restricted_lam, "alpha": alpha}
    point = {"theta": theta, "lambda_": protected(lambda_)}
    call = Call(eval_gel, {**point, "gel_type": gel_type, **options})
    with recording() as notes:
        setup = GelProblem.of(model, gel_type, **options)
        if lambda_ is None:
            solution = _evaluated(setup, theta)
        else:
            values = np.zeros(model.q)
            values[setup.kept] = setup.nu(lambda_, "lambda_")
            multipliers = series(values / setup.inner.k, model.mom_names)
            solution = GelSolution(theta, EVALUATED, lambda_=multipliers)
        if not solution.convergence:
            warn(f"There is no λ at this θ: {solution.convergence.reason}.", ConvergenceWarning)
    return finished(setup.fit(solution, call), notes)


@eval_gel_obj.register(MomentModel)
def _general_eval_gel_obj(
    model: MomentModel,
    theta: FloatArray,
    lambda_: Theta,
    gel_type: str | Rho = "EL",
    **options: Any,
) -> float:
    fit = eval_gel(model, theta, lambda_, gel_type, **options)
    return 2 * fit.nobs * fit.objective / row_scale(fit.model) + 0.0
