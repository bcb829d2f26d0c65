"""What summaries and comparisons say."""

import pickle
import warnings

import attrs
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit.errors import warn
from momentfit.estimators.fit import Convergence


def simulate(n=150):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 7)), columns=["z1", "z2", "z3", "a", "b", "u", "v"])
    data["x"] = data.z1 + data.z2 + data.u + data.v
    data["y"] = 1 + data.x + data.u
    return data.assign(firm=np.arange(n) % 25, year=np.arange(n) % 3, w=1 + np.arange(n) % 2)


DATA = simulate()


def model(g="y ~ x", x="~ z1 + z2 + z3", data=DATA, **options):
    return mf.moment_model(g, x, data=data, **options)


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def failed():
    with pytest.warns(mf.ConvergenceWarning):
        return mf.gmm_fit(model(vcov="MDS"), "iter", itermaxit=1)


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.tsls, mf.gel_fit, mf.kclass_fit])
def test_the_table_agrees_with_the_generics(estimator):
    fit = estimator(model(vcov="MDS"))
    found = mf.summary(fit)
    assert list(found.coef.columns) == ["estimate", "std_error", "statistic", "pvalue"]
    assert_allclose(found.coef, np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues]))
    assert repr(found.spec_test) == repr(mf.spec_test(fit))
    assert str(pickle.loads(pickle.dumps(found))) == str(found) == repr(fit.summary())
    assert found.to_frame().equals(found.coef)


def test_options_reach_vcov_and_only_changes_are_shown():
    fit = mf.gmm_fit(model(vcov="MDS"))
    found = mf.summary(fit, dfAdj=True, bread_only=False)
    assert_allclose(found.coef["std_error"], fit.bse * np.sqrt(150 / 148))
    assert "df_adj=True" in words(found)
    assert "bread_only" not in words(found)
    assert "Clusters (model_vcov): 25" in words(fit.summary(model_vcov=mf.Cluster("firm")))


def test_an_option_that_cannot_be_honoured_is_an_error():
    with pytest.raises(TypeError, match="df_adj"):
        mf.summary(mf.tsls(model()), df_adjs=True)
    with pytest.raises(mf.SpecificationError, match="windmeijer"):
        mf.summary(mf.tsls(model()), windmeijer=True)
    with pytest.raises(mf.SpecificationError, match="of='lambda'"):
        mf.summary(mf.gel_fit(model(x="~ z1")), of="lambda")


def test_rows_weights_and_clusters():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 2))
    options = {"vcov": mf.Cluster(["firm", "year"]), "obs_weights": mf.FrequencyWeights("w")}
    with warnings.catch_warnings(action="ignore", category=mf.NumericalWarning):
        text = words(mf.summary(mf.tsls(model(data=data, **options))))
    assert "Observations: 222 in 148 rows (2 rows dropped for missing values)" in text
    assert "frequency weights from w" in text
    assert "Clusters: 25 and 3" in text


def test_the_bandwidths_shown_reproduce_the_fit():
    fit = mf.gmm_fit(model(vcov="HAC"))
    shown = words(fit.summary()).partition("Bandwidth: ")[2]
    for_errors, for_weights = (float(part.split()[0]) for part in shown.split("; ")[:2])
    again = mf.vcov(mf.update(fit.model, vcov=mf.HAC(bw=for_errors)), fit.theta)
    assert_allclose(again, mf.vcov(fit.model, fit.theta), rtol=1e-3, atol=1e-4)
    assert_allclose(mf.gmm_fit(model(vcov=mf.HAC(bw=for_weights))).theta, fit.theta, rtol=1e-5)


def test_the_whole_vector_marks_what_is_fixed():
    restricted = mf.rest_model(model("y ~ x + a + b", "~ z1 + z2 + a + b"), ["x = 1", "a = -b"])
    fit = mf.gmm_fit(restricted)
    found = mf.summary(fit, full=True)
    assert_allclose(found.coef["std_error"] ** 2, np.diag(mf.vcov(fit, full=True)), atol=1e-15)
    assert np.isnan(found.coef.loc["x", "pvalue"])
    assert next(line for line in str(found).splitlines() if line[:2] == "x ").endswith("fixed")
    assert "Restrictions: x = 1; a = -b" in words(found)
    assert len(mf.summary(fit).coef) == 2
    assert "Strength" not in words(found)
    nothing_free = mf.gmm_fit(mf.rest_model(model(), {"x": 1, "Intercept": 1}))
    assert "No parameter is free" in words(nothing_free.summary())
    assert nothing_free.summary(full=True).coef["estimate"].tolist() == [1, 1]


def test_failure_comes_first_in_every_format(failed):
    both = mf.compare({"good": mf.tsls(model()), "bad": failed})
    for report in (mf.summary(failed), both):
        assert str(report).startswith("NOT CONVERGED")
        for text in (report.to_html(), report.to_latex(), report.to_markdown()):
            assert text.index("NOT CONVERGED") < text.index("Intercept")
    assert str(both).startswith("NOT CONVERGED: bad.")
    assert both.converged.to_dict() == {"good": True, "bad": False}


def test_doubts_about_a_minimum():
    assert "p-values do not hold" in words(mf.gmm_fit(model(), bounds={"x": (0, 0.5)}).summary())
    local = Convergence(undercut=True)
    assert "only a local one" in words(attrs.evolve(mf.tsls(model()), convergence=local).summary())
    square = mf.moment_model(["x ~ s^2"], data={"x": [3, 5]}, theta0={"s": 1})
    minima = words(mf.gmm_fit(square, optimizer=mf.MultiStart(n=8)).summary()).partition("Minima")
    assert {"2.000", "-2.000"} <= set(minima[2].split())


def test_a_test_that_cannot_be_computed_says_why():
    found = mf.summary(mf.tsls(model(vcov=mf.Cluster("year"))))
    assert found.spec_test is None
    assert "3 clusters are too few" in words(found)
    assert (found.coef["std_error"] > 0).all()
    assert "just identified" in words(mf.summary(mf.tsls(model(x="~ z1"))))


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Guess(mf.Fit):
    pass


@mf.vcov.register(Guess)
def _(fit):
    warn("From summarising.")
    return np.diag([4.0, 9.0][: fit.model.k])


def test_a_fit_that_has_only_vcov_and_warnings_from_each_stage():
    built = attrs.evolve(mf.rest_model(model(), "x = 2*Intercept"), notes=("From building.",))
    with pytest.warns(mf.NumericalWarning, match="From summarising"):
        found = mf.summary(Guess(model=built, theta=[1.0], notes=("From fitting.",)), full=True)
    assert found.coef["std_error"].tolist() == [2, 4]
    assert found.spec_test is None
    assert words(found).endswith("- From building. - From fitting. - From summarising.")


def test_a_fit_without_vcov_keeps_its_estimates():
    found = mf.summary(mf.Fit(model=model(), theta=[1, 2]))
    assert found.coef["estimate"].tolist() == [1, 2]
    assert found.coef["std_error"].isna().all()
    assert "vcov has no method for Fit" in words(found)


def test_a_model_adds_its_own_parts():
    class Survey(mf.LinearModel):
        pass

    def refuse():
        raise mf.DataError("No strata.")

    @mf.summary_parts.register(Survey)
    def _(thing, fit, vcov_options):
        yield "Households", 1200
        yield "Response", pd.DataFrame({"rate": [0.625]}, index=["north"])
        yield "Strata", refuse
        yield "Warnings", ["Self-reported."]
        raise mf.DataError("Cut short.")

    text = words(mf.gmm_fit(mf.rest_model(mf.convert(model(), Survey), "Intercept = 1")).summary())
    for part in ("Households: 1,200", "north 0.6250", "No strata.", "Cut short."):
        assert part in text
    assert text.endswith("Warnings - Self-reported.")


def test_a_system_is_grouped_by_equation():
    system = mf.sys_moment_model({"A": "y ~ x", "B": "a ~ b"}, "~ z1 + z2 + z3", data=DATA)
    found = mf.summary(mf.gmm_fit(system))
    table = str(found).split("\n\n")[2].splitlines()[1:]
    labels = [line.split()[0] for line in table if not line.startswith("-")]
    assert labels == ["A", "Intercept", "x", "B", "Intercept", "b"]
    assert list(found.coef.index) == list(system.par_names)
    assert "The instruments for b in B look weak" in words(found)
    assert "x in A look weak" not in words(found)


def test_gel_adds_multipliers_tests_and_balance():
    fit = mf.gel_fit(model())
    text = words(fit.summary(rob_to_miss=True))
    errors = np.sqrt(np.diag(mf.vcov(fit, of="lambda", rob_to_miss=True)))
    shown = text.partition("Multipliers")[2].partition(" z1 ")[2].split()[:2]
    assert_allclose(np.array(shown, float), [fit.lambda_["z1"], errors[1]], rtol=1e-3)
    assert all(f"{t.name} {t.statistic:.3f}" in text for t in mf.spec_test(fit).values())
    assert f"From {150 * mf.get_imp_prob(fit).pt.min():.4f} to" in text
    assert "homoskedastic" not in text.partition("Convergence")[0]


def test_gel_counts_observations_beneath_its_rows():
    clustered = words(mf.gel_fit(model(vcov=mf.Cluster("firm"))).summary())
    assert "Observations: 150 Covariance: clustered by firm" in clustered
    assert "Clusters: 25" in clustered
    smoothed = words(mf.gel_fit(model(vcov=mf.HAC(bw=2)), restricted_lam=["z3"]).summary())
    assert "Smoothing: over 5 rows, which leaves 146" in smoothed
    assert "z3 not used" in smoothed


@pytest.mark.parametrize(
    ("g", "vcov", "test"),
    [("y ~ x", "iid", mf.cd_test), ("y ~ x", "MDS", mf.mop_test), ("y ~ x + a", "MDS", mf.kp_test)],
)
def test_the_diagnostic_suits_the_covariance(g, vcov, test):
    chosen = model(g, vcov=vcov)
    text, found = words(mf.summary(mf.gmm_fit(chosen))), test(chosen)
    assert f"{found.name} {found.statistic:.2f}" in text
    assert ("look weak" in text) == (g != "y ~ x")


def test_weak_instruments_get_advice_that_works():
    weak = model(x="~ z3 + a + b")
    text = words(mf.tsls(weak).summary())
    assert "below 9.08" in text
    assert "conf_set(model, 'x', type='CLR')" in text
    assert np.isinf(mf.conf_set(weak, "x", type="CLR").intervals).any()
    assert "LIML's 5% Wald test 6.46" in words(mf.kclass_fit(weak).summary())
    assert "look weak" in words(mf.compare([mf.tsls(weak)]))
    assert "Strength" not in words(mf.lse(weak).summary())
    assert "Strength" not in words(mf.gmm_fit(model(x=None)).summary())


@pytest.mark.parametrize("vcov", [mf.IID(), mf.Cluster("firm")])
def test_a_dask_frame_gives_the_same_summary(vcov):
    fits = (mf.gmm_fit(model(data=d, vcov=vcov)) for d in (DATA, dd.from_pandas(DATA, 2)))
    advice = "Warnings\n- With 25 clusters"  # Its remedies need the rows.
    assert len({str(fit.summary()).partition(advice)[0].strip() for fit in fits}) == 1


def test_compare_matches_parameters_by_name():
    short, long = mf.tsls(model()), mf.gmm_fit(model("y ~ a + x", "~ a + z1 + z2", vcov="MDS"))
    found = mf.compare([short, long], df_adj=True)
    frame = found.to_frame()
    assert list(frame.index) == ["Intercept", "x", "a"]
    assert frame.loc["a", "(1)"].isna().all()
    assert_allclose(frame["(2)"].loc[list(long.par_names)], long.summary(df_adj=True).coef)
    row = next(line for line in str(found).splitlines() if line.startswith("x "))
    assert_allclose(np.array(row.split()[1:], float), [short.theta.x, long.theta.x], rtol=1e-3)
    assert words(found).count("df_adj=True") == 1
    assert "(2): Estimator: two-step GMM." in words(found)


def test_compare_refuses_what_is_not_a_collection_of_fits():
    fit = mf.tsls(model())
    for fits, message in [
        (fit, "a list or a dict"),
        ([], "at least one"),
        ([fit, fit.model], r"\(2\) is a LinearModel"),
        ({1: fit, "1": fit}, "named 1"),
    ]:
        with pytest.raises(mf.SpecificationError, match=message):
            mf.compare(fits)
    with pytest.raises(TypeError, match="concerns the fit EL"):
        mf.compare({"2SLS": fit, "EL": mf.gel_fit(fit.model)}, sandwich=True)


def test_a_multiplier_that_is_zero_by_construction_has_no_test():
    # The first moment has a parameter to itself, so nothing pulls on it.
    means = mf.moment_model(["y ~ m", "a ~ s", "b ~ s"], data=DATA, theta0={"m": 0, "s": 0})
    rows = str(mf.gel_fit(means).summary()).partition("Multipliers")[2].splitlines()[3:6]
    assert [len(row.split()) for row in rows] == [2, 5, 5]
