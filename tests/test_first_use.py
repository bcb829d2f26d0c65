"""The slips of a first analysis get a message that names them, and tables fit for a paper."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import momentfit as mf

WAGE = mf.datasets.load("wage")
IV = "LW ~ EXPR + [S ~ MED + KWW]"


def text(report):
    return " ".join(str(report).split())


def summary_of(*arguments):
    return text(mf.tsls(mf.moment_model(*arguments, data=WAGE)).summary())


@pytest.fixture(scope="module")
def panel():
    firms = mf.datasets.load("empl_uk")
    formula = "log(emp) ~ lag(log(emp), 1) + log(wage)"
    return mf.panel_model(formula, data=firms, entity="firm", time="year", collapse=True)


@pytest.mark.parametrize("term", ["I(S^2)", "S:EXPR"])
def test_an_exogenous_term_made_from_an_endogenous_one_is_named(term):
    found = summary_of(f"LW ~ EXPR + {term} + [S ~ MED + KWW]")
    assert f"made from an endogenous regressor: {term}." in found


@pytest.mark.parametrize(
    "arguments",
    [
        [IV],
        ["LW ~ EXPR + [S + S:EXPR ~ MED + KWW + KWW:EXPR]"],
        ["LW ~ 0 + S", "~ 0 + KWW + IQ"],
        ["LW ~ S", "~ 0 + C(SMSA) + KWW"],
    ],
)
def test_sound_instruments_are_not_doubted(arguments):
    found = summary_of(*arguments)
    assert "exogenous" not in found
    assert "no constant" not in found


def test_instruments_without_a_constant():
    assert "Intercept is treated as endogenous" in summary_of("LW ~ S", WAGE[["MED", "KWW"]])


def test_simultaneous_equations_without_instruments():
    equations = {"pay": "LW ~ S + EXPR", "school": "S ~ LW + MED"}

    def summary(h):
        return text(mf.three_sls(mf.sys_moment_model(equations, h, data=WAGE)).summary())

    pooled, instrumented = summary(None), summary("~ EXPR + MED + KWW")
    assert "LW is among its own instruments in pay" in pooled
    assert "own instruments" not in instrumented


def test_compare_shows_the_parameters_asked_for():
    model = mf.moment_model(IV, data=WAGE)
    fits = [mf.lse(model), mf.tsls(model)]
    table = mf.compare(fits, parm=["S", "EXPR"])
    pd.testing.assert_frame_equal(table.coef, mf.compare(fits).coef.loc[["S", "EXPR"]])
    assert "Not shown: Intercept." in text(table)
    with pytest.raises(mf.SpecificationError, match="no parameter named 'IQ'"):
        mf.compare(fits, parm="IQ")


def test_compare_takes_keywords_for_one_fit(panel):
    one, two = mf.gmm_fit(panel, "onestep"), mf.gmm_fit(panel)
    table = mf.compare({"one": one, "two": (two, {"windmeijer": True})}, df_adj=True)
    pd.testing.assert_frame_equal(table.coef["one"], one.summary(df_adj=True).coef)
    pd.testing.assert_frame_equal(table.coef["two"], two.summary(df_adj=True, windmeijer=True).coef)
    assert "too small" not in text(table)


def test_compare_warns_of_uncorrected_two_step_errors(panel):
    assert "(1): Two-step errors tend to be far too small" in text(mf.compare([mf.gmm_fit(panel)]))


def test_compare_tells_of_several_minima():
    model = mf.moment_model("LW ~ a^2", data=WAGE, theta0={"a": 1})
    fits = [mf.gmm_fit(model, optimizer=mf.MultiStart(n=12, seed=0)), mf.gmm_fit(model)]
    assert "- (1): The objective has several minima" in text(mf.compare(fits))


def test_residuals_of_a_constant_right_side_run_along_the_rows():
    fit = mf.gmm_fit(mf.moment_model("b*LW/LW80 ~ 1", "~ S", data=WAGE, theta0={"b": 1}))
    ax = fit.plot(ax=plt.Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), WAGE.index)


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda: mf.moment_model(IV, WAGE), "data=frame"),
        (lambda: mf.moment_model("LW ~ S", ["MED", "KWW"], data=WAGE), r"'~ MED \+ KWW'"),
        (lambda: mf.moment_model("LW ~ (S = MED)", data=WAGE), r"written \[x ~ z1"),
        (lambda: mf.moment_model("b*LW ~ 1", "~ S", data=WAGE, theta0=[1]), "dict theta0"),
        (lambda: mf.moment_model(IV, data=WAGE.set_index("MED")), "reset_index"),
        (lambda: mf.moment_model(IV, data=WAGE, vcov="HC1"), "use 'MDS'"),
        (lambda: mf.moment_model(IV, data=WAGE, vcov="robust"), "use 'MDS'"),
        (lambda: mf.HAC("newey-west"), r"bw=L \+ 1"),
        (lambda: mf.HAC(4), r"bw=L \+ 1"),
        (lambda: mf.gmm_fit(mf.moment_model(IV, data=WAGE), weights=WAGE.AGE), "obs_weights"),
        (lambda: mf.moment_model(lambda t, x: x.LW[:, None], WAGE, theta0=[0]), r"[^.]\. It is"),
    ],
)
def test_a_slip_is_answered_with_what_to_write(slip, advice):
    with pytest.raises(mf.MomentfitError, match=advice):
        slip()


def test_the_first_lag_of_the_response_is_flagged_as_an_instrument():
    firms = mf.datasets.load("empl_uk")

    def text(lags):
        model = mf.panel_model(
            "emp ~ lag(emp, 1)",
            data=firms,
            entity="firm",
            time="year",
            gmm_instruments={"emp": lags},
        )
        return " ".join(str(mf.gmm_fit(model).summary()).split())

    assert "no valid instrument" in text((1, 3))
    assert "no valid instrument" not in text((2, 3))


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit, lambda m: mf.gmm_fit(m, "cue")])
def test_a_function_is_never_called_twice_running_at_one_theta(estimator):
    calls = []

    def g(theta, x):
        calls.append(tuple(theta))
        return [x - theta[0], (x - theta[0]) ** 2 - theta[1], (x - theta[0]) ** 3]

    x = np.random.default_rng(0).normal(size=200)
    mf.summary(estimator(mf.moment_model(g, x, theta0=[0.5, 2], vcov="HAC")))
    assert all(a != b for a, b in itertools.pairwise(calls))
