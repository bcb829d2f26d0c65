"""How strong the instruments are: first-stage F statistics and their critical values.

`stock_yogo.csv` holds the 5% critical values of tables 5.1, 5.2 and 5.4 of J. H. Stock and
M. Yogo (2005), "Testing for weak instruments in linear IV regression", in Identification and
Inference for Econometric Models, Cambridge University Press.
"""

import csv
import functools
from importlib import resources

import numpy as np
import pandas as pd
import scipy
from scipy import special

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.specs import HAC
from momentfit.estimators.kclass import on_its_model, ratio_directions
from momentfit.generics.weak import cd_test, kp_test, mop_test, stock_yogo, sw_test, underid_test
from momentfit.inference.results import TestResult
from momentfit.inference.weak.ratio import complement
from momentfit.inference.weak.reduced_form import ReducedForm
from momentfit.inference.weak.results import EffectiveF, StrengthTest
from momentfit.models.base import MomentModel
from momentfit.models.identification import check_order
from momentfit.numerics import linalg
from momentfit.options import flag, listing, position, real, spelling
from momentfit.types import FloatArray


@functools.cache
def _tables() -> dict[tuple[int, int], dict[str, dict[float, float]]]:
    text = resources.files(__package__).joinpath("stock_yogo.csv").read_text(encoding="utf-8")
    tables: dict[tuple[int, int], dict[str, dict[float, float]]] = {}
    for name, m, excluded, threshold, value in csv.reader(text.splitlines()[1:]):
        covering = tables.setdefault((int(m), int(excluded)), {})
        covering.setdefault(name, {})[float(threshold)] = float(value)
    return tables


def _critical_values(m: int, excluded: int) -> "dict[str, pd.Series[float]]":
    return {
        name: pd.Series(list(values.values()), pd.Index(list(values), name="threshold"), name=name)
        for name, values in _tables().get((m, excluded), {}).items()
    }


def identified_form(model: MomentModel, purpose: str, robust: bool = True) -> ReducedForm:
    """The reduced form of an equation that has enough instruments."""
    form = ReducedForm.of(model, purpose, robust)
    check_order(form.model)
    return form


@stock_yogo.register(MomentModel)
def _general_stock_yogo(model: MomentModel) -> "dict[str, pd.Series[float]]":
    form = identified_form(model, "stock_yogo")
    return _critical_values(form.m, form.excluded)


def _rank_test(form: ReducedForm, name: str, robust: bool) -> StrengthTest:
    means, loadings = form.means[:, :-1], form.loadings[:, :-1]
    directions = ratio_directions(means, loadings)
    fit, u = means @ directions[:, 0], loadings @ directions[:, 0]
    if robust:
        rest = complement(means @ directions[:, 1:])
        wald = float(np.sum((form.whiten(rest.T @ form.omega(u) @ rest) @ (fit @ rest)) ** 2))
    else:
        # Homoskedastic errors lose the whole rank of absorbed effects, whatever the clusters.
        spare = rows_left(form.model, whole_rank=True) - form.model.q
        wald = float((fit @ fit) / (u @ u)) * (spare / form.spare_rows)
    df = form.excluded - form.m + 1
    return StrengthTest(
        name=name,
        null=f"the instruments do not identify {listing(form.names)}",
        statistic=wald / form.excluded,
        df=df,
        pvalue=special.chdtrc(df, wald),
        critical_values=_critical_values(form.m, form.excluded),
    )


@cd_test.register(MomentModel)
def _general_cd_test(model: MomentModel) -> StrengthTest:
    form = identified_form(model, "cd_test", robust=False)
    return _rank_test(form, "Cragg-Donald F", robust=False)


@kp_test.register(MomentModel)
def _general_kp_test(model: MomentModel) -> StrengthTest:
    return _rank_test(identified_form(model, "kp_test"), "Kleibergen-Paap F", robust=True)


@underid_test.register(MomentModel)
def _general_underid_test(model: MomentModel) -> TestResult:
    form = identified_form(model, "underid_test")
    means, loadings, n = form.means[:, :-1], form.loadings[:, :-1], form.model.row_weights.size
    directions = ratio_directions(means, loadings)
    fit, u = means @ directions[:, 0], loadings @ directions[:, 0]
    if form.homoskedastic:
        name = "Anderson's LM test"
        statistic = float(
            rows_left(form.model) * (fit @ fit) / (fit @ fit + form.spare_rows * u @ u)
        )
    else:
        name, rest = "Kleibergen-Paap rk LM test", complement(means @ directions[:, 1:])
        # Under the null the instruments explain nothing, so the regressor stands for its errors.
        variance = form.plain_covariance(rest, np.r_[fit / np.sqrt(n), u])
        statistic = float(np.sum((form.whiten(variance) @ (fit @ rest)) ** 2))
    null = f"the instruments do not identify {listing(form.names)}"
    return TestResult.chi2(name, null, statistic, form.excluded - form.m + 1)


@sw_test.register(MomentModel)
def _general_sw_test(model: MomentModel, j: str | int = 0) -> StrengthTest:
    form = identified_form(model, "sw_test")
    at = position(j, form.names, "endogenous regressor")
    others, b = np.delete(np.arange(form.m), at), np.eye(form.m + 1)[at]
    scale = linalg.nonzero(linalg.norms(form.means[:, others]))
    b[others] = -np.linalg.lstsq(form.means[:, others] / scale, form.means[:, at])[0] / scale
    df, df2 = form.excluded - form.m + 1, form.df2
    statistic = np.sum((form.whiten(form.omega(form.loadings @ b)) @ (form.means @ b)) ** 2) / df
    return StrengthTest(
        name="Sanderson-Windmeijer F",
        null=f"the instruments do not identify {form.names[at]}",
        statistic=statistic,
        df=df,
        df2=df2,
        pvalue=special.fdtrc(df, df2, statistic),
        critical_values=_critical_values(1, df),
    )


def _bias_bound(joint: FloatArray, liml: bool) -> float:
    """The worst Nagar bias over its benchmark. The first residual of `joint` is the regressor's."""
    first_stage = np.trace(joint[0, :, 0])

    def bias(angle: float) -> float:
        u = np.array([np.cos(angle), np.sin(angle)])
        cross, rho = u @ joint, u[0] if liml else 0.0
        own = np.tensordot(u, cross, 1)
        ends = np.linalg.eigvalsh(cross[0] + cross[0].T - rho * own)[[0, -1]]
        worst = np.abs(np.trace(cross[0]) - rho * np.trace(own) - ends).max()
        return float(worst / np.sqrt(abs(np.trace(own)) * first_stage))

    angles, step = np.linspace(0, np.pi, 180, endpoint=False, retstep=True)
    values = np.array([bias(angle) for angle in angles])
    peaks = np.flatnonzero((values > np.roll(values, 1)) & (values >= np.roll(values, -1)))
    polished = [
        -scipy.optimize.minimize_scalar(
            lambda angle: -bias(angle),
            bounds=(angles[j] - step, angles[j] + step),
            method="bounded",
            options={"xatol": 1e-9},
        ).fun
        for j in peaks[np.argsort(-values[peaks])[:6]]
    ]
    return float(max([values.max(), *polished]))


def _noncentral_tail(x: float, df: float, centrality: float) -> float:
    """P[χ²(df, centrality) > x] as a Poisson mixture, which keeps the digits of a small tail."""
    mean = centrality / 2
    reach = 40 * np.sqrt(mean) + 200
    j = np.arange(int(max(mean - reach, 0)), int(mean + reach))
    shares = np.exp(special.xlogy(j, mean) - mean - special.gammaln(j + 1))
    return float(shares @ special.chdtrc(df + 2 * j, x) / shares.sum())


@mop_test.register(MomentModel)
def _general_mop_test(
    model: MomentModel,
    *,
    tau: float = 0.1,
    size: float = 0.05,
    simplified: bool = True,
    estimator: str = "TSLS",
) -> EffectiveF:
    tau, size = real("tau", tau, 1e-4, 1, closed=True), real("size", size, 0, 1)
    liml = spelling("estimator", estimator, ("TSLS", "2SLS", "LIML")) == "LIML"
    simplified, form = flag("simplified", simplified), ReducedForm.of(model, "mop_test")
    form.require_one("Use lewis_mertens_test, kp_test or sw_test.")
    if not simplified and len(form.loadings) < 2:
        form.singular(2 * form.excluded)
    if simplified and not isinstance(model.vcov, HAC):
        variance = form.omega(form.loadings[:, 0])
    else:  # HAC's bandwidth and prewhitening depend on the response's columns too.
        variance = form.joint[0, :, 0] * form.loadings[0, 0] ** 2
    values = np.linalg.eigvalsh(variance)
    if values[0] < -1e-9 * values[-1]:
        values = np.linalg.svd(form.whiten(variance), compute_uv=False) ** -2.0
    if not values.sum() > 0:
        form.singular(form.excluded)
    x = (1.0 if simplified else _bias_bound(form.joint, liml)) / tau
    shares = values / values.sum()
    df = float((1 + 2 * x) / (shares @ shares + 2 * x * shares.max()))
    statistic = float(form.means[:, 0] @ form.means[:, 0] / values.sum())
    return EffectiveF(
        name="Montiel Olea-Pflueger effective F",
        null=f"the instruments are weak: the bias can exceed {100 * tau:g}% of its worst case",
        statistic=statistic,
        df=df,
        pvalue=_noncentral_tail(df * statistic, df, df * x),
        critical_value=float(special.chndtrix(1 - size, df, df * x) / df),
        tau=tau,
        size=size,
    )


for _function in (stock_yogo, cd_test, kp_test, sw_test, mop_test, underid_test):
    on_its_model(_function)
