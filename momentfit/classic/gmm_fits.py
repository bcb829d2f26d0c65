"""GMM fits with the R package gmm's conventions for J, the covariance, `bread` and `estfun`."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.classic.arguments import GMM_TYPES
from momentfit.classic.covariances import (
    CentredIID,
    CondHom,
    MovingHAC,
    bandwidth_at,
    is_automatic,
    with_bandwidth,
)
from momentfit.classic.fits import as_if_free, covariance, updated
from momentfit.covariance.specs import HAC, IID, MDS
from momentfit.covariance.weights import MomentWeights
from momentfit.dispatch import Generic
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Call, Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import is_optimal
from momentfit.generics.estimators import eval_gmm, gmm_fit, tsls
from momentfit.generics.inference import bread, estfun, hypothesis_test, meat_gmm, spec_test, vcov
from momentfit.generics.models import eval_weights
from momentfit.generics.remodel import convert, update
from momentfit.generics.report import summary_parts
from momentfit.generics.stages import influence
from momentfit.generics.weak import ar_test, clr_test, conf_set, k_test, kp_test, mop_test, sw_test
from momentfit.inference.hypothesis.specification import overidentification
from momentfit.models.base import MomentModel
from momentfit.options import choose, real, spelling, whole
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray, Theta, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ClassicGmmFit(GmmFit):
    """A fit by `gmm`, `eval_gmm` or `sys_gmm`. It has the attributes of `GmmFit`, and this.

    Attributes
    ----------
    bandwidth
        That of the HAC estimate behind the weights; None if the weights need none.
    """

    bandwidth: float | None = None
    trusted: bool = False
    """Whether the given weights are taken for S⁻¹, as `vcov="TrueFixed"` says."""
    full_vcov: bool = False
    test_weights: MomentWeights | None = attrs.field(default=None, repr=False)
    """The W in J, for a fit at given values."""
    source: Call | None = attrs.field(default=None, repr=False)

    def optimal_weights(self) -> MomentWeights:
        return self.weights if self.trusted else GmmFit.optimal_weights(self)


@attrs.define
class _StoppingRule:
    """‖Δθ‖/(1 + ‖θ‖) < `crit`. It keeps the θ at which the latest weights were formed."""

    crit: float
    previous: FloatArray | None = None

    def __call__(self, previous: FloatArray, theta: FloatArray) -> bool:
        self.previous = previous
        return bool(np.linalg.norm(theta - previous) < self.crit * (1 + np.linalg.norm(previous)))


def fit_gmm(
    model: MomentModel,
    type: str = "twoStep",
    *,
    init_w: str,
    weights: Any,
    trusted: bool,
    full_vcov: bool = False,
    crit: float = 1e-6,
    itermax: int = 100,
    theta0: Theta | None = None,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> ClassicGmmFit:
    """Run `gmm_fit` with R's rules for the bandwidth and for stopping."""
    kind = choose("type", type, GMM_TYPES)
    rule, spec = _StoppingRule(real("crit", crit, 0)), model.vcov
    shared = {"init_w": init_w, "weights": weights, "theta0": theta0, "bounds": bounds}
    shared |= {"constraints": constraints, "optimizer": optimizer}
    moving = kind == "iter" and is_automatic(spec) and is_optimal(weights)
    fit = gmm_fit(
        update(model, vcov=MovingHAC(**attrs.asdict(spec))) if moving else model,
        kind,
        itertol=rule,
        itermaxit=whole("itermax", itermax, 1),
        efficient_weights=trusted,
        **shared,
    )
    model, bandwidth = update(fit.model, vcov=spec) if moving else fit.model, None
    if fit.first_step is not None and (model.q > model.k or fit.convergence.binding):
        at = fit.first_step.theta if rule.previous is None else rule.previous
        bandwidth = bandwidth_at(fit.weights_vcov or spec, model, at)
    own = {"type": type, "trusted": trusted, "full_vcov": full_vcov, "crit": crit}
    return convert(
        attrs.evolve(fit, model=with_bandwidth(model, bandwidth) if kind == "cue" else model),
        ClassicGmmFit,
        call=Call(fit_gmm, own | shared | {"itermax": itermax}),
        bandwidth=bandwidth,
        trusted=trusted,
        full_vcov=full_vcov,
    )


def evaluate_gmm(
    model: MomentModel, *, t0: Theta, tetw: Theta, weights: Any, trusted: bool
) -> ClassicGmmFit:
    """A fit at `t0`, whose J has the weights of `tetw`."""
    efficient = is_optimal(weights)
    in_j = eval_weights(model, tetw, weights if trusted else "optimal")
    return convert(
        eval_gmm(model, t0, in_j if efficient else weights),
        ClassicGmmFit,
        call=Call(evaluate_gmm, {"t0": t0, "tetw": tetw, "weights": weights, "trusted": trusted}),
        efficient=efficient or trusted,
        bandwidth=bandwidth_at(model.vcov, model, tetw) if efficient else None,
        trusted=trusted,
        test_weights=in_j,
    )


@spec_test.register(ClassicGmmFit)
def _j_test(
    fit: ClassicGmmFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> Any:
    if weights is None and which is None:
        weights = fit.test_weights
        if weights is None and fit.efficient and fit.model.q > fit.model.k:
            weights = fit.weights
        return overidentification(fit, None, weights, df_adj)
    return spec_test.dispatch(GmmFit)(fit, which, weights=weights, df_adj=df_adj)


def _about_zero(fit: ClassicGmmFit) -> ClassicGmmFit:
    """The fit under plain `IID`, for formulas whose products of residuals are not centred."""
    if not isinstance(fit.model.vcov, (CentredIID, CondHom)):
        return fit
    return attrs.evolve(fit, model=update(fit.model, vcov=IID()))


@vcov.register(ClassicGmmFit)
def _gmm_vcov(
    fit: ClassicGmmFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    bread_only: bool = False,
    model_vcov: Any = None,
    windmeijer: bool = False,
) -> pd.DataFrame:
    asked = {"rob_to_miss": rob_to_miss, "sandwich": sandwich, "model_vcov": model_vcov}
    asked |= {"bread_only": bread_only, "windmeijer": windmeijer}
    if fit.trusted and not any(asked.values()):
        asked["bread_only"] = True
    fit = _about_zero(fit) if rob_to_miss else fit
    return covariance(fit, GmmFit, theta, full, df_adj=df_adj, **asked)


@hypothesis_test.register(ClassicGmmFit, ClassicGmmFit)
def _test_of_two_fits(fit_u: GmmFit, fit_r: GmmFit, type: str = "LR", **options: Any) -> Any:
    one, other = fit_u.model.vcov, fit_r.model.vcov
    if isinstance(one, HAC) and isinstance(other, HAC) and attrs.evolve(other, bw=one.bw) == one:
        # `cue` and `gmm_with_const` fix a bandwidth, which does not make it another model.
        fit_r = attrs.evolve(fit_r, model=update(fit_r.model, vcov=one), weights=fit_r.weights)
    return hypothesis_test.dispatch(Fit, Fit)(fit_u, fit_r, type, **options)


def _take_about_zero(function: Generic[..., Any]) -> None:
    @function.register(ClassicGmmFit)
    def _classic_method(fit: ClassicGmmFit, *args: Any, **options: Any) -> Any:
        return function.dispatch(GmmFit)(_about_zero(fit), *args, **options)


# Under homoskedasticity these are all defined on plain `IID`, so a set inverts its own test.
for _function in (k_test, conf_set, ar_test, clr_test, kp_test, sw_test, mop_test):
    _take_about_zero(_function)


@summary_parts.register(ClassicGmmFit)
def _gmm_summary(thing: ClassicGmmFit, fit: ClassicGmmFit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GmmFit)(thing, fit, vcov_options)
    if fit.trusted:
        yield "Covariance", "the inverse of the given weights (TrueFixed)"
    if fit.bandwidth is not None and is_automatic(fit.model.vcov):
        again = bandwidth_at(fit.model.vcov, fit.model, fit.estimate)
        yield "Bandwidth", f"{fit.bandwidth:.5g} for the weights and J; {again:.5g} for the errors"
    yield from as_if_free(fit, vcov_options)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ClassicTslsFit(GmmFit):
    """A fit by `tsls`, whose `vcov` takes `type="Classical"`, `"HC0"` or `"HC1"`."""

    bandwidth: None = None
    source: Call | None = attrs.field(default=None, repr=False)


def fit_tsls(model: MomentModel) -> ClassicTslsFit:
    """Run `tsls`."""
    return convert(tsls(model), ClassicTslsFit, call=Call(fit_tsls))


@vcov.register(ClassicTslsFit)
def _tsls_vcov(
    fit: ClassicTslsFit,
    theta: None = None,
    *,
    type: str = "Classical",
    full: bool = False,
    df_adj: bool | None = None,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    bread_only: bool = False,
    model_vcov: Any = None,
) -> Any:
    kind = spelling("type", type, ("Classical", "HC0", "HC1"))
    if kind != "Classical" and model_vcov is not None:
        raise SpecificationError("type and model_vcov ask for different covariances. Choose one.")
    if df_adj is None:
        df_adj = kind != "HC0" and model_vcov is None and not rob_to_miss
    spec = model_vcov if kind == "Classical" else MDS()
    asked = {"rob_to_miss": rob_to_miss, "sandwich": sandwich, "bread_only": bread_only}
    return vcov.dispatch(GmmFit)(fit, theta, full=full, df_adj=df_adj, model_vcov=spec, **asked)


def _reweighted(fit: GmmFit) -> GmmFit:
    """The fit under the W of R's `bread` and `estfun`: (Z′Z/n)⁻¹ for `tsls`, or else S(θ̂)⁻¹."""
    if isinstance(fit, ClassicTslsFit):
        return attrs.evolve(fit, weights=eval_weights(fit.model, w="tsls"))
    return attrs.evolve(fit, weights=fit.optimal_weights()) if fit.efficient else fit


@bread.register((ClassicGmmFit, ClassicTslsFit))
def _classic_bread(fit: GmmFit) -> Any:
    return bread.dispatch(GmmFit)(_reweighted(fit))


@meat_gmm.register((ClassicGmmFit, ClassicTslsFit))
def _classic_meat(fit: GmmFit, robust: bool = False) -> Any:
    return meat_gmm.dispatch(GmmFit)(_reweighted(fit), robust)


@estfun.register((ClassicGmmFit, ClassicTslsFit))
def _classic_estfun(fit: GmmFit) -> Any:
    rows = estfun.dispatch(GmmFit)(_reweighted(fit))
    # G is −Z′X/n, so the rows g_i′WG of 2SLS are −e_i x̂_i′.
    return -rows if isinstance(fit, ClassicTslsFit) else rows


update.register((ClassicGmmFit, ClassicTslsFit))(updated)
influence.register((ClassicGmmFit, ClassicTslsFit), relies_on=[vcov])(influence.dispatch(GmmFit))
