"""Generics for k-class estimators, and for inference when instruments may be weak."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from momentfit.dispatch import also_named, generic
from momentfit.types import Theta

if TYPE_CHECKING:
    from momentfit.estimators.fit import Fit
    from momentfit.estimators.kclass import KClassFit
    from momentfit.generics.resampling import Seed
    from momentfit.inference.results import FTest, TestResult, TestSet
    from momentfit.inference.weak.results import ConfidenceSet, EffectiveF, StrengthTest
    from momentfit.models.base import MomentModel


@generic
def kclass_fit(
    model: MomentModel | Fit, k: float | None = None, *, type: str = "LIML", alpha: float = 1
) -> KClassFit:
    """Fit one linear equation by a k-class estimator: θ = (X̃′X)⁻¹X̃′y, X̃ = (I − κM)X.

    M is the residual maker of the instruments, so κ = 0 is least squares and κ = 1 is 2SLS.
    The equation may be under linear restrictions.

    Parameters
    ----------
    k
        κ itself, which overrides `type`.
    type
        `"LIML"` (Anderson and Rubin 1949) takes the least value of e′e/e′Me. `"Fuller"` (1977)
        takes `alpha`/(n − q) less. `"BTSLS"` (Nagar 1959) takes n/(n − l + 2), for l excluded
        instruments.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.kclass_fit(model).kappa > mf.kclass_fit(model, type="Fuller").kappa
    True
    """


@generic
def lse(model: MomentModel | Fit) -> KClassFit:
    """Fit a linear equation by least squares, whatever its instruments: `kclass_fit(model, 0)`.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.lse(model).params.round(6).to_list()
    [1.5, 0.5]
    """


@generic
def get_k(model: MomentModel | Fit, alpha: float = 1) -> pd.Series[float]:
    """Return the κ of `"LIML"`, and that of `"Fuller"`, which is `alpha`/(n − q) less.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED]", data=mf.datasets.load("wage"))
    >>> mf.get_k(model).round(4).to_dict()
    {'LIML': 1.0, 'Fuller': 0.9987}
    """


@also_named(("fit",))
@generic
def cd_test(model: MomentModel | Fit) -> StrengthTest:
    """Return Cragg and Donald's (1993) F, which assumes homoskedasticity whatever the model does.

    It is the least first-stage F of any combination of the endogenous regressors. With l
    excluded instruments and m such regressors, `pvalue` refers l × F to χ²(l − m + 1), and so
    tests underidentification. Weakness is judged against `critical_values`.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + [IQ ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.cd_test(model).critical_values["tsls_size"].to_list()
    [19.93, 11.59, 8.75, 7.25]
    """


@also_named(("fit",))
@generic
def kp_test(model: MomentModel | Fit) -> StrengthTest:
    """Return Kleibergen and Paap's (2006) rk Wald F: `cd_test` under the model's covariance.

    Its `critical_values` are Stock and Yogo's, which are derived for homoskedastic errors. With
    one endogenous regressor, `mop_test` has critical values that hold under any covariance.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> mf.kp_test(mf.moment_model("LW ~ [S + IQ ~ MED + KWW + AGE]", data=wage, vcov="MDS")).df
    2
    """


@also_named(("fit",))
@generic
def sw_test(model: MomentModel | Fit, j: str | int = 0) -> StrengthTest:
    """Return Sanderson and Windmeijer's (2016) first-stage F of one regressor, given the others.

    `j` names an endogenous regressor, or is its position among them. What is left of it after
    2SLS on the others is regressed on the instruments, under the model's covariance, and the
    statistic is referred to F(l − m + 1, df2).

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S + IQ ~ MED + KWW + AGE]", data=mf.datasets.load("wage"))
    >>> test = mf.sw_test(model, "IQ")
    >>> test.df, test.df2
    (2, 754)
    """


@also_named(("fit",))
@generic
def mop_test(
    model: MomentModel | Fit,
    *,
    tau: float = 0.1,
    size: float = 0.05,
    simplified: bool = True,
    estimator: str = "TSLS",
) -> EffectiveF:
    """Return Montiel Olea and Pflueger's (2013) effective F, for one endogenous regressor.

    It is π′π/tr V(π), π being the first-stage coefficients of orthonormal excluded instruments.
    The null is that the instruments are weak; a statistic above `critical_value` rejects it.

    Parameters
    ----------
    tau
        The share of the worst-case bias from which instruments count as weak.
    size
        The level of the test.
    simplified
        Bound the bias by 1, which is conservative. Otherwise the bound is computed.
    estimator
        Whose bias is computed: `"TSLS"` or `"LIML"`.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED]", data=mf.datasets.load("wage"), vcov="MDS")
    >>> round(mf.mop_test(model).critical_value, 2)
    23.11
    """


@also_named(("fit",))
@generic
def lewis_mertens_test(
    model: MomentModel | Fit, *, tau: float = 0.1, size: float = 0.05, simplified: bool = True
) -> EffectiveF:
    """Return Lewis and Mertens's (2022) test of weak instruments, for any number of regressors.

    It extends `mop_test` to several endogenous regressors, under the model's covariance. The null
    is that the bias of 2SLS can exceed the share `tau` of its worst case.

    Parameters
    ----------
    size
        The level of the test, at most 0.1.
    simplified
        Use a conservative bound on the bias. Otherwise the sharp one is searched for.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> model = mf.moment_model("LW ~ [S + IQ ~ MED + KWW + AGE + MRT]", data=wage, vcov="MDS")
    >>> test = mf.lewis_mertens_test(model)
    >>> print(f"{test.statistic:.1f} against {test.critical_value:.1f}")
    10.3 against 10.4
    """


@also_named(("fit",))
@generic
def underid_test(model: MomentModel | Fit) -> TestResult:
    """Test that the instruments do not identify the endogenous regressors, as ivreg2 does.

    It is Anderson's (1951) canonical correlation LM test under `IID`, and otherwise Kleibergen
    and Paap's (2006) rk LM. With l excluded instruments and m regressors it is χ²(l − m + 1).

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.underid_test(model).df
    2
    """


@also_named(("fit",))
@generic
def stock_yogo(model: MomentModel | Fit) -> dict[str, pd.Series[float]]:
    """Look up Stock and Yogo's (2005) 5% critical values for `cd_test`.

    `"tsls_bias"` is indexed by the bias of 2SLS relative to least squares; `"tsls_size"` and
    `"liml_size"` by the true size of a 5% Wald test. A table that does not cover the model's
    numbers of endogenous regressors and excluded instruments is absent.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED]", data=mf.datasets.load("wage"))
    >>> mf.stock_yogo(model)["tsls_size"].to_dict()
    {0.1: 16.38, 0.15: 8.96, 0.2: 6.66, 0.25: 5.53}
    """


@also_named(("fit",))
@generic
def ar_test(model: MomentModel | Fit, beta0: Theta | float) -> FTest:
    """Test values of the endogenous coefficients, however weak the instruments.

    Anderson and Rubin's (1949) test is the F test of the excluded instruments in the regression
    of y − Yβ on all instruments, under the model's covariance. `beta0` is a number, a sequence
    over the endogenous regressors, or a dict. The statistic is minimised over those that a dict
    leaves out, each of which costs a degree of freedom.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.ar_test(model, 0).pvalue < 0.01
    True
    """


@also_named(("fit",))
@generic
def clr_test(model: MomentModel | Fit, beta0: Theta | float) -> TestResult:
    """Test the one endogenous coefficient by the conditional likelihood ratio.

    The statistic is ½[a − r + √((a − r)² + 4Kr)], where a is the Anderson-Rubin statistic on the
    χ² scale, K Kleibergen's, and r measures the instruments' strength: Moreira's (2003) test
    under `IID`, Kleibergen's (2005) otherwise. Its law given r is integrated, not simulated.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> round(mf.clr_test(model, mf.kclass_fit(model).params["S"]).pvalue, 4)
    1.0
    """


@also_named(("model",))
@generic
def k_test(fit: Fit | MomentModel, theta0: Theta | None = None) -> TestSet:
    """Test values of any model's parameters, however weakly they are identified.

    `"S"` is nḡ′V⁻¹ḡ (Stock and Wright 2000). `"K"` is its part along the Jacobian, once that is
    made uncorrelated with ḡ (Kleibergen 2005), and `"J"` is the rest. With r values tested,
    they have r + q − k, r and q − k degrees of freedom.

    Parameters
    ----------
    fit
        A model or a fit. Without `theta0` it must be restricted, and the restrictions are
        tested at its estimate, which should be the CUE; a model is fitted so.
    theta0
        The values to test, any restrictions being maintained. Parameters that a dict leaves
        out are estimated by the CUE.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"), vcov="MDS")
    >>> mf.k_test(model, {"S": 0.1}).to_frame()["df"].to_dict()
    {'K': 1, 'J': 1, 'S': 2}
    """


@also_named(("fit",))
@generic
def conf_set(
    model: MomentModel | Fit,
    parm: str | int,
    *,
    type: str = "AR",
    level: float = 0.95,
    reps: int | None = None,
    seed: Seed = None,
) -> ConfidenceSet:
    """Return the values of one parameter whose p-value is at least 1 − `level`.

    The set keeps its coverage under weak instruments, and so may be unbounded, in several
    pieces, or empty (Dufour 1997).

    Parameters
    ----------
    parm
        A name, or a position among all the parameters.
    type
        `"AR"` and `"CLR"` invert `ar_test` and `clr_test`, for an endogenous regressor of a
        linear equation. `"K"` and `"S"` invert those tests of `k_test(model, {parm: value})`,
        for any model. `"wild"` and `"wild score"` invert `wild_test`'s `"AR"` and `"score"`.
    reps, seed
        Those of `wild_test`, 9,999 and 0 by default. The other types take neither.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED]", data=mf.datasets.load("wage"))
    >>> found = mf.conf_set(model, "S")
    >>> len(found.intervals), found.contains(0.1), found.contains(0)
    (1, True, False)
    """
