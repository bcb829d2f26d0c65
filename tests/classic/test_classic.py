"""`momentfit.classic` against the R package gmm 1.7, and against its own formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit import classic

WAGE = mf.datasets.load("wage")
FEW = WAGE.iloc[:200]
MODEL = "LW ~ S + IQ + EXPR", "~ S + EXPR + MED + KWW + AGE"
SMALL = "LW ~ S + IQ", "~ S + MED + KWW"
EQUATIONS = {"early": "LW ~ S + IQ + EXPR", "late": "LW80 ~ S80 + IQ + EXPR80"}
INSTRUMENTS = ["~ S + EXPR + MED + KWW", "~ S80 + EXPR80 + MED + KWW"]
SAMPLE = np.random.default_rng(1).normal(4, 2, 150)


def normal(t, x):
    third = x**3 - t[0] * (t[0] ** 2 + 3 * t[1] ** 2)
    return np.column_stack([t[0] - x, t[1] ** 2 - (x - t[0]) ** 2, third])


def errors(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def assert_same(one, other):
    assert type(one) is type(other)
    assert one.par_names == other.par_names
    assert_allclose(one.params, other.params, 1e-6)
    assert_allclose(errors(one), errors(other), 1e-5)


@pytest.mark.parametrize(
    ("options", "slope", "error", "j"),
    [
        ({}, 0.123497491502, 0.0157940572223, 68.2551298794),
        ({"vcov": "MDS"}, 0.109884849129, 0.0157826971748, 66.2549763091),
        (
            {"type": "iterative", "vcov": "MDS", "centeredVcov": False, "crit": 1e-10},
            0.108261944323,
            0.0157539007411,
            60.4222523671,
        ),
        (
            {"eq_const": {"IQ": 0.01, 3: 0.04}},
            0.0748881210625,
            0.00632196208507,
            80.5911673735,
        ),
    ],
)
def test_gmm_has_the_numbers_of_r(options, slope, error, j):
    fit = classic.gmm(*MODEL, data=WAGE, **options)
    assert_allclose(
        [fit.params["S"], fit.bse["S"], mf.spec_test(fit).statistic], [slope, error, j], 1e-7
    )


def test_full_vcov_is_the_unrestricted_formula():
    fixed = {"IQ": 0.01, "EXPR": 0.04}
    fit = classic.gmm(*MODEL, data=WAGE, eq_const=fixed, eq_const_full_vcov=True)
    wanted = [0.333906517074, 0.015800130009, 0.00494079363999, 0.006756110152]
    assert_allclose(errors(fit, full=True), wanted, 1e-7)
    assert "As if no parameter were fixed" in str(fit.summary())
    assert errors(mf.update(fit, eq_const_full_vcov=False), full=True)[2] == 0


def test_tsls_has_the_numbers_of_r():
    fit = classic.tsls(*MODEL, data=WAGE)
    found = [errors(fit, type=kind)[1] for kind in ("Classical", "HC0", "HC1")]
    assert_allclose(found, [0.0158092408673, 0.01594285348, 0.0159850862784], 1e-8)
    assert_allclose(mf.spec_test(fit).statistic, 84.8060444124, 1e-8)
    bread, scores = mf.bread(fit).to_numpy(), mf.estfun(fit).to_numpy()
    assert_allclose(scores[0, 0], 0.411175057962, 1e-8)
    assert_allclose(bread @ scores.T @ scores @ bread / 758**2, mf.vcov(fit, type="HC0"), 1e-7)


def test_systems_count_each_row_once():
    fit = classic.five(EQUATIONS, INSTRUMENTS, data=WAGE)
    found = [fit.params.iloc[1], fit.bse.iloc[1], mf.spec_test(fit).statistic]
    assert_allclose(found, [0.0427790266779, 0.0195269090007, 0.0325511577141], 1e-7)
    shared = classic.rand_effect(EQUATIONS, data=WAGE)
    assert shared.par_names == ("early.Intercept", "early.S", "early.IQ", "early.EXPR")
    assert_allclose(mf.spec_test(shared).statistic, 419.597836378, 1e-7)
    by_name = classic.sys_gmm(EQUATIONS, INSTRUMENTS, data=WAGE, cross_equ_const=["S", "early.IQ"])
    assert_same(by_name, mf.update(by_name, cross_equ_const=[1, 2]))


def test_iid_centres_the_residuals():
    fit = classic.gmm("LW ~ S - 1", "~ MED + KWW - 1", vcov="iid", data=FEW)
    z, e = FEW[["MED", "KWW"]].to_numpy(float), mf.residuals(fit).to_numpy()
    assert abs(e.mean()) > 1e-3
    assert_allclose(mf.vcov(fit.model, fit.params), e.var() * z.T @ z / len(z))


def test_weak_instrument_inference_on_an_iid_fit_is_the_homoskedastic_one():
    fit = classic.gmm("LW ~ S - 1", "~ MED + KWW - 1", vcov="iid", data=FEW)
    plain = mf.update(fit.model, vcov="iid")
    for test in (mf.ar_test, mf.clr_test):
        assert_allclose(test(fit, 0.42).statistic, test(plain, 0.42).statistic)
    for end in mf.conf_set(fit, "S", type="K").intervals[0]:
        assert_allclose(mf.k_test(fit, [end])["K"].pvalue, 0.05, 1e-6)


def test_the_bandwidth_moves_with_the_iterations_and_not_in_the_cue():
    fit = classic.gmm("LW ~ S", "~ IQ + KWW", data=FEW, type="iterative", crit=1e-10)
    assert_allclose(fit.bandwidth, mf.freeze_vcov(fit.model.vcov, fit.model, fit.params).bw)
    assert_allclose(mf.quadra(fit.weights), np.linalg.inv(mf.vcov(fit.model, fit.params)), 1e-6)
    two_step, cue = mf.update(fit, type="twoStep"), mf.update(fit, type="cue")
    assert cue.model.vcov.bw == cue.bandwidth == two_step.bandwidth != fit.bandwidth
    assert_same(mf.update(fit, crit=1e3), two_step)


def test_gmm_with_const_keeps_the_bandwidth_and_can_be_tested_against_its_parent():
    fit = classic.gmm(*SMALL, data=FEW)
    fixed = classic.gmm_with_const(fit, "IQ", 0.05)
    assert_same(fixed, mf.update(fit, eq_const={"IQ": 0.05}, bw=fit.bandwidth))
    rise = mf.eval_gmm_obj(fixed.model, fixed.params, fit.weights) - mf.spec_test(fit).statistic
    assert_allclose(mf.hypothesis_test(fit, fixed, first_step_weight=True).statistic, rise)


def test_mustar_is_matched_when_just_identified():
    fit = classic.gmm("LW ~ S", "~ MED", data=FEW, mustar=[0.1, 2])
    plain = mf.moment_model("LW ~ S", "~ MED", data=FEW)
    assert_allclose(mf.mean_moment(plain, fit.params), [0.1, 2])


def test_a_matrix_gets_the_constant_first():
    z, wanted = FEW[["S", "MED", "KWW"]], classic.gmm(*SMALL, data=FEW)
    kept = z.copy()
    for given in (z, z.to_numpy(), z.assign(one=1), z.iloc[::-1]):
        assert_same(classic.gmm(SMALL[0], given, data=FEW), wanted)
    assert classic.gmm("LW ~ S - 1", z, data=FEW).model.q == 3
    pd.testing.assert_frame_equal(z, kept)


def test_the_response_varies_fastest_also_on_new_data():
    fit = classic.gmm("LW + LW80 ~ IQ", "~ MED", data=WAGE)
    assert fit.par_names == ("LW_Intercept", "LW80_Intercept", "LW_IQ", "LW80_IQ")
    assert fit.model.mom_names == ("LW.Intercept", "LW80.Intercept", "LW.MED", "LW80.MED")
    moved = mf.gmm_fit(mf.update(fit.model, data=FEW))
    alone = classic.tsls("LW80 ~ IQ", "~ MED", data=FEW)
    assert_allclose(moved.params[["LW80_Intercept", "LW80_IQ"]], alone.params)


def test_the_names_of_a_functions_columns_do_not_matter():
    def labelled(t, x):
        return pd.DataFrame(normal(t, x), columns=["a", "b", "Intercept"])

    assert_same(classic.gmm(labelled, SAMPLE, [4, 2]), classic.gmm(normal, SAMPLE, [4, 2]))


@pytest.mark.parametrize("function", [classic.gmm, classic.gel])
def test_limits_bind(function):
    edge = function(normal, SAMPLE, [4.2, 2], lower=[4.1, 0])
    assert_allclose(edge.params.iloc[0], 4.1)
    assert_allclose(function(normal, SAMPLE, [4.2, 2], ui=[1, 0], ci=4.1).params, edge.params, 1e-5)
    interval = function(lambda t, x: x - t[0], SAMPLE, [0, 9], optfct="optimize")
    assert_allclose(interval.params, SAMPLE.mean())


@pytest.mark.parametrize("kind", ["EL", "ET", "CUE", "RCUE", "HD", "ETEL", "ETHD"])
def test_smoothed_gel_follows_smiths_formulas(kind):
    b, k1, k2 = 2.5, 1, 2 / 3
    fit = classic.eval_gel(normal, SAMPLE, [4, 2], None, True, kind, "Bartlett", b)
    g = classic.smooth_g(normal([4, 2], SAMPLE), bw=b).smoothx
    p, n, lam = mf.get_imp_prob(fit).pt.to_numpy(), len(g), fit.lambda_.to_numpy()
    assert p.min() >= 0
    assert_allclose(lam, classic.get_lamb(g, type=kind, k=k1 / k2).lambda_, 1e-6)
    omega, mean = b / k2 * (g.T * p) @ g, g.mean(axis=0)
    jacobian = mf.eval_d_moment(fit.model, [4, 2], p).to_numpy()
    sigma = np.linalg.inv(jacobian.T @ np.linalg.solve(omega, jacobian))
    assert_allclose(mf.vcov(fit), k1**2 * sigma / n, 1e-6)
    tests = mf.spec_test(fit)
    assert_allclose(tests["LM"].statistic, n * lam @ omega @ lam / b**2)
    assert_allclose(tests["J"].statistic, n * mean @ np.linalg.solve(omega, mean) / k1**2)


def test_gel_on_a_formula_takes_the_plain_jacobian():
    fit = classic.gel(*SMALL, data=FEW)
    g, p = mf.eval_moment(fit.model, fit.params), mf.get_imp_prob(fit).pt.to_numpy()
    jacobian = mf.eval_d_moment(fit.model, fit.params).to_numpy()
    information = jacobian.T @ np.linalg.solve((g.T * p) @ g, jacobian)
    assert_allclose(mf.vcov(fit), np.linalg.inv(information) / len(g), 1e-6)


def test_the_window_is_chosen_before_any_parameter_is_fixed():
    fit = classic.gel(*SMALL, data=FEW, smooth=True, type="CUE")
    assert mf.update(fit, eq_const={"IQ": 0.01}).model.smoothing.bw == fit.model.smoothing.bw


def test_bw_wilhelm_is_the_rule_on_uncentred_moments():
    fit = classic.gmm(*SMALL, data=FEW)
    uncentred = mf.update(fit.model, centered_vcov=False)
    wanted = mf.freeze_vcov(mf.HAC(bw="wilhelm"), uncentred, fit.params).bw
    assert_allclose(classic.bw_wilhelm(fit, weights=[0, 1, 1]), wanted)
    assert_allclose(classic.bw_wilhelm(fit, order_by=np.arange(200)), wanted)
    assert_same(mf.update(fit, bw=classic.bwWilhelm), mf.update(fit, bw="wilhelm"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: classic.gmm(*SMALL, data=FEW, type="iterative"),
        lambda: classic.gmm(*SMALL, data=FEW, vcov="iid", mustar=[0, 0, 0, 0.01]),
        lambda: classic.gmm("LW + LW80 ~ IQ", "~ MED + KWW", data=FEW, eq_const={0: 4}),
        lambda: classic.tsls(*SMALL, data=FEW),
        lambda: classic.five(EQUATIONS, INSTRUMENTS, data=FEW),
        lambda: classic.gel("LW ~ S", "~ IQ + KWW", data=FEW, smooth=True, type="CUE"),
    ],
)
def test_the_generics_take_the_fits(make):
    fit = make()
    assert_same(mf.update(pickle.loads(pickle.dumps(fit))), fit)
    assert_same(mf.update(fit, model=fit.model), fit)
    assert_allclose(mf.summary(fit).coef["std_error"], fit.bse)
    name = fit.par_names[1]
    assert_allclose(mf.hypothesis_test(fit, {name: 0}).statistic, fit.tvalues[name] ** 2)
    assert_allclose(mf.confint(fit).mean(axis=1), fit.params)
    assert mf.k_test(fit, fit.params)["K"].df == fit.model.k
    assert mf.bootstrap(fit, 2, seed=0).n_failed == 0


def test_update_does_not_see_later_changes_to_the_data():
    x = SAMPLE.copy()
    fit = classic.gmm(lambda t, x: x - t[0], x, [4], vcov="MDS")
    x += 5
    assert_same(mf.update(fit), fit)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"ar_method": "yule-walker"}, "ar_method"),
        ({"vcov": "TrueFixed"}, "weights_matrix"),
        ({"optfct": "newton"}, "optfct"),
        ({"eq_const": [[1, 0.5]]}, "eq_const"),
        ({"eq_const": {"age": 0}}, "age"),
        ({"ui": [1, 0, 0]}, "ci"),
        ({"lower": [0, 0]}, "lower"),
        ({"mustar": [0]}, "mustar"),
        ({"gradv": normal}, "gradv"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, word):
    with pytest.raises(mf.SpecificationError, match=word):
        classic.gmm(*SMALL, data=FEW, **options)


def test_rs_spellings_are_the_same_objects():
    by_spelling = {}
    for name in classic.__all__:
        by_spelling.setdefault(name.replace("_", "").lower(), set()).add(getattr(classic, name))
    assert all(len(found) == 1 for found in by_spelling.values())
    assert classic.KTest is mf.k_test
    assert classic.checkConv is mf.check_balance
