"""`joint` and `plug_in`, against stacked estimating equations written out in NumPy."""

import attrs
import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support.catalogue import MODELS, sample
from tests.support.checks import close, errors
from tests.support.samples import careers, instrumented

DATA = instrumented(120, 4)
FIX = {"p0": "Intercept", "p1": "z1"}


def ols(formula, data=DATA, **settings):
    return mf.gmm_fit(mf.moment_model(formula, data=data, **settings))


def by_hand(y, x, data, weight=None):
    """Least squares' estimates and influence, on all of DATA's rows."""
    design, w = np.column_stack([np.ones(len(data)), data[x]]), data[weight] if weight else 1.0
    solver = np.linalg.solve((design.T * np.asarray(w)) @ design, design.T * np.asarray(w))
    beta = solver @ data[y]
    rows = pd.DataFrame((solver * (data[y].to_numpy() - design @ beta)).T, data.index)
    return beta, rows.reindex(DATA.index, fill_value=0).to_numpy()


def second(data=DATA, instruments="~ z1", **settings):
    start = {"a": 0, "p0": 0, "b": 1, "p1": 1}
    formula = "y ~ a + b*(p0 + p1*z1)"
    return mf.moment_model(formula, instruments, data=data, theta0=start, **settings)


def clustered(rows):
    sums = pd.DataFrame(rows).groupby(DATA.group.to_numpy()).sum().to_numpy()
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def test_joint_matches_rows_by_label_under_weights_and_clusters():
    early, late = DATA[:80], DATA[50:].iloc[::-1]
    fits = {1: ols("y ~ x", early, obs_weights=mf.SamplingWeights("share")), 2: ols("w ~ x", late)}
    rows = np.hstack([by_hand("y", "x", early, "share")[1], by_hand("w", "x", late)[1]])
    fit = mf.joint(fits)
    assert fit.par_names == ("1.Intercept", "1.x", "2.Intercept", "2.x") and fit.nobs == 120
    close(mf.influence(fit), rows)
    close(mf.vcov(fit), rows.T @ rows)
    for cluster in ("group", DATA.group, DATA.group.to_numpy()):
        close(mf.vcov(mf.joint(fits, vcov=mf.Cluster(cluster))), clustered(rows))
    close(errors(fit, df_adj=True), fit.bse * np.sqrt([80 / 78] * 2 + [70 / 68] * 2))
    close(mf.vcov(mf.joint({"both": fit})), mf.vcov(fit))
    assert "2.x" in str(fit.summary())


def test_a_cluster_need_only_be_in_a_part_that_has_every_row():
    fits = {"a": ols("y ~ x"), "b": ols("w ~ x", DATA[["w", "x"]][:60].astype("float32"))}
    assert np.isfinite(mf.joint(fits, vcov=mf.Cluster("group")).bse).all()
    with pytest.raises(mf.DataError, match=r"In 'b'.*no column"):
        mf.joint(fits | {"a": ols("y ~ x", DATA[40:])}, vcov=mf.Cluster("group"))


def test_arrays_are_matched_by_position():
    gaps, shuffled = DATA.assign(w=DATA.w.mask(DATA.z2 > 1)), DATA.set_axis(DATA.index[::-1] + 5)
    columns = {name: values.to_numpy() for name, values in gaps.items()}
    want = mf.vcov(mf.joint({"a": ols("y ~ x"), "b": ols("w ~ x", gaps)}))
    inner = mf.joint({"b": ols("w ~ x", columns)})
    for data in (columns, shuffled):
        close(mf.vcov(mf.joint({"a": ols("y ~ x", data), "b": inner})), want)
    with pytest.raises(mf.DataError, match="equally long"):
        mf.joint({"a": ols("y ~ x", DATA[:60]), "b": inner})


@pytest.mark.parametrize(
    ("data", "settings", "error", "words"),
    [
        (DATA[30:].reset_index(drop=True), {}, mf.DataError, "reset_index"),
        (DATA.set_axis(DATA.index // 2), {}, mf.DataError, "labels repeat"),
        (DATA, {"vcov": "HAC"}, mf.SpecificationError, "vcov="),
        (DATA, {"obs_weights": mf.FrequencyWeights("count")}, mf.DataError, "must agree"),
    ],
)
def test_parts_that_do_not_match_are_refused(data, settings, error, words):
    with pytest.raises(error, match=words):
        mf.joint({"a": ols("y ~ x"), "b": ols("y ~ w", data, **settings)})


def test_clusters_must_agree():
    fits = {"a": ols("y ~ x"), "b": ols("y ~ w", DATA.assign(group=DATA.group // 2))}
    with pytest.raises(mf.DataError, match="group must agree"):
        mf.joint(fits, vcov=mf.Cluster("group"))


def test_a_panel_joins_data_on_its_entities():
    data = sample(1, 60)
    panel = mf.gmm_fit(MODELS["panel"](data))
    both = mf.joint({"p": panel, "c": ols("y ~ x", data.rename_axis("unit"))})
    close(errors(both)[:2], panel.bse)
    for part in (panel, both):
        with pytest.raises(mf.DataError, match="index"):
            mf.joint({"p": part, "c": ols("y ~ x", data)})


def test_absorbed_effects_are_counted_under_the_joint_covariance():
    fit, spec = ols("y ~ x", careers(), absorb="worker"), mf.Cluster("worker")
    close(mf.joint({"a": fit}, vcov=spec).bse, mf.update(fit, vcov=spec).bse)
    with pytest.raises(mf.SpecificationError, match="other clusters"):
        mf.joint({"a": mf.joint({"a": fit})}, vcov=spec)
    known = mf.gmm_fit(mf.rest_model(mf.moment_model("y ~ w", data=careers()), "w = 0.25"))
    model = mf.moment_model("y ~ x + w", data=careers(), absorb="worker", vcov=spec)
    plugged = mf.gmm_fit(mf.plug_in(model, known, {"w": "w"}, vcov="MDS"), "onestep")
    fixed = mf.gmm_fit(mf.rest_model(mf.update(model, vcov="MDS"), "w = 0.25"), "onestep")
    close(plugged.bse, fixed.bse, 1e-3)  # They centre on different numbers of rows.


def test_a_joint_fit_has_only_wald_inference():
    fit = mf.joint({"a": ols("y ~ x")})
    calls = [mf.spec_test, mf.update, mf.bootstrap, lambda f: mf.wild_test(f, "a.x = 0")]
    calls += [lambda f: f.vcov(small=True), lambda f: f.vcov(jackknife=True)]
    for call in [*calls, lambda f: f.confint(type="invLR"), lambda f: mf.gmm_fit(f.model)]:
        with pytest.raises(mf.SpecificationError):
            call(fit)
    failed = attrs.evolve(ols("y ~ x"), convergence=mf.Convergence("failed", "it ran off"))
    assert not mf.joint({"a": ols("y ~ w"), "b": failed}).converged
    with pytest.warns(mf.ConvergenceWarning, match="first stage did not converge"):
        mf.plug_in(second(), failed, {"p0": "Intercept", "p1": "x"})


def test_two_sample_iv_has_the_delta_method_s_errors():
    one, other, spec = DATA[:70], DATA[40:], mf.Cluster("group")
    weights = mf.SamplingWeights("share")
    first = ols("x ~ z1", one, vcov=spec, obs_weights=weights)
    model = mf.plug_in(second(other, vcov=spec, obs_weights=weights), first, FIX)
    (p, dp), (r, dr) = by_hand("x", "z1", one, "share"), by_hand("y", "z1", other, "share")
    b = r[1] / p[1]
    db = (dr[:, 1] - b * dp[:, 1]) / p[1]
    rows = np.column_stack([dr[:, 0] - db * p[0] - b * dp[:, 0], db])
    for fit in (mf.gmm_fit(model), mf.tsls(model)):
        close(fit.params, [r[0] - b * p[0], b])
        close(mf.vcov(fit), clustered(rows))
    close(mf.influence(mf.gel_fit(model)), rows, 1e-5, 1e-8)
    close(mf.vcov(mf.update(fit, vcov="iid")), rows.T @ rows)
    close(mf.residuals(fit), other.y - r[0] - r[1] * other.z1)
    close(mf.predict(fit, one), r[0] + r[1] * one.z1)
    assert list(mf.d_residuals(model, fit.theta)) == ["a", "b"]


def test_stages_chain_and_equal_the_stacked_model():
    x, start = np.exp(DATA.y.to_numpy() / 2), {"mu": 1.0, "v": 1.0, "s": 0.0}
    each = [
        lambda t, x: x - t[0],
        lambda t, x: (x - t[0]) ** 2 - t[1],
        lambda t, x: (x - t[0]) ** 3 / t[1] ** 1.5 - t[2],
    ]
    models = [
        mf.moment_model(g, x, theta0=dict(list(start.items())[: j + 1])) for j, g in enumerate(each)
    ]
    mean = mf.gmm_fit(models[0])
    both = mf.joint({"m": mean, "s": mf.gmm_fit(mf.plug_in(models[1], mean))})
    fit = mf.gmm_fit(mf.plug_in(models[2], both, {"mu": "m.mu", "v": "s.v"}))
    stacked = mf.gmm_fit(mf.moment_model(lambda t, x: [g(t, x) for g in each], x, theta0=start))
    close(mf.influence(fit), mf.influence(stacked)["s"], 1e-5, 1e-7)


def test_the_tools_take_corrected_rows():
    counts = mf.FrequencyWeights("count")
    data = DATA[:40].assign(count=1 + (DATA.z3[:40] > 1))
    model = mf.moment_model("y ~ x + w", "~ z1 + z2 + w", data=data, obs_weights=counts)
    model = mf.plug_in(model, ols("y ~ w + z1", data, obs_weights=counts), {"w": "w"})
    rows = [mf.eval_moment(model, at) for at in np.vstack([np.zeros(2), np.eye(2)])]
    plain = mf.moment_model(
        lambda t, x: rows[0] + t[0] * (rows[1] - rows[0]) + t[1] * (rows[2] - rows[0]),
        data,
        theta0={"Intercept": 1, "x": 0.5},
        obs_weights=counts,
    )

    def figures(model):
        fit = mf.gmm_fit(model, "onestep")
        found = [errors(fit, **{name: True}) for name in ("small", "jackknife", "rob_to_miss")]
        found.append(mf.bootstrap(fit, 4, seed=1, n_jobs=1).std_errors)
        found.append(errors(mf.gmm_fit(model), windmeijer=True))
        return np.r_[*found, mf.wild_test(model, "x = 0.5", reps=19).statistic]

    close(figures(model), figures(plain), 1e-5)
    for fit in (mf.gmm_fit(model), mf.gel_fit(model)):
        with pytest.raises(mf.SpecificationError, match="after plug_in"):
            fit.vcov(rob_to_miss=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda first: mf.plug_in(second(), first), "Intercept, z1.*fix"),
        (lambda first: mf.plug_in(second(), first, {"p0": "z9"}), "z9"),
        (lambda first: mf.plug_in(second(), first.model, FIX), "must be a fit"),
        (lambda first: mf.plug_in(mf.rest_model(second(), "b = p1"), first, FIX), "involves p1"),
        (lambda first: mf.update(mf.plug_in(second(), first, FIX), data=DATA), "new data"),
        (
            lambda first: mf.plug_in(
                mf.update(second(), smooth=mf.Smoothing.window("truncated", 1)), first, FIX
            ),
            "smoothed",
        ),
    ],
)
def test_plug_in_names_what_is_wrong(call, words):
    with pytest.raises(mf.SpecificationError, match=words):
        call(ols("x ~ z1"))


def test_an_estimate_inside_an_indicator_is_not_passed_off_as_harmless():
    y = DATA.y.to_numpy()
    mean = mf.gmm_fit(mf.moment_model(lambda t, y: y - t[0], y, theta0={"mu": 0}))
    below = mf.moment_model(lambda t, y: (y < t[1]) - t[0], y, theta0={"share": 0.5, "mu": 1})
    with pytest.warns(mf.NumericalWarning, match="jump"):
        mf.gmm_fit(mf.plug_in(below, mean))


@pytest.mark.parametrize(
    "spec",
    [
        mf.HAC("bartlett", 3, prewhite=0, adjust=False, time="t"),
        mf.DriscollKraay("group", bw=2),
        mf.Conley("z2", "z3", 60, "bartlett"),
    ],
)
def test_times_and_places_are_read_from_the_parts(spec):
    data = DATA.assign(t=DATA.index).sample(frac=1, random_state=0)
    early, late = data.query("t % 4 > 0 and t < 80"), data.query("t % 4 > 0 and t > 40")
    whole = mf.moment_model("y ~ x", data=data, vcov=spec)
    fits = {
        j: mf.gmm_fit(mf.subset(whole, data.t.isin(part.t))) for j, part in enumerate((early, late))
    }
    found = mf.joint(fits)
    close(found.bse, np.concatenate([fit.bse for fit in fits.values()]))
    known = mf.gmm_fit(mf.rest_model(whole, "x = 0.5"))
    close(
        mf.gmm_fit(mf.plug_in(whole, known, {"x": "x"}), "onestep").bse,
        mf.gmm_fit(known.model, "onestep").bse,
        1e-3,
    )
    assert np.isfinite(
        mf.joint({"el": mf.gel_fit(whole)} if spec.references[0] != "z2" else fits).bse
    ).all()


def test_a_subset_has_the_2sls_weights_of_its_own_rows():
    weights = mf.SamplingWeights("share")
    whole = mf.moment_model("y ~ x + w", "~ w + z1 + z2", data=DATA[30:], obs_weights=weights)
    model = mf.plug_in(whole, ols("y ~ w", DATA[:90]), {"w": "w"})
    got, want = (mf.tsls(mf.subset(m, DATA.z3 > 0)) for m in (model, whole))
    ratios = mf.quadra(got.weights) / mf.quadra(want.weights)
    close(ratios, np.full((4, 4), ratios.iloc[0, 0]))
