"""Generics for estimates, their covariances, tests and intervals."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, overload

import pandas as pd
from numpy.typing import ArrayLike

from momentfit.dispatch import Generic, also_named, door, generic, typed_as
from momentfit.generics.doors import at_theta, frame, series
from momentfit.generics.private import small_sample_vcov
from momentfit.keywords import Keywords
from momentfit.types import FloatArray, Theta, Which

if TYPE_CHECKING:
    from momentfit.covariance.specs import MomentCovariance
    from momentfit.estimators.fit import Fit
    from momentfit.estimators.gel.fits import GelFit
    from momentfit.estimators.gmm.fits import GmmFit
    from momentfit.generics.remodel import Restrictions
    from momentfit.inference.intervals.regions import ConfidenceRegion
    from momentfit.inference.results import DeltaResult, TestResult, TestSet
    from momentfit.models.base import MomentModel


class _Samples(Protocol):
    """An array, a Series or a frame of any library."""

    def __len__(self) -> int: ...


class _SpecTestCalls(Generic[..., Any]):
    if TYPE_CHECKING:

        @overload
        def __call__(self, fit: GelFit, type: None = None) -> TestSet: ...  # type: ignore[overload-overlap]
        @overload
        def __call__(self, fit: Fit, *args: Any, **options: Any) -> TestResult: ...
        def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


@also_named(("model",))
@door(lambda method, fit, *args, **kwargs: _named(fit, method(fit, *args, **kwargs)))
@generic
def coef(
    fit: Fit | MomentModel, full: bool | Theta = False, *, theta: Theta | None = None
) -> pd.Series[float]:
    """Return the free parameters, or with `full` the unrestricted model's whole vector.

    `coef(model, theta)` is the whole vector at given values of the free parameters.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> fit = mf.gmm_fit(mf.rest_model(model, "x = 0"), "onestep", init_w="tsls")
    >>> mf.coef(fit, full=True).round(6).to_dict()
    {'Intercept': 2.0, 'x': 0.0}
    """


def _named(fit: Any, values: Any) -> Any:
    return values if isinstance(values, pd.Series) else series(values, fit.par_names)


SMALL_SAMPLE = ("small", "jackknife")
_labelled = at_theta(lambda of, values: frame(values, getattr(of, "mom_names", of.par_names)))


def _vcov_door(method: Callable[..., Any], fit: Any, /, *args: Any, **options: Any) -> Any:
    asked = options.keys() & SMALL_SAMPLE
    if not (asked and (asked := asked - {*Keywords.of(method, "vcov").names})):
        return _labelled(method, fit, *args, **options)
    own = {name: options.pop(name) for name in asked}
    usual = functools.partial(_labelled, method, fit, *args, **options)
    return small_sample_vcov.raw(fit, usual, options, **own)


@also_named(("model",))
@door(_vcov_door, takes=SMALL_SAMPLE)
@generic
def vcov(fit: Fit | MomentModel, theta: Theta | None = None, **options: Any) -> pd.DataFrame:
    """Return the covariance of a fit's estimates, or a model's S(θ) through `moment_vcov`.

    An efficient GMM fit has (G′S⁻¹G)⁻¹/n, and any other the sandwich BG′WSWGB/n with
    B = (G′WG)⁻¹. G and S are evaluated at the estimate.

    Parameters
    ----------
    full : bool
        Cover the unrestricted model's whole vector.
    df_adj : bool
        Multiply by n/(n − k).
    small : bool
        Apply Stata's small-sample factor. Tests and intervals then use t and F laws.
    jackknife : bool
        Refit without each cluster or row in turn, and use t and F laws. For few clusters.
    rob_to_miss : bool
        Stay valid when the moments are misspecified, by way of `mom_fct`.
    sandwich : bool or None
        GMM: force the sandwich, or the efficient form.
    bread_only : bool
        GMM: B/n, with the weights of the last minimisation.
    model_vcov : str or MomentCovariance
        GMM: estimate S in another way than the model does.
    windmeijer : bool
        Two-step and iterated GMM: allow for the estimated weights (Windmeijer 2005).
    of : {"theta", "lambda"}
        GEL: the parameters or the multipliers.
    with_imp_prob : bool
        GEL: weight G and S by the implied probabilities.

    Examples
    --------
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [1, 3]}))
    >>> mf.vcov(fit, df_adj=True)
               Intercept
    Intercept        1.0
    """


@generic
def bread(fit: Fit) -> pd.DataFrame:
    """Return B = (G′WG)⁻¹, W being the fit's weights.

    Examples
    --------
    >>> mf.bread(mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]})))
               Intercept
    Intercept        4.0
    """


@generic
def meat_gmm(fit: GmmFit, robust: bool = False) -> pd.DataFrame:
    """Return G′S⁻¹G, or with `robust` the sandwich's filling G′WSWG.

    Examples
    --------
    >>> mf.meat_gmm(mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]})))
               Intercept
    Intercept       0.25
    """


@generic
def estfun(fit: Fit) -> pd.DataFrame:
    """Return the estimating functions g_i′WG, a row per observation, times its weight if any.

    Examples
    --------
    >>> mf.estfun(mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]})))
       Intercept
    0        0.5
    1       -0.5
    """


@generic
def mom_fct(eta: ArrayLike, fit: Fit) -> FloatArray:
    """Evaluate a fit's first-order conditions as moments, one row per observation.

    `moment_model(mom_fct, fit, theta0=eta, vcov="MDS")` is a just-identified model that holds
    whether or not the fit's own model does, and its covariance is `rob_to_miss=True`.
    η is (θ, λ), where for GMM λ = Wḡ. A two-step fit appends the first step's θ₁ and λ₁ and,
    if centred, ḡ(θ₁). `fit_eta` gives η at the estimate.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> fit = mf.tsls(model)
    >>> bool(abs(mf.mom_fct(mf.fit_eta(fit), fit).mean(axis=0)).max() < 1e-9)
    True
    """


@generic
def fit_eta(fit: Fit) -> pd.Series[float]:
    """Return the η at which the conditions of `mom_fct` hold. It starts with the fit's θ.

    Examples
    --------
    >>> mf.fit_eta(mf.tsls(mf.moment_model("y ~ 1", data={"y": [0, 4]}))).index.to_list()
    ['Intercept', 'lambda.Intercept']
    """


@typed_as(_SpecTestCalls)
@generic
def spec_test(fit: Fit, *args: Any, **options: Any) -> TestResult | TestSet:
    """Test the overidentifying restrictions, against χ²(q − k).

    For GMM, `spec_test(fit, which=None, *, weights=None, df_adj=False)` is Hansen's (1982) J
    with S evaluated at the estimate, in a form that stays χ² after an inefficient fit. With
    `which` it is the C test of those moments, the others being valid (Hayashi 2000).

    For GEL, `spec_test(fit, type=None)` is the `"LR"`, `"LM"` or `"J"` test, or all three.
    With moments in place of a type, or as `which=`, it is the difference of two LR statistics.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.spec_test(mf.gmm_fit(model)).df
    1
    """


@also_named(("fit_u", "fit_r"), ("fit_r",))
@generic
def hypothesis_test(
    fit: Fit, R: Restrictions | Fit | None = None, *args: Any, **options: Any
) -> TestResult:
    """Test restrictions on the parameters.

    - `hypothesis_test(fit, R, rhs=None)`: Wald, for whatever `rest_model` takes. Further
      keywords go to `vcov`.
    - `hypothesis_test(fit_u, fit_r, type="LR")`: `"Wald"`, `"LR"` or `"LM"`, where `fit_r` is a
      fit of `rest_model(fit_u.model, ...)`. GMM's LR weights both fits by S⁻¹ at the unrestricted
      estimate, unless `same_vcov=False` or `first_step_weight=True` (Newey and West 1987).
    - `hypothesis_test(fit_r)`: LM.

    Examples
    --------
    >>> fit = mf.gmm_fit(mf.moment_model("LW ~ S + EXPR + TENURE", data=mf.datasets.load("wage")))
    >>> mf.hypothesis_test(fit, "EXPR = TENURE").df
    1
    """


@generic
def delta_method(
    fit: Fit,
    function: str | list[str] | Callable[[pd.Series[float]], ArrayLike],
    **vcov_options: Any,
) -> DeltaResult:
    """Estimate a function of the full parameter vector, with its standard error and z test.

    `function` is an expression, a list of them, or a callable. A callable receives a Series
    that can be indexed by name or by position.

    Examples
    --------
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [1, 3]}))
    >>> round(mf.delta_method(fit, "Intercept^2").estimate, 6)
    4.0
    """


@also_named(("fit1",), ("fit2",))
@generic
def dwh(fit: Fit, other: Fit | None = None, **vcov_options: Any) -> TestResult:
    """Test exogeneity (Durbin, Wu and Hausman).

    With one fit of a linear model, test the first-stage fitted values in a regression of the
    response on them and the regressors. With two fits, in either order, compare their estimates
    (Hausman 1978); the degrees of freedom are the rank of the covariances' difference.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.dwh(mf.tsls(model)).df
    1
    """


@generic
def confint(
    fit: Fit | DeltaResult | _Samples,
    parm: Which | None = None,
    *,
    level: float = 0.95,
    type: str = "Wald",
    **options: Any,
) -> pd.DataFrame:
    """Return confidence intervals, as a frame with the columns `lower` and `upper`.

    Parameters
    ----------
    fit
        A fit, or what `delta_method` returns; or an array or a frame, for the means of its columns
        (with `gel_type`, `vcov`).
    type
        `"Wald"`, whose further keywords go to `vcov` (`of="lambda"` among them). After GEL,
        efficient GMM or LIML also `"invLR"` and `"invLM"`, and after GEL `"invJ"`: the values at
        which that statistic, with the other parameters refitted, has risen by `corr` times the
        χ²(1) quantile. An end that is never reached is infinite. `corr` is Bartlett's factor, 1 by
        default. `"sup-t"` widens Wald's intervals until they hold all of `parm` at once with
        probability `level` (Montiel Olea and Plagborg-Møller 2019).

    Examples
    --------
    >>> mf.confint(mf.datasets.load("wage"), "LW", type="invLR").round(3)
        lower  upper
    LW  5.656  5.717
    """


@generic
def conf_region(
    fit: Fit | _Samples,
    parm: Which,
    *,
    level: float = 0.95,
    type: str = "Wald",
    npoints: int = 50,
    **options: Any,
) -> ConfidenceRegion:
    """Return a joint confidence region for two parameters, or for two columns' means.

    The options are those of `confint`. An inverted region is traced along rays from the estimate.

    Examples
    --------
    >>> fit = mf.gmm_fit(mf.moment_model("LW ~ S + EXPR", data=mf.datasets.load("wage")))
    >>> mf.conf_region(fit, ["S", "EXPR"]).contains([0, 0])
    False
    """


@generic
def moment_strength(
    model: MomentModel | Fit, vcov_type: str | MomentCovariance | None = None
) -> pd.DataFrame:
    """Return each endogenous regressor's first-stage F test of the excluded instruments.

    The columns are `statistic`, `df1`, `df2` and `pvalue`. The covariance is the model's, or
    `vcov_type`. With several endogenous regressors, `sw_test` and `kp_test` say more.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.moment_strength(model)[["df1", "df2"]]
       df1  df2
    S    2  755
    """


@generic
def first_stage(model: MomentModel | Fit) -> dict[str, GmmFit]:
    """Regress each endogenous regressor on the instruments, under the model's covariance.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.first_stage(model)["S"].par_names
    ('Intercept', 'MED', 'KWW')
    """
