"""GEL fits whose covariances and tests weight the rows by their implied probabilities."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.classic.arguments import GEL_TYPES
from momentfit.classic.fits import as_if_free, covariance, updated
from momentfit.estimators.fit import Call
from momentfit.estimators.gel.fits import GelFit
from momentfit.generics.gel import eval_gel, gel_fit, get_imp_prob
from momentfit.generics.inference import spec_test, vcov
from momentfit.generics.models import eval_moment
from momentfit.generics.remodel import convert, update
from momentfit.generics.report import summary_parts
from momentfit.generics.stages import influence
from momentfit.inference.hypothesis.gel import type_and_moments
from momentfit.inference.results import TestResult, TestSet
from momentfit.models.base import MomentModel
from momentfit.options import choose, flag, spelling
from momentfit.report.parts import Options, Parts
from momentfit.types import Theta, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ClassicGelFit(GelFit):
    """A fit by `gel` or `eval_gel`. It has the attributes of `GelFit`."""

    plain_jacobian: bool = False
    """Whether G is an unweighted mean when nothing is smoothed, as for a formula or `gradv`."""
    full_vcov: bool = False
    source: Call | None = attrs.field(default=None, repr=False)


def fit_gel(
    model: MomentModel,
    type: str = "EL",
    *,
    plain_jacobian: bool,
    full_vcov: bool,
    alpha: float | None = None,
    theta0: Theta | None = None,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> ClassicGelFit:
    """Run `gel_fit` under R's name for the criterion."""
    shared = {"alpha": alpha, "theta0": theta0, "bounds": bounds, "constraints": constraints}
    shared["optimizer"] = optimizer
    own = {"plain_jacobian": plain_jacobian, "full_vcov": full_vcov}
    fit = gel_fit(model, choose("type", type, GEL_TYPES), **shared)
    return convert(fit, ClassicGelFit, call=Call(fit_gel, {"type": type, **own, **shared}), **own)


def evaluate_gel(
    model: MomentModel, type: str, *, tet0: Theta, plain_jacobian: bool, alpha: float | None
) -> ClassicGelFit:
    """Run `eval_gel` under R's name for the criterion."""
    fit = eval_gel(model, tet0, None, choose("type", type, GEL_TYPES), alpha=alpha)
    options = {"type": type, "tet0": tet0, "plain_jacobian": plain_jacobian, "alpha": alpha}
    call = Call(evaluate_gel, options)
    return convert(fit, ClassicGelFit, call=call, plain_jacobian=plain_jacobian)


@vcov.register(ClassicGelFit)
def _gel_vcov(
    fit: ClassicGelFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    of: str = "theta",
    with_imp_prob: bool | None = None,
) -> pd.DataFrame:
    weighted = not flag("rob_to_miss", rob_to_miss) if with_imp_prob is None else with_imp_prob
    plain = with_imp_prob is None and weighted and fit.plain_jacobian and not fit.model.smoothing
    options = {"df_adj": df_adj, "rob_to_miss": rob_to_miss, "of": of, "with_imp_prob": weighted}
    if spelling("of", of, ("theta", "lambda")) == "lambda":
        full = fit.full_vcov  # λ has no fixed entries, but its formula follows that of θ.
    return covariance(attrs.evolve(fit, plain_jacobian=plain), GelFit, theta, full, **options)


influence.register(ClassicGelFit, relies_on=[vcov])(influence.dispatch(GelFit))


@get_imp_prob.register(ClassicGelFit)
def _probabilities(fit: ClassicGelFit, pos_prob: bool = True, normalize: bool = True) -> Any:
    return get_imp_prob.dispatch(GelFit)(fit, pos_prob, normalize)


def _reweighted(fit: ClassicGelFit, kind: str, test: TestResult) -> TestResult:
    """LM or J, with Σ p_i g_i g_i′ for the moments' covariance."""
    pt, model = get_imp_prob(fit).pt.to_numpy(), fit.model
    if kind == "LR" or not np.isfinite(pt).all():
        return test
    g = eval_moment(model, fit.estimate)[:, fit.used]
    if kind == "LM":
        value = pt @ (g @ fit.nu) ** 2
    else:
        root = np.linalg.qr(g * np.sqrt(pt)[:, None], mode="r")
        lengths = np.linalg.norm(root, axis=0)
        mean = model.row_weights.mean(g) / lengths
        value = np.sum(np.linalg.lstsq((root / lengths).T, mean)[0] ** 2)
    scale = 1.0 if model.smoothing is None else model.smoothing.scale
    return TestResult.chi2(test.name, test.null, fit.nobs * float(value) / scale, int(test.df))


@spec_test.register(ClassicGelFit)
def _gel_spec_test(
    fit: ClassicGelFit, type: Which | None = None, *, which: Which | None = None
) -> TestResult | TestSet:
    kind, which = type_and_moments(type, which)
    usual = spec_test.dispatch(GelFit)(fit, kind, which=which)
    if kind is not None or which is not None:
        return _reweighted(fit, kind or "LR", usual)
    return TestSet({kind: _reweighted(fit, kind, test) for kind, test in usual.items()})


@summary_parts.register(ClassicGelFit)
def _gel_summary(thing: ClassicGelFit, fit: ClassicGelFit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GelFit)(thing, fit, vcov_options)
    yield from as_if_free(fit, vcov_options)


update.register(ClassicGelFit)(updated)
