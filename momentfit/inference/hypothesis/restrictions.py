"""Wald, LR and LM tests of restrictions, and the delta method."""

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import null_space

from momentfit.covariance.base import covariance_of, one_variance
from momentfit.covariance.weights import root_of
from momentfit.errors import DataError, MomentfitError, SpecificationError, on_trial, warn
from momentfit.estimators.exact import exact_moments
from momentfit.estimators.fit import Fit, is_feasible
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import objective
from momentfit.estimators.kclass import KClassFit
from momentfit.generics.doors import frame, series
from momentfit.generics.inference import delta_method, hypothesis_test
from momentfit.generics.private import describe, lm_statistic, lr_statistic
from momentfit.generics.remodel import update
from momentfit.inference.few.small import asks, degrees_of_freedom
from momentfit.inference.few.units import Units
from momentfit.inference.results import DeltaResult, FTest, TestResult, z_table
from momentfit.inference.vcov.sandwich import whole_vector
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, whitened_jacobian
from momentfit.numerics import derivatives, linalg
from momentfit.options import flag, floats, listing, spelling
from momentfit.remodel.conditions import Condition, gradients_of, read_function, values_of
from momentfit.remodel.reduction import Reduction, by_names, carried
from momentfit.remodel.restricted import conditions_for, unrestricted
from momentfit.remodel.restriction import Restriction, restriction_of
from momentfit.types import BoolArray, FloatArray

_CANCELLED = 1e-12  # A variance this far below the size of its terms is zero.
NO_VARIANCE = (
    "A restriction concerns only what the moments without variance fix exactly, such as the sum "
    "of shares or the dummy of a single row, so it cannot be tested. Leave it out."
)


def wald_statistic(values: FloatArray, covariance: FloatArray) -> float:
    """r′V⁻¹r; NaN if the fit has no standard errors."""
    if not np.isfinite(covariance).all():
        return np.nan
    root = linalg.cholesky(covariance, 1e-14)
    if root is None:
        raise SpecificationError(
            f"These {len(values)} restrictions cannot be tested jointly: their covariance is "
            "singular, as when there are no more clusters than restrictions. Test fewer."
        )
    whitened = values @ linalg.invert_upper(root)
    return float(whitened @ whitened)


def _cancels(slopes: FloatArray, covariance: FloatArray) -> BoolArray:
    """For each row of slopes, whether that function of the estimates has no variance."""
    terms = np.abs(slopes) @ np.sqrt(np.abs(covariance.diagonal()))
    return np.asarray(np.sum(slopes @ covariance * slopes, axis=1) <= _CANCELLED * terms**2)


def _wald(fit: Fit, conditions: Sequence[Condition], options: dict[str, Any]) -> TestResult:
    estimates, covariance = whole_vector(fit, options)
    theta, imposed = np.asarray(estimates, np.float64), unrestricted(fit.model)[1]
    # Solving them shows which are redundant, among themselves or given those already imposed.
    solved = restriction_of([*imposed.conditions, *conditions], imposed.names, lambda: theta.copy())
    tested = [condition for condition in conditions if condition in solved.conditions]
    values, slopes = values_of(tested, theta), gradients_of(tested, theta)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise SpecificationError("The restrictions are not finite, or not smooth, at the estimate.")
    variance = slopes @ covariance @ slopes.T
    if fit.reduction and _cancels(slopes, covariance).any():
        raise SpecificationError(NO_VARIANCE)
    statistic = wald_statistic(values, variance)
    null = listing(condition.text for condition in tested or conditions)
    if (df2 := degrees_of_freedom(fit, options)) is None:
        return TestResult.chi2("Wald test", null, statistic, len(tested))
    if asks(fit, options, "jackknife") and len(tested) >= (count := Units.of(fit.model, "").count):
        raise SpecificationError(
            f"These {len(tested)} restrictions cannot be tested jointly with {count} clusters or "
            "rows. Test fewer."
        )
    df, statistic = len(tested), statistic / max(len(tested), 1)
    pvalue = special.fdtrc(df, df2, statistic) if df else np.nan
    return FTest(name="Wald test", null=null, statistic=statistic, df=df, df2=df2, pvalue=pvalue)


@hypothesis_test.register(Fit, object)
def _fit_hypothesis_test(
    fit: Fit, R: Any = None, rhs: Any = None, *, type: str | None = None, **options: Any
) -> TestResult:
    kind = None if type is None else spelling("type", type, ("Wald", "LR", "LM"))
    if R is not None and kind in (None, "Wald"):
        return _wald(fit, conditions_for(fit.model, R, rhs), options)
    imposed = unrestricted(fit.model)[1]
    if R is not None or kind not in (None, "LM") or not imposed.conditions:
        raise SpecificationError(
            "hypothesis_test takes a fit and restrictions (Wald), a fit of a restricted model "
            "(LM), or the unrestricted and the restricted fit (Wald, LR or LM). "
            "rest_model makes the restricted model."
        )
    statistic, df = _score(fit, unrestricted(fit.model)[0], np.eye(len(imposed.names)), options)
    return TestResult.chi2("LM test", listing(imposed.texts), statistic, df)


def with_own_coefficients(fit_r: Fit, larger: MomentModel) -> Reduction | None:
    """The fit's reduction, with what `larger` imposes besides; None if that is nothing.

    A single unit's moment is imposed only where a parameter absorbs it. So a fit that fixes the
    unit's own coefficient just drops the moment, which was all that could have tested it.
    """
    reduction = fit_r.reduction
    if reduction is None or reduction.repeats or len(reduction.exact) >= len(reduction.dropped):
        return None
    wider = exact_moments(larger, carried(fit_r.estimate, fit_r.model, larger))
    if wider is None:
        return None
    exact = np.vstack([reduction.exact, by_names(wider.exact, wider.names, reduction.names)])
    both = attrs.evolve(reduction, exact=exact)
    return both if len(both.imposed(larger)[1]) > len(reduction.imposed(larger)[1]) else None


def require_testable(df: int, partly: bool) -> None:
    """Refuse a test of nothing, and say if single units' own coefficients were left out of one."""
    if df < 1:
        raise SpecificationError(NO_VARIANCE)
    if partly:
        warn(
            "The hypothesis involves the own coefficient of a single row or cluster, which cannot "
            f"be tested. The test is of the remaining {df} restriction{'s' * (df > 1)}."
        )


def _score(
    fit_r: Fit, larger: MomentModel, directions: FloatArray, options: dict[str, Any]
) -> tuple[float, int]:
    """The LM statistic and its df, along what exact moments leave of `larger`'s `directions`."""
    if not is_feasible(fit_r):
        return np.inf, directions.shape[1] - fit_r.model.k
    wider = with_own_coefficients(fit_r, larger)
    if (reduction := wider or fit_r.reduction) is not None:
        directions = reduction.tangent(unrestricted(fit_r.model)[0], directions)
    require_testable(df := directions.shape[1] - fit_r.regular.model.k, wider is not None)
    return lm_statistic(fit_r.regular, directions, **options), df


def _set_aside(fit: Fit) -> tuple[str, ...]:
    return () if fit.reduction is None else fit.reduction.dropped


def _on_the_same_moments(fit_u: Fit, fit_r: Fit) -> tuple[Fit, Fit]:
    """The fits, reduced alike. Rounding can hide from one search what the other finds."""
    by_u, by_r = _set_aside(fit_u), _set_aside(fit_r)
    if len(by_u) == len(by_r):
        return fit_u, fit_r
    odd = listing(name for name in by_u + by_r if (name in by_u) != (name in by_r))
    reduction = fit_r.reduction if set(by_u) < set(by_r) else None
    # What the restrictions alone make exact must not be imposed on the larger model.
    if reduction is not None and reduction.ending_at(fit_u.model, fit_u.estimate).feasible:
        with on_trial(), contextlib.suppress(MomentfitError):
            again = update(fit_u, model=reduction.on(fit_u.model))
            if again.converged and again.reduction is None:
                return again, fit_r.regular
    raise SpecificationError(
        "The LR test needs both fits on the same moments, but only one found that these have no "
        f"variance: {odd}. Leave them out of the model, as one equation of shares that add up, or "
        "use the LM test."
    )


def _ratio(fit_u: Fit, fit_r: Fit, options: dict[str, Any]) -> tuple[float, int]:
    """The LR statistic and its df."""
    if not is_feasible(fit_r):
        return np.inf, fit_u.model.k - fit_r.model.k
    partly = with_own_coefficients(fit_r, fit_u.model) is not None
    fit_u, fit_r = _on_the_same_moments(fit_u, fit_r)
    require_testable(df := fit_u.regular.model.k - fit_r.regular.model.k, partly)
    if (statistic := lr_statistic(fit_u, fit_r, **options)) < -1e-7:
        warn(
            f"The LR statistic was negative ({statistic:.3g}), and is reported as 0. Either the "
            "fits are weighted differently, or the unrestricted one is at a local minimum."
        )
    return statistic, df


@hypothesis_test.register(Fit, Fit)
def _test_of_two_fits(fit_u: Fit, fit_r: Fit, type: str = "LR", **options: Any) -> TestResult:
    kind = spelling("type", type, ("Wald", "LR", "LM"))
    outer, inner = unrestricted(fit_u.model)[1], unrestricted(fit_r.model)[1]
    theta = inner.expand(fit_r.estimate)
    directions = _check_nested(fit_u, fit_r, outer, inner, theta)
    if kind == "Wald":
        return _wald(fit_u, [c for c in inner.conditions if c not in outer.conditions], options)
    if kind == "LM":
        statistic, df = _score(fit_r, fit_u.model, directions, options)
    else:
        statistic, df = _ratio(fit_u, fit_r, options)
    null = listing(text for text in inner.texts if text not in outer.texts)
    return TestResult.chi2(f"{kind} test", null, np.maximum(statistic, 0.0), df)


def _check_nested(
    fit_u: Fit, fit_r: Fit, outer: Restriction, inner: Restriction, theta: FloatArray
) -> FloatArray:
    """Refuse fits that cannot be compared. Return the directions in which `fit_u` is free at θ."""
    one, other = (unrestricted(fit.model)[0] for fit in (fit_u, fit_r))
    advice = "The restricted fit must be of rest_model(fit_u.model, ...)."
    if (one.par_names, one.mom_names) != (other.par_names, other.mom_names):
        raise SpecificationError(
            f"The fits are not nested: their models have different parameters or moments. {advice}"
        )
    if one is not other:
        size = np.sqrt(np.abs(covariance_of(one, theta).diagonal()))
        as_many = one.row_weights.size == other.row_weights.size
        gap = np.abs(mean_of(one, theta) - mean_of(other, theta)) if as_many else np.inf
        if np.any(gap > 1e-9 * size):
            raise DataError(f"The fits are not on the same data, or the same moments. {advice}")
        if not np.allclose(size, np.sqrt(np.abs(covariance_of(other, theta).diagonal())), 1e-7, 0):
            raise SpecificationError(
                f"The fits estimate the moments' covariance differently ({describe.raw(one.vcov)}"
                f" and {describe.raw(other.vcov)}, or their centring). {advice}"
            )
    slopes, tangent = gradients_of(outer.conditions, theta), inner.jacobian(fit_r.estimate)
    reach = np.abs(theta) + np.abs(tangent) @ np.abs(fit_r.estimate)
    holds = np.abs(values_of(outer.conditions, theta)) <= 1e-8 * (np.abs(slopes) @ reach)
    inside = np.abs(slopes @ tangent) <= 1e-8 * (np.abs(slopes) @ np.abs(tangent))
    if fit_r.model.k >= fit_u.model.k or not (holds.all() and inside.all()):
        raise SpecificationError(
            "The fits are not nested: the second must have every restriction of the first, and "
            f"more. Give the less restricted fit first. {advice}"
        )
    return null_space(slopes) if outer.directions is None else outer.directions


def need_efficient(test: str, *fits: GmmFit | KClassFit) -> None:
    """Refuse fits after which the LR and LM tests are not χ²."""
    for fit in fits:
        liml = fit.type == "LIML" and one_variance(fit.model)
        if not (liml or getattr(fit, "efficient", False)):
            raise SpecificationError(
                f"The {test} test is χ² only after an efficient fit, and {describe.raw(fit)} is "
                f"none for this model ({describe.raw(fit.model.vcov)}). Refit by two-step, "
                "iterated or continuously updated GMM, or LIML under IID; or use the Wald test."
            )


@lr_statistic.register(Fit, Fit)
def _fit_lr(fit_u: Fit, fit_r: Fit, **options: Any) -> float:
    raise SpecificationError(
        f"There is no LR test between {describe.raw(fit_u)} and {describe.raw(fit_r)}. "
        "Fit both models by efficient GMM, by LIML or by one kind of GEL, or use the Wald test."
    )


@lm_statistic.register(Fit)
def _fit_lm(fit_r: Fit, directions: FloatArray) -> float:
    raise SpecificationError(f"There is no LM test after {describe.raw(fit_r)}. Use the Wald test.")


@lr_statistic.register(GmmFit, GmmFit)
def _gmm_lr(
    fit_u: GmmFit, fit_r: GmmFit, *, same_vcov: bool = True, first_step_weight: bool = False
) -> float:
    need_efficient("LR", fit_u, fit_r)
    own = flag("first_step_weight", first_step_weight)
    weights_u = weights_r = fit_u.weights if own else fit_u.optimal_weights()
    if not flag("same_vcov", same_vcov):
        weights_r = fit_r.weights if own else fit_r.optimal_weights()
    restricted = objective(fit_r.model, fit_r.estimate, weights_r)
    return restricted - objective(fit_u.model, fit_u.estimate, weights_u)


def explained(mean: FloatArray, jacobian: FloatArray) -> float:
    """The squared length of the projection of `mean` on the columns of `jacobian`."""
    if not np.isfinite(jacobian).all() or len(linalg.independent(jacobian)) < jacobian.shape[1]:
        raise SpecificationError(
            "There is no LM test here: at the restricted estimate the unrestricted model's "
            "Jacobian lacks full rank."
        )
    along = mean @ linalg.orthonormalise(jacobian)[0]
    return float(along @ along)


@lm_statistic.register(GmmFit)
def _gmm_lm(fit_r: GmmFit, directions: FloatArray) -> float:
    need_efficient("LM", fit_r)
    parent, h = unrestricted(fit_r.model)
    theta, root = h.expand(fit_r.estimate), root_of(fit_r.weights, parent)
    jacobian = whitened_jacobian(parent, theta, root) @ directions
    return float(parent.row_weights.size * explained(root @ mean_of(parent, theta), jacobian))


class _Parameters(pd.Series):
    """A Series that also takes positions, so that a function written for arrays works on it."""

    def __getitem__(self, key: Any) -> Any:
        by_position = np.asarray(key).dtype.kind in "iu"
        return self.iloc[key] if by_position else super().__getitem__(key)


@delta_method.register(Fit)
def _fit_delta_method(fit: Fit, function: Any, **vcov_options: Any) -> DeltaResult:
    estimates, covariance = whole_vector(fit, vcov_options)
    theta, names = np.asarray(estimates, np.float64), tuple(estimates.index)
    if callable(function):

        def evaluate(at: FloatArray) -> FloatArray:
            return floats("The function's result", function(_Parameters(at.copy(), names))).ravel()

        result = function(_Parameters(theta.copy(), names))
        values, single = floats("The function's result", result).ravel(), np.ndim(result) == 0
        index = result.index if isinstance(result, pd.Series) else range(len(values))
        labels = tuple(map(str, index))
        slopes = derivatives.jacobian(evaluate, theta)
    else:
        single = isinstance(function, str)
        labels = tuple(function) if isinstance(function, (list, tuple)) else (function,)
        if not labels or not all(isinstance(text, str) for text in labels):
            raise SpecificationError(
                f"delta_method takes an expression, a list of them or a function, not {function!r}."
            )
        parsed = [read_function(text, names) for text in labels]
        values, slopes = values_of(parsed, theta), gradients_of(parsed, theta)
    slopes[:, covariance.diagonal() == 0] = 0
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise SpecificationError("The function is not finite, or not smooth, at the estimate.")
    matrix = slopes @ covariance @ slopes.T
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    if fit.reduction and (exact := _cancels(slopes, covariance) & slopes.any(axis=1)).any():
        matrix[exact] = matrix[:, exact] = 0
        which = "the function" if single else listing(np.array(labels)[exact].tolist())
        warn(
            f"The standard error of {which} is zero: the moments without variance, or the "
            "restrictions, fix it exactly. That is no measure of precision, and for a single "
            "row or cluster it omits that unit's noise."
        )
    df = degrees_of_freedom(fit, vcov_options)
    table = z_table(series(values, labels), matrix, df)
    columns = [float(table[name].iloc[0]) if single else table[name] for name in table]
    return DeltaResult(columns[0], columns[1], columns[2], columns[3], frame(matrix, labels), df)
