"""`PanelFit`: the covariances and specification tests that are usual for dynamic panels."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.panel.homoskedastic import White
from momentfit.applications.panel.model import PanelModel, lacks_entities, ungrouped
from momentfit.covariance.specs import MDS, PanelIID, covariance_spec
from momentfit.errors import (
    ConvergenceWarning,
    IdentificationError,
    MomentfitWarning,
    SpecificationError,
    warn,
)
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import is_optimal
from momentfit.generics.estimators import finish_fit, tsls
from momentfit.generics.inference import fit_eta, mom_fct, spec_test, vcov
from momentfit.generics.models import eval_weights
from momentfit.generics.private import small_sample_vcov
from momentfit.generics.remodel import convert, update
from momentfit.inference.few.small import correction
from momentfit.inference.hypothesis.specification import overidentification
from momentfit.inference.results import TestResult
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel
from momentfit.options import flag, listing
from momentfit.remodel.base import original
from momentfit.remodel.independence import SumClusters
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class PanelFit(GmmFit):
    """A panel's fit by GMM. Its `vcov` and `spec_test` use the weights of the last step.

    Attributes
    ----------
    panel
        The `PanelModel`, without any restrictions.
    nobs
        The number of transformed equations or, in a system, of level equations.
    """

    panel: PanelModel = attrs.field(repr=False)

    @property
    def nobs(self) -> int:
        equations, counts = self.panel.arrays.equations, self.panel.row_weights.counts
        owner = equations.owner[equations.counted]
        return len(owner) if counts is None else int(counts[owner].sum())


@finish_fit.register(PanelModel, GmmFit)
def _panel_gmm_stamp(model: PanelModel, fit: GmmFit) -> GmmFit:
    if fit.type == "cue" and model.q >= model.n and not isinstance(fit.model.vcov, PanelIID):
        raise IdentificationError(
            f"With {model.q} instruments for {model.n} entities the CUE's objective is the same "
            "at every theta. Use fewer instruments, or one or two steps."
        )
    whole = unrestricted(fit.model)[0]
    if original(whole) is model and (whole.n, whole.k) == (model.n, model.k):
        return convert(fit, PanelFit, panel=model)
    return convert(fit, _FitWithPanel) if type(fit) is GmmFit else fit


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _FitWithPanel(GmmFit):
    """A fit of which a panel is only a part. It has GMM's usual errors and tests."""


@fit_eta.register(_FitWithPanel)
def _eta_with_panel(fit: _FitWithPanel) -> Any:
    if fit.type in ("onestep", "twostep"):
        warn(
            "Here rob_to_miss takes a panel's first-step weights as fixed. It allows for their "
            "sampling error only in a fit of that panel alone.",
            MomentfitWarning,
        )
    return fit_eta.dispatch(GmmFit)(fit)


@tsls.register(PanelModel, remodelled=True)
def _panel_tsls(model: MomentModel) -> NoReturn:
    raise SpecificationError(
        "tsls does not apply to a panel, whose transformed errors need other weights than "
        "(Z′Z)⁻¹ on its instruments. Its counterpart is gmm_fit(model, 'onestep')."
    )


def _white_factor(fit: PanelFit, options: Mapping[str, Any]) -> float | None:
    """The factor of `df_adj`, if the covariance that these options ask for is `PanelIID`'s."""
    spec = covariance_spec(options.get("model_vcov") or fit.model.vcov)
    if not isinstance(spec, PanelIID) or options.get("rob_to_miss"):
        return None
    return White.of(fit.model, fit.estimate).df_factor(fit.model.k)


def under_mds(fit: PanelFit) -> PanelFit:
    """A fit under `PanelIID` as one under `MDS`: all its steps have the panel's first weights."""
    if not isinstance(fit.model.vcov, PanelIID):
        return fit
    if fit.type == "cue" and fit.model.q > fit.model.k:
        raise SpecificationError(
            "rob_to_miss does not cover the CUE under PanelIID. Use jackknife=True, or MDS."
        )
    steps = {} if fit.type == "onestep" else {"type": "onestep", "init_w": "ident"}
    found: PanelFit = update(fit, model=reconfigure(fit.model, vcov=MDS()), **steps)
    return found


@vcov.register(PanelFit)
def _panel_vcov(fit: PanelFit, theta: None = None, **options: Any) -> pd.DataFrame:
    usual, model = vcov.dispatch(GmmFit), fit.model
    options, white = Keywords.of(usual, "vcov").respell(options), isinstance(model.vcov, PanelIID)
    adjust = flag("df_adj", options.pop("df_adj", False))
    spec = options.get("model_vcov")
    if spec is not None and update(model, vcov=spec).vcov == model.vcov:
        del options["model_vcov"]
    other = any(value for name, value in options.items() if name != "full")
    if fit.efficient and model.q > model.k and not (other or white):
        options["bread_only"] = True
    robust = options.get("rob_to_miss") and not options.get("model_vcov")
    matrix: pd.DataFrame = usual(under_mds(fit) if robust else fit, theta, **options)
    return matrix * panel_df_factor(fit, options) if adjust else matrix


def panel_df_factor(fit: PanelFit, options: Mapping[str, Any]) -> float:
    """The factor of `df_adj`, for the covariance that these options ask for."""
    if factor := _white_factor(fit, options):
        return factor
    model = fit.model
    n, nobs = model.row_weights.size, fit.nobs
    if n < 2 or nobs <= model.k:
        raise SpecificationError("df_adj needs two entities, and more equations than parameters.")
    return (nobs - 1) / (nobs - model.k) * n / (n - 1)


@small_sample_vcov.register(PanelFit)
def _panel_small_sample(
    fit: PanelFit, usual: Callable[[], pd.DataFrame], options: Mapping[str, Any], **asked: bool
) -> pd.DataFrame:
    matrix: pd.DataFrame = small_sample_vcov.dispatch(Fit)(fit, usual, options, **asked)
    if not asked.get("small") or asked.get("jackknife"):
        return matrix
    spelt = attrs.evolve(Keywords.of(vcov.dispatch(GmmFit), "vcov"), open_ended=True)
    factor = _white_factor(fit, spelt.respell(options))
    return matrix * (factor / correction(fit, options)[0]) if factor else matrix


@spec_test.register(PanelFit)
def _panel_spec_test(
    fit: PanelFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> TestResult:
    if not isinstance(fit.model.vcov, PanelIID):
        return _overidentification(fit, which, weights, df_adj)
    test = _overidentification(fit, which, weights, False)
    factor = _white_factor(fit, {}) if flag("df_adj", df_adj) else None
    name = "Sargan's test" if which is None else "Difference-in-Sargan test"
    return TestResult.chi2(name, test.null, test.statistic / (factor or 1.0), int(test.df))


def _overidentification(
    fit: PanelFit, which: Which | None, weights: Any, df_adj: bool
) -> TestResult:
    usual, model = spec_test.dispatch(GmmFit), fit.model
    asked = [which] if isinstance(which, str) else which
    which = None if which is None else ungrouped(fit.panel, which)
    if weights is not None or model.q == model.k:
        return _by_group(usual(fit, which, weights=weights, df_adj=df_adj), fit.panel, asked)
    if which is not None and lacks_entities(model):
        raise SpecificationError(
            f"There is no difference-in-Hansen test with more instruments ({model.q}) than "
            f"entities ({model.n}). Limit the lags in gmm_instruments, or pass collapse=True."
        )
    held = fit.efficient and not isinstance(model.vcov, PanelIID)
    last = fit.weights if held else eval_weights(model, fit.theta)
    if not fit.efficient and which is None:
        fit = update(fit, weights=last, theta0=fit.theta)
        if not fit.converged:
            warn(f"Hansen's J is unreliable: {fit.convergence.reason}.", ConvergenceWarning)
    test = overidentification(fit, which, last, df_adj)
    if which is not None:
        return attrs.evolve(_by_group(test, fit.panel, asked), name="Difference-in-Hansen test")
    df = model.q - model.k if lacks_entities(model) else int(test.df)
    return TestResult.chi2("Hansen's J test", test.null, test.statistic, df)


def _by_group(test: TestResult, panel: PanelModel, asked: Any) -> TestResult:
    """Word the null with the groups that were asked for, and not with their many moments."""
    names = list(map(str, asked)) if isinstance(asked, (list, tuple)) else []
    if not names or not panel.groups.keys() >= set(names):
        return test
    null = f"the moments in {listing(map(repr, names))} hold, given that the others do"
    return attrs.evolve(test, null=null)


def _has_first_step(fit: PanelFit) -> bool:
    """Whether the first step's weights were the panel's: under a user's `Remodel` they are not."""
    first = fit.first_step.weights if fit.first_step else fit.weights
    given = fit.call is not None and not isinstance(fit.call.options.get("init_w", ""), str)
    return getattr(first, "kind", None) != "identity" and not given


@fit_eta.register(PanelFit)
def _panel_eta(fit: PanelFit) -> Any:
    return fit_eta.dispatch(GmmFit)(under_mds(fit))


@mom_fct.register(object, PanelFit)
def _panel_conditions(eta: Any, fit: PanelFit) -> FloatArray:
    fit = under_mds(fit)
    rows: FloatArray = mom_fct.dispatch(object, GmmFit)(eta, fit)
    given = fit.call.options.get("weights") if fit.call else None
    if not is_optimal(given) or fit.type not in ("onestep", "twostep") or not _has_first_step(fit):
        return rows
    if isinstance(getattr(unrestricted(fit.model)[0], "step", None), SumClusters):
        return rows  # On clusters' sums the first step's weights count as given.
    # The first step's W⁻¹ is a mean of the Z_i′H_iZ_i, whose noise counts under misspecification.
    k, q, arrays, weights = fit.model.k, fit.model.q, fit.panel.arrays, fit.panel.row_weights
    start = k if fit.type == "onestep" else 2 * k + q
    width = start + q * (1 + (fit.type == "twostep" and fit.model.centered_vcov))
    if rows.shape[1] != width or q != fit.panel.q:
        raise SpecificationError(
            "rob_to_miss does not cover a panel with moments that were set aside in the fit. "
            "Leave them out with drop_moments."
        )
    lambda_ = np.asarray(eta, dtype=np.float64).ravel()[start : start + q]
    terms = arrays.by_entity(arrays.equations.noise() @ (arrays.instruments @ lambda_))
    scaled = terms if weights.scale is None else terms * weights.scale[:, None]
    rows[:, start : start + q] -= scaled - weights.mean(terms)
    return rows
