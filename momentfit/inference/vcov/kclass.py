"""The covariance of k-class estimates, and their test of overidentification."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.base import covariance_of, is_bilinear, one_variance
from momentfit.covariance.specs import MomentCovariance, covariance_spec
from momentfit.covariance.weights import factor_of
from momentfit.errors import SpecificationError
from momentfit.estimators.kclass import KClassFit, RotatedEquation
from momentfit.generics.doors import by_row, frame
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.inference import bread, estfun, spec_test, vcov
from momentfit.generics.private import check_identified, describe
from momentfit.inference.hypothesis.specification import ALL_HOLD
from momentfit.inference.results import TestResult
from momentfit.inference.vcov.kclass_conditions import kclass_influence
from momentfit.inference.vcov.misspecification import (
    has_own_conditions,
    influence_rows,
    long_run_vcov,
)
from momentfit.inference.vcov.sandwich import df_factor, finished, no_theta, sandwich_of
from momentfit.inference.weak.covariances import reinstrumented
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.models.linear import LinearModel
from momentfit.numerics import factors, linalg
from momentfit.options import flag
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import with_covariance
from momentfit.types import FloatArray, Which


def _scores(fit: KClassFit, rotated: RotatedEquation, basis: FloatArray) -> tuple[LinearModel, Any]:
    """The model whose moments are x̃e times `basis`, and the estimate in its parameters."""
    parent, columns = rotated.parent, rotated.regressors @ basis
    root, z = parent.store.root(parent.row_weights), parent.instrument_positions
    shrunk = (1 - fit.kappa) * columns
    shrunk[z] += fit.kappa * linalg.pseudo_inverse(root[:, z]) @ (root @ columns)
    whole = unrestricted(fit.model)[1].expand(fit.estimate)
    return reinstrumented(parent, shrunk, fit.par_names), whole


def _covariance(fit: KClassFit, model: MomentModel, sandwich: bool) -> FloatArray:
    equation = RotatedEquation.of(model, "vcov")
    basis, diagonal = equation.diagonalised(fit.kappa)
    outer = basis / diagonal
    if one_variance(model):
        errors = equation.y - equation.x @ fit.estimate
        variance = float(errors @ errors) / rows_left(model)
        if not sandwich and (diagonal > 0).all():
            return variance * outer @ basis.T
        half = equation.shrunk(fit.kappa, basis) @ outer.T
        return variance * half.T @ half
    if is_bilinear(model):
        # Nearly orthonormal columns keep the digits that collinear regressors would cost.
        factor = factors.any_factor(covariance_of(*_scores(fit, equation, basis)))
        return sandwich_of(model, factor, outer)
    factor = factor_of(*_scores(fit, equation, np.eye(model.k)))
    return sandwich_of(model, factor.transformed(basis), outer)


def usual_rows(fit: KClassFit) -> FloatArray:
    """The rows Bx̃e, times any sampling weights."""
    equation, scale = RotatedEquation.of(fit.model, "influence"), fit.model.row_weights.scale
    basis, diagonal = equation.diagonalised(fit.kappa)
    rows: FloatArray = moments(*_scores(fit, equation, basis)) @ (basis / diagonal).T
    return rows if scale is None else rows * scale[:, None]


def robust_rows(fit: KClassFit) -> FloatArray:
    """The φ_i."""
    return influence_rows(fit) if has_own_conditions(fit) else kclass_influence(fit)


def _robust(fit: KClassFit) -> FloatArray:
    rows = robust_rows(fit)
    equation = RotatedEquation.of(fit.model, "vcov")
    return long_run_vcov(*_scores(fit, equation, np.eye(fit.model.k)), rows)


@vcov.register(KClassFit)
def _kclass_vcov(
    fit: KClassFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    model_vcov: str | MomentCovariance | None = None,
) -> pd.DataFrame:
    no_theta(theta)
    model = fit.model
    if flag("rob_to_miss", rob_to_miss):
        if sandwich or (model_vcov is not None and covariance_spec(model_vcov) != model.vcov):
            rival = "sandwich" if sandwich else "model_vcov"
            raise SpecificationError(
                f"rob_to_miss and {rival} ask for different covariances. Choose one."
            )
        return finished(fit, _robust(fit) if model.k else np.empty((0, 0)), full, df_adj)
    model = with_covariance(model, model_vcov)
    forced = sandwich is not None and flag("sandwich", sandwich)
    if sandwich is not None and not forced and not one_variance(model):
        raise SpecificationError(
            f"A k-class fit has only the sandwich under {describe.raw(model.vcov)} or sampling "
            "weights. For homoskedastic errors, pass model_vcov='iid'."
        )
    matrix = _covariance(fit, model, forced) if model.k else np.empty((0, 0))
    return finished(fit, matrix, full, df_adj, model)


@bread.register(KClassFit)
def _kclass_bread(fit: KClassFit) -> pd.DataFrame:
    basis, diagonal = RotatedEquation.of(fit.model, "bread").diagonalised(fit.kappa)
    return frame(basis / diagonal @ basis.T, fit.par_names)


@estfun.register(KClassFit)
def _kclass_estfun(fit: KClassFit) -> Any:
    model, weights = fit.model, fit.model.row_weights.values
    rows: FloatArray = np.empty((model.n, 0))
    if model.k:
        rows = moments(*_scores(fit, RotatedEquation.of(model, "estfun"), np.eye(model.k)))
    return by_row(model, rows if weights is None else rows * weights[:, None], fit.par_names)


@spec_test.register(KClassFit)
def _kclass_test(fit: KClassFit, which: Which | None = None, *, df_adj: bool = False) -> TestResult:
    test = _overidentification(fit.model, which, df_adj)
    # Least squares uses no instrument, and the test must not pass for a test of it.
    return test if fit.kappa else attrs.evolve(test, name=f"{test.name} of the IV model")


def _overidentification(model: MomentModel, which: Which | None, df_adj: bool) -> TestResult:
    if which is not None or not one_variance(model):
        return spec_test(gmm_fit(model, init_w="tsls"), which, df_adj=df_adj)
    check_identified.raw(model)
    size = rows_left(model) / (df_factor(model) if flag("df_adj", df_adj) else 1)
    statistic = size * np.log1p(RotatedEquation.of(model, "spec_test").liml_root())
    name = "Anderson-Rubin overidentification test"
    return TestResult.chi2(name, ALL_HOLD, statistic, model.q - model.k)
