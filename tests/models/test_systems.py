"""Systems of equations. References are from R's systemfit 1.1 and momentfit 0.5."""

import numpy as np
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, errors, has_figures, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

G, H = {"a": EQUATION, "b": "other ~ x"}, [INSTRUMENTS, "~ z1 + z2"]


def klein():
    raw = ex.load("klein")
    lagged = {"P1": raw.cprofits.shift(), "X1": raw.gnp.shift()}
    data = raw.assign(P=raw.cprofits, W=raw.pwage + raw.gwage, A=raw.year - 1931, **lagged)
    g = ["consumption ~ P + P1 + W", "invest ~ P + P1 + capital", "pwage ~ gnp + X1 + A"]
    h = "~ gexpenditure + taxes + gwage + A + capital + P1 + X1"
    return mf.sys_moment_model(g, h, data=data)


def cost_shares():
    raw = ex.load("manufacturing")
    inputs = {"k": "capital", "l": "labor", "e": "energy"}
    prices = {
        f"P{j}": np.log(raw[f"{name}price"] / raw.materialsprice) for j, name in inputs.items()
    }
    return raw.assign(**prices, **{f"S{j}": raw[f"{name}cost"] for j, name in inputs.items()})


def test_three_stage_least_squares():
    model = klein()
    assert (model.n, model.n_dropped) == (21, 1)
    fit = mf.three_sls(model)
    close(
        fit.params,
        [
            16.4407901,
            0.124890475,
            0.163144093,
            0.790080936,
            28.1778469,
            -0.0130791824,
            0.755723962,
            -0.194848249,
            1.79721773,
            0.40049188,
            0.181291015,
            0.149674115,
        ],
    )
    close(
        errors(fit, bread_only=True),
        [
            1.30454876,
            0.108129048,
            0.100438193,
            0.0379379054,
            6.79377017,
            0.161896239,
            0.152933129,
            0.0325306949,
            1.11585498,
            0.0318134137,
            0.0341587758,
            0.0279352364,
        ],
    )
    same_fit(fit, mf.gmm_fit(model, init_w="tsls"))


def test_symmetry_by_restriction_or_by_shared_names():
    system = mf.moment_model("Sk + Sl + Se ~ Pk + Pl + Pe", data=cost_shares())
    tied = mf.three_sls(mf.rest_model(system, ["Sk.Pl = Sl.Pk", "Sk.Pe = Se.Pk", "Sl.Pe = Se.Pl"]))
    close(
        mf.coef(tied, full=True),
        [
            0.0568240022,
            0.0298703603,
            2.20761804e-05,
            -0.00820348073,
            0.253545828,
            2.20761804e-05,
            0.0748771896,
            -0.00321190828,
            0.0438328145,
            -0.00820348073,
            -0.00321190828,
            0.029383027,
        ],
    )
    names = [("bk", "kk", "kl", "ke"), ("bl", "kl", "ll", "le"), ("be", "ke", "le", "ee")]
    g = ["S{} ~ {} + {}*Pk + {}*Pl + {}*Pe".format(row[0][1], *row) for row in names]
    starts = [dict.fromkeys(row, 0) for row in names]
    shared = mf.three_sls(mf.sys_moment_model(g, data=cost_shares(), theta0=starts))
    flat = [name for row in names for name in row]
    close(shared.params[flat], mf.coef(tied, full=True))
    close(shared.bse[flat], errors(tied, full=True))


def test_iterated():
    fit = mf.gmm_fit(ex.two_wages(), "iter", itertol=1e-10)
    has_figures(
        fit,
        [
            2.85275127,
            0.0426567406,
            0.0209361354,
            0.0506319285,
            3.71797005,
            -0.0168766265,
            0.0296167279,
            0.023191663,
        ],
        [
            0.39900593,
            0.0199967846,
            0.00611861535,
            0.00779629265,
            0.456418506,
            0.0265949802,
            0.00755960921,
            0.00465944205,
        ],
        0.0303761769,
        1e-5,
    )


def test_clusters():
    g = ["log(emp) ~ log(wage) + log(output)", "log(capital) ~ log(wage)"]
    options = {"vcov": mf.Cluster("firm"), "centered_vcov": False}
    model = mf.sys_moment_model(g, data=ex.load("empl_uk"), **options)
    has_figures(
        mf.gmm_fit(model, init_w="tsls"),
        [-0.326414544, -0.251398903, 0.477048565, -0.762737074, 0.116352015],
        [1.61235834, 0.383691348, 0.201631105, 1.2665764, 0.403827184],
        3.08704533,
    )


@pytest.mark.parametrize("vcov", ["iid", "MDS", mf.Cluster("group")], ids=str)
@pytest.mark.parametrize(
    "weights", [None, mf.FrequencyWeights("count"), mf.SamplingWeights("share")]
)
def test_two_stage_least_squares_is_equation_by_equation(vcov, weights):
    options = {"data": instrumented(), "vcov": vcov, "obs_weights": weights}
    parts = [mf.moment_model(g, h, **options) for g, h in zip(G.values(), H, strict=True)]
    system = mf.sys_moment_model(G, H, **options)
    fit, alone = mf.tsls(system), [mf.tsls(part) for part in parts]
    close(fit.params, np.concatenate([each.params for each in alone]))
    close(fit.bse, np.concatenate([each.bse for each in alone]))
    same_fit(mf.gmm_fit(mf.merge(*parts)), mf.gmm_fit(system))
    same_fit(mf.gmm_fit(mf.equation(system, "b")), mf.gmm_fit(parts[1]))


@pytest.mark.parametrize("vcov", ["iid", "MDS", mf.Cluster("group")], ids=str)
def test_frequency_weights_are_repeated_rows(vcov):
    data, weights = instrumented(), mf.FrequencyWeights("count")
    system = mf.sys_moment_model(G, H, data=data, vcov=vcov)
    repeated = mf.subset(system, data.index.repeat(data["count"]))
    for estimator in (mf.three_sls, lambda model: mf.gmm_fit(model, "cue")):
        same_fit(estimator(mf.update(system, obs_weights=weights)), estimator(repeated))


def test_seemingly_unrelated_with_the_same_regressors_is_least_squares():
    data = instrumented()
    fit = mf.three_sls(mf.moment_model("y + other ~ x + w", data=data))
    x = np.column_stack([np.ones(len(data)), data.x, data.w])
    close(fit.params, np.linalg.lstsq(x, data[["y", "other"]])[0].T)
    assert list(mf.residuals(fit)) == ["y", "other"]


def test_the_first_step_equation_by_equation():
    system = mf.sys_moment_model(G, H, data=instrumented(), vcov="MDS")
    first = np.concatenate([mf.gmm_fit(mf.equation(system, j)).params for j in (0, 1)])
    want = mf.solve_gmm(system, mf.eval_weights(system, first)).theta
    close(mf.gmm_fit(system, init_w="EbyE").params, want)
    with pytest.raises(mf.SpecificationError, match=r"tied by a\.x = b\.x"):
        mf.gmm_fit(mf.rest_model(system, "a.x = b.x"), init_w="EbyE")


def second_equation(theta, data):
    e = data.other - theta[0] - theta[1] * data.x
    return [e, e * data.z1, e * data.z2]


@pytest.mark.parametrize("weights", [None, mf.FrequencyWeights("count")])
def test_a_function_beside_a_formula(weights):
    data = instrumented()
    data.loc[[3, 9], "y"] = np.nan
    options = {"data": data, "vcov": mf.Cluster("group"), "obs_weights": weights}
    mixed = mf.sys_moment_model(
        [second_equation, EQUATION], INSTRUMENTS, theta0=[[0, 0], None], **options
    )
    assert (mixed.n, mixed.n_dropped) == (118, 2)
    formulas = mf.sys_moment_model([G["b"], G["a"]], H[::-1], **options)
    same_fit(mf.gmm_fit(mixed), mf.gmm_fit(formulas))


@pytest.mark.parametrize(
    "remodel",
    [
        lambda model: mf.convert(model, mf.FunctionModel),
        lambda model: mf.convert(model, mf.NonlinearModel),
        lambda model: mf.shift_moments(model, np.zeros(model.q)),
    ],
)
def test_names_that_come_from_columns_are_never_shared(remodel):
    system = mf.sys_moment_model(G, H, data=instrumented(), vcov="MDS")
    merged = mf.merge(*(remodel(mf.equation(system, j)) for j in (0, 1)))
    same_fit(mf.gmm_fit(merged), mf.gmm_fit(system))


def test_merged_equations_follow_new_data_and_new_starts():
    parts = [mf.moment_model(g, h, data=instrumented()) for g, h in zip(G.values(), H, strict=True)]
    new = instrumented(seed=5)
    moved = mf.update(mf.merge(*parts), data=new, theta0=range(5))
    same_fit(mf.three_sls(moved), mf.three_sls(mf.sys_moment_model(G, H, data=new)))
    close(mf.equation(mf.update(moved, theta0=[5, 4, 3, 2, 1]), 1).theta0, [2, 1])


def test_what_is_refused():
    data = instrumented()
    line = mf.moment_model(EQUATION, data=data)
    with pytest.raises(mf.IdentificationError, match="Equation a"):
        mf.gmm_fit(mf.sys_moment_model(G, ["~ w", INSTRUMENTS], data=data))
    with pytest.raises(mf.SpecificationError, match="3 entries"):
        mf.sys_moment_model(G, [*H, "~ z3"], data=data)
    with pytest.raises(mf.DataError, match="same rows"):
        mf.merge(line, mf.subset(line, slice(100)))
    weighted = mf.update(line, obs_weights=mf.SamplingWeights("share"))
    for pair in ((line, weighted), (weighted, line)):
        with pytest.raises(mf.SpecificationError, match="different observation weights"):
            mf.merge(*pair)
    with pytest.raises(mf.SpecificationError, match="not a plain system"):
        mf.equation(line, 0)
