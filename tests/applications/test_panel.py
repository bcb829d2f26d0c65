"""Dynamic panels: published figures, a dense reference, and identities between estimators."""

import functools
import pickle
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentfit as mf

FIRMS = mf.datasets.load("empl_uk")
FIRMS = FIRMS.assign(
    n=np.log(FIRMS.emp), w=np.log(FIRMS.wage), k=np.log(FIRMS.capital), ys=np.log(FIRMS.output)
)
SHORT = "n ~ lag(n, 1) + w + k"
TRANSFORMS = ["difference", "fod", "system"]


def panel(formula=SHORT, data=FIRMS, **options):
    options.setdefault("gmm_instruments", {"n": (2, 4)})
    return mf.panel_model(formula, data=data, entity="firm", time="year", **options)


def errors(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def figures(fit, **options):
    serial = [mf.serial_test(fit, order, **options).statistic for order in (1, 2)]
    return np.r_[fit.params, errors(fit, **options), mf.spec_test(fit).statistic, serial]


def simulate(seed, n=150, periods=7, lost=0.0):
    rng = np.random.default_rng(seed)
    effect, w = rng.normal(size=n), rng.normal(size=(n, periods))
    y = np.empty((n, periods))
    previous = 2 * effect + rng.normal(size=n)
    for t in range(periods):
        y[:, t] = previous = 0.5 * previous + w[:, t] + effect + rng.normal(size=n)
    firm, year = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "n": y.ravel(), "w": w.ravel()})
    return data[rng.uniform(size=len(data)) >= lost]


def test_arellano_and_bond_table_4():
    formula = (
        "n ~ lag(n, 1) + lag(n, 2) + w + lag(w, 1) + k + lag(k, 1) + lag(k, 2)"
        " + ys + lag(ys, 1) + lag(ys, 2)"
    )
    model = panel(formula, gmm_instruments={"n": (2, None)}, time_effects=True)
    one, two = mf.gmm_fit(model, "onestep"), mf.gmm_fit(model)
    assert (model.n, one.nobs, model.q) == (140, 611, 41)
    assert_allclose(one.params[:3], [0.686225903124, -0.085358157169, -0.607820709013])
    assert_allclose(errors(one)[:2], [0.144594053393, 0.0560155051318])
    assert_allclose(mf.serial_test(one, 2).statistic, -0.516028239338)
    assert_allclose([two.params.iloc[0], errors(two)[0]], [0.628708898258, 0.0904542337964])
    assert_allclose(errors(two, windmeijer=True)[0], 0.193413486458)
    assert_allclose(mf.serial_test(two, 1, windmeijer=True).statistic, -2.12547197067)
    assert_allclose([mf.spec_test(fit).statistic for fit in (one, two)], 31.3814161787)


def test_blundell_and_bond_as_in_xtabond2():
    model = panel(
        "n ~ lag(n, 1) + w + lag(w, 1) + k + lag(k, 1)",
        gmm_instruments=dict.fromkeys("nwk", (2, None)),
        transform="system",
        time_effects=True,
    )
    fit = mf.gmm_fit(model, "onestep")
    assert (fit.nobs, model.q) == (891, 113)
    found = [fit.params.iloc[1], errors(fit, df_adj=True)[1], mf.spec_test(fit).statistic]
    assert_allclose(found, [0.935605351773, 0.026569196159, 110.70088564], rtol=1e-5)


def dense_one_step(data, transform):
    """The estimate and the AR(1) test of n ~ lag(n, 1) + w, collapsed, an entity at a time."""
    parts = []
    for _, rows in data.groupby("firm"):
        y, w = dict(zip(rows.year, rows.n, strict=True)), dict(zip(rows.year, rows.w, strict=True))
        times = [t for t in y if t - 1 in y]
        levels = np.array([[y[t], y[t - 1], w[t]] for t in times]).reshape(-1, 3)
        unit = dict(zip(times, np.eye(len(times)), strict=True))
        differences = {t: unit[t] - unit[t - 1] for t in times if t - 1 in unit}
        operator = dict(differences)
        if transform == "fod":
            later = {t: [unit[s] for s in times if s > t] for t in times[:-1]}
            operator = {
                t + 1: np.sqrt(len(rest) / (len(rest) + 1)) * (unit[t] - np.mean(rest, axis=0))
                for t, rest in later.items()
            }
        stack = list(operator.values())
        lags = [[y.get(t - 2, 0), y.get(t - 3, 0), 0] for t in operator]
        if transform == "system":
            stack += unit.values()
            lags += [[0, 0, y[t - 1] - y.get(t - 2, y[t - 1])] for t in times]
        if stack:
            m = np.array(stack)
            z = np.column_stack(
                [m @ levels[:, 2], np.array(lags)[:, : 2 + (transform == "system")]]
            )
            changes = {t: row @ levels for t, row in differences.items()}
            parts.append((z.T @ m @ levels, z.T @ m @ m.T @ z, changes))
    cross, weights = sum(p[0] for p in parts), np.linalg.inv(sum(p[1] for p in parts))
    pull = np.linalg.solve(cross[:, 1:].T @ weights @ cross[:, 1:], cross[:, 1:].T @ weights)
    theta = pull @ cross[:, 0]
    e, slope, products = np.r_[1, -theta], np.zeros(2), []
    for *_, changes in parts:
        pairs = [(changes[t], changes[t - 1] @ e) for t in changes if t - 1 in changes]
        products.append(sum(now @ e * before for now, before in pairs))
        slope += sum(now[1:] * before for now, before in pairs)
    scores = np.array(products) - np.array([slope @ pull @ p[0] @ e for p in parts])
    return theta, sum(products) / np.linalg.norm(scores)


@pytest.mark.parametrize("transform", TRANSFORMS)
@settings(derandomize=True, deadline=None, max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_gaps_against_a_dense_reference(transform, seed):
    data = simulate(seed, n=50, periods=9, lost=0.2)
    model = panel(
        "n ~ lag(n, 1) + w - 1",
        data.sample(frac=1, random_state=seed),
        gmm_instruments={"n": (2, 3)},
        transform=transform,
        collapse=True,
    )
    fit, (theta, serial) = mf.gmm_fit(model, "onestep"), dense_one_step(data, transform)
    assert_allclose(fit.params, theta)
    assert_allclose(mf.serial_test(fit, 1).statistic, serial)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("type", ["onestep", "twostep"])
def test_deviations_equal_differences_when_balanced(type, time_effects):
    options = {"gmm_instruments": {"n": (2, None), "w": (1, None)}, "time_effects": time_effects}
    one, other = (
        mf.gmm_fit(panel("n ~ lag(n, 1) + w", simulate(0), transform=transform, **options), type)
        for transform in ("difference", "fod")
    )
    assert (one.par_names, one.model.mom_names) == (other.par_names, other.model.mom_names)
    corrected = type == "twostep"
    assert_allclose(figures(one, windmeijer=corrected), figures(other, windmeijer=corrected), 1e-6)


def test_deviations_keep_equations_at_gaps_and_are_consistent():
    data = simulate(1, n=4000, periods=8, lost=0.2)
    fits = [
        mf.gmm_fit(panel("n ~ lag(n, 1) + w", data, transform=transform, time_effects=True))
        for transform in ("difference", "fod")
    ]
    assert fits[1].nobs > fits[0].nobs
    assert (abs(fits[1].params.iloc[:2] - [0.5, 1]) < 3 * fits[1].bse.iloc[:2]).all()
    assert mf.serial_test(fits[1], 1).statistic < -10
    assert min(mf.serial_test(fits[1], 2).pvalue, mf.spec_test(fits[1]).pvalue) > 0.01


def test_transforms_and_categories_in_formulas():
    expected = figures(mf.gmm_fit(panel()))
    for lagged in ("lag(log(emp), 1)", "log(lag(emp, 1))"):
        formula = f"log(emp) ~ {lagged} + log(wage) + log(capital)"
        fit = mf.gmm_fit(panel(formula, gmm_instruments={"log(emp)": (2, 4)}))
        assert fit.par_names[0] == lagged
        assert_allclose(figures(fit), expected)
    data = FIRMS.assign(pay=np.where(FIRMS.wage > 24, "high", "low"), low=FIRMS.wage <= 24)
    text, number = (panel(f"n ~ lag(n) + lag({x},1) - 1", data) for x in ("pay", "low"))
    assert text.par_names == ("lag(n, 1)", "lag(pay, 1)[T.low]")
    assert_allclose(figures(mf.gmm_fit(text)), figures(mf.gmm_fit(number)))


def test_the_calendar_sets_the_period_and_needs_no_grid():
    expected = figures(mf.gmm_fit(panel()))
    spaced = FIRMS.assign(year=5 * FIRMS.year, firm=FIRMS.firm.map("f{}".format))
    stray = pd.concat([FIRMS, FIRMS.iloc[[0]].assign(year=10**15)])
    for data in (spaced, stray):
        assert_allclose(figures(mf.gmm_fit(panel(data=data))), expected)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_residuals_are_indexed_by_entity_and_time(transform):
    fit = mf.gmm_fit(panel(transform=transform))
    found = mf.residuals(fit)
    assert (found.index.names, len(found)) == (["firm", "year"], fit.nobs)
    rows = FIRMS[FIRMS.firm == 1].set_index("year")
    columns = {"Intercept": 1, "lag(n, 1)": rows.n.shift(), "w": rows.w, "k": rows.k}
    e = rows.n - sum(value * columns[name] for name, value in fit.params.items())
    expected = {
        "difference": e[1982] - e[1981],
        "fod": np.sqrt(0.5) * (e[1982] - e[1983]),
        "system": e[1982],
    }
    assert_allclose(found[1, 1982], expected[transform])
    assert_allclose(found + mf.fitted(fit), mf.model_response(fit.model))
    assert mf.model_matrix(fit.model, "instruments").shape[1] == fit.model.q
    restricted = mf.rest_model(fit.model, "k = 0")
    assert mf.d_residuals(restricted, fit.params.drop("k")).index.equals(found.index)


@pytest.mark.parametrize("type", ["onestep", "twostep"])
def test_conventions_survive_a_restriction(type):
    restricted = mf.gmm_fit(mf.rest_model(panel(), "k = 0"), type)
    direct = mf.gmm_fit(panel("n ~ lag(n, 1) + w", instruments="~ w + k"), type)
    assert restricted.nobs == direct.nobs
    options = {"windmeijer": type == "twostep", "df_adj": True}
    assert_allclose(figures(restricted, **options), figures(direct, **options))
    assert mf.vcov(restricted, full=True).shape == (3, 3)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_conventions_survive_remodelling(transform):
    model, some = panel(transform=transform), FIRMS.firm % 4 > 0

    @functools.cache
    def corrected(model):
        return figures(mf.gmm_fit(model), windmeijer=True)

    def same(one, other):
        assert_allclose(corrected(one), corrected(other), rtol=1e-6)

    direct = panel(data=FIRMS[some], transform=transform)
    same(mf.subset(model, some), direct)
    same(mf.subset(model, model.data.index % 4 > 0), direct)
    same(mf.update(model, data=FIRMS[some]), direct)
    same(mf.update(mf.subset(model, some), collapse=True), mf.update(direct, collapse=True))
    deep = [name for name in model.mom_names if name.startswith("gmm(n, 4)")]
    shallow = {"transform": transform, "gmm_instruments": {"n": (2, 3)}}
    same(mf.drop_moments(model, deep), panel(**shallow))
    same(mf.update(mf.drop_moments(model, deep), data=FIRMS[some]), mf.update(direct, **shallow))
    counts = 1 + np.arange(model.n) % 3
    repeated = mf.subset(model, np.repeat(np.arange(model.n), counts))
    same(repeated, mf.update(model, obs_weights=mf.FrequencyWeights(counts)))
    fit = mf.gmm_fit(model)
    assert_allclose(figures(pickle.loads(pickle.dumps(fit))), figures(fit))
    assert_allclose(mf.update(fit, data=FIRMS[some]).params, mf.gmm_fit(direct).params)


@pytest.mark.parametrize("type", ["onestep", "twostep"])
def test_difference_in_hansen(type):
    model = panel(gmm_instruments={"n": (2, 4), "w": (2, 3)}, transform="system")
    fit, first = mf.gmm_fit(model, type), mf.gmm_fit(model, "onestep")
    for group, df in (("levels", 14), ("levels(w)", 7), ("gmm(w)", 20)):
        fewer = mf.drop_moments(model, group)
        rest = mf.gmm_fit(fewer, weights=mf.eval_weights(fewer, first.theta))
        least = mf.eval_gmm_obj(fewer, rest.theta, rest.weights)
        test = mf.spec_test(fit, group)
        assert test.df == df == len(model.groups[group])
        assert_allclose(test.statistic, mf.spec_test(fit).statistic - least)
        assert test.null.startswith(f"the moments in {group!r} hold")


def test_more_instruments_than_entities():
    with pytest.warns(mf.NumericalWarning, match="outnumber"):
        model = panel("n ~ lag(n, 1) + w", simulate(2, n=20, periods=9), gmm_instruments=None)
    with pytest.warns(mf.NumericalWarning, match="generalised inverse"):
        fit = mf.gmm_fit(model)
    assert np.isfinite(figures(fit, windmeijer=True)).all()
    assert mf.spec_test(fit).df == model.q - 2
    first = mf.gmm_fit(model, "onestep").theta
    s, w = mf.vcov(model, first).to_numpy(), np.asarray(mf.quadra(fit.weights))
    assert_allclose(s @ w @ s, s, atol=1e-7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MomentfitWarning)
        with pytest.raises(mf.IdentificationError, match="CUE"):
            mf.gmm_fit(model, "cue")


def test_redundant_instruments_are_set_aside():
    with pytest.warns(mf.NumericalWarning, match=r"set aside: I\(w \+ k\)"):
        model = panel(instruments="~ w + k + I(w + k)")
    assert_allclose(figures(mf.gmm_fit(model)), figures(mf.gmm_fit(panel())))


def test_other_estimators():
    model = panel("n ~ lag(n, 1) + w", simulate(3, n=400), collapse=True)
    two = mf.gmm_fit(model)
    for fit in (mf.gmm_fit(model, "iter"), mf.gmm_fit(model, "cue"), mf.gel_fit(model)):
        assert fit.converged
        assert_allclose(fit.params, two.params, atol=0.02)
        assert_allclose(fit.bse, two.bse, rtol=0.1)


@pytest.mark.parametrize("type", ["onestep", "twostep"])
def test_misspecification_errors_are_the_jackknife(type):
    model = panel("n ~ lag(n, 1)", simulate(4, n=12, periods=5), collapse=True)

    def refit(change):
        return mf.gmm_fit(mf.update(model, obs_weights=mf.FrequencyWeights(10**5 + change)), type)

    moves = [(refit(one).estimate - refit(-one).estimate) * 10**5 / 2 for one in np.eye(model.n)]
    found = errors(mf.gmm_fit(model, type), rob_to_miss=True)
    assert_allclose(found, np.linalg.norm(moves), rtol=1e-5)


def test_clusters_of_entities():
    model = panel(collapse=True)
    by_name = mf.update(model, vcov=mf.Cluster("sector"))
    by_value = mf.update(model, vcov=mf.Cluster(FIRMS.groupby("firm").sector.first()))
    assert_allclose(mf.gmm_fit(by_name, "onestep").bse, mf.gmm_fit(by_value, "onestep").bse)
    with pytest.raises(mf.DataError, match="each firm"):
        mf.update(model, vcov=mf.Cluster(FIRMS.sector))


def test_a_subclass_keeps_its_own_moments():
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Doubled(mf.PanelModel):
        pass

    @mf.eval_moment.register(Doubled)
    def _(model, theta):
        return mf.eval_moment.dispatch(mf.PanelModel)(model, 2 * theta)

    model = panel(collapse=True)
    fit = mf.gmm_fit(mf.convert(model, Doubled), theta0=[0, 0, 0])
    assert_allclose(2 * fit.params, mf.gmm_fit(model).params, rtol=1e-5)


def test_summary():
    text = str(mf.summary(mf.gmm_fit(panel()), windmeijer=True))
    for part in ("140 by firm", "751 transformed", "20 instruments", "AR(1) z test", "AR(2) z"):
        assert part in text


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"data": pd.concat([FIRMS, FIRMS.iloc[[3]]])}, mf.DataError, "firm and year"),
        ({"data": FIRMS.assign(year=FIRMS.year + 0.5)}, mf.DataError, "whole number"),
        ({"data": FIRMS.assign(year=pd.to_datetime(FIRMS.year))}, mf.DataError, "whole numbers"),
        ({"data": FIRMS.assign(firm=FIRMS.firm.mask(FIRMS.firm == 2))}, mf.DataError, "missing"),
        ({"data": FIRMS[FIRMS.year < 1978]}, mf.DataError, "No equation"),
        ({"formula": "n ~ lag(n, 1:2)"}, mf.SpecificationError, "each lag"),
        ({"formula": "n ~ lag(n, -1)"}, mf.SpecificationError, "whole number"),
        ({"formula": "n ~ lag(nn, 1)"}, mf.DataError, "no column named 'nn'"),
        ({"formula": "n ~ [w ~ k]"}, mf.SpecificationError, "gmm_instruments"),
        ({"formula": "n ~ w + sector", "transform": "fod"}, mf.IdentificationError, "sector"),
        ({"gmm_instruments": {"n": 2}}, mf.SpecificationError, "first and last"),
        ({"gmm_instruments": {"n": (3, 2)}}, mf.SpecificationError, "last lag of n"),
        ({"transform": "levels"}, mf.SpecificationError, "fod"),
        (
            {"formula": "n ~ w", "data": simulate(0, 2, 100), "gmm_instruments": None},
            mf.DataError,
            "collapse",
        ),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        panel(**options)


def test_what_does_not_apply_is_refused():
    model = panel()
    for call, words in [
        (lambda: mf.serial_test(mf.gmm_fit(model), 7), "order 7"),
        (lambda: mf.serial_test(mf.eval_gmm(model, [0, 0, 0]), 1), "gmm_fit"),
        (lambda: mf.subset(model, FIRMS.year > 1978), "varies within"),
        (lambda: mf.update(model, vcov="HAC"), "entities"),
        (lambda: mf.tsls(model), "onestep"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            call()
