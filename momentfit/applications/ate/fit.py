"""`AteFit`: covariances and tests that allow for false moments and for an estimated target."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.ate.model import AteModel
from momentfit.errors import MomentfitWarning, SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit, has_plain_rows
from momentfit.generics.estimators import finish_fit
from momentfit.generics.gel import get_imp_prob
from momentfit.generics.inference import (
    conf_region,
    confint,
    fit_eta,
    hypothesis_test,
    mom_fct,
    spec_test,
    vcov,
)
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.generics.private import describe
from momentfit.generics.remodel import convert, update
from momentfit.generics.resampling import bootstrap
from momentfit.inference.hypothesis.gel import type_and_moments
from momentfit.inference.results import TestResult, TestSet
from momentfit.inference.vcov.gel import covariance_of_mean
from momentfit.inference.vcov.sandwich import df_factor
from momentfit.models.base import MomentModel
from momentfit.options import flag, floats, plain
from momentfit.remodel.base import original
from momentfit.remodel.restricted import RestrictedModel, unrestricted
from momentfit.types import FloatArray, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class AteFit(GelFit):
    """What `ate_gel` returns: a `GelFit` whose `vcov` has `rob_to_miss=True` by default.

    Where the target m is estimated, `fit_eta` and `mom_fct` end with m and its equations.
    """

    @property
    def design(self) -> AteModel:
        """The model without any re-modelling."""
        return original(self.model, AteModel)

    @property
    def estimates_target(self) -> bool:
        return self.design.target_weights is not None


@finish_fit.register(AteModel)
def _ate_stamp(model: AteModel, fit: Fit) -> Fit:
    whole = unrestricted(fit.model)[0]
    if model.target_weights is not None and not (isinstance(fit, GelFit) and whole is model):
        raise SpecificationError(
            f"With mom_type={model.mom_type!r} the target means are estimated, which only gel_fit "
            "on this model or on a rest_model of it allows for. Use restricted_lam to leave "
            "moments out, or give known means as pop_mom."
        )
    if not isinstance(fit, GelFit):
        return fit
    if original(whole) is model and (whole.n, whole.k) == (model.n, model.k):
        return convert(fit, AteFit)
    warn(
        f"The fit of {describe.raw(whole)} is a plain GelFit, whose errors take the balancing "
        "moments to be true. For those of ate_gel, pass rob_to_miss=True.",
        MomentfitWarning,
    )
    return fit


def _with_target(fit: AteFit, target: FloatArray | None = None) -> GelFit:
    """The same estimates as a plain GEL fit, to which m is a known number."""
    model: MomentModel = attrs.evolve(fit.design, trial_target=target)
    if isinstance(fit.model, RestrictedModel):
        model = attrs.evolve(fit.model, parent=model)
    fields: dict[str, Any] = {str(f.alias): getattr(fit, f.name) for f in attrs.fields(GelFit)}
    fields["model"] = model
    return GelFit(**fields)


@fit_eta.register(AteFit)
def _ate_eta(fit: AteFit) -> "pd.Series[float]":
    eta: pd.Series[float] = fit_eta.dispatch(GelFit)(fit)
    if not fit.estimates_target:
        return eta
    names = [f"target.{name}" for name in fit.design.columns.covariates]
    return pd.Series(np.r_[eta, fit.design.target], [*eta.index, *names], dtype=float)


@mom_fct.register(object, AteFit)
def _ate_conditions(eta: Any, fit: AteFit) -> Any:
    usual, size = mom_fct.dispatch(object, GelFit), fit.model.k + len(fit.used)
    if not fit.estimates_target:
        return usual(eta, fit)
    own, target = np.split(floats("eta", eta).ravel(), [size])
    if len(target) != len(fit.design.columns.covariates):
        raise SpecificationError(
            "eta needs θ, λ and then the estimated target means. fit_eta(fit) gives them."
        )
    return np.hstack([usual(own, _with_target(fit, target)), fit.design.target_errors(target)])


@attrs.frozen(eq=False)
class Influence:
    """Each row's part in the errors of the estimates, if the moments hold."""

    model: MomentModel
    shares: FloatArray
    moments: FloatArray
    """The moments in use, scaled to mean squares of one."""
    balanced: FloatArray
    """What is left of them after θ, and any m, are estimated."""
    theta: FloatArray
    lambda_: FloatArray

    @classmethod
    def of(cls, fit: AteFit, with_imp_prob: bool) -> "Influence":
        if fit.call and fit.call.options.get("alpha"):
            raise SpecificationError("These standard errors are not available with alpha.")
        design, used = fit.design, fit.used
        shares = fit.model.row_weights.all_shares()
        if flag("with_imp_prob", with_imp_prob):
            shares = get_imp_prob(fit, pos_prob=True).pt.to_numpy()
        g = eval_moment(fit.model, fit.estimate)
        net = g.copy()
        if fit.estimates_target and design.target is not None:
            net[:, -len(design.target) :] -= fit.design.target_errors(design.target)
        size = np.sqrt(shares @ g[:, used] ** 2)
        g, net = g[:, used] / size, net[:, used] / size
        jacobian = eval_d_moment(fit.model, fit.estimate, shares).to_numpy()[used] / size[:, None]
        whiten = np.linalg.inv(np.linalg.qr(g * np.sqrt(shares)[:, None], mode="r"))
        span, triangle = np.linalg.qr(whiten.T @ jacobian)
        theta = -np.linalg.solve(triangle, (net @ whiten @ span).T).T
        balanced = net + theta @ jacobian.T
        return cls(fit.model, shares, g, balanced, theta, -balanced @ whiten @ whiten.T / size)

    def covariance(self, rows: FloatArray) -> FloatArray:
        if not has_plain_rows(self.model):
            return covariance_of_mean(self.model, rows)
        return (rows.T * self.shares) @ rows / self.model.row_weights.size


@vcov.register(AteFit)
def _ate_vcov(
    fit: AteFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = True,
    of: str = "theta",
    with_imp_prob: bool = False,
) -> pd.DataFrame:
    options = {"full": full, "df_adj": df_adj, "of": of, "with_imp_prob": with_imp_prob}
    usual: pd.DataFrame = vcov.dispatch(GelFit)(fit, theta, rob_to_miss=rob_to_miss, **options)
    if rob_to_miss or not fit.estimates_target or usual.isna().any(axis=None):
        return usual
    found, model = Influence.of(fit, with_imp_prob), fit.model
    if plain(of) == "lambda":
        rows = found.lambda_ @ np.diag(np.diag(usual) > 0)[fit.used]
    else:
        slopes = unrestricted(model)[1].jacobian(fit.estimate)
        rows = found.theta @ slopes.T if full else found.theta
    matrix = found.covariance(rows) * (df_factor(model) if df_adj else 1)
    return pd.DataFrame(matrix, usual.index, usual.columns)


@spec_test.register(AteFit)
def _ate_spec_test(
    fit: AteFit, type: Which | None = None, *, which: Which | None = None
) -> TestResult | TestSet:
    type, which = type_and_moments(type, which)
    tested: Fit = fit
    if fit.estimates_target:
        assert fit.call is not None
        # Moments about a mean of this very sample test nothing, and spoil the χ² law.
        model = update(fit.model, mom_type="bal")
        options = {k: v for k, v in fit.call.options.items() if k not in ("lambda0", "lambda_")}
        options["restricted_lam"] = np.setdiff1d(np.arange(model.q), fit.used).tolist()
        tested = fit.call.estimator(model, **options)
    found = spec_test.dispatch(GelFit)(tested, type, which=which)
    if which is not None:
        return found
    null = "the groups were balanced before weighting"
    if fit.design.pop_mom is not None:
        null += ", at the population's means"
    if isinstance(fit.model, RestrictedModel):
        null += ", and the restrictions hold"
    if type is not None:
        return attrs.evolve(found, null=null)
    return TestSet({key: attrs.evolve(test, null=null) for key, test in found.items()})


def _for_test(fit: AteFit, type: str) -> Any:
    """The fit to use: for any test but Wald's, one whose statistics are its own."""
    if plain(str(type)) in ("wald", plain("sup-t")) or not fit.estimates_target:
        return fit
    warn(
        f"With mom_type={fit.design.mom_type!r} the target means are estimated, but the LR, LM "
        "and J statistics take them as known. Prefer Wald's tests and intervals, or the bootstrap."
    )
    return _with_target(fit)


@confint.register(AteFit)
def _confint(fit: AteFit, parm: Which | None = None, *, type: str = "Wald", **options: Any) -> Any:
    return confint.dispatch(GelFit)(_for_test(fit, type), parm, type=type, **options)


@conf_region.register(AteFit)
def _conf_region(fit: AteFit, parm: Which, *, type: str = "Wald", **options: Any) -> Any:
    return conf_region.dispatch(GelFit)(_for_test(fit, type), parm, type=type, **options)


@hypothesis_test.register(AteFit, object)
def _ate_hypothesis_test(fit: AteFit, R: Any = None, *args: Any, **options: Any) -> Any:
    fit = _for_test(fit, "LM") if R is None else fit
    return hypothesis_test.dispatch(GelFit, object)(fit, R, *args, **options)


@hypothesis_test.register(AteFit, Fit)
def _ate_test_of_two_fits(fit_u: AteFit, fit_r: Fit, type: str = "LR", **options: Any) -> Any:
    if (tested := _for_test(fit_u, type)) is not fit_u and isinstance(fit_r, AteFit):
        fit_r = _with_target(fit_r)
    return hypothesis_test.dispatch(GelFit, GelFit)(tested, fit_r, type, **options)


@bootstrap.register(AteFit)
def _bootstrap(fit: AteFit, reps: int = 999, *, scheme: str | None = None, **options: Any) -> Any:
    if scheme is not None and plain(str(scheme)) != "robust":
        raise SpecificationError(
            f"scheme={scheme!r} would draw from a population whose groups are balanced already. "
            "Leave it out: rows are then drawn as they are, and each draw is balanced anew."
        )
    return bootstrap.dispatch(GelFit)(fit, reps, scheme="robust", **options)
