"""What the plots draw."""

import io
import sys

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import momentfit as mf
from momentfit.report.result_plots import draw_balance


def simulate(n=80):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["z1", "z2", "z3", "u", "v"])
    data["x"] = data.z1 + data.z2 + data.u + data.v
    data["y"] = 1 + data.x + data.u
    return data.assign(w=np.arange(n) % 3).set_axis(pd.period_range("2000Q1", periods=n, freq="Q"))


DATA = simulate()
MODEL = mf.moment_model("y ~ x", "~ z1 + z2", data=DATA, vcov="MDS")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def gmm():
    return mf.gmm_fit(MODEL)


@pytest.fixture(scope="module")
def gel():
    return mf.gel_fit(MODEL)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_residuals_against_fitted_values(gmm, ax):
    assert gmm.plot(ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata().T, [mf.fitted(gmm), mf.residuals(gmm)])


def test_a_new_figure_is_made_only_for_a_plot_that_works(gmm):
    pyplot.switch_backend("Agg")
    before = len(pyplot.get_fignums())
    with pytest.raises(mf.SpecificationError, match="parm="):
        gmm.plot("profile")
    figure = gmm.plot("Q-Q").figure
    assert len(pyplot.get_fignums()) == before + 1
    pyplot.close(figure)


def test_quantiles_follow_the_weights(gmm, ax):
    errors = np.sort(mf.residuals(gmm))
    expected = [special.ndtri((np.arange(80) + 0.5) / 80), (errors - errors.mean()) / errors.std()]
    assert_allclose(gmm.plot("qq", ax=ax).lines[0].get_xydata().T, expected)
    weighted = mf.gmm_fit(mf.update(MODEL, obs_weights=mf.FrequencyWeights("w")))
    repeated = mf.gmm_fit(mf.update(MODEL, data=DATA.iloc[np.repeat(np.arange(80), DATA.w)]))
    few, all_ = (fit.plot("qq", ax=Figure().subplots()).lines[0] for fit in (weighted, repeated))
    assert_allclose(few.get_ydata(), np.unique(all_.get_ydata()))


def test_the_response_runs_along_the_dates(gmm, ax):
    observed, fit = gmm.plot("response", ax=ax).lines
    assert_allclose([observed.get_ydata(), fit.get_ydata()], [DATA.y, mf.fitted(gmm)])
    assert observed.get_xdata()[0] == pd.Timestamp("2000-01-01")


def test_a_system_shows_the_equations_asked_for(ax):
    fit = mf.gmm_fit(mf.sys_moment_model({"A": "y ~ x", "B": "x ~ z1"}, "~ z1 + z2", data=DATA))
    assert legend(fit.plot(ax=Figure().subplots())) == ["A", "B"]
    assert_allclose(fit.plot(equation="B", ax=ax).lines[0].get_ydata(), mf.residuals(fit)["B"])


def test_implied_probabilities(gel, ax):
    points, reference = gel.plot(ax=ax).lines
    assert_allclose(points.get_ydata(), mf.get_imp_prob(gel).pt)
    assert_allclose(reference.get_ydata(), 1 / 80)


def test_the_gmm_profile_is_the_parabola_of_its_weights(gmm, ax):
    curve, lowest, cut = gmm.plot("profile", parm="x", npoints=5, ax=ax).lines
    values, heights = curve.get_xydata().T
    variance, least = mf.vcov(gmm, bread_only=True).loc["x", "x"], lowest.get_ydata()[0]
    assert_allclose(heights, least + (values - gmm.theta["x"]) ** 2 / variance)
    assert_allclose(cut.get_ydata(), least + 3.841459)


def test_the_gel_profile_meets_its_cut_off_at_the_inverted_interval(gel, ax):
    ends = mf.confint(gel, "x", type="invLR").to_numpy()[0]
    curve, _, cut = gel.plot("profile", parm="x", span=ends, npoints=3, ax=ax).lines
    assert_allclose(curve.get_ydata()[[0, 2]], cut.get_ydata(), rtol=1e-5)


def test_the_cue_profile_is_lowest_at_the_j_statistic(ax):
    fit = mf.gmm_fit(MODEL, "cue")
    heights = fit.plot("profile", parm=1, npoints=3, ax=ax).lines[0].get_ydata()
    assert heights.min() == heights[1] == pytest.approx(mf.spec_test(fit).statistic)


def test_the_profile_keeps_to_the_bounds(ax):
    fit = mf.gmm_fit(MODEL, bounds={"x": (None, 0.5)})
    with pytest.warns(mf.ConvergenceWarning, match="2 of 4"):
        (curve, _) = fit.plot("profile", parm="x", span=(0.2, 0.8), npoints=4, ax=ax).lines
    assert np.isnan(curve.get_ydata()).tolist() == [False, False, True, True]


def test_regions_overlay_whatever_the_order_of_their_parameters(gel, ax):
    wald = mf.conf_region(gel, ["Intercept", "x"])
    inverted = mf.conf_region(gel, ["x", "Intercept"], type="invLR", npoints=5)
    inverted.plot(ax=wald.plot(ax=ax))
    assert legend(ax) == ["95% Wald", "95% invLR"]
    assert_allclose(ax.lines[0].get_xydata(), wald.points)
    assert_allclose(ax.lines[2].get_xydata(), inverted.points[["Intercept", "x"]])


@pytest.mark.parametrize("instruments", ["~ z1 + z2", "~ z3", "~ z1 + z2 + u"])
def test_the_pvalue_curve_is_above_the_level_exactly_on_the_set(instruments, ax):
    found = mf.conf_set(mf.moment_model("y ~ x", instruments, data=DATA), "x")
    values, pvalues = mf.plot(found, npoints=21, ax=ax).lines[0].get_xydata().T
    clear = np.abs(pvalues - 0.05) > 1e-6
    assert (pvalues[clear] > 0.05).tolist() == [value in found for value in values[clear]]
    assert all(values[0] < end < values[-1] for end in np.ravel(found.intervals) if abs(end) < 1e99)


def test_coefficients_carry_their_wald_intervals(gmm, gel, ax):
    failed = attrs.evolve(gel, convergence=gel.convergence.failing("stopped"))
    mf.compare({"GMM": gmm, "EL": failed}).plot(parm="x", level=0.9, ax=ax)
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    assert_allclose(bar[:, 0], mf.confint(gmm, "x", level=0.9).to_numpy()[0])
    assert legend(ax) == ["GMM", "EL (NOT CONVERGED)"]
    assert failed.plot(ax=Figure().subplots()).get_title("right") == "NOT CONVERGED"


def test_balance_is_in_standard_deviations_and_matched_by_name(ax):
    raw = pd.DataFrame({"control": [30.0, 1.0]}, index=["age", "one"])
    target, scale = pd.Series({"one": 1.0, "age": 26.0}), pd.Series({"one": 0.0, "age": 8.0})
    before, after, _ = draw_balance(ax, raw, target.to_frame("control"), target, scale).lines
    assert_allclose([before.get_xdata(), after.get_xdata()], [[0.5, 0], [0, 0]])


def test_names_are_not_mathtext_and_stay_in_the_legend(ax):
    name = "$a_{b$"
    fit = mf.gmm_fit(mf.moment_model(f"y ~ `{name}`", data=DATA.rename(columns={"x": name})))
    mf.compare({"_first": fit, name: fit}).plot(ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")  # Read as mathtext, the name would not parse.
    assert [label.strip() for label in legend(ax)] == ["_first", r"\$a_{b\$"]


def test_bad_requests(gmm, ax):
    with pytest.raises(mf.SpecificationError, match="Did you mean 'residuals'"):
        gmm.plot("residual", ax=ax)
    with pytest.raises(TypeError, match="Did you mean 'parm'"):
        gmm.plot("profile", param="x", ax=ax)
    with pytest.raises(mf.SpecificationError, match="span"):
        gmm.plot("profile", parm="x", span=(2, 1), ax=ax)
    with pytest.raises(mf.SpecificationError, match="for systems"):
        gmm.plot(equation="A", ax=ax)
    with pytest.raises(mf.SpecificationError, match="one matplotlib Axes"):
        gmm.plot(ax=ax.figure)
    with pytest.raises(mf.SpecificationError, match="no objective"):
        mf.lse(MODEL).plot("profile", parm="x", ax=ax)


def test_without_matplotlib_the_error_names_the_extra(gmm, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(mf.MomentfitError, match=r"momentfit\[plot\]") as caught:
        gmm.plot()
    assert isinstance(caught.value, ImportError)
