"""Panels and treatments on data as users bring them: the tidy numbers, or a message."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import momentfit as mf

FIRMS = mf.datasets.load("empl_uk").sort_values(["firm", "year"])
FIRMS = FIRMS.assign(n=np.log(FIRMS.emp), w=np.log(FIRMS.wage))
FIRMS = FIRMS.assign(**{f"{x}1": FIRMS.groupby("firm")[x].shift() for x in ("n", "w", "emp")})
MONTHS = pd.period_range("2010-09", periods=9, freq="M")[FIRMS.year - 1976]
ENDS = MONTHS.to_timestamp(how="end").normalize()


def panel(formula="n ~ lag(n, 1) + w", data=FIRMS, **options):
    return mf.panel_model(formula, data=data, entity="firm", time="year", **options)


def estimates(*args, **options):
    return mf.gmm_fit(panel(*args, **options)).estimate


@pytest.mark.parametrize("transform", ["difference", "fod", "system"])
def test_dates_and_periods_give_the_numbers_of_years(transform):
    options = {"transform": transform, "time_effects": True}
    expected, dated = estimates(**options), FIRMS.assign(year=ENDS)
    for data, last in [
        (FIRMS.assign(year=MONTHS), "2011-05"),
        (dated, "2011-05-31"),
        (dated.set_index(["firm", "year"]), "2011-05-31"),
        (pl.from_pandas(dated).with_columns(pl.col("year").cast(pl.Date)), "2011-05-31"),
    ]:
        fit = mf.gmm_fit(panel(data=data, **options))
        assert_allclose(fit.estimate, expected)
        assert fit.par_names[-1] == f"year_{last}"
    assert mf.residuals(fit).index.get_level_values("year").isin(ENDS).all()
    assert "2010-09-30 to 2011-05-31, in steps of 1 month" in str(fit.summary())


def test_a_deviation_may_be_dated_in_a_period_that_no_row_has():
    years, dated = (data[FIRMS.year != 1980] for data in (FIRMS, FIRMS.assign(year=ENDS)))
    one, other = (panel("n ~ w", data, transform="fod") for data in (years, dated))
    assert other.mom_names[one.mom_names.index("gmm(n, 2):year_1980")].endswith("2010-12-31+1")


def test_keys_in_the_index_serve_a_mask():
    indexed = FIRMS.set_index(["firm", "year"])
    some = mf.subset(panel(data=indexed), indexed.sector > 2)
    assert_allclose(mf.gmm_fit(some).estimate, estimates(data=FIRMS[FIRMS.sector > 2]))


def test_a_few_entities_with_shorter_periods_are_told_of():
    quarters = (4 * FIRMS.year + FIRMS.firm % 4).where(FIRMS.firm > 10, FIRMS.year + 3 * 1980)
    with pytest.warns(mf.NumericalWarning, match="most rows of a firm are 4 periods apart"):
        assert panel(data=FIRMS.assign(year=quarters), gmm_instruments={"n": (2, 2)}).n == 10


def test_month_codes_are_refused():
    with pytest.raises(mf.DataError, match="year holds codes of the form yyyymm"):
        panel(data=FIRMS.assign(year=100 * MONTHS.year + MONTHS.month))


@pytest.mark.parametrize("late", [str, *(s.format for s in ("{} ", "{}.0", "{}*", "<b>{}</b>"))])
def test_an_entity_in_two_spellings(late):
    labels = [late(f) if y > 1980 else f for f, y in zip(FIRMS.firm, FIRMS.year, strict=True)]
    with pytest.warns(mf.MomentfitWarning, match="firm has labels that differ only"):
        panel(data=FIRMS.assign(firm=labels), collapse=True)


def test_entities_with_like_names_in_the_same_period_are_different():
    labels = [f"{firm // 2}{'+-'[firm % 2]}" for firm in FIRMS.firm]
    assert_allclose(estimates(data=FIRMS.assign(firm=labels)), estimates())


@pytest.mark.parametrize(
    ("by_hand", "meant"),
    [
        ("n ~ n1 + w", "n ~ lag(n, 1) + w"),
        ("n ~ log(emp1) + w", "n ~ lag(n, 1) + w"),
        ("n ~ lag(log(emp), 1) + w", "n ~ lag(n, 1) + w"),
        ("n ~ percent + w", "n ~ I(100 * lag(n, 1)) + w"),
        ("n ~ n1 + lag(n1, 1) + n1:w + w", "n ~ lag(n, 1) + lag(n, 2) + lag(n, 1):w + w"),
        ("log(emp) ~ sqrt(emp1) + w", "log(emp) ~ sqrt(lag(emp, 1)) + w"),
    ],
)
def test_a_lagged_response_made_by_hand_does_not_instrument_itself(by_hand, meant):
    data = FIRMS.assign(percent=(100 * FIRMS.n1).round(6))
    with pytest.warns(mf.MomentfitWarning, match=r"made by hand: .* follows lag\("):
        assert_allclose(estimates(by_hand, data), estimates(meant), rtol=1e-5)


def test_a_shift_across_entities_and_gaps_is_recognised():
    data = FIRMS.sample(frac=0.9, random_state=0).sort_index()
    with pytest.warns(mf.MomentfitWarning, match=r"back follows lag\(n, 1\)"):
        model = panel("n ~ back + w", data.assign(back=data.n.shift().round(4)), collapse=True)
    assert model.groups["standard"] == ["w"]


def test_other_copies_are_told_of_and_kept():
    keys = {"n": (2, 3), "w": (2, 3)}
    with pytest.warns(mf.MomentfitWarning, match=r"w1 follows lag\(w, 1\)"):
        assert panel("n ~ lag(n, 1) + w1", gmm_instruments=keys).groups["standard"] == ["w1"]
    for instruments in ("~ w + n1", "~ w + lag(n, 1)", "~ w + n"):
        with pytest.warns(mf.MomentfitWarning, match="the response or its first lag"):
            panel(instruments=instruments)
    panel(instruments="~ w + lag(n1, 1)", gmm_instruments={})
    panel("n ~ n1 + w", gmm_instruments={"n1": (1, 2)})


def test_trends_and_sticky_dummies_are_no_copies():
    data = FIRMS.assign(big=FIRMS.emp > 2, rich=FIRMS.capital > 0.5, age=FIRMS.year - FIRMS.sector)
    model = panel("big ~ lag(big, 1) + rich + age + emp1", data, collapse=True)
    assert model.groups["standard"] == ["rich", "age", "emp1"]


def peak_of_refusal(build, words):
    tracemalloc.start()
    try:
        with pytest.raises(mf.DataError, match=words):
            build()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((50, 300), {}, "instruments or more"),
        ((500, 60), {"gmm_instruments": dict.fromkeys("nw", (2, None))}, "3,422 instruments"),
        ((3, 3500), {"time_effects": True, "gmm_instruments": {}}, "time effects"),
        ((3, 3500), {"formula": "n ~ C(year)", "gmm_instruments": {}}, "standard instruments"),
        ((2000, 27), {"formula": "n ~ w:C(firm)"}, "values of regressors"),
    ],
)
def test_a_panel_is_refused_before_its_memory_is_spent(shape, options, words):
    firm, year = np.indices(shape).reshape(2, -1)
    n, w = np.random.default_rng(0).normal(size=(2, len(firm)))
    data = {"firm": firm, "year": year, "n": n, "w": w}
    assert peak_of_refusal(lambda: panel(data=data, **options), words) < 30e6


def trial(control, treated):
    rng = np.random.default_rng(0)
    x, e, u = rng.normal(size=(3, 120))
    t = x + 2 * u > 0
    return pd.DataFrame({"y": t + x + e, "x": x, "t": t, "arm": np.where(t, treated, control)})


def effect(formula, data):
    return mf.ate_gel(formula, "~ x", data=data, mom_type="ATT")


@pytest.mark.parametrize(
    ("control", "treated"),
    [
        ("untreated", "treated"),
        ("placebo", "drug"),
        ("control", "case"),
        ("no", "Yes"),
        ("not_enrolled", "enrolled"),
        ("uninsured", "insured"),
        ("waiting", "Treatment"),
    ],
)
def test_a_control_that_sorts_last(control, treated):
    data = trial(control, treated)
    for sorted_ in (data, data.astype({"arm": "category"})):
        with pytest.warns(mf.MomentfitWarning, match=f"control group of arm is '{treated}'"):
            assert f"arm = '{treated}'" in str(effect("y ~ arm", sorted_).summary())
    declared = data.assign(arm=pd.Categorical(data.arm, [control, treated]))
    for fit in (effect(f"y ~ C(arm, base='{control}')", data), effect("y ~ arm", declared)):
        assert_allclose(fit.estimate, effect("y ~ t", data).estimate)
        assert f"arm = '{control}'" in str(fit.summary())


def test_a_control_that_sorts_first_or_is_chosen_gives_no_warning():
    for labels in [("control", "treated"), ("no", "yes"), ("A", "B"), ("clinic", "clinic no 2")]:
        effect("y ~ arm", trial(*labels))
    data = trial("untreated", "treated")
    effect("y ~ C(arm, base='treated')", data)
    assert "t = 0" in str(effect("y ~ t", data).summary())


def test_a_treatment_in_two_spellings():
    data = trial("control", "treated")
    data.loc[data.t & (data.index % 2 == 0), "arm"] = "treated "
    with pytest.warns(mf.MomentfitWarning, match="arm has labels that differ only") as heard:
        mf.ate_gel("y ~ arm", "~ x", data=data)
    assert len(heard) == 1


def test_too_many_balancing_moments_are_refused_before_they_are_made():
    rows = np.arange(3000)
    data = {"y": np.sin(rows), "arm": rows % 100, "place": rows % 101}
    peak = peak_of_refusal(lambda: mf.ate_gel("y ~ C(arm)", "~ C(place)", data=data), "10,099 mom")
    assert peak < 30e6
