"""Tests beside a dummy for one row or cluster, and beside other moments without variance."""

import attrs
import numpy as np
import pytest

import momentfit as mf
from momentfit.remodel.reduction import Reduction
from tests.support.checks import close, outcome
from tests.support.samples import instrumented

pytestmark = pytest.mark.filterwarnings("ignore:The moments' covariance is singular")

DATA = instrumented(200).assign(
    firm=lambda d: d.index // 5,
    year=lambda d: d.index % 5,
    d0=lambda d: 1.0 * (d.index == 0),
    d1=lambda d: 1.0 * (d.index == 1),
    c0=lambda d: 1.0 * (d.firm == 0),
    treated=lambda d: d.c0 * (d.year > 2),
    mixed=lambda d: d.z1 + 3 * d.d0,
    times=lambda d: np.where(d.index == 0, 1, d["count"]),
)
FIRMS = mf.Cluster("firm")
SINGLED = "single out one"


def model_of(formula, data=DATA, **settings):
    return mf.moment_model(formula, data=data, **{"vcov": "MDS"} | settings)


TOOLS = [
    lambda m: outcome(mf.ar_test(m, 0.4)),
    lambda m: outcome(mf.clr_test(m, 0.4)),
    lambda m: outcome(mf.kp_test(m)),
    lambda m: outcome(mf.sw_test(m)),
    lambda m: outcome(mf.mop_test(m)),
    lambda m: outcome(mf.lewis_mertens_test(m)),
    lambda m: outcome(mf.underid_test(m)),
    lambda m: outcome(mf.dwh(mf.tsls(m))),
    lambda m: mf.conf_set(m, "x").intervals,
    mf.moment_strength,
]


@pytest.mark.parametrize(
    ("instruments", "controls", "settings"),
    [
        ("d0 + d1", "d0 + d1", {}),
        ("mixed", "d0", {}),
        ("d0", "d0", {"vcov": mf.HAC(kernel="bartlett", bw=3, prewhite=0)}),
        ("d0", "d0", {"obs_weights": mf.FrequencyWeights("times")}),
        ("d0", "d0", {"vcov": "iid", "obs_weights": mf.SamplingWeights("share")}),
        ("c0 + c0:z3", "c0 + c0:z3", {"vcov": FIRMS}),
        ("c0", "c0", {"vcov": mf.Cluster(["group", "firm"])}),
        ("c0", "c0", {"vcov": mf.DriscollKraay("firm", bw=2)}),
        ("d0", "d0", {"absorb": "firm"}),
        ("treated", "treated", {"vcov": FIRMS, "absorb": ["firm", "year"]}),
    ],
)
def test_an_instrument_for_a_single_unit_is_a_control(instruments, controls, settings):
    model = model_of(f"y ~ w + [x ~ z1 + {instruments} + z2]", **settings)
    right = model_of(f"y ~ w + {controls} + [x ~ z1 + z2]", **settings)
    for tool in TOOLS:
        with pytest.warns(mf.NumericalWarning, match=f"{SINGLED}.*leaves 2 excluded"):
            close(tool(model), tool(right))


def test_an_instrument_for_a_single_cluster_on_a_dask_frame():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    model = model_of("y ~ w + [x ~ z1 + c0 + z2]", lazy, vcov=FIRMS)
    right = model_of("y ~ w + c0 + [x ~ z1 + z2]", vcov=FIRMS)
    for tool in (TOOLS[0], mf.moment_strength):
        with pytest.warns(mf.NumericalWarning, match=SINGLED):
            close(tool(model), tool(right))


def test_the_summary_judges_the_other_instruments():
    with pytest.warns(mf.NumericalWarning, match=f"{SINGLED}.*: d0"):
        text = str(mf.tsls(model_of("y ~ w + [x ~ z1 + z2 + d0]")).summary())
    assert f"{mf.mop_test(model_of('y ~ w + d0 + [x ~ z1 + z2]')).statistic:.2f}" in text


def test_no_instrument_left_is_refused():
    with pytest.raises(mf.IdentificationError, match="no excluded instrument"):
        mf.ar_test(model_of("y ~ [x ~ c0]", vcov=FIRMS), 0.5)


def test_what_singles_out_no_unit_stays_excluded():
    assert mf.ar_test(model_of("y ~ [x ~ z1 + d0]", vcov="iid"), 0.5).df == 2
    assert mf.cd_test(model_of("y ~ [x ~ z1 + d0]")).df == 2
    assert mf.ar_test(model_of("y ~ [x ~ z1 + c0]"), 0.5).df == 2
    assert mf.ar_test(model_of("y ~ C(firm) + [x ~ z1 + z2]", vcov=FIRMS), 0.5).df == 2


@pytest.mark.parametrize(("own", "vcov"), [("d0", "MDS"), ("c0", FIRMS)])
def test_a_units_own_coefficient_is_not_tested(own, vcov):
    model = model_of(f"y ~ {own} + [x ~ z1 + z2]", vcov=vcov)
    held = mf.rest_model(model, {own: 100})
    for test in (
        lambda: mf.k_test(model, {own: 100}),
        lambda: mf.k_test(mf.gmm_fit(held)),
        lambda: mf.hypothesis_test(mf.gmm_fit(held)),
        lambda: mf.hypothesis_test(mf.gmm_fit(model), mf.gmm_fit(held), "LM"),
        lambda: mf.conf_set(model, own, type="S"),
    ):
        with pytest.raises(mf.SpecificationError, match="single row"):
            test()
    assert mf.k_test(held, {"x": 0.5})["K"].df == 1


def test_a_joint_hypothesis_is_tested_without_the_own_coefficients():
    model = model_of("y ~ w + d0 + d1 + [x ~ z1 + z2 + z3]", centered_vcov=False)
    rest = {"Intercept": 1.0, "w": 0.25, "x": 0.45}
    errors = DATA.y - 1 - 0.25 * DATA.w - 0.45 * DATA.x
    theta = rest | {"d0": errors[0] + 1e-3, "d1": errors[1] - 1e-3}
    right = mf.k_test(model_of("y ~ w + [x ~ z1 + z2 + z3]", DATA[2:]), rest)
    with pytest.warns(mf.NumericalWarning, match="remaining 3 restrictions"):
        found = mf.k_test(model, theta)
    assert [found[kind].df for kind in "KJS"] == [3, 2, 5]
    # Centring over two more rows makes the difference.
    close(*([each[kind].statistic for kind in "KJS"] for each in (found, right)), 0.01)
    held = mf.gmm_fit(mf.rest_model(model, {"d0": errors[0], "x": 0.45}))
    for kind in ("LR", "LM"):
        with pytest.warns(mf.NumericalWarning, match="remaining 1 restriction"):
            assert mf.hypothesis_test(mf.gmm_fit(model), held, kind).df == 1


@pytest.mark.filterwarnings("ignore:Neither fit")
@pytest.mark.parametrize("estimator", [mf.tsls, mf.gel_fit])
def test_the_hausman_test_is_that_without_the_single_rows(estimator):
    found = []
    for dummies, data in (("d0 + d1 +", DATA), ("", DATA[2:])):
        formulas = (f"y ~ {dummies} w + {x}" for x in ("[x ~ z1 + z2]", "x"))
        fits = [estimator(model_of(each, data, centered_vcov=False)) for each in formulas]
        found.append(outcome(mf.dwh(*fits)))
    close(*found, 1e-5)


def shares(names, dtype=float):
    data = instrumented(200, seed=4)
    data = data.assign(a=0.3 + 0.05 * data.y, b=0.2 + 0.05 * data.other)
    data = data.assign(c=1 - data.a - data.b).astype(dict.fromkeys("abc", dtype))
    equations = {name: f"{name} ~ x" for name in names}
    return mf.sys_moment_model(equations, "~ z1 + z2 + z3", data=data, vcov="MDS")


def test_the_delta_method_tells_of_an_exact_relation():
    fit = mf.gmm_fit(shares("abc"))
    with pytest.warns(mf.NumericalWarning, match=r"error of a\.x \+ b\.x \+ c\.x is zero"):
        found = mf.delta_method(fit, ["a.x + b.x + c.x", "a.x"])
    close(found.std_error, [0, fit.bse["a.x"]], atol=0)


def test_lr_reduces_both_fits_alike():
    found = []
    for names in ("abc", "ab"):
        model = shares(names, "float32")
        fits = [mf.gmm_fit(each) for each in (model, mf.rest_model(model, "a.x = 0.025"))]
        assert [fit.reduction is None for fit in fits] == [True, names == "ab"]
        found.append(outcome(mf.hypothesis_test(*fits)))
    close(*found, 1e-4)


def test_lr_refuses_fits_that_cannot_be_reduced_alike():
    data = DATA.assign(twin=DATA.y + DATA.x)
    model = mf.sys_moment_model({"a": "y ~ w", "b": "twin ~ w"}, "~ w + z1", data=data, vcov="MDS")
    free, held = mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(model, "a.w = 0"))
    exact = np.eye(model.q)[-1:]
    found = Reduction(model.mom_names, ("b.z1",), exact, np.ones(model.q), free.estimate)
    with pytest.raises(mf.SpecificationError, match=r"only one found.*b\.z1"):
        mf.hypothesis_test(attrs.evolve(free, reduction=found), held)
