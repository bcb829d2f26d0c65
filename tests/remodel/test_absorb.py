"""Absorbed effects: rows and re-modellings, against dummies and building afresh."""

import pickle

import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support.checks import close, errors, same_fit
from tests.support.extensions import Line, Ridge, Scaled, frozen, own_line, subclass
from tests.support.samples import EQUATION, INSTRUMENTS, careers

BOTH, CURVE = ["worker", "firm"], "y ~ exp(b*x/3) + c*w"
DATA = careers()


@frozen
class Regression(Line):
    pass


@mf.eval_moment.register(Regression)
def _(model, theta):
    return mf.model_matrix(model, "instruments").to_numpy() * _errors(model, theta)[:, None]


@mf.residuals.register(Regression)
def _errors(model, theta=None):
    return model.data.y.to_numpy() - model.data[["x", "w"]].to_numpy() @ theta


@mf.model_matrix.register(Regression)
def _(model, type="regressors"):
    return model.data[list(model.mom_names if type == "instruments" else model.par_names)]


def linear(data=DATA, absorb=BOTH, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, absorb=absorb, **settings)


def nonlinear(data=DATA, absorb=BOTH, **settings):
    start = {"b": 1, "c": 0.2}
    return mf.moment_model(CURVE, INSTRUMENTS, data=data, theta0=start, absorb=absorb, **settings)


def system(data=DATA, absorb=BOTH, **settings):
    equations, starts = [EQUATION, "other ~ d*x"], [None, {"d": 0.5}]
    return mf.sys_moment_model(
        equations, INSTRUMENTS, data=data, theta0=starts, absorb=absorb, **settings
    )


def merged(data=DATA, absorb=BOTH, **settings):
    other = mf.moment_model("other ~ x", "~ z1 + z2", data=data, absorb=absorb, **settings)
    return mf.merge(linear(data, absorb, **settings), other)


def own(data=DATA, absorb=BOTH, **settings):
    names = {"par_names": ("x", "w"), "mom_names": ("w", "z1", "z2", "z3")}
    model = Regression(data=data, n=len(data), theta0=[0, 0], vcov="MDS", **names)
    return mf.update(model, absorb=absorb, **settings)


def wrapped(data=DATA, absorb=BOTH, **settings):
    return Scaled.of(linear(data, absorb, **{"vcov": "MDS"} | settings), by=2.0)


def ridge(data=DATA, absorb=BOTH, **settings):
    return mf.convert(linear(data, absorb, **settings), Ridge, penalty=0.05)


kinds = pytest.mark.parametrize("build", [linear, nonlinear, system, merged, own, wrapped, ridge])


def same(one, other):
    assert (one.n, one.n_dropped, one.absorbed) == (other.n, other.n_dropped, other.absorbed)
    assert (type(one), one.mom_names) == (type(other), other.mom_names)
    same_fit(mf.gmm_fit(one), mf.gmm_fit(other), 1e-5)


def dummies(model, *names):
    columns = [pd.get_dummies(mf.model_column(model, name)) for name in names]
    return np.hstack(columns).astype(float)


def test_columns_are_residuals_from_the_weighted_dummies():
    model = linear(absorb=[*BOTH, "year"], obs_weights=mf.SamplingWeights("share"))
    rows, d = DATA.loc[model.sample_rows.index], dummies(model, *BOTH, "year")
    root, x = np.sqrt(rows[["share"]].to_numpy()), rows[["x", "w"]].to_numpy()
    close(mf.model_matrix(model), x - d @ np.linalg.lstsq(d * root, x * root)[0], 1e-9, 1e-11)
    assert model.absorbed.rank == np.linalg.matrix_rank(d)
    assert model.n + model.absorbed.n_singletons == len(DATA) > model.n
    assert d.sum(axis=0).min() == 2


@kinds
def test_a_subset_is_absorbed_anew(build):
    keep = DATA.z1 < 1
    same(mf.subset(build(), keep), build(DATA[keep]))
    model = build()
    rows = np.r_[5 : model.n, 20:40]
    repeated = DATA.loc[model.sample_rows.index[rows]].reset_index(drop=True)
    same(mf.subset(model, rows), build(repeated))


@kinds
@pytest.mark.parametrize(
    "changes",
    [
        {"obs_weights": mf.FrequencyWeights("count")},
        {"obs_weights": mf.SamplingWeights("count"), "vcov": mf.Cluster("firm")},
        {"vcov": mf.Cluster(DATA.worker.mask(DATA.index % 19 == 0))},
        {"absorb": "worker"},
        {"absorb": None},
        {"absorb": {"unit": DATA.worker.mask(DATA.index % 19 == 0).to_numpy()}},
        {"data": careers(1)},
    ],
)
def test_an_update_equals_building_afresh_and_can_be_undone(build, changes):
    model = build()
    changed = mf.update(model, **changes)
    same(changed, build(**changes))
    before = {"obs_weights": None, "vcov": model.vcov, "absorb": BOTH, "data": DATA}
    same(mf.update(changed, **{name: before[name] for name in changes}), model)


@kinds
def test_values_may_be_given_for_the_rows_that_are_left(build):
    model = build()
    share, firm = (mf.model_column(model, name).to_numpy() for name in ("share", "firm"))
    given = mf.update(model, obs_weights=mf.SamplingWeights(share), vcov=mf.Cluster(firm))
    same(given, build(obs_weights=mf.SamplingWeights("share"), vcov=mf.Cluster("firm")))
    years = {"year": mf.model_column(model, "year").to_numpy()}
    same_fit(mf.gmm_fit(mf.absorb(model, years)), mf.gmm_fit(build(absorb=[*BOTH, "year"])), 1e-5)


@pytest.mark.parametrize("build", [linear, nonlinear, system, merged, own, ridge])
def test_absorbing_commutes_with_other_steps(build):
    def steps(model):
        model = mf.rest_model(model, {model.par_names[-1]: 0.3})
        last = [name for name in model.mom_names if name.endswith("z3")]
        return mf.subset(mf.drop_moments(model, last), DATA.z1 < 1.5)

    first, last = steps(build()), mf.absorb(steps(build(absorb=None)), BOTH)
    same(first, last)
    same(mf.update(first, absorb="worker"), mf.update(last, absorb="worker"))
    same(mf.absorb(mf.absorb(build(absorb=None), "worker"), "firm"), build())


@pytest.mark.parametrize("build", [linear, nonlinear, system, merged])
def test_effects_and_predictions_add_up(build):
    fit = mf.tsls(mf.subset(mf.rest_model(build(), {build().par_names[1]: 0.2}), DATA.z1 < 1.5))
    rows, effects = DATA.loc[fit.model.sample_rows.index], mf.fixed_effects(fit)
    left = rows[["y", "other"]] if build in (system, merged) else rows.y
    close(mf.fitted(fit), left.to_numpy() - mf.residuals(fit).to_numpy())
    close(mf.predict(fit, rows), mf.fitted(fit))
    plain = build(absorb=None)
    theta = mf.coef(fit, full=True).reindex(list(plain.par_names), fill_value=0)
    total = sum(effects[name].loc[rows[name]].to_numpy() for name in BOTH)
    close(mf.predict(plain, rows, theta) + total, mf.fitted(fit))
    assert np.isnan(mf.predict(fit, rows.assign(firm=-1)).to_numpy()).all()


@pytest.mark.parametrize(
    "recode",
    [
        lambda c: "firm " + c.astype(str),
        lambda c: pd.Categorical(c, range(300, -1, -1)),
        lambda c: c * 10**15 - 7,
        lambda c: c.astype("Int16"),
        lambda c: c / 2,
        lambda c: pd.Timestamp("2000") + pd.to_timedelta(c, "D"),
    ],
)
def test_labels_of_any_type(recode):
    data = DATA.assign(firm=recode(DATA.firm), odd=DATA.year % 2 == 1).sample(
        frac=1, random_state=1
    )
    fit = mf.tsls(linear(data, ["worker", "firm:odd"]))
    same_fit(
        fit, mf.tsls(linear(DATA.assign(cell=2 * DATA.firm + DATA.year % 2), ["worker", "cell"]))
    )
    close(mf.predict(fit, data).loc[fit.model.sample_rows.index], mf.fitted(fit))
    assert mf.fixed_effects(fit)["firm:odd"].index.names == ["firm", "odd"]


def test_derived_equations_keep_their_effects():
    model = linear(vcov=mf.Cluster("firm"))
    stage = mf.first_stage(model)["x"]
    direct = mf.tsls(mf.moment_model(f"x {INSTRUMENTS}", data=DATA, absorb=BOTH, vcov=model.vcov))
    close(mf.fitted(stage), mf.fitted(direct))
    close(mf.fixed_effects(stage)["firm"], mf.fixed_effects(direct)["firm"])
    close(errors(stage, jackknife=True), errors(direct, jackknife=True))
    curve, keep = mf.convert(model, mf.NonlinearModel), DATA.z1 < 1
    same_fit(mf.tsls(mf.subset(curve, keep)), mf.tsls(mf.subset(model, keep)))
    close(mf.predict(mf.tsls(curve), DATA), mf.predict(mf.tsls(model), DATA))
    restricted = mf.rest_model(model, "w = 2")
    close(mf.model_response(restricted), mf.model_response(model) - 2 * mf.model_matrix(model).w)


def test_new_instruments_are_projected_too():
    model, z = linear(), DATA[["w", "z1", "z2"]].mask(DATA.z3 > 1.5)
    want = mf.tsls(mf.moment_model(EQUATION, z, data=DATA, absorb=BOTH))
    for given in (z, z.loc[model.sample_rows.index]):
        same_fit(mf.tsls(mf.update(model, x=given)), want)


def test_a_subclass_with_its_own_residual_is_projected_after_it():
    cls = subclass()

    @mf.fitted.register(cls)
    def _(model, theta=None):
        x = mf.model_matrix(model)
        return np.exp(theta[1] * x.x.to_numpy() / 3) + theta[2] * x.w.to_numpy() + theta[0]

    model = mf.absorb(mf.convert(linear(absorb=None), cls), BOTH)
    with pytest.raises(mf.IdentificationError, match=r"Intercept.*absorbed"):
        mf.tsls(model)
    got, want = mf.tsls(mf.rest_model(model, "Intercept = 0")), mf.tsls(nonlinear())
    close([got.params, errors(got)], [want.params, errors(want)], 1e-5)


def test_a_start_leaves_out_the_constant():
    assert linear(theta0=[0, 1, 2]).theta0.to_dict() == {"x": 1, "w": 2}
    assert mf.update(linear(), theta0=[1, 2], data=careers(1)).theta0.to_list() == [1, 2]


def test_single_precision_does_not_pass_for_variation():
    data = DATA.assign(age=(DATA.year - np.sqrt(DATA.worker + 2.0)).astype("float32"))
    model = mf.moment_model("y ~ x + age", INSTRUMENTS, data=data, absorb=["worker", "year"])
    for estimator in (mf.tsls, mf.lse, mf.kclass_fit, mf.gel_fit, mf.cd_test):
        with pytest.raises(mf.IdentificationError, match=r"age.*absorbed"):
            estimator(model)


THREE = [*BOTH, "shift"]


def treated_in_one_firm():
    data = DATA.assign(shift=np.random.default_rng(0).integers(0, 3, len(DATA)))
    inside = data.firm == data.firm.mode()[0]
    return data.assign(dose=inside * data.z3), ~inside


@pytest.mark.parametrize("effects", [BOTH, THREE])
def test_a_column_that_is_zero_on_a_subset_does_not_come_back_as_noise(effects):
    data, others = treated_in_one_firm()
    model = mf.moment_model("y ~ x + dose", data=data, absorb=effects)
    for each in (model, mf.convert(model, mf.NonlinearModel), mf.subset(model, data.w > -1.5)):
        with pytest.warns(mf.NumericalWarning, match="dose"):
            part = mf.subset(each, others)
        with pytest.raises(mf.IdentificationError, match="dose cannot be estimated"):
            mf.tsls(part)
    model = mf.moment_model("y ~ [x ~ z1 + dose]", data=data, absorb=effects)
    with pytest.warns(mf.NumericalWarning, match="dose"):
        part = mf.subset(model, others)
    afresh = mf.moment_model("y ~ [x ~ z1]", data=data[others], absorb=effects)
    same_fit(mf.tsls(part), mf.tsls(afresh))


def test_a_subset_loses_no_digits_to_huge_values_elsewhere():
    data, others = treated_in_one_firm()
    data["x"] *= np.where(others, 1, 1e14)
    same_fit(mf.tsls(mf.subset(linear(data), others)), mf.tsls(linear(data[others])))


@pytest.mark.parametrize("size", [1, 1e4, 1e7])
@pytest.mark.parametrize("terms", ["x + total", "total + x"])
def test_columns_that_differ_only_by_large_effects_are_collinear(size, terms):
    data = DATA.assign(total=DATA.x + size * (np.sin(DATA.worker) + np.cos(DATA.firm)))
    with pytest.warns(mf.NumericalWarning, match="Redundant"):
        assert mf.moment_model(f"y ~ [w ~ z1 + {terms}]", data=data, absorb=BOTH).q == 2
    model = mf.moment_model(f"y ~ {terms}", INSTRUMENTS, data=data, absorb=BOTH)
    with pytest.raises(mf.IdentificationError, match="collinear"):
        mf.tsls(model)


@pytest.mark.parametrize("weights", [None, mf.AnalyticWeights("size")])
@pytest.mark.parametrize("ages", [6, 400])
def test_a_sum_of_three_effects_that_the_rows_leave_open_is_not_predicted(ages, weights):
    rng = np.random.default_rng(0)
    age, period = np.divmod(np.arange(10 * ages) // 2, 5)
    x, y = rng.normal(size=(2, len(age)))
    data = pd.DataFrame({"age": age, "period": period, "cohort": period - age, "x": x, "y": y})
    data["size"], effects = np.exp(rng.normal(size=len(age))), ["age", "period", "cohort"]
    fit = mf.tsls(mf.moment_model("y ~ x", data=data, absorb=effects, obs_weights=weights))
    close(mf.predict(fit, data), mf.fitted(fit))
    assert mf.predict(fit, data.assign(cohort=data.cohort + 1)).isna().all()
    # A cell without rows is predicted if the others fix it.
    empty = (data.age == 3) & (data.period == 2)
    assert mf.predict(mf.update(fit, data=data[~empty]), data[empty]).notna().all()


def test_values_under_the_name_of_another_column_are_not_looked_up_in_it():
    fit = mf.tsls(linear(absorb={"firm": DATA.firm // 2}))
    with pytest.raises(mf.SpecificationError, match="not those of the column firm"):
        mf.predict(fit, DATA)
    fit = mf.tsls(linear(absorb={"firm": DATA.firm.astype(float)}))
    close(mf.predict(fit, DATA), mf.predict(mf.tsls(linear(absorb="firm")), DATA))
    some = DATA.worker.where(DATA.w < 1)
    fits = (mf.tsls(linear(absorb={name: some, "b": "firm"})) for name in ("firm", "a"))
    same_fit(*fits)


def test_new_labels_of_another_type_are_warned_of():
    with pytest.warns(mf.NumericalWarning, match="labels of firm such as '"):
        found = mf.predict(mf.tsls(linear()), DATA.assign(firm=DATA.firm.astype(str)))
    assert found.isna().all()


@pytest.mark.parametrize("seed", range(3))
def test_a_path_with_a_third_effect_converges(seed):
    rng, rows = np.random.default_rng(seed), np.arange(18_000)
    levels = {"a": rows // 6, "b": (rows + 3) // 6, "c": rng.integers(0, 3, len(rows))}
    x, y = rng.normal(size=(2, len(rows)))
    moved = y + sum(rng.normal(size=codes.max() + 1)[codes] for codes in levels.values())
    data = levels | {"x": x, "y": y, "moved": moved}
    left = mf.model_response(mf.moment_model("y + moved ~ x", data=data, absorb=list(levels)))
    assert np.abs(left["y"] - left["moved"]).max() < 1e-9


def test_a_path_is_solved_by_a_factor_and_can_be_pickled():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(2000), 4)
    firm, (x, y) = worker + np.tile([0, 0, 1, 1], 2000), rng.normal(size=(2, 8000))
    data = {"y": y + np.sqrt(firm), "x": x + firm, "worker": worker, "firm": firm}
    model = pickle.loads(pickle.dumps(mf.moment_model("y ~ x", data=data, absorb=BOTH)))
    dx, dy = x[::2] - x[1::2], y[::2] - y[1::2]
    close(mf.tsls(model).params, dx @ dy / (dx @ dx), 1e-8)


def test_a_field_of_a_users_class_may_have_the_same_name():
    cls = frozen(type("Dose", (Line,), {"__annotations__": {"absorb": int, "absorbed": int}}))
    model = own_line(DATA, lambda **fields: cls(absorb=1, absorbed=2, **fields))
    assert mf.update(model, absorb=3).absorb == 3
    same_fit(mf.gmm_fit(model), mf.gmm_fit(own_line(DATA)))
    assert "Absorbed" not in str(mf.gmm_fit(model).summary())


def test_the_summary_counts_the_effects():
    for fit in (mf.tsls(own()), mf.gel_fit(linear(vcov=mf.Cluster("worker")))):
        text, found = str(fit.summary()), fit.model.absorbed
        assert f"worker ({found.levels['worker']})" in text
        assert f"{found.df} degrees of freedom" in text
        assert f"{found.n_singletons} rows dropped" in text


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mf.absorb(own_line(DATA), "firm"), mf.SpecificationError, "residual"),
        (
            lambda: mf.absorb(mf.shift_moments(linear(), [1] * 4), "year"),
            mf.SpecificationError,
            "residual",
        ),
        (
            lambda: mf.absorb(linear(absorb=None, smooth=True), "year"),
            mf.SpecificationError,
            "residual",
        ),
        (lambda: mf.merge(linear(), linear(absorb="firm")), mf.SpecificationError, "effects"),
        (lambda: mf.merge(linear(absorb=None), linear()), mf.SpecificationError, "effects"),
        (lambda: mf.convert(linear(), mf.FunctionModel), mf.SpecificationError, "effects"),
        (lambda: mf.fixed_effects(mf.tsls(linear(absorb=None))), mf.SpecificationError, "effects"),
        (lambda: mf.subset(linear(smooth=True), slice(50)), mf.SpecificationError, "anew"),
        (lambda: mf.rest_model(linear(), "Intercept = 1"), mf.SpecificationError, "Intercept"),
        (lambda: linear(absorb="firm + year"), mf.SpecificationError, "no formula"),
        (lambda: linear(absorb=DATA.firm), mf.SpecificationError, "dict"),
        (lambda: linear(absorb="frim"), mf.DataError, "firm"),
        (lambda: linear(absorb="x"), mf.DataError, "singleton"),
        (
            lambda: linear(DATA.assign(firm=DATA.firm.shift()), missing="raise"),
            mf.DataError,
            "firm",
        ),
        (
            lambda: mf.moment_model("y ~ 1", data=DATA, absorb="firm"),
            mf.IdentificationError,
            "absorbed",
        ),
        (lambda: mf.moment_model("y ~ x | firm", data=DATA), mf.SpecificationError, "absorb="),
        (lambda: mf.moment_model("y ~ C(x)", data=DATA), mf.DataError, "absorb="),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_effects_that_leave_no_degrees_of_freedom_are_refused():
    data = {"y": [1, 2, 3, 5], "x": [1, 0, 2, 7], "a": [*"0011"], "b": [*"0101"], "c": [*"0110"]}
    with pytest.raises(mf.DataError, match="degrees of freedom"):
        mf.moment_model("y ~ x", data=data, absorb=["a", "b", "c"])


def test_a_subset_of_gels_weighted_rows_is_absorbed_under_the_weights():
    weights, keep = mf.SamplingWeights("share"), DATA.z1 < 1
    rows = mf.subset(mf.gel_fit(linear(obs_weights=weights)).model, keep)
    got, want = mf.gel_fit(rows), mf.gel_fit(linear(DATA[keep], obs_weights=weights))
    close([got.params, errors(got)], [want.params, errors(want)])


def test_moments_that_are_not_the_product_are_refused():
    cls = subclass(Regression)
    mf.eval_moment.register(cls)(lambda m, t: mf.eval_moment.dispatch(Regression)(m, t).clip(-1, 1))
    with pytest.raises(mf.SpecificationError, match="residual"):
        mf.absorb(mf.convert(own(absorb=None), cls), "firm")
