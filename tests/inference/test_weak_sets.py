"""Each kind of confidence set inverts its test, whatever shape it has."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit.inference.weak import ratio

ONE = "y ~ [x ~ z1 + z2 + z3]"


def sample(strength, n=300, seed=2, invalid=0.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "z3", "u", "v", "t"])
    d["x"] = strength * (d.z1 + 0.5 * d.z2) + d.v
    d["s"] = 0.5 * d.z3 + d.t
    d["y"] = 1 + d.x + invalid * d.z3 + (0.8 * d.v + 0.6 * d.u) * np.exp(0.2 * d.z1)
    return d.assign(g=np.arange(n) % 60, f=rng.integers(1, 4, n))


def pvalue(model, found, beta):
    value = {found.parm: beta}
    if found.type in ("K", "S"):
        return mf.k_test(model, value)[found.type].pvalue
    return (mf.ar_test if found.type == "AR" else mf.clr_test)(model, value).pvalue


def assert_inverts(model, found, points):
    alpha = 1 - found.level
    ends = [end for pair in found.intervals for end in pair]
    assert ends == sorted(ends)
    for end in filter(np.isfinite, ends):
        assert_allclose(pvalue(model, found, end), alpha, 1e-4)
    assert [found.contains(beta) for beta in points] == list(found.pvalue(points) >= alpha)


LINE = 1 + np.tan(np.linspace(-1.57, 1.57, 12))


@pytest.mark.parametrize("type", ["AR", "CLR", "K", "S"])
@pytest.mark.parametrize(
    ("strength", "options"),
    [
        (0.08, {}),
        (0.5, {"vcov": mf.Cluster("g")}),
        (0.3, {"obs_weights": mf.SamplingWeights("f")}),
    ],
)
def test_linear_sets_invert_their_tests(type, strength, options):
    model = mf.moment_model(ONE, data=sample(strength), **options)
    assert_inverts(model, mf.conf_set(model, "x", type=type, level=0.9), LINE)


@pytest.mark.parametrize("type", ["AR", "CLR", "K"])
def test_sets_under_hac(type):
    model = mf.moment_model("y ~ x - 1", "~ z1 + z2 - 1", data=sample(0.4), vcov="HAC")
    assert_inverts(model, mf.conf_set(model, "x", type=type), LINE)


@pytest.mark.parametrize("type", ["AR", "K"])
def test_sets_with_another_endogenous_regressor(type):
    model = mf.moment_model("y ~ [x + s ~ z1 + z2 + z3]", data=sample(0.2), vcov="MDS")
    assert_inverts(model, mf.conf_set(model, "x", type=type), LINE)


@pytest.mark.parametrize("spec", ["iid", "MDS"])
def test_sets_for_a_restricted_system(spec):
    system = mf.sys_moment_model(["y ~ x", "s ~ z3"], "~ z1 + z2 + z3", data=sample(0.3), vcov=spec)
    model = mf.rest_model(system, "Eqn2.Intercept = 0")
    found = mf.conf_set(model, "Eqn1.x", type="S")
    assert_inverts(model, found, LINE)
    fixed = mf.rest_model(model, {"Eqn1.x": found.intervals[0][0]})
    fit = mf.gmm_fit(fixed, "cue", optimizer=mf.LocalSearch())
    assert_allclose(mf.k_test(fit)["S"].pvalue, 0.05, 1e-6)


def test_refitting_agrees_with_the_linear_shortcut():
    d, start = sample(0.4), {"a": 1, "b": 1}
    model = mf.moment_model("y ~ a + 2 * b * x", "~ z1 + z2 + z3", data=d, theta0=start, vcov="MDS")
    found = mf.conf_set(model, "b", type="K")
    linear = mf.conf_set(mf.moment_model(ONE, data=d, vcov="MDS"), "x", type="K")
    assert_allclose(2 * np.array(found.intervals), linear.intervals, 1e-6)


@pytest.mark.parametrize("type", ["K", "S"])
@pytest.mark.parametrize("formula", ["y ~ 1 + b^3 * x", "y ~ 1 + exp(b) * x"])
def test_nonlinear_sets_invert_their_tests(formula, type):
    model = mf.moment_model(formula, "~ z1 + z2", data=sample(0.4), theta0={"b": 1})
    found = mf.conf_set(model, "b", type=type)
    assert np.isfinite(found.intervals).all()
    assert_inverts(model, found, LINE[1:-1])


def test_both_signs_of_a_scale_are_found():
    model = mf.moment_model(["u^2 ~ sd^2"], data=sample(0, 1000), theta0={"sd": 1})
    negative, positive = mf.conf_set(model, "sd", type="S").intervals
    assert_allclose(negative, -np.array(positive[::-1]))


def test_the_edge_of_a_models_domain_is_reported():
    model = mf.moment_model(["u + 0.05 ~ sqrt(b)"], data=sample(0), theta0={"b": 1})
    with pytest.warns(mf.ConvergenceWarning, match="cannot be evaluated"):
        found = mf.conf_set(model, "b", type="S")
    assert_allclose(found.intervals[0][0], 0, atol=1e-8)
    assert np.isnan(found.pvalue(-1))


@pytest.mark.parametrize("spec", ["iid", "MDS"])
def test_narrow_pieces_under_very_strong_instruments(spec):
    model = mf.moment_model(ONE, data=sample(300), vcov=spec)
    for type, pieces in {"AR": 1, "CLR": 1, "K": 2}.items():
        found = mf.conf_set(model, "x", type=type)
        assert len(found.intervals) >= pieces
        assert any(abs(low - 1) < 1e-3 and abs(high - 1) < 1e-3 for low, high in found.intervals)
        assert_inverts(model, found, LINE[::2])


@pytest.mark.parametrize("spec", ["iid", "MDS"])
def test_a_ray_that_starts_very_far_away(spec):
    model = mf.moment_model(ONE, data=sample(0.12), vcov=spec)
    limit = mf.sw_test(model, "x").pvalue  # The AR test's p-value at infinity.
    (_, left), (right, _) = mf.conf_set(model, "x", level=1 - limit * (1 - 1e-7)).intervals
    assert max(-left, right) > 1e5
    assert len(mf.conf_set(model, "x", level=1 - limit * (1 + 1e-7)).intervals) == 1


@pytest.mark.parametrize("type", ["AR", "CLR", "S"])
def test_sets_follow_units_and_frequency_weights(type):
    d = sample(0.3)
    wild = d.assign(x=1e-9 * (d.x + 1e4), y=1e3 * d.y, z2=d.z1 + 1e-5 * d.z2)
    weighted = mf.moment_model(ONE, data=wild, vcov="MDS", obs_weights=mf.FrequencyWeights("f"))
    repeated = mf.moment_model(ONE, data=d.loc[d.index.repeat(d.f)], vcov="MDS")
    one, two = (mf.conf_set(m, "x", type=type, level=0.999).intervals for m in (weighted, repeated))
    assert_allclose(np.array(one) / 1e12, two, 1e-6)


def test_sets_say_what_they_are():
    empty = mf.conf_set(mf.moment_model(ONE, data=sample(1, invalid=1)), "x")
    line = mf.conf_set(mf.moment_model(ONE, data=sample(0)), "x", level=0.9999)
    bounded = mf.conf_set(mf.tsls(mf.moment_model(ONE, data=sample(1), vcov="MDS")), 1)
    assert empty.intervals == [] and "empty" in repr(empty)
    assert line.intervals == [(-np.inf, np.inf)] and "whole line" in repr(line)
    assert repr(bounded).startswith("<95% AR set for x: from ") and 1 in bounded
    assert pickle.loads(pickle.dumps(bounded)).pvalue(1) == bounded.pvalue(1)


def test_refusals():
    model = mf.moment_model(ONE, data=sample(1))
    with pytest.raises(mf.SpecificationError, match="Intercept is an instrument"):
        mf.conf_set(model, "Intercept")
    with pytest.raises(mf.SpecificationError, match="level"):
        mf.conf_set(model, "x", level=95)
    with pytest.raises(mf.SpecificationError, match="one linear equation"):
        mf.conf_set(mf.convert(model, mf.FunctionModel), "x", type="CLR")


def test_descents_toward_hollow_minima_are_given_up_early(monkeypatch):
    data = sample(0.6, 150).assign(year=np.arange(150) % 8)
    model = mf.moment_model("y ~ C(year) + [x ~ z1 + z2 + z3]", data=data, vcov="MDS")
    calls, value = [], ratio.Ratio.value
    monkeypatch.setattr(ratio.Ratio, "value", lambda *given: calls.append(1) or value(*given))
    found = []
    for lopsided in (ratio._LOPSIDED, np.inf):
        monkeypatch.setattr(ratio, "_LOPSIDED", lopsided)
        calls.clear()
        tests = [mf.k_test(model, {"x": beta})["S"].statistic for beta in (-5, 0.5, 1, 3)]
        found.append((tests, len(calls)))
    assert_allclose(found[0][0], found[1][0], 1e-9)
    assert found[0][1] < found[1][1] / 4
