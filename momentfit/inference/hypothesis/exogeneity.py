"""First stages, their strength, and the Durbin-Wu-Hausman tests."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import eigh

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.specs import IID, MDS, MomentCovariance
from momentfit.data.store import Store
from momentfit.errors import DataError, SpecificationError, warn
from momentfit.estimators.exact import exact_moments
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.inference import dwh, first_stage, moment_strength, vcov
from momentfit.generics.private import check_identified
from momentfit.inference.few.small import asks, degrees_of_freedom
from momentfit.inference.hypothesis.instruments import single_units_as_controls, split_instruments
from momentfit.inference.hypothesis.restrictions import wald_statistic
from momentfit.inference.results import TestResult
from momentfit.models.base import MomentModel, inherited
from momentfit.models.linear import LinearModel
from momentfit.numerics import linalg
from momentfit.options import listing
from momentfit.remodel.settings import with_covariance
from momentfit.remodel.substitution import substituted
from momentfit.types import IntArray

_SUSPECT = 1e-10  # A covariance that is this near to singular may be so but for rounding.


def regress(
    model: LinearModel,
    response: tuple[int, str],
    regressors: IntArray,
    names: Sequence[str],
    store: Store | None = None,
) -> GmmFit:
    """Least squares of one stored column on others, under the model's covariance and weights."""
    auxiliary = LinearModel(
        formula=f"{response[1]} ~ {' + '.join(names)}",
        store=store or model.store,
        response_position=response[0],
        response_name=response[1],
        regressor_positions=regressors,
        instrument_positions=regressors,
        **inherited(model, par_names=names, mom_names=names, theta0=None, notes=()),
    )
    return gmm_fit(auxiliary)


def _wald_of_last(fit: GmmFit, count: int, **options: Any) -> float:
    if degrees_of_freedom(fit, options) is None:
        options = {"df_adj": isinstance(fit.model.vcov, (IID, MDS))} | options
    matrix = vcov(fit, **options).to_numpy()
    return wald_statistic(fit.estimate[-count:], matrix[-count:, -count:])


def _endogenous(model: LinearModel) -> list[tuple[int, str]]:
    at = np.flatnonzero(model.is_endo)
    return [(int(model.regressor_positions[j]), model.par_names[j]) for j in at]


@first_stage.register((MomentModel, Fit))
def _fit_first_stage(model: MomentModel | Fit) -> dict[str, GmmFit]:
    linear = substituted(model, "first_stage")
    at, names = linear.instrument_positions, linear.mom_names
    return {response[1]: regress(linear, response, at, names) for response in _endogenous(linear)}


def _excluded_last(linear: LinearModel) -> tuple[dict[str, GmmFit], int]:
    """The first stages with the excluded instruments last, and how many those are."""
    included, excluded = split_instruments(linear)
    at = np.r_[linear.regressor_positions[included], linear.instrument_positions[excluded]]
    names = [linear.par_names[j] for j in included] + [linear.mom_names[j] for j in excluded]
    fits = {response[1]: regress(linear, response, at, names) for response in _endogenous(linear)}
    return fits, len(excluded)


@moment_strength.register((MomentModel, Fit))
def _fit_moment_strength(
    model: MomentModel | Fit, vcov_type: str | MomentCovariance | None = None
) -> pd.DataFrame:
    linear = substituted(model, "moment_strength")
    check_identified.raw(linear)
    linear = with_covariance(linear, vcov_type)
    fits, df1 = _excluded_last(single_units_as_controls(linear, "moment_strength"))
    if not linear.store.holds_rows and any(fit.reduction for fit in fits.values()):
        searched = single_units_as_controls(linear, "moment_strength", further_pass=True)
        fits, df1 = _excluded_last(searched)
    df2, rows = rows_left(linear) - linear.q, {}
    for name, fit in fits.items():
        statistic = _wald_of_last(fit, df1) / df1
        rows[name] = statistic, df1, df2, special.fdtrc(df1, df2, statistic)
    columns = ["statistic", "df1", "df2", "pvalue"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)


@dwh.register(Fit, object)
def _fit_dwh(fit: Fit, other: None = None, **vcov_options: Any) -> TestResult:
    if other is not None:
        raise SpecificationError(f"dwh compares a fit with a fit, not a {type(other).__name__}.")
    model = substituted(fit, "dwh with one fit")
    if not asks(fit, vcov_options, "jackknife"):  # Leaving a unit out does show its noise.
        model = single_units_as_controls(model, "dwh")
    suspects = _endogenous(model)
    if not suspects:
        raise SpecificationError("Every regressor is an instrument, so none can be tested.")
    root, z = model.store.root(model.row_weights), model.instrument_positions
    slopes = np.zeros((model.store.width, len(suspects)))
    slopes[z] = linalg.pseudo_inverse(root[:, z]) @ root[:, [at for at, _ in suspects]]
    # If a sum of endogenous regressors is an instrument, their fitted values add one column less.
    columns = np.hstack([root[:, model.regressor_positions], root @ slopes])
    kept = linalg.independent(columns, tol=1e-9)
    added = kept[kept >= model.k] - model.k
    regression = regress(
        model,
        (model.response_position, model.response_name),
        np.r_[model.regressor_positions, model.store.width + np.arange(len(added))],
        [*model.par_names, *(f"fitted({suspects[j][1]})" for j in added)],
        model.store.extended(slopes[:, added]),
    )
    statistic = _wald_of_last(regression, len(added), **vcov_options)
    null = f"{listing(name for _, name in suspects)} {'are' if suspects[1:] else 'is'} exogenous"
    return TestResult.chi2("Durbin-Wu-Hausman test", null, statistic, len(added))


def _left_free(fit: Fit, covariance: pd.DataFrame) -> list[str] | None:
    """The parameters of which moments without variance make the others functions, if they do."""
    reduction = fit.reduction
    if reduction is None and linalg.cholesky(covariance.to_numpy(), _SUSPECT) is None:
        reduction = exact_moments(fit.model, fit.estimate)  # One-step fits have not looked.
    if reduction is None or not len(reduction.exact):
        return None
    return list(reduction.on(fit.model).par_names)


@dwh.register(Fit, Fit)
def _hausman_test(fit: Fit, other: Fit, **vcov_options: Any) -> TestResult:
    if set(fit.par_names) != set(other.par_names):
        raise SpecificationError(
            "The Hausman test compares two estimates of the same parameters, but one fit has "
            f"{listing(fit.par_names)} and the other {listing(other.par_names)}."
        )
    if asks(fit, vcov_options, "jackknife"):
        raise SpecificationError(
            "The Hausman test takes both covariances at one estimate, which the jackknife cannot "
            "do. dwh with one fit takes jackknife=True."
        )
    one, two = (each.model.sample_rows for each in (fit, other))
    if not one.same_rows(two):
        raise DataError(
            f"The fits are not on the same rows ({one.n} and {two.n}). "
            "Drop the incomplete rows before building either model."
        )
    matrices = [vcov(each, **vcov_options) for each in (fit, other)]
    free = _left_free(fit, matrices[0]) or _left_free(other, matrices[1]) or list(fit.par_names)
    first, second = (np.linalg.slogdet(each.loc[free, free])[1] for each in matrices)
    efficient, consistent = (other, fit) if second < first else (fit, other)
    names = [name for name in consistent.par_names if name in free]
    # Both at one estimate: two error variances would hide the rank of the difference.
    wide, narrow = (
        vcov(each, **vcov_options).loc[names, names].to_numpy()
        for each in (attrs.evolve(consistent, theta=efficient.theta), efficient)
    )
    root = linalg.cholesky(wide, 1e-15)
    if root is None:
        raise SpecificationError("There is no Hausman test: a fit's covariance is singular.")
    whiten = linalg.invert_upper(root)
    gains, directions = eigh(whiten.T @ (wide - narrow) @ whiten)
    if gains[0] < -1e-8:
        warn(
            "Neither fit is the more precise in every direction, so the Hausman test covers only "
            "the directions in which the more precise one is. Its χ² law is doubtful."
        )
    gap = (consistent.theta - efficient.theta)[names].to_numpy() @ whiten @ directions
    used = gains > 1e-8
    statistic = float(np.sum(gap[used] ** 2 / gains[used]))
    return TestResult.chi2("Hausman test", "both fits are consistent", statistic, int(used.sum()))
