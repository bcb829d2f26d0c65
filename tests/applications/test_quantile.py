"""Quantile models, against their moments written out in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import momentfit as mf

WAGE = mf.datasets.load("wage")
X = np.column_stack([np.ones(len(WAGE)), WAGE[["S", "EXPR"]]])


def moments(theta, tau, h):
    u = np.clip((X @ theta - WAGE.LW.to_numpy()) / h, -1, 1)
    step = 0.5 + 105 / 64 * (u - 5 * u**3 / 3 + 7 * u**5 / 5 - 3 * u**7 / 7)
    return X * (tau - step)[:, None]


def build(data=WAGE, **options):
    return mf.quantile_model("LW ~ S + EXPR", data=data, **options)


def test_estimate_and_errors():
    fit = mf.gmm_fit(build(tau=0.25, bandwidth=0.3))
    rows = moments(theta := fit.params.to_numpy(), 0.25, 0.3)
    assert_allclose(rows.mean(axis=0), 0, atol=1e-8)
    slope = optimize.approx_fprime(theta, lambda at: moments(at, 0.25, 0.3).mean(axis=0))
    pull = rows @ np.linalg.inv(slope).T / len(X)
    assert_allclose(mf.vcov(fit), pull.T @ pull, 1e-4)


def test_the_bandwidth_is_the_rules_whatever_the_units_and_outliers():
    model = build(tau=0.8)
    ends = np.quantile(mf.residuals(mf.gmm_fit(model)), [0.7, 0.9], method="inverted_cdf")
    rule = 2.5 * len(X) ** (-1 / 7) * np.diff(ends) / np.diff(special.ndtri([0.7, 0.9]))
    assert_allclose(model.bandwidth, rule, 0.01)
    wild = WAGE.assign(LW=1e4 * WAGE.LW.mask(WAGE.index == WAGE.LW.idxmax(), 1e6))
    assert_allclose(build(wild, tau=0.8).bandwidth / 1e4, model.bandwidth, 0.03)


def test_only_new_data_choose_the_bandwidth_again():
    model, other = build(), WAGE.assign(LW=100 * WAGE.LW)
    for change in ({"obs_weights": mf.SamplingWeights("AGE")}, {"tau": 0.1}, {"missing": "raise"}):
        assert mf.update(model, **change).bandwidth == model.bandwidth
    assert mf.subset(model, slice(300)).bandwidth == model.bandwidth
    assert mf.update(build(bandwidth=0.3), data=WAGE[:300]).bandwidth == 0.3
    again = mf.update(model, data=other)
    assert_allclose(
        [again.bandwidth, *again.theta0], 100 * np.r_[model.bandwidth, model.theta0], 1e-5
    )


def test_a_far_restriction_is_reached():
    held = mf.drop_moments(mf.rest_model(build(bandwidth=0.3), "S = 2"), "S")
    theta = mf.coef(mf.gmm_fit(held), full=True).to_numpy()
    assert_allclose(moments(theta, 0.5, 0.3).mean(axis=0)[[0, 2]], 0, atol=1e-7)


def test_several_quantiles():
    system = build(tau=[0.025, 0.5], bandwidth=[0.5, 0.3])
    assert system.equation_names == ("q2_5", "q50")
    assert_allclose(mf.gmm_fit(system).bse[3:], mf.gmm_fit(build(bandwidth=0.3)).bse, 1e-6)
    assert mf.update(mf.equation(system, "q50"), data=WAGE[:300]).bandwidth == 0.3


@pytest.mark.parametrize(
    "options",
    [{"tau": 1}, {"tau": [0.5, 0.5]}, {"tau": []}, {"bandwidth": 0}, {"bandwidth": [1, 2]}],
)
def test_refusals(options):
    with pytest.raises(mf.SpecificationError, match=next(iter(options))):
        build(**options)


def test_ties_ask_for_a_bandwidth():
    with pytest.raises(mf.DataError, match="bandwidth"):
        build(WAGE.assign(LW=WAGE.LW.clip(lower=5.8)), tau=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bandwidth": 1e-3}, "within the bandwidth"),
        ({"tau": 0.99}, "beyond that quantile"),
        ({"tau": [0.5, 0.99]}, "tau=0.99"),
    ],
)
def test_errors_from_a_handful_of_rows_are_warned_of(options, cause):
    with pytest.warns(mf.NumericalWarning, match=cause):
        assert len(mf.gmm_fit(build(**options)).notes) == 1
