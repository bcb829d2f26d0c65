"""One-step, two-step, iterated and continuously updated GMM, and 2SLS and 3SLS."""

import functools
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.base import covariance_of, one_variance
from momentfit.covariance.specs import IID
from momentfit.covariance.weights import MomentWeights, instrument_weights, root_of
from momentfit.dispatch import Method
from momentfit.errors import PassedOverWarning, SpecificationError, quietly, warn
from momentfit.estimators.budget import Best
from momentfit.estimators.exact import collapsed, exact_moments, is_sham, tell
from momentfit.estimators.feasible import on_chosen_branch
from momentfit.estimators.fit import EVALUATED, Call, Convergence
from momentfit.estimators.gmm.cue import solve_cue
from momentfit.estimators.gmm.equations import each_equation, fit_apart, separable
from momentfit.estimators.gmm.fits import FirstStep, GmmFit, weights_for
from momentfit.estimators.gmm.solver import as_weights, is_diagonal, is_optimal, local_step, step
from momentfit.estimators.noise import tolerance_for
from momentfit.estimators.optimizers import LocalSearch, MultiStart, plan_of
from momentfit.estimators.solving import (
    ANY_WEIGHTS,
    SearchOptions,
    best_point,
    checked_on_all,
    fit_and_report,
    limits_of,
    start_for,
)
from momentfit.generics.estimators import (
    StoppingRule,
    eval_gmm,
    first_step_weights,
    gmm_fit,
    solve_gmm,
    three_sls,
    tsls,
)
from momentfit.generics.models import eval_weights, freeze_vcov, linear_form
from momentfit.generics.private import check_identified, describe, iid_factor, instrument_root
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import require_theta, whitened_jacobian
from momentfit.numerics.derivatives import attempt
from momentfit.options import choose, finite_vector, flag, protected, real, spelling, whole
from momentfit.remodel.reduction import Reduction, carried
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, Theta

TYPES = {name: name for name in ("onestep", "twostep", "iter", "cue")}
TYPES |= {"iterative": "iter", "iterated": "iter"}
_EACH = "init_w='EbyE'"


@attrs.frozen(eq=False)
class _Steps:
    """The options of `gmm_fit`, checked."""

    type: str
    init_w: str | MomentWeights
    start: FloatArray | None
    itertol: StoppingRule
    itermaxit: int
    how: SearchOptions

    @property
    def stopping(self) -> dict[str, Any]:
        return {"itertol": self.itertol, "itermaxit": self.itermaxit}


def _initial(model: MomentModel, init_w: Any) -> str | MomentWeights:
    if isinstance(init_w, str) or init_w is None:
        return spelling("init_w", init_w, ("ident", "tsls", "EbyE"))
    root_of(weights := as_weights(model, init_w), model)
    return weights


@gmm_fit.register(MomentModel)
def _general_gmm_fit(
    model: MomentModel,
    type: str = "twostep",
    *,
    weights: Any = "optimal",
    init_w: Any = "ident",
    theta0: Theta | None = None,
    itertol: StoppingRule = 1e-7,
    itermaxit: int = 100,
    efficient_weights: bool = False,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
    e_by_e: bool = False,
) -> GmmFit:
    model = on_chosen_branch(model, theta0, bounds)
    how = SearchOptions(protected(bounds), constraints, optimizer)
    plan_of(how.optimizer)
    steps = _Steps(
        choose("type", type, TYPES),
        _initial(model, init_w),
        None if theta0 is None else start_for(model, theta0),
        itertol if callable(itertol) else real("itertol", itertol, 0),
        whole("itermaxit", itermaxit, 1),
        how,
    )
    vouched = flag("efficient_weights", efficient_weights)
    options = {"type": type, "weights": protected(weights), "init_w": protected(init_w)}
    options |= {"theta0": protected(theta0), "itertol": itertol, "itermaxit": itermaxit}
    options |= {"e_by_e": True} if flag("e_by_e", e_by_e) else {}
    call = Call(gmm_fit, options | {"efficient_weights": vouched} | how.given(optimizer))
    optimal, diagonal = is_optimal(weights), is_diagonal(weights)
    check_identified.raw(model)

    def estimate(model: MomentModel, first_try: bool) -> GmmFit:
        plan = steps if first_try else attrs.evolve(steps, start=None)
        if e_by_e:
            own = {"bounds": bounds, "constraints": constraints, "optimizer": how.optimizer}
            own |= {"weights": weights if optimal or diagonal else as_weights(model, weights)}
            own |= {"init_w": "ident" if plan.init_w == "EbyE" else plan.init_w}
            return fit_apart(model, call, plan.type, start=plan.start, **own, **plan.stopping)
        if optimal and plan.type != "onestep":
            return _efficient(model, plan, call)
        fixed = _first_weights(model, plan) if optimal or diagonal else as_weights(model, weights)
        theta, convergence = step(model, fixed, plan.start, how)
        if diagonal and (convergence or _defined(model, theta)):
            fixed, first = eval_weights(model, theta, "diagonal"), convergence
            theta, found = step(model, fixed, theta, how)
            convergence = found if first else found.failing(f"in the first step, {first.reason}")
        two_sls = getattr(fixed, "kind", None) == "2SLS"
        return GmmFit(
            model=model,
            theta=theta,
            convergence=convergence,
            call=call,
            weights=fixed,
            efficient=vouched,
            type="tsls" if two_sls else "onestep",
        )

    def stopped(best: Best, why: Convergence) -> GmmFit:
        theta = best_point(model, best, theta0)
        kind = steps.type if optimal else "onestep"
        return GmmFit(model=model, theta=theta, convergence=why, call=call, type=kind)

    return fit_and_report(model, estimate, optimizer, stopped)


def _first_weights(model: MomentModel, steps: _Steps) -> MomentWeights:
    if isinstance(steps.init_w, MomentWeights):
        return steps.init_w
    if steps.init_w == "tsls":
        return instrument_weights(model)
    if steps.init_w == "EbyE":
        separable(model, _EACH)
    return as_weights(model, first_step_weights.raw(model))


def _efficient(model: MomentModel, steps: _Steps, call: Call) -> GmmFit:
    how = steps.how
    # The shortcuts below rest on the answer's not moving with the scale of W. A penalty's does.
    solver = solve_gmm.own(model, ANY_WEIGHTS)
    usual = solver is None or solver.packaged
    is_two_sls = usual and one_variance(model) and linear_form.raw(model) is not None
    if is_two_sls or (steps.init_w != "EbyE" or model.q == model.k):
        initial = instrument_weights(model) if is_two_sls else _first_weights(model, steps)
        theta, convergence = step(model, initial, steps.start, how)
        first = FirstStep(theta, initial)
    else:
        alone = {"type": steps.type, "optimizer": how.optimizer, **steps.stopping}
        theta, convergence, _ = each_equation(model, _EACH, start_for(model, steps.start), **alone)
        first = FirstStep(theta, None)
    finish = functools.partial(
        GmmFit, model=model, call=call, efficient=True, type=steps.type, first_step=first
    )
    if is_two_sls and steps.type != "cue":
        return finish(theta=theta, convergence=convergence, type="tsls")
    if convergence and (reduction := exact_moments(model, theta)):
        tell(reduction, model, usual)
        if usual:
            return _reduced(model, reduction, theta, steps, call)
    weights_idle = not model.k or (usual and model.q == model.k and not convergence.binding)
    if weights_idle or not (convergence or _defined(model, theta)):
        return finish(theta=theta, convergence=convergence)
    spec = model.vcov if steps.type == "twostep" else freeze_vcov.raw(model.vcov, model, theta)
    held = model if spec is model.vcov else reconfigure(model, vcov=spec)
    weights = eval_weights.raw(held, theta)
    theta, found = step(model, weights, theta, how)
    account = found if convergence else found.failing(f"in the first step, {convergence.reason}")
    second = finish(theta=theta, convergence=account, weights=weights)
    if usual and convergence:
        root, update = root_of(weights, model), functools.partial(local_step, model, how)
        detour = collapsed(model, theta, root, lambda: second.factor, update)
        if detour.failure:
            return attrs.evolve(second, convergence=account.failing(detour.failure))
        before = root_of(first.weights or _first_weights(model, steps), model)
        if detour.reduction and not is_sham(detour.reduction, model, first.theta, before):
            tell(detour.reduction, model)
            return _reduced(model, detour.reduction, theta, steps, call)
        if detour.warning and steps.type == "twostep":
            warn(detour.warning)
    if steps.type == "twostep":
        return second
    if steps.type == "cue":
        _warn_of_unused(solver, eval_weights.own(model))
        own = steps.start if linear_form.raw(model) is not None else start_for(model, steps.start)
        others = [] if own is None or plan_of(how.optimizer).warm else [own]
        theta, found = solve_cue(held, theta, root_of(weights, model), others, how)
        vcov = None if held is model else held.vcov
        return finish(theta=theta, convergence=found, weights_vcov=vcov)
    theta, weights, found = _iterate(held, first.theta, theta, weights, found, steps)
    return finish(theta=theta, convergence=found, weights=weights)


def _reduced(
    model: MomentModel, reduction: Reduction, theta: FloatArray, steps: _Steps, call: Call
) -> GmmFit:
    """Fit the regular model from its first step on, and report the fit as one of `model`."""
    regular = reduction.on(model)
    check_identified.raw(regular)
    start = theta if linear_form.raw(model) is None else steps.start
    init_w = steps.init_w
    if init_w == "EbyE":  # What is left of the system is no longer separate equations.
        init_w = "ident" if instrument_root.raw(regular) is None else "tsls"
    elif isinstance(init_w, MomentWeights):
        init_w = weights_for(init_w, model, regular)
    start = None if start is None else carried(start, model, regular)
    plan = attrs.evolve(steps, start=start, init_w=init_w, how=steps.how.widened(model))
    inner = _efficient(regular, plan, call)
    fields = inner.fields_on(model)
    reduction, found = checked_on_all(
        reduction.then(inner.reduction), model, fields["theta"], inner.convergence, steps.how
    )
    return attrs.evolve(inner, reduction=reduction, convergence=found, **fields)


def reduced_one_step(fit: GmmFit, reduction: Reduction) -> GmmFit:
    """A one-step fit with its reduction, moved under its own weights to where that holds.

    Identity weights can leave a single row's dummy far off. Solving each restriction for one
    parameter would pass that error on to the other rows, and inflate S.
    """
    model, found = fit.model, attrs.evolve(fit, reduction=reduction)
    regular = found.regular
    if regular.model.k == model.k or reduction.ending_at(model, fit.estimate).feasible:
        return found
    how = SearchOptions(**limits_of(fit)).widened(model)
    with quietly():
        theta = local_step(regular.model, how, regular.weights, regular.estimate)
    return attrs.evolve(found, theta=carried(theta, regular.model, model))


def _warn_of_unused(*methods: Method | None) -> None:
    for method in methods:
        if method is not None and not method.packaged and not method.relies_on:
            warn(
                f"The method of {method.owner} for {method.cls(0).__name__} gives the CUE only its "
                "start, with or without remodelled=True: the CUE minimises an objective of its "
                "own, in which W is the inverse of vcov at each θ. Iterated GMM uses the method.",
                PassedOverWarning,
            )


def _defined(model: MomentModel, theta: FloatArray) -> bool:
    return attempt(lambda at: covariance_of(model, at), theta) is not None


def _iterate(
    model: MomentModel,
    previous: FloatArray,
    theta: FloatArray,
    weights: MomentWeights,
    found: Convergence,
    steps: _Steps,
) -> tuple[FloatArray, MomentWeights, Convergence]:
    """Update the weights until θ settles. Each step starts warm, and stays in its valley."""
    searching = steps.how.optimizer is None or isinstance(steps.how.optimizer, MultiStart)
    default = not solve_gmm.own(model, weights)
    how = attrs.evolve(steps.how, optimizer=LocalSearch()) if searching and default else steps.how
    searched, size = found, np.sqrt(model.row_weights.size)
    blur = tolerance_for(noise_of(model), model.row_weights.size)
    for count in range(1, steps.itermaxit + 1):
        if not found:
            return theta, weights, found
        move = theta - previous
        jacobian = whitened_jacobian(model, theta, root_of(weights, model))
        distance = float(size * np.linalg.norm(jacobian @ move))
        if distance < blur or _settled(steps.itertol, previous, theta, distance):
            reason = f"the estimate settled after {count} updates of the weights"
            residual = max(distance, found.residual)
            found = attrs.evolve(found, reason=reason, residual=residual, iterations=count)
            found = attrs.evolve(found, optima=searched.optima, undercut=searched.undercut)
            return theta, weights, found
        if count < steps.itermaxit:
            previous, weights = theta, eval_weights.raw(model, theta)
            theta, found = step(model, weights, previous, how)
    reason = (
        f"after {steps.itermaxit} updates of the weights the estimate still moves by "
        f"{distance:.2g} standard errors. Raise itermaxit, or use the CUE if it cycles"
    )
    return theta, weights, Convergence("failed", reason, distance, steps.itermaxit)


def _settled(rule: StoppingRule, previous: FloatArray, theta: FloatArray, distance: float) -> bool:
    if callable(rule):
        return bool(rule(previous.copy(), theta.copy()))
    change = np.linalg.norm(theta - previous) / np.sqrt(1 + np.linalg.norm(previous))
    # The change alone is small at once for parameters in tiny units, and never for huge ones.
    return bool(distance < 1e3 * rule and (change < rule or distance < 1e-3 * rule))


@tsls.register(MomentModel)
def _general_tsls(model: MomentModel) -> GmmFit:
    check_identified.raw(model)

    def estimate(model: MomentModel, first_try: bool) -> GmmFit:
        weights = instrument_weights(model)
        theta, convergence = step(model, weights, None, SearchOptions())
        scaled, efficient = one_variance(model, IID()), one_variance(model)
        return GmmFit(
            model=model,
            theta=theta,
            convergence=convergence,
            call=Call(tsls),
            type="tsls",
            efficient=efficient,
            weights=None if scaled else weights,
            weights_vcov=IID() if scaled and not efficient else None,
            first_step=FirstStep(theta, weights),
        )

    return fit_and_report(model, estimate)


@three_sls.register(MomentModel)
def _general_three_sls(system: MomentModel) -> GmmFit:
    instrument_weights(system)
    homoskedastic = isinstance(system.vcov, IID)
    fit = gmm_fit(system if homoskedastic else reconfigure(system, vcov=IID()), init_w="tsls")
    if iid_factor.raw(fit.model, fit.estimate) is None:
        raise SpecificationError(
            f"3SLS needs a homoskedastic covariance, which {describe.raw(system)} lacks: it is "
            "smoothed, has sampling weights, or has moments of its own. Use gmm_fit."
        )
    fit = attrs.evolve(fit, type="3sls", call=Call(three_sls))
    if homoskedastic:
        return fit
    model = reconfigure(fit.model, vcov=system.vcov)
    return attrs.evolve(fit, model=model, efficient=False, weights_vcov=IID())


@eval_gmm.register(MomentModel)
def _general_eval_gmm(model: MomentModel, theta: FloatArray, weights: Any = None) -> GmmFit:
    theta = finite_vector(require_theta(theta, model), model.par_names)
    return GmmFit(
        model=model,
        theta=theta,
        convergence=EVALUATED,
        call=Call(eval_gmm, {"theta": theta, "weights": protected(weights)}),
        type="eval",
        weights=None if weights is None else eval_weights(model, theta, weights),
    )
