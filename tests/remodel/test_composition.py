"""Users' estimators, covariances and wrappers under re-modelling, against NumPy."""

import re
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.catalogue import long_form, sample
from tests.support.checks import close, errors, same_fit
from tests.support.extensions import Line, Ridge, Scaled, own_line, ridge_solution, subclass
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(200)
HOLES = DATA.assign(y=DATA.y.mask(DATA.index % 11 == 0), group=DATA.group.mask(DATA.index == 7))
Z = ["w", "z1", "z2", "z3"]


def line(data=DATA, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, **{"vcov": "MDS"} | settings)


def design(data, names):
    return np.column_stack([np.ones(len(data)), data[names]])


def ridge(data, y, regressors, instruments=Z, w=None):
    z, x = design(data, instruments), design(data, regressors)
    g, a, w = z.T @ x / len(z), z.T @ y / len(z), np.eye(z.shape[1]) if w is None else w
    return np.linalg.solve(g.T @ w @ g + 0.3 * np.eye(x.shape[1]), g.T @ w @ a)


def test_a_solver_follows_a_chain_and_a_missing_cluster():
    model = mf.subset(mf.convert(line(HOLES), Ridge, penalty=0.3), HOLES.z1 > -1)
    model = mf.rest_model(mf.drop_moments(model, "z3"), "w = 0.2")
    fit = mf.gmm_fit(mf.update(model, vcov=mf.Cluster("group")), "onestep")
    some = HOLES.dropna().query("z1 > -1")
    close(fit.params, ridge(some, some.y - 0.2 * some.w, ["x"], Z[:-1]))


def test_a_solver_gets_both_steps_where_gmm_would_need_one():
    fit = mf.gmm_fit(mf.convert(line(vcov="iid"), Ridge, penalty=0.3))
    e, z = DATA.y - design(DATA, ["x", "w"]) @ ridge(DATA, DATA.y, ["x", "w"]), design(DATA, Z)
    close(fit.params, ridge(DATA, DATA.y, ["x", "w"], w=np.linalg.inv(z.T @ z * (e @ e) / 200**2)))


def test_a_solver_that_does_not_follow_is_never_lost_in_silence():
    cls = attrs.make_class("Stiff", {}, (subclass(),), frozen=True, eq=False, repr=False)
    cls.penalty = 0.3
    mf.solve_gmm.register(cls, mf.MomentWeights)(ridge_solution)
    fit = mf.gmm_fit(mf.convert(line(), cls), "onestep")
    with pytest.warns(mf.NumericalWarning, match=r"solve_gmm for Stiff.*remodelled=True"):
        again = mf.update(fit, model=mf.rest_model(fit.model, "w = 0"))
    assert "remodelled=True" in str(again.summary())
    with pytest.raises(mf.SpecificationError, match="solve_gmm for Stiff"):
        mf.bootstrap(fit, 9)
    with pytest.warns(mf.NumericalWarning, match="CUE only its start"):
        mf.update(fit, type="cue")
    with pytest.warns(mf.NumericalWarning, match="misses the first-order conditions"):
        mf.vcov(fit, rob_to_miss=True)


def test_an_inverted_interval_refits_by_the_users_solver():
    cls, usual = subclass(), mf.solve_gel.dispatch(mf.MomentModel)

    def capped(model, gel_type="EL", theta0=None, **options):
        return usual(model, gel_type, theta0, **options | {"bounds": {"w": (None, 0.15)}})

    mf.solve_gel.register(cls)(capped)
    fit = mf.gel_fit(mf.convert(line(), cls))
    with pytest.warns(mf.NumericalWarning, match="solve_gel for Own"):
        mf.confint(fit, "x", type="invLR")
    mf.solve_gel.register(cls, remodelled=True)(capped)
    want = mf.confint(mf.gel_fit(line(), bounds={"w": (None, 0.15)}), "x", type="invLR")
    close(mf.confint(fit, "x", type="invLR"), want, 1e-5)


def test_the_manuals_jive_composes():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    scope = {"__name__": "manual"}
    exec(next(b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "def jive" in b), scope)
    model = mf.moment_model("y ~ w + [x ~ z1 + z2 + z3]", data=HOLES, vcov="MDS")
    fit = scope["jive"](mf.rest_model(mf.subset(model, HOLES.z1 > -1), "w = 0.2"))
    some = HOLES.dropna(subset="y").query("z1 > -1")
    x, z, others = design(some, ["x"]), design(some, Z), ~np.eye(len(some), dtype=bool)
    left_out = np.array([z[i] @ np.linalg.lstsq(z[at], x[at])[0] for i, at in enumerate(others)])
    close(fit.params, np.linalg.solve(left_out.T @ x, left_out.T @ (some.y - 0.2 * some.w)))
    boot = mf.bootstrap(mf.update(fit, vcov=mf.Cluster("group")), 99, seed=1)
    assert boot.n_failed == 0
    close(boot.std_errors, errors(fit), 0.3)


@pytest.mark.parametrize("restriction", ["w = 0.2", "x = 1 - 2*w"])
def test_a_restricted_models_matrices_give_its_residuals(restriction):
    model, phi = mf.rest_model(line(HOLES), restriction), [0.7, -0.3]
    close(mf.model_response(model) - mf.model_matrix(model) @ phi, mf.residuals(model, phi))
    with pytest.raises(mf.SpecificationError, match="no matrix of regressors"):
        mf.model_matrix(mf.rest_model(line(), "x = w^2"))


def test_a_restricted_systems_matrices_give_its_residuals():
    system = mf.sys_moment_model({"a": "y ~ x + w", "b": "other ~ x"}, INSTRUMENTS, data=DATA)
    model = mf.rest_model(system, ["a.x = b.x + 1", "a.w = 0.2"])
    x, y, e = mf.model_matrix(model), mf.model_response(model), mf.residuals(model, [1, 2, 3])
    assert list(x) == ["a.Intercept", "a.b.x", "b.Intercept", "b.x"]
    close(y.a - x.iloc[:, :2] @ [1, 3], e.a)
    close(y.b - x.iloc[:, 2:] @ [2, 3], e.b)


def test_a_covariance_reads_columns_and_weights_on_the_models_rows():
    model = line(HOLES, obs_weights=mf.SamplingWeights("share"))
    rows = [5, 3, 3, *range(40, 20, -1)]
    some = mf.subset(mf.rest_model(model, "w = 0"), rows)
    close(mf.model_column(some, "z1"), HOLES.dropna(subset="y").z1.iloc[rows])
    shares = mf.model_column(some, "share")
    close(mf.model_weights(some), shares / shares.mean())
    close(mf.model_weights(own_line(DATA)), np.ones(200))


def test_a_subclass_of_cluster_is_not_taken_for_plain_clustering():
    @attrs.frozen
    class Inflated(mf.Cluster):
        pass

    mf.moment_vcov.register(Inflated, mf.MomentModel)(
        lambda spec, model, theta: 4 * mf.moment_vcov(mf.Cluster(spec.cluster), model, theta)
    )
    model = line(vcov=Inflated("group"))
    fit = mf.gmm_fit(model)
    close(errors(fit), 2 * errors(mf.update(fit, vcov=mf.Cluster("group"))))
    with pytest.warns(mf.NumericalWarning, match=r"Inflated.*plays no part in GEL"):
        mf.gel_fit(model)
    with pytest.warns(mf.NumericalWarning, match=r"Inflated.*scheme='clusters'"):
        mf.bootstrap(fit, 5, seed=1)
    assert mf.bootstrap(fit, 5, seed=1, scheme="clusters").n_failed == 0


def test_a_wrapper_says_what_it_loses_and_update_replays_it():
    with pytest.warns(mf.MomentfitWarning, match="Scaled loses the homoskedastic"):
        Scaled.of(line(vcov="iid"), by=2.0)
    model = mf.update(mf.rest_model(Scaled.of(line(), by=2.0), "w = 0"), by=3.0, data=DATA[:90])
    assert (mf.original(model, Scaled).by, model.n) == (3.0, 90)
    close(mf.mean_moment(model, [1, 1]), 3 * mf.mean_moment(line(DATA[:90]), [1, 1, 0]))


def test_no_cache_outlives_a_new_method():
    cls = subclass(Line)
    mf.linear_form.register(cls)(lambda model: mf.linear_form(line()))
    fit = mf.gmm_fit(mf.subset(own_line(DATA, cls), slice(100)), "onestep")
    before = errors(fit)
    usual = mf.eval_moment.dispatch(Line)
    mf.eval_moment.register(cls)(lambda model, theta: usual(model, theta - [1, 0, 0]))
    close(mf.update(fit).params, fit.params + np.eye(3)[0])
    assert (errors(fit)[1:] > 2 * before[1:]).all()


def test_no_cache_is_handed_out_writable():
    model = line(obs_weights=mf.SamplingWeights("share"), theta0=[1, 1, 1])
    restricted = mf.rest_model(model, "w = x")
    before, h = mf.gmm_fit(restricted), restricted.restriction
    form = mf.linear_form(model)
    handed = [form.basis, form.offset, form.slope, form.jacobian, model.is_endo, h.anchor]
    handed += [h.jacobian(np.ones(2)), mf.model_weights(model), mf.model_column(model, "share")]
    for values in [*handed, mf.model_dims(model)["theta0"], mf.model_matrix(model)]:
        if isinstance(values, pd.Series | pd.DataFrame) or values.flags.writeable:
            values[:] = 0
    same_fit(mf.gmm_fit(mf.rest_model(mf.update(model, vcov="MDS"), "w = x")), before)
    same_fit(mf.update(before), before)


def test_a_refit_after_gel_starts_from_the_users_model():
    plain = mf.gel_fit(line())
    for settings in (
        {"vcov": mf.HAC(bw=4)},
        {"vcov": mf.Cluster("group")},
        {"obs_weights": mf.FrequencyWeights("count")},
        {"obs_weights": mf.SamplingWeights("share")},
    ):
        fit = mf.gel_fit(line(**settings))
        again = mf.update(fit, vcov="MDS", obs_weights=None)
        close([*again.params, *errors(again), again.nobs], [*plain.params, *errors(plain), 200])
        close(errors(mf.update(fit, data=DATA)), errors(fit))


def test_values_stay_with_the_rows_that_they_were_given_for():
    order, groups = np.random.default_rng(0).permutation(200), DATA.group.to_numpy()
    for model in (line(), own_line(DATA)):
        want = errors(mf.gmm_fit(mf.subset(line(vcov=mf.Cluster("group")), order[1:])))
        some = mf.update(mf.subset(model, order[1:]), vcov=mf.Cluster(groups[order[1:]]))
        close(errors(mf.gmm_fit(some)), want)
        close(errors(mf.gmm_fit(mf.update(some, obs_weights=mf.FrequencyWeights([1] * 199)))), want)


def test_an_array_beside_reordered_rows_is_read_in_the_order_of_the_data():
    order, spec = np.random.default_rng(0).permutation(200), mf.Cluster(DATA.group.to_numpy())
    want = errors(mf.gmm_fit(line(vcov=spec)))
    held = mf.subset(line(vcov=spec), order)
    close(errors(mf.gmm_fit(mf.update(held, vcov_options={"cadjust": True}))), want)
    with pytest.warns(mf.MomentfitWarning, match="order of the data"):
        given = mf.update(mf.subset(line(), order), vcov=spec)
    close(errors(mf.gmm_fit(given)), want)
    with pytest.warns(mf.MomentfitWarning, match="order of the data"):
        masked = mf.subset(held, (DATA.z1 > 0).to_numpy())
    close(mf.gmm_fit(masked).params, mf.gmm_fit(mf.subset(held, DATA.z1 > 0)).params)


def test_a_mask_over_the_data_is_no_mask_over_cluster_sums():
    sums = mf.gel_fit(line(vcov=mf.Cluster("group"))).model
    with pytest.raises(mf.DataError, match="subset before the fit"):
        mf.subset(sums, DATA.group < 10)


def panel_of(**options):
    data = long_form(sample(0, 80)).assign(sector=lambda d: d.unit % 25)
    return mf.panel_model(
        "level ~ lag(level) + shock", data=data, entity="unit", time="t", **options
    )


@pytest.mark.parametrize("choose", [mf.drop_moments, mf.select_moments])
def test_a_group_of_a_panel_is_chosen_again_by_its_name(choose):
    group = "levels" if choose is mf.drop_moments else ["gmm(level)", "standard"]
    again = mf.update(choose(panel_of(transform="system"), group), collapse=True)
    assert again.mom_names == choose(panel_of(transform="system", collapse=True), group).mom_names


def test_the_robust_bootstrap_of_a_clustered_panel():
    fit = mf.gmm_fit(mf.update(panel_of(), vcov=mf.Cluster("sector")))
    assert mf.bootstrap(fit, 3, scheme="robust", seed=1).n_failed == 0


def test_a_panel_as_a_function_says_that_it_loses_its_first_step():
    with pytest.warns(mf.NumericalWarning, match="first_step_weights"):
        mf.convert(panel_of(), mf.FunctionModel)


def test_a_wrapper_with_names_of_its_own_refuses_a_parent_with_others():
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Renamed(mf.Remodel):
        pass

    with pytest.raises(mf.SpecificationError, match="par_names of its own"):
        mf.update(Renamed.of(line(), par_names=("a", "b", "c")), g="y ~ w + x")


def test_a_first_step_may_be_a_bare_matrix():
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Uneven(mf.LinearModel):
        pass

    weights = np.diag(np.arange(1.0, 6))
    mf.first_step_weights.register(Uneven)(lambda model: weights)
    first = mf.gmm_fit(line(), weights=weights).params
    want = mf.gmm_fit(line(), weights=mf.eval_weights(line(), first))
    close(mf.gmm_fit(mf.convert(line(), Uneven)).params, want.params)


def test_a_covariance_may_ask_its_base_for_the_class_of_the_model():
    @attrs.frozen
    class Doubled(mf.Cluster):
        pass

    @mf.moment_vcov.register(Doubled, mf.MomentModel)
    def _(spec, model, theta):
        return 2 * np.asarray(mf.moment_vcov.dispatch(mf.Cluster, type(model))(spec, model, theta))

    twice, once = (
        mf.gmm_fit(mf.rest_model(line(vcov=cls("group")), "w = 0.3"))
        for cls in (Doubled, mf.Cluster)
    )
    close(errors(twice), np.sqrt(2) * errors(once))


def test_rows_that_cannot_come_back_are_told_of():
    data = DATA.assign(group=DATA.group.mask(DATA.index < 3))
    system = mf.sys_moment_model(["y ~ x", "other ~ x"], data=data, vcov=mf.Cluster("group"))
    for derived in (mf.equation(system, 0), mf.merge(system)):
        with pytest.warns(mf.MomentfitWarning, match="stay out"):
            assert mf.update(derived, vcov="MDS").n == 197


def test_merged_panels_keep_their_first_steps():
    firms = ex.load("empl_uk").assign(n=lambda d: np.log(d.emp), w=lambda d: np.log(d.wage))
    parts = [
        mf.panel_model(formula, data=firms, entity="firm", time="year")
        for formula in ("n ~ lag(n, 1) + w", "w ~ lag(w, 1)")
    ]
    fit = mf.gmm_fit(mf.merge(*parts), "onestep")
    close(fit.params[:2], [0.801085694732, -0.682750292341])  # R's plm.
    close(errors(fit)[2:], errors(mf.gmm_fit(parts[1], "onestep")))
    with pytest.warns(mf.MomentfitWarning, match="first-step weights as fixed"):
        mf.vcov(fit, rob_to_miss=True)


def test_merge_says_which_covariance_is_lost():
    with pytest.warns(mf.MomentfitWarning, match=r"\(clustered by group\) is lost"):
        mf.merge(line(), line(vcov=mf.Cluster("group")))


def test_restrictions_follow_their_names_to_other_formulas():
    model = mf.update(mf.rest_model(line(), "w = x/2"), g="y ~ z1 + w + x")
    want = mf.moment_model("y ~ z1 + w + x", INSTRUMENTS, data=DATA, vcov="MDS")
    same_fit(mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(want, "w = x/2")))
    with pytest.raises(mf.SpecificationError, match="restrictions are on w"):
        mf.update(model, g="y ~ x")
