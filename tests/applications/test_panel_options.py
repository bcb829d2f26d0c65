"""A panel's further options: `h`, systems of deviations, samples, leads and `PanelIID`."""

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit.applications.panel import sizes
from tests.applications.test_panel import FIRMS, errors, figures, panel, simulate
from tests.support.dense_panel import DensePanel

TRANSFORMS = ["difference", "fod", "system", "system-fod"]
AR = "n ~ lag(n, 1) + w"
LONG = "n ~ lag(n, 1) + lag(n, 2) + w + k"


def white(model):
    return mf.update(model, vcov=mf.PanelIID())


def untidy(seed, n=70):
    """Shuffled, with gaps and missing values, and a sample that lacks a year and stray rows."""
    data, rng = simulate(seed, n, 8, lost=0.1), np.random.default_rng(seed)
    data = data.assign(u=data.w + rng.normal(size=len(data)), v=rng.normal(size=len(data)))
    data["used"] = (data.year > 2002) & (rng.uniform(size=len(data)) > 0.08)
    data["u"] = data.u.mask(rng.uniform(size=len(data)) < 0.04)
    return data.sample(frac=1, random_state=seed)


def check_against_dense(seed, transform, h):
    data, system, rng = untidy(seed), "system" in transform, np.random.default_rng([seed, h])
    explicit, effects, sampled = (rng.uniform(size=3) < [0.5, 0.5, 0.7]).tolist()
    data["used"] |= not sampled
    lags, collapse = (
        {"n": (2, 3), "w": (-int(rng.integers(3)), 1)},
        ["w", "u"][: 1 + explicit * system],
    )
    level_lags = {"n": (1, 1), "u": (-1, 1)} if explicit and system else None
    standard = {"transformed": "u"} | ({"level": "w", "both": "v"} if system else {})
    dense = DensePanel(data, transform, h, lags, level_lags, standard, collapse, effects)
    model = panel(
        AR,
        data,
        transform=transform,
        h=h,
        gmm_instruments=lags,
        gmm_level_instruments=level_lags,
        instruments={kind: f"~ {name}" for kind, name in standard.items()},
        collapse=collapse,
        time_effects=effects,
        sample="used",
    )
    assert (model.n, model.q) == (len(dense.firms), dense.q)
    fits = {kind: mf.gmm_fit(model, kind) for kind in ("onestep", "twostep")}
    for kind, fit in (fits | {"white": mf.gmm_fit(white(model), "onestep")}).items():
        assert_allclose(figures(fit)[:-1], dense.figures(kind), 1e-6, 1e-9)


@pytest.mark.parametrize("h", [1, 2, 3])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_options_against_a_dense_reference(transform, h):
    check_against_dense(TRANSFORMS.index(transform), transform, h)


def test_xtdpdsys_as_in_statas_manual():
    years = {f"yr{y}": 1.0 * (FIRMS.year == y) for y in range(1980, 1985)}
    others = f"w + lag(w, 1) + lag(w, 2) + k + lag(k, 1) + lag(k, 2) + {' + '.join(years)} + trend"
    model = panel(
        f"n ~ lag(n, 1) + {others}",
        FIRMS.assign(trend=FIRMS.year, **years),
        gmm_instruments=None,
        instruments={"transformed": f"~ {others}"},
        transform="system",
        h=2,
    )
    fit = mf.gmm_fit(model, "onestep")
    assert_allclose(fit.params[1:3], [0.8221535, -0.5427935], 5e-5)
    assert_allclose(fit.bse[1:3], [0.093387, 0.1881721], 5e-5)


def test_the_system_of_plm():
    model = panel(
        f"{LONG} - 1",
        gmm_instruments={"n": (2, 4), "w": (1, 3)},
        gmm_level_instruments=dict.fromkeys("nw", (1, 1)),
        instruments={"transformed": "~ k", "level": "~ k"},
        transform="system",
    )
    found = figures(mf.gmm_fit(model), windmeijer=True)[[0, 4, 8]]
    assert_allclose(found, [0.993296278879, 0.146555411812, 105.736923906])
    assert model.groups["standard"] == ["iv(k, transformed)", "iv(k, level)"]


def test_classical_errors_as_in_statas_manual():
    formula = f"{LONG} + lag(w, 1) + lag(k, 1) + lag(k, 2) + ys + lag(ys, 1) + lag(ys, 2)"
    model = white(panel(formula, gmm_instruments=None, time_effects=True))
    for fit in (mf.gmm_fit(model, "onestep"), mf.gmm_fit(model, init_w=np.eye(model.q))):
        sargan = mf.spec_test(fit, df_adj=True)
        assert (sargan.name, sargan.df) == ("Sargan's test", 25)
        assert_allclose(sargan.statistic, 65.81806, 1e-5)
        for option in ({"df_adj": True}, {"small": True}):
            found = figures(fit, **option)[[0, model.k, -2, -1]]
            assert_allclose(found, [0.6862261, 0.1486163, -3.9394, -0.54239], 1e-4)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_every_tool_under_panel_iid(transform):
    robust = panel(AR, untidy(5, 24), transform=transform, collapse=True, sample="used", h=2)
    model, one = white(robust), mf.gmm_fit(robust, "onestep")
    fit = mf.gmm_fit(model)
    assert_allclose(errors(fit, windmeijer=True), fit.bse, 1e-6)
    assert_allclose(errors(one, model_vcov=mf.PanelIID(), small=True), errors(fit, df_adj=True))
    assert_allclose(errors(fit, model_vcov="MDS", small=True), errors(one, df_adj=True))
    for option in ("rob_to_miss", "jackknife"):
        assert_allclose(errors(fit, **{option: True}), errors(one, **{option: True}))
    assert_allclose(mf.mom_fct(mf.fit_eta(fit), fit).mean(axis=0), 0, atol=1e-9)
    tests = [mf.wild_test(each, "w = 1", reps=99).pvalue for each in (model, robust)]
    assert tests[0] == tests[1]
    draws = [mf.bootstrap(each, 3, seed=1, n_jobs=1).draws for each in (fit, one)]
    assert_allclose(*draws)
    assert mf.gmm_fit(model, "cue").converged
    assert ("entity effects" in str(fit.summary())) == ("system" in transform)


def test_panel_iid_under_restrictions_and_counts():
    restricted = mf.rest_model(white(panel()), "k = 0")
    direct = white(panel(AR, instruments="~ w + k"))
    counts = 1 + np.arange(direct.n) % 3
    weighted = mf.update(restricted, obs_weights=mf.FrequencyWeights(counts))
    repeated = mf.subset(direct, np.repeat(np.arange(direct.n), counts))
    for pair in ((restricted, direct), (weighted, repeated)):
        assert_allclose(*(figures(mf.gmm_fit(model), df_adj=True) for model in pair))


def test_panel_iid_needs_no_more_entities_than_instruments():
    with pytest.warns(mf.NumericalWarning, match="outnumber"):
        model = white(panel(AR, simulate(2, n=20, periods=9), gmm_instruments=None))
    fit = mf.gmm_fit(model)
    assert_allclose(figures(fit), figures(mf.gmm_fit(model, "onestep")))
    assert mf.spec_test(fit, "gmm(n, 2):year_2003").name == "Difference-in-Sargan test"


@pytest.mark.parametrize(("transform", "h"), [("system", 1), ("system", 2), ("system-fod", 3)])
def test_misspecification_errors_follow_h(transform, h):
    model = panel(AR, simulate(4, 12, 5, lost=0.1), collapse=True, transform=transform, h=h)

    def refit(change):
        counts = mf.FrequencyWeights(10**5 + change)
        return mf.gmm_fit(attrs.evolve(model, obs_weights=counts)).estimate

    moves = [(refit(one) - refit(-one)) * 10**5 / 2 for one in np.eye(model.n)]
    found = errors(mf.gmm_fit(model), rob_to_miss=True)
    assert_allclose(found, np.linalg.norm(moves, axis=0), rtol=1e-5)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_sample_of_early_years_equals_cutting_the_data(transform):
    early, formula = FIRMS.year < 1983, "n ~ lag(n, 1) + scale(w) + C(year)"
    options = {"transform": transform, "collapse": True}
    models = panel(formula, sample=early, **options), panel(formula, FIRMS[early], **options)
    assert_allclose(*(figures(mf.gmm_fit(model)) for model in models))


@pytest.mark.parametrize("transform", ["difference", "fod"])
def test_year_dummies_in_a_late_sample_equal_time_effects(transform):
    options = {"transform": transform, "sample": FIRMS.year > 1979}
    models = panel(f"{AR} + C(year)", **options), panel(AR, time_effects=True, **options)
    assert_allclose(*(figures(mf.gmm_fit(model)) for model in models))


def test_a_mask_follows_its_rows_and_a_subset_survives_h():
    model = panel(transform="system", sample=(FIRMS.year > 1978).to_numpy())
    other = FIRMS[FIRMS.firm > 20].sample(frac=1, random_state=0).reset_index(drop=True)
    direct = panel(data=other, transform="system", sample=other.year > 1978, h=2)
    for moved in (mf.update(model, data=other), mf.subset(model, FIRMS.firm > 20)):
        assert_allclose(*(figures(mf.gmm_fit(each)) for each in (mf.update(moved, h=2), direct)))
    with pytest.raises(mf.DataError, match="sample"):
        mf.update(model, data=FIRMS.assign(year=FIRMS.year + 1))


@pytest.mark.parametrize("by_name", [True, False])
def test_transforms_learn_from_repeated_entities(by_name):
    data = simulate(6, 60, 6, lost=0.1).eval("count = firm % 4")
    copies = [data[data["count"] > j].eval(f"firm = firm + {100 * j}") for j in range(3)]
    formula = "n ~ lag(n, 1) + poly(w, 2) + lag(scale(w), 1)"
    options = {"instruments": "~ bs(w, df=4) + lag(scale(w), 1)", "transform": "system"}
    model = panel(formula, data, collapse=True, **options)
    if not by_name:  # Values say nothing of entities that have no equation.
        model = mf.update(model, data=data[data.firm.isin(model.data.index)])
        copies = [rows[(rows.firm % 100).isin(model.data.index)] for rows in copies]
    weights = mf.FrequencyWeights("count" if by_name else model.data["count"].to_numpy())
    weighted = mf.update(model, obs_weights=weights)
    repeated = panel(formula, pd.concat(copies), collapse=True, **options)
    assert_allclose(figures(mf.gmm_fit(weighted)), figures(mf.gmm_fit(repeated)))
    undone = mf.update(weighted, obs_weights=None)
    assert_allclose(figures(mf.gmm_fit(undone)), figures(mf.gmm_fit(model)))


def test_the_summary_lists_periods_gaps_and_instruments():
    data = FIRMS[(FIRMS.firm % 9 > 0) | (FIRMS.year != 1980)]
    lags = {"n": (2, None), "w": (1, 3)}
    model = panel(data=data, gmm_instruments=lags, collapse=["w"], transform="system-fod")
    text = " ".join(str(mf.gmm_fit(mf.drop_moments(model, "levels(w)")).summary()).split())
    for part in ("1976 to 1984", "15 gaps", "n: lags 2 and beyond", "change in n: lag 1 (7"):
        assert part in text
    assert "w: lags 1 to 3, collapsed (3 columns)" in text
    assert "change in w" not in text
    assert "no gaps" in str(mf.gmm_fit(mf.subset(model, data.firm % 9 > 0)).summary())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"h": 4}, mf.SpecificationError, "h must"),
        ({"collapse": ["ys"]}, mf.SpecificationError, "collapse names ys"),
        ({"collapse": "n"}, mf.SpecificationError, "list of keys"),
        ({"instruments": {"level": "~ k"}}, mf.SpecificationError, "system"),
        ({"instruments": {"diff": "~ k"}}, mf.SpecificationError, "'transformed'"),
        ({"gmm_level_instruments": {"n": (1, 1)}}, mf.SpecificationError, "system"),
        ({"sample": "year"}, mf.DataError, "sample.*int"),
        ({"sample": "nothing"}, mf.DataError, "sample.*nothing"),
        ({"sample": [True, False]}, mf.DataError, "sample has 2 rows"),
        ({"sample": (FIRMS.year > 1978).where(FIRMS.firm > 1)}, mf.DataError, "missing"),
        ({"sample": FIRMS.year > 1990}, mf.DataError, "No row in sample"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        panel(**options)


def test_where_panel_iid_is_refused():
    model = white(panel(collapse=True))
    for call, words in [
        (lambda: mf.moment_model("n ~ w", data=FIRMS, vcov=mf.PanelIID()), "panel_model"),
        (lambda: mf.update(model, obs_weights=mf.SamplingWeights("sector")), "sampling"),
        (lambda: mf.gmm_fit(mf.merge(model, model)), "panel_model"),
        (lambda: mf.vcov(mf.gmm_fit(model, "cue"), rob_to_miss=True), "rob_to_miss"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            call()


def test_sizes_are_refused_before_the_arrays_are_made():
    rng, periods = np.random.default_rng(0), int(np.sqrt(sizes.MAX_CELLS)) + 10
    firm, year = np.indices((2, periods)).reshape(2, -1)
    long = pd.DataFrame({"firm": firm, "year": year, "n": rng.normal(size=len(firm))})
    with pytest.raises(mf.DataError, match="h=2"):
        panel("n ~ lag(n, 1)", long, transform="system-fod", collapse=True)
    model = panel(collapse=True)
    tall = attrs.evolve(model, mom_names=map(str, range(sizes.MAX_CELLS // 700)))
    with pytest.raises(mf.DataError, match=r"dense matrix.*limit"):
        mf.model_matrix(tall, "instruments")


SETTINGS = [
    lambda values: {"vcov": mf.Cluster(values)},
    lambda values: {"vcov": mf.Conley(values, values, 10)},
    lambda values: {"obs_weights": mf.AnalyticWeights(values)},
]


@pytest.mark.parametrize("setting", SETTINGS)
def test_row_labels_are_never_read_as_entities(setting):
    later = FIRMS[FIRMS.year > 1976]
    model = panel(data=later, collapse=True)
    for values in (FIRMS.sector, FIRMS.sector.rename(None), FIRMS.wage, later.sector.to_numpy()):
        with pytest.raises(mf.DataError, match="each firm, not for each row"):
            mf.update(model, **setting(values))
    with pytest.raises(mf.DataError, match="wage varies within"):
        mf.update(model, **setting("wage"))

    few = panel(data=FIRMS[FIRMS.firm <= 40], collapse=True)
    by_firm = FIRMS.groupby("firm").sector.first()
    wanted = mf.gmm_fit(mf.update(few, **setting("sector")), "onestep").bse
    for values in (by_firm, pd.Series(by_firm.to_dict())):
        assert_allclose(mf.gmm_fit(mf.update(few, **setting(values)), "onestep").bse, wanted)


@pytest.mark.parametrize("transform", ["difference", "fod"])
def test_analytic_weights_under_panel_iid_are_the_data_times_their_root(transform):
    scaled = FIRMS.assign(**{name: FIRMS[name] * np.sqrt(FIRMS.sector) for name in "nwk"})
    plain = white(panel(data=scaled, transform=transform))
    weighted = mf.update(
        white(panel(transform=transform)), obs_weights=mf.AnalyticWeights("sector")
    )
    for change in (
        lambda m: m,
        lambda m: mf.subset(mf.rest_model(m, "w = -0.5"), np.arange(20, 140)),
    ):
        ours, theirs = (mf.gmm_fit(change(model)) for model in (weighted, plain))
        for options in ({}, {"df_adj": True}):
            assert_allclose(figures(ours, **options), figures(theirs, **options), 1e-8)
