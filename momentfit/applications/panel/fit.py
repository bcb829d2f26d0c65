"""`PanelFit`: the covariances, tests and summary that are usual for dynamic panels."""

import functools
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.applications.panel.model import PanelModel, ungrouped
from momentfit.applications.panel.places import Places
from momentfit.applications.panel.variables import MAX_LAG
from momentfit.covariance.specs import IID, MDS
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
from momentfit.generics.inference import bread, coef, estfun, fit_eta, mom_fct, spec_test, vcov
from momentfit.generics.models import eval_weights
from momentfit.generics.panel import serial_test
from momentfit.generics.remodel import convert, update
from momentfit.generics.report import summary_parts
from momentfit.inference.hypothesis.specification import overidentification
from momentfit.inference.results import TestResult
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel
from momentfit.options import flag, listing, whole
from momentfit.remodel.base import original
from momentfit.remodel.independence import SumClusters
from momentfit.remodel.restricted import unrestricted
from momentfit.report.parts import Options, Parts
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
    if fit.type == "cue" and model.q >= model.n:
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


@vcov.register(PanelFit)
def _panel_vcov(fit: PanelFit, theta: None = None, **options: Any) -> pd.DataFrame:
    usual, model = vcov.dispatch(GmmFit), fit.model
    options = Keywords.of(usual, "vcov").respell(options)
    adjust = flag("df_adj", options.pop("df_adj", False))
    spec = options.get("model_vcov")
    if spec is not None and update(model, vcov=spec).vcov == model.vcov:
        del options["model_vcov"]
    other = any(value for name, value in options.items() if name != "full")
    if fit.efficient and model.q > model.k and not other:
        options["bread_only"] = True
    matrix: pd.DataFrame = usual(fit, theta, **options)
    return matrix * panel_df_factor(fit) if adjust else matrix


def panel_df_factor(fit: PanelFit) -> float:
    """The factor of `df_adj`."""
    model = fit.model
    n, nobs = model.row_weights.size, fit.nobs
    if n < 2 or nobs <= model.k:
        raise SpecificationError("df_adj needs two entities, and more equations than parameters.")
    return (nobs - 1) / (nobs - model.k) * n / (n - 1)


@spec_test.register(PanelFit)
def _panel_spec_test(
    fit: PanelFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> TestResult:
    usual, model = spec_test.dispatch(GmmFit), fit.model
    asked = [which] if isinstance(which, str) else which
    which = None if which is None else ungrouped(fit.panel, which)
    if weights is not None or model.q == model.k:
        return _by_group(usual(fit, which, weights=weights, df_adj=df_adj), fit.panel, asked)
    if which is not None and model.q > model.n:
        raise SpecificationError(
            f"There is no difference-in-Hansen test with more instruments ({model.q}) than "
            f"entities ({model.n}). Limit the lags in gmm_instruments, or pass collapse=True."
        )
    last = fit.weights if fit.efficient else eval_weights(model, fit.theta)
    if not fit.efficient and which is None:
        fit = update(fit, weights=last, theta0=fit.theta)
        if not fit.converged:
            warn(f"Hansen's J is unreliable: {fit.convergence.reason}.", ConvergenceWarning)
    test = overidentification(fit, which, last, df_adj)
    if which is not None:
        return attrs.evolve(_by_group(test, fit.panel, asked), name="Difference-in-Hansen test")
    df = model.q - model.k if model.q > model.n else int(test.df)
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


@mom_fct.register(object, PanelFit)
def _panel_conditions(eta: Any, fit: PanelFit) -> FloatArray:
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


@serial_test.register(Fit)
def _fit_serial_test(fit: Fit, order: int, **vcov_options: Any) -> TestResult:
    raise SpecificationError("serial_test needs the result of gmm_fit on a panel_model.")


@serial_test.register(PanelFit)
def _panel_serial_test(fit: PanelFit, order: int, **vcov_options: Any) -> TestResult:
    order, model = whole("order", order, 1, MAX_LAG), fit.model
    if not isinstance(model.vcov, (IID, MDS)) or vcov_options.get("model_vcov") is not None:
        raise SpecificationError(
            "serial_test takes the entities to be independent, so it needs the covariance MDS."
        )
    products, slope = _autocovariance(fit, order)
    weights = model.row_weights
    scaled = products if weights.scale is None else products * weights.scale
    counted = scaled if weights.counts is None else scaled * weights.counts
    variance = float(counted @ scaled)
    if model.k:
        slope = slope @ unrestricted(model)[1].jacobian(fit.estimate)
        # Each entity's part in the error of the estimate.
        influence = -(estfun(fit) @ bread(fit)).to_numpy() / weights.size
        covariance = vcov(fit, **vcov_options | {"full": False}).to_numpy()
        variance += slope @ covariance @ slope - 2 * scaled @ influence @ slope
    if not variance > 0:
        warn(f"The AR({order}) test is undefined: its estimated variance is not positive.")
    z = counted.sum() / np.sqrt(variance) if variance > 0 else np.nan
    name = f"Arellano-Bond AR({order}) z test"
    null = f"the differenced errors are uncorrelated at lag {order}"
    return TestResult(name=name, null=null, statistic=z, df=1, pvalue=2 * special.ndtr(-abs(z)))


def _autocovariance(fit: PanelFit, order: int) -> tuple[FloatArray, FloatArray]:
    """Each entity's Σ Δe_t Δe_{t−order}, and the sum over entities of Σ Δx_t Δe_{t−order}.

    It is of differences under every transform: the theory of the test is theirs.
    """
    panel = fit.panel
    equations, levels = panel.arrays.equations, panel.arrays.levels
    at = equations.differenced
    entity, period = equations.entity[at], equations.period[at]
    earlier = Places(entity, period).locate(entity, period - order) if at.size else at
    if not (earlier >= 0).any():
        raise SpecificationError(
            f"There is no test of order {order}: no entity has two differenced residuals that "
            "many periods apart."
        )
    differences = levels[at] - levels[at - 1]
    errors = differences @ np.r_[1.0, -coef(fit, full=True).to_numpy()]
    lagged = np.where(earlier >= 0, errors[earlier], 0.0)
    multipliers = panel.row_weights.values
    weighted = lagged if multipliers is None else lagged * multipliers[entity]
    products = np.asarray(np.bincount(entity, errors * lagged, panel.n), dtype=np.float64)
    return products, weighted @ differences[:, 1:]


_TRANSFORMS = {
    "difference": "first differences",
    "fod": "forward orthogonal deviations",
    "system": "first differences and levels",
}


@summary_parts.register(PanelModel)
def _panel_summary(thing: PanelModel, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(MomentModel)(thing, fit, vcov_options)
    equations, source = thing.arrays.equations, thing.source
    yield "Model", f"dynamic panel in {_TRANSFORMS[thing.transform]}: {thing.formula}"
    counts = f"{len(equations.transformed):,} transformed equations"
    if equations.is_system:
        counts = f"{len(equations.entity):,} level equations and {counts}"
    if thing.n_dropped:
        counts += f"; rows that lack one for a missing value: {thing.n_dropped:,}"
    yield "Observations", counts
    idle = 0 if thing.sample_rows.parent else source.n_entities - thing.n
    more = f" ({idle:,} more with no equation)" if idle > 0 else ""
    yield "Entities", f"{thing.n:,} by {thing.entity}{more}"
    first, last = map(source.calendar.name, source.calendar.periods[[0, -1]])
    yield "Periods", f"{thing.time} {first} to {last}, in steps of {source.calendar.length}"
    yield "Moments", f"{thing.q:,} instruments" + ", collapsed" * thing.collapse
    first_lag = (thing.gmm_instruments or {}).get(source.response, (2,))[0]
    if first_lag < 2:
        invalid = (
            f"Lag {first_lag} of {source.response} is correlated with the transformed error, so it "
            "is no valid instrument. Lags count from the variable itself: Stata's gmm(L.y) is "
            "{'y': (2, None)}."
        )
        yield "Notes", [invalid]


@summary_parts.register(PanelFit)
def _panel_fit_summary(thing: PanelFit, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GmmFit)(thing, fit, vcov_options)
    for order in (1, 2):
        test = functools.partial(serial_test, thing, order, **vcov_options)
        yield f"Serial correlation, AR({order})", test
    corrected = any(vcov_options.get(name) for name in ("windmeijer", "rob_to_miss", "jackknife"))
    if thing.type == "twostep" and thing.model.q > thing.model.k and not corrected:
        yield "Notes", ["Two-step errors tend to be far too small. Pass windmeijer=True."]
