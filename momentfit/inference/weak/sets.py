"""Confidence sets that invert the AR, CLR, K and S tests; and the door to the wild ones."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy import special
from scipy.linalg import eigvals

from momentfit.covariance.weights import optimal_weights
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    MomentfitError,
    SpecificationError,
    quietly,
    recording,
    warn,
)
from momentfit.estimators.exact import tell
from momentfit.estimators.fit import Fit
from momentfit.estimators.kclass import on_its_model
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.private import check_identified
from momentfit.generics.resampling import Seed
from momentfit.generics.weak import conf_set
from momentfit.inference.few.wild_sets import wild_set
from momentfit.inference.hypothesis.restrictions import with_own_coefficients
from momentfit.inference.weak.condensed import condensed
from momentfit.inference.weak.inversion import Decision, Ruler, accepted, grid
from momentfit.inference.weak.kleibergen import (
    centred,
    fixing,
    has_exact_moments,
    null_fit,
    score_parts,
    split_statistic,
)
from momentfit.inference.weak.linear_tests import (
    AndersonRubin,
    LikelihoodRatio,
    endogenous_position,
    folded,
)
from momentfit.inference.weak.ratio import Ratio, along_columns, complement
from momentfit.inference.weak.reduced_form import ReducedForm
from momentfit.inference.weak.refitting import CueProfile
from momentfit.inference.weak.results import ConfidenceSet
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, whitened_jacobian
from momentfit.numerics import linalg
from momentfit.options import listing, position, real, spelling
from momentfit.progress import progress
from momentfit.remodel.reduction import carried
from momentfit.remodel.updating import as_given
from momentfit.types import FloatArray

_NOWHERE = Decision(math.nan, math.nan)
_Judge = Callable[[FloatArray], Decision]
_Parts = Callable[[MomentModel, FloatArray], tuple[FloatArray, FloatArray]]


@attrs.frozen(eq=False)
class _TestCurve:
    """A test of one value, where to try it first, and how exactly to place the ends."""

    test: Callable[[float], Decision]
    points: FloatArray
    precision: float
    check: Callable[[float], Decision] | None = None
    """The same test with a wider search for the other parameters, for the ends alone."""


def _excess(statistic: float, critical: float) -> float:
    return math.log1p(statistic) - math.log1p(critical)


def _chi2(statistic: float, df: int, alpha: float, score: float = math.nan) -> Decision:
    excess = _excess(statistic, float(special.chdtri(df, alpha)))
    return Decision(float(special.chdtrc(df, statistic)), excess, score)


def _rulers(ratio: Ratio, j: int, n: int) -> list[Ruler]:
    """Coefficient j and its spread as the instruments see them, as the data do, and the errors."""
    order = [*np.delete(np.arange(ratio.means.shape[1] - 1), j), j, -1]
    rulers = []
    for weight in (1, n**-0.5, 0):
        triangle = linalg.upper(np.vstack([weight * ratio.means, ratio.loadings])[:, order])
        (length, along), (_, across) = triangle[-2:, -2:]
        if length and across:
            rulers.append(Ruler(along / length, abs(across / length)))
    return rulers


def _linear_plan(
    test: Callable[[float], Decision], ratio: Ratio, j: int, n: int, more: FloatArray | None = None
) -> _TestCurve:
    rulers = _rulers(ratio, j, n)
    with quietly(), np.errstate(all="ignore"):
        best = ratio.least()[1]
        least = -best[j] / best[-1]
    points = np.r_[grid(rulers, 24, 4, 1e14), least, () if more is None else more]
    return _TestCurve(test, points, 1e-13 * rulers[0].scale)


def _ar(test: AndersonRubin, j: int, critical: float, beta: float) -> Decision:
    statistic = test.statistic({j: beta})
    return Decision(test.pvalue(statistic), _excess(statistic, critical))


def _between_roots(ratio: Ratio, critical: float, ruler: Ruler) -> FloatArray:
    """A point between each two roots of |cΩ − gg′|, the polynomial that ends an AR set."""
    basis = np.array([[-ruler.centre, -ruler.scale], [1, 0]])
    g, u = (ratio.means @ basis).T, (ratio.loadings @ basis).T

    def term(a: int, b: int) -> FloatArray:
        omega = np.tensordot(u[a], ratio.cross(u[b]), 1)
        return np.asarray(critical * omega - np.outer(g[a], g[b]), dtype=np.float64)

    one, zero = np.eye(len(ratio.means)), np.zeros((len(ratio.means),) * 2)
    scale = critical * float(u[0] @ u[0])
    left = np.block([[zero, one], [-term(0, 0) / scale, -(term(0, 1) + term(1, 0)) / scale]])
    with np.errstate(all="ignore"):
        roots = eigvals(left, np.block([[one, zero], [zero, term(1, 1) / scale]]))
    ends = np.sort(roots.real[np.isfinite(roots) & (np.abs(roots.imag) <= 1e-6 * np.abs(roots))])
    return np.asarray(ruler.centre + ruler.scale * (ends[1:] + ends[:-1]) / 2, dtype=np.float64)


def _ar_plan(model: MomentModel, parm: int, alpha: float) -> _TestCurve:
    form = ReducedForm.of(model, "The AR set")
    j, test = endogenous_position(form, model.par_names[parm]), AndersonRubin.of(form, 1)
    ratio, n = test.ratio, model.row_weights.size
    ruler = _rulers(ratio, j, n)[0]
    if not np.isfinite(test.statistic({j: ruler.centre})):
        form.singular(form.excluded)
    share = special.betainccinv(test.df / 2, test.df2 / 2, alpha)
    rest = special.betaincinv(test.df2 / 2, test.df / 2, alpha)
    critical = float(test.df2 * share / (test.df * rest))
    polynomial = form.m == 1 and ratio.covariance is None
    more = _between_roots(ratio, critical * test.df, ruler) if polynomial else None
    return _linear_plan(functools.partial(_ar, test, j, critical), ratio, j, n, more)


def _clr(test: LikelihoodRatio, alpha: float, beta: float) -> Decision:
    _, pvalue, score = test.evaluate(beta)
    return Decision(pvalue, _excess(-math.log(max(pvalue, 1e-300)), -math.log(alpha)), score)


def _clr_plan(model: MomentModel, parm: int, alpha: float) -> _TestCurve:
    form = ReducedForm.of(model, "The CLR set")
    endogenous_position(form, model.par_names[parm])
    test = LikelihoodRatio.of(form)
    return _linear_plan(functools.partial(_clr, test, alpha), test.ratio, 0, model.row_weights.size)


def _condensed_test(
    ratio: Ratio, j: int, ruler: Ruler, type: str, alpha: float, beta: float
) -> Decision:
    basis, (q, size) = folded(ratio, {j: beta}), ratio.means.shape
    with quietly():
        best = ratio.on(basis).least()[1]
    found = ratio.purged(basis @ best)
    if found is None:
        return _NOWHERE
    # The direction in which β grows, taken so that it stays apart from b however large β is.
    turn = (beta - ruler.centre) / ruler.scale
    onward = np.zeros(size)
    onward[[j, -1]] = turn * ruler.centre - ruler.scale, -turn
    directions = np.column_stack([basis @ complement(best), onward / max(1, abs(turn))])
    g, parts = found[0], along_columns(found[0], found[1] @ directions)
    score = float(parts[-1] * np.sign(best[-1]))
    if type == "K":
        return _chi2(float(parts @ parts), 1, alpha, score)
    return _chi2(float(g @ g), q - size + 2, alpha, score)


def _moments_alone(model: MomentModel, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """As `score_parts`, with the plain Jacobian: all that S needs of a user's covariance."""
    root = optimal_weights(model, theta).root
    g = np.sqrt(model.row_weights.size) * (root @ mean_of(model, theta))
    return g, whitened_jacobian(model, theta, root)


def _verdict(
    model: MomentModel, j: int, parts: _Parts, type: str, alpha: float, theta: FloatArray
) -> Decision:
    g, purged = parts(model, theta)
    order = [*np.delete(np.arange(model.k), j), j]
    score = float(along_columns(g, purged[:, order])[-1])
    if type == "K":
        verdict = _chi2(split_statistic(g, purged)[0], 1, alpha, score)
    else:
        verdict = _chi2(float(g @ g), len(g) - model.k + 1, alpha, score)
    # Where the moments grow with the parameter, D is a small difference of large terms; where
    # they level off, it underflows.
    plain = _moments_alone(model, theta)[1]
    left, whole = (abs(linalg.upper(slopes[:, order])[-1, -1]) for slopes in (purged, plain))
    return verdict._replace(blurred=bool(left < max(1e-5 * whole, 1e-150)))


def _refitted_test(profile: CueProfile, judge: _Judge, type: str, beta: float) -> Decision:
    hopeless = math.inf if type == "K" else float(special.chdtri(profile.model.q, 1e-12))
    with np.errstate(all="ignore"):
        try:
            with quietly():
                theta, verified = profile.at(beta, hopeless)
            # Short of the minimum, S is still an upper bound, but K means nothing.
            return judge(theta) if verified or type == "S" else _NOWHERE
        except (MomentfitError, ArithmeticError, np.linalg.LinAlgError):
            return _NOWHERE


def _searched_test(profile: CueProfile, judge: _Judge, type: str, beta: float) -> Decision:
    j = profile.j
    if abs(beta - profile.estimate[j]) > 8 * math.sqrt(profile.covariance[j]):
        # So far out, the many starts of a search take long and mostly fail.
        return _refitted_test(profile, judge, type, beta)
    fit = null_fit(fixing(profile.model, {j: beta}))
    return judge(carried(fit.estimate, fit.model, profile.model))


def _refitted_plan(
    model: MomentModel, estimate: FloatArray, j: int, alpha: float, type: str
) -> _TestCurve:
    parts: _Parts = score_parts
    with quietly():
        profile = CueProfile.of(model, j, estimate)
        try:
            parts(model, profile.estimate)
        except SpecificationError:
            if type == "K":
                raise
            parts = _moments_alone
            profile.require_slopes()
    centre, error = float(profile.estimate[j]), math.sqrt(profile.covariance[j])
    scale = error if 0 < error < math.inf else abs(centre) or 1.0
    start = centre if model.theta0 is None else model.theta0.iloc[j]
    rulers = [Ruler(centre, 2 * scale), Ruler(start, abs(start) or max(abs(centre), scale))]
    judge = functools.partial(_verdict, model, j, parts, type, alpha)
    quick = functools.partial(_refitted_test, profile, judge, type)
    thorough = functools.partial(_searched_test, profile, judge, type)
    return _TestCurve(quick, np.r_[grid(rulers, 12, 4, 1e6), centre], 1e-8 * scale, thorough)


def _is_a_units_own(fit: Fit, j: int) -> bool:
    """Whether parameter j cannot be had without some single row or cluster."""
    if fit.reduction is None or not len(fit.reduction.exact):
        return False
    with quietly():
        held = gmm_fit(fixing(fit.model, {j: float(fit.estimate[j])}))
    return with_own_coefficients(held, fit.model) is not None


def _any_plan(model: MomentModel, j: int, alpha: float, type: str) -> _TestCurve:
    model = centred(model)
    check_identified.raw(model)
    ratio, n = condensed(model), model.row_weights.size
    if ratio is not None and not has_exact_moments(model):
        ruler = _rulers(ratio, j, n)[0]
        test = functools.partial(_condensed_test, ratio, j, ruler, type, alpha)
        return _linear_plan(test, ratio, j, n)
    with quietly():
        fit = gmm_fit(model)
    if fit.reduction is None:
        return _refitted_plan(model, fit.estimate, j, alpha, type)
    tell(fit.reduction, model)
    regular, name = fit.reduction.on(model, free=j), model.par_names[j]
    if name not in regular.par_names or not fit.reduction.feasible or _is_a_units_own(fit, j):
        raise SpecificationError(
            f"There is no {type} set for {name}: the moments that have no variance fix it "
            "exactly, as they do the dummy of a single row, or cannot be met."
        )
    return _any_plan(regular, regular.par_names.index(name), alpha, type)


_PLANS: dict[str, Callable[[MomentModel, int, float], _TestCurve]] = {
    "AR": _ar_plan,
    "CLR": _clr_plan,
    "K": functools.partial(_any_plan, type="K"),
    "S": functools.partial(_any_plan, type="S"),
}


def _pvalue(test: Callable[[float], Decision], beta: float) -> float:
    with quietly():
        return test(beta).pvalue


@conf_set.register(MomentModel)
def _general_conf_set(
    model: MomentModel,
    parm: str | int,
    *,
    type: str = "AR",
    level: float = 0.95,
    reps: int | None = None,
    seed: Seed = None,
) -> ConfidenceSet:
    type = spelling("type", type, (*_PLANS, "wild", "wild score"))
    level, j = real("level", level, 0, 1), position(parm, model.par_names)
    if type not in _PLANS:
        reps, seed = 9999 if reps is None else reps, 0 if seed is None else seed
        return wild_set(as_given(model), j, type, level, reps, seed)
    if reps is not None or seed is not None:
        raise SpecificationError(f"The {type} set draws nothing, so it takes no reps or seed.")
    with recording(), progress(None, f"{type} set", " values") as advance:
        plan = _PLANS[type](model, j, 1 - level)
        check = plan.check or plan.test
        # Where the quick test disagrees with the thorough one at an end, the latter takes over.
        for test in dict.fromkeys([plan.test, check]):
            with quietly():
                intervals, walls = accepted(test, plan.points, plan.precision, advance)
            # This is not done quietly: what is repaired at an end concerns the answer.
            ends = [end for pair in intervals for end in pair if math.isfinite(end)]
            jumps = [end for end in ends if end not in walls and not abs(check(end).excess) < 1e-2]
            if all(abs(check(end).excess - test(end).excess) < 1e-2 for end in jumps):
                break
    name = model.par_names[j]
    if not intervals and all(math.isnan(_pvalue(test, beta)) for beta in plan.points[::-1]):
        raise DataError(f"There is no {type} set for {name}: the test is undefined at every value.")
    if jumps:
        warn(
            f"At {listing(f'{end:.6g}' for end in jumps)}, where the {type} set for {name} ends, "
            f"the p-value is not {1 - level:.4g}. The objective has several minima in the other "
            "parameters, as with few clusters, or the statistic jumps. The set is not reliable.",
            ConvergenceWarning,
        )
    if walls:
        warn(
            f"The {type} set for {name} stops at {listing(f'{end:.6g}' for end in walls)} only "
            "because the test cannot be evaluated beyond: the model is undefined there, or the "
            "other parameters could not be estimated. The true set may go on.",
            ConvergenceWarning,
        )
    return ConfidenceSet(intervals, name, level, type, functools.partial(_pvalue, test))


on_its_model(conf_set)
