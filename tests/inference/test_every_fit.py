"""Inverted tests after GMM and LIML, C after GEL, restricted equations and tests of strength."""

import numpy as np
import pytest
from scipy import stats

import momentfit as mf
from tests.support.checks import close, outcome
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA, WAGE = instrumented(200), mf.datasets.load("wage")
CRITICAL = stats.chi2.ppf(0.95, 1)


def curve(vcov="MDS"):
    start = {"a": 1, "b": 0.5, "c": 0.2}
    formula = "level ~ exp((a + b*x + c*w)/2)"
    return mf.moment_model(formula, INSTRUMENTS, data=DATA, theta0=start, vcov=vcov)


def line(vcov="MDS", g=EQUATION, data=DATA):
    return mf.moment_model(g, INSTRUMENTS, data=data, vcov=vcov)


def card(**options):
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
    return mf.moment_model(formula, data=mf.datasets.load("card"), **options)


def wages(excluded="MED + KWW + AGE + MRT", **options):
    formula = f"LW ~ EXPR + TENURE + RNS + SMSA + [S + IQ ~ {excluded}]"
    return mf.moment_model(formula, data=WAGE, **options)


def test_for_linear_moments_the_lr_interval_is_walds():
    fit = mf.gmm_fit(line())
    close(mf.confint(fit, type="invLR"), mf.confint(fit, bread_only=True), 1e-5)


@pytest.mark.parametrize("type", ["twostep", "iter", "cue"])
def test_the_tests_are_at_their_level_where_the_intervals_end(type):
    model = curve(mf.Cluster("group"))
    fit = mf.gmm_fit(model, type)
    for end in mf.confint(fit, "b", type="invLM").iloc[0]:
        held = mf.update(fit, model=mf.rest_model(model, {"b": end}))
        close(mf.hypothesis_test(fit, held, "LM").statistic, CRITICAL, 1e-4)
    how = {"type": "cue"} if type == "cue" else {"weights": fit.weights}
    for end in mf.confint(fit, "b", type="invLR").iloc[0]:
        held = mf.gmm_fit(mf.rest_model(model, {"b": end}), **how)
        low, high = (mf.eval_gmm_obj(f.model, f.params, f.weights) for f in (fit, held))
        close(high - low, CRITICAL, 1e-4)


def test_a_region_after_gmm():
    fit = mf.gmm_fit(curve())
    region = mf.conf_region(fit, ["b", "c"], type="invLR", npoints=4)
    move = region.points.iloc[1] - region.estimate
    assert [region.contains(region.estimate + t * move) for t in (0.99, 1.01)] == [True, False]


def test_inversions_that_make_no_sense():
    for fit, type, words in [
        (mf.tsls(line()), "invLR", "efficient"),
        (mf.kclass_fit(line()), "invLM", "efficient"),
        (mf.kclass_fit(line("iid"), type="Fuller"), "invLR", "efficient"),
        (mf.gmm_fit(line()), "invJ", "conf_set"),
        (mf.gmm_fit(line(data=instrumented(5000, flaw=2)), "cue"), "invLM", "rejects.*conf_set"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            mf.confint(fit, "x", type=type)


def test_limls_lr_and_lm():
    fit, held = mf.kclass_fit(card()), mf.kclass_fit(mf.rest_model(card(), "educ = 0.15"))
    close(mf.hypothesis_test(fit, held, "LR").statistic, 3010 * np.log(held.kappa / fit.kappa))
    close(mf.hypothesis_test(held).statistic, mf.k_test(card(), {"educ": 0.15})["K"].statistic)
    close(mf.confint(fit, "educ", type="invLR"), [0.17807872223, 0.3576574007], 1e-5)


@pytest.mark.parametrize("vcov", ["MDS", mf.Cluster("group"), mf.HAC()])
def test_gels_c_is_a_difference_of_lr_statistics(vcov):
    fit = mf.gel_fit(line(vcov), "ET")
    fewer = mf.gel_fit(mf.drop_moments(fit.model, "z3"), "ET")
    want = mf.spec_test(fit, "LR").statistic - mf.spec_test(fewer, "LR").statistic
    for test in (
        mf.spec_test(fit, "z3"),
        mf.spec_test(fit, [4]),
        mf.spec_test(fit, "LR", which="z3"),
    ):
        close([test.statistic, test.df], [want, 1])


def test_gels_c_refusals():
    fit = mf.gel_fit(line())
    with pytest.raises(mf.IdentificationError, match="2 moments are left"):
        mf.spec_test(fit, ["z1", "z2", "z3"])
    with pytest.raises(mf.SpecificationError, match="not of J"):
        mf.spec_test(fit, "J", which="z3")
    with pytest.raises(mf.SpecificationError, match="LR, LM and J"):
        mf.spec_test(fit, "Wald")


@pytest.mark.parametrize("vcov", ["iid", mf.Cluster("group")])
def test_a_restricted_equation_is_its_substitution(vcov):
    def figures(model):
        tests = [mf.ar_test(model, 0.3), mf.clr_test(model, 0.3), mf.dwh(mf.tsls(model))]
        tests += [
            f(model) for f in (mf.kp_test, mf.mop_test, mf.underid_test, mf.lewis_mertens_test)
        ]
        stage, sets = mf.first_stage(model)["w"], mf.conf_set(model, "w", type="CLR").intervals
        return np.r_[*map(outcome, tests), stage.params, *sets, mf.moment_strength(model).iloc[0]]

    data = DATA.assign(y=DATA.y - 0.1 * DATA.x, own=DATA.w, w=DATA.w + 2 * DATA.x)
    plain = mf.moment_model("y ~ w", "~ own + z1 + z2 + z3", data=data, vcov=vcov)
    close(figures(mf.rest_model(line(vcov), "x = 0.1 + 2*w")), figures(plain))
    with pytest.raises(mf.SpecificationError, match="only linear"):
        mf.kp_test(mf.rest_model(line(vcov), "x*w = 0.1"))


def test_underidentification_as_in_ivreg2():
    models = [card(), card(vcov="MDS"), wages(vcov="MDS")]
    found = [outcome(mf.underid_test(model))[:2] for model in models]
    close(found, [38.947177941, 2, 40.079194632, 2, 33.454800313, 3], 1e-5)


@pytest.mark.parametrize(
    ("options", "want"),
    [
        ({"vcov": "MDS"}, [10.753043306, 9.1850407923, 10.479694978]),
        ({}, [10.482958665, 6.6916825872, 8.9643422104]),
        ({"vcov": "MDS", "excluded": "MED + KWW + AGE"}, [13.77661931, 18.802257121, 18.802257121]),
    ],
)
def test_lewis_and_mertens_as_in_r(options, want):
    sharp, simple = (mf.lewis_mertens_test(wages(**options), simplified=s) for s in (False, True))
    close([sharp.statistic, sharp.critical_value, simple.critical_value], want, 1e-5)
    with pytest.raises(mf.SpecificationError, match="size"):
        mf.lewis_mertens_test(wages(), size=0.2)


def test_with_one_regressor_its_statistic_is_the_effective_f():
    model = card(vcov="MDS")
    close(mf.lewis_mertens_test(model).statistic, mf.mop_test(model).statistic)
