"""LR and LM tests after minimising a loss, which need not be a true likelihood."""

from typing import Any

import attrs
import numpy as np
from scipy import special
from scipy.linalg import null_space

from momentfit.applications.scores.fit import ScoreFit, implied_vcov
from momentfit.errors import DataError, IdentificationError, SpecificationError, quietly
from momentfit.estimators.fit import Fit
from momentfit.generics.inference import hypothesis_test, spec_test
from momentfit.generics.private import describe, lm_statistic, lr_statistic
from momentfit.inference.hypothesis.specification import ALL_HOLD
from momentfit.inference.intervals.profiles import Profile, Trial, profile_of, require_minimum
from momentfit.inference.results import TestResult
from momentfit.inference.vcov.sandwich import df_factor
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of
from momentfit.numerics import linalg
from momentfit.numerics.chi_squares import upper_tail
from momentfit.options import flag, plain
from momentfit.remodel.conditions import gradients_of
from momentfit.types import FloatArray, Which

_CANCELLED = 1e-12  # A variance this far below the size of its terms is zero.


@attrs.frozen(kw_only=True, repr=False)
class LRTest(TestResult):
    """The LR test of two `ScoreFit`s. Twice the rise in the loss, D, has the law Σ λ_j χ²(1).

    Attributes
    ----------
    scale
        The mean of the λ_j, which is one for a likelihood under `IID`.
    statistic, pvalue
        D/`scale`, and the exact tail of that law at D (Kent 1982).
    """

    scale: float = attrs.field(converter=float)


def _eigenvalues(fit_u: ScoreFit, fit_r: ScoreFit) -> FloatArray:
    """Those of (RA⁻¹R′)⁻¹ nRVR′ at the free estimate."""
    df, outer = fit_u.model.k - fit_r.model.k, fit_u.loss.h
    if fit_u.loss.scores.loglik and implied_vcov(fit_u.model, fit_u.estimate) is not None:
        return np.ones(df)
    added = [each for each in fit_r.loss.h.conditions if each not in outer.conditions]
    root = linalg.cholesky(fit_u.inverse_curvature, linalg.INVERTIBLE)
    slopes = gradients_of(added, fit_u.whole)
    if root is None or not np.isfinite(slopes).all():
        raise SpecificationError(
            "There is no LR test here: at the unrestricted estimate the loss does not curve "
            "upward, or the restrictions are not smooth."
        )
    # In coordinates where A is the identity. Restrictions that repeat others drop out.
    axes = root @ outer.jacobian(fit_u.estimate).T
    normals = axes @ slopes.T / linalg.nonzero(linalg.norms(np.abs(axes) @ np.abs(slopes.T)))
    tested = np.linalg.svd(normals)[0][:, :df]
    return np.abs(np.linalg.eigvalsh(fit_u.factor.around(tested.T @ axes)))


@lr_statistic.register(ScoreFit, ScoreFit)
def _score_lr(fit_u: ScoreFit, fit_r: ScoreFit) -> float:
    # One loss for both: two with the same scores may differ by a constant.
    with np.errstate(all="ignore"):
        rise = fit_u.loss.total(fit_r.whole) - fit_u.loss.total(fit_u.whole)
        return float(2 * rise / _eigenvalues(fit_u, fit_r).mean())


@hypothesis_test.register(ScoreFit, ScoreFit)
def _test_of_two_losses(fit_u: ScoreFit, fit_r: ScoreFit, type: str = "LR", **options: Any) -> Any:
    test = hypothesis_test.dispatch(Fit, Fit)(fit_u, fit_r, type, **options)
    if plain(type) != plain("LR"):
        return test
    values = _eigenvalues(fit_u, fit_r)
    pvalue = upper_tail(values, test.statistic * values.mean())
    fields: dict[str, Any] = attrs.asdict(test) | {"pvalue": pvalue, "scale": values.mean()}
    return LRTest(**fields)


@lm_statistic.register(ScoreFit)
def _score_lm(fit_r: ScoreFit, directions: FloatArray) -> float:
    # N = C′(I − AHB), for directions C that complete H, has the row space of RA⁻¹ (Boos 1992).
    model, tangent = fit_r.model, fit_r.loss.h.jacobian(fit_r.estimate)
    curvature = fit_r.curvature.around(np.eye(model.q))
    scale = linalg.nonzero(np.sqrt(np.abs(np.nan_to_num(curvature.diagonal()))))[:, None]
    span = linalg.orthonormalise(directions * scale)[0]
    inside = linalg.orthonormalise(tangent * scale)[0].T @ span
    tested = ((span @ null_space(inside) if model.k else span) / scale).T
    purged = tested - tested @ curvature @ tangent @ fit_r.solver
    variance = fit_r.factor.around(purged)
    varies = variance.diagonal() > _CANCELLED * np.abs(fit_r.factor.around(tested).diagonal())
    root = linalg.cholesky(variance, linalg.INVERTIBLE) if varies.all() else None
    if root is None:
        raise SpecificationError(
            "There is no LM test here: at the restricted estimate the covariance of the tested "
            "scores is not positive definite. The loss may curve downward there (try vcov='MDS'), "
            "the null may leave a parameter unidentified, or the clusters are too few. "
            "The LR test does not use that covariance."
        )
    whitened = purged @ mean_of(model, fit_r.estimate) @ linalg.invert_upper(root)
    return float(model.row_weights.size * (whitened @ whitened))


@spec_test.register(ScoreFit)
def _score_spec_test(
    fit: ScoreFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> TestResult:
    if which is not None or weights is not None:
        raise SpecificationError(
            f"After {describe.raw(fit)}, spec_test is the LM test of the model's restrictions, "
            "and takes neither which nor weights. For J and C tests of the scores, fit "
            "convert(model, FunctionModel)."
        )
    if fit.model.k == fit.model.q:
        return TestResult.chi2("J test", ALL_HOLD, 0.0, 0)
    test = hypothesis_test(fit)
    factor = df_factor(fit.model) if flag("df_adj", df_adj) else 1.0
    return TestResult.chi2(test.name, test.null, test.statistic / factor, int(test.df))


@attrs.frozen(eq=False)
class _LossProfile(Profile):
    """The χ² quantile of the test's p-value, which is its statistic if one parameter is fixed."""

    def trial(self, model: MomentModel, start: FloatArray, nu: FloatArray) -> Trial:
        try:
            found = self.refitted(model, start)
        except (DataError, IdentificationError):
            return Trial(np.inf, doubtful=True)
        if not np.isfinite(found.objective):
            return Trial(np.inf)
        try:
            with quietly():
                test = hypothesis_test(self.fit, found, self.kind)
        except (DataError, SpecificationError):
            return Trial(np.inf, doubtful=True)
        exact = test.df > 1 and test.pvalue > 0
        statistic = float(special.chdtri(test.df, test.pvalue)) if exact else test.statistic
        return Trial(statistic, found.whole if found.converged else None, not found.converged)


@profile_of.register(ScoreFit)
def _score_profile(fit: ScoreFit, kind: str) -> Profile:
    if kind == "J":
        profile_of.dispatch(Fit)(fit, kind)  # It says why there is none.
    require_minimum(fit)
    return _LossProfile(fit, kind)
