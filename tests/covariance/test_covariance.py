"""S(θ), and the covariance of the estimates. References: R's momentfit 0.5 and sandwich 3.0."""

import numpy as np
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, errors, has_figures, lower, outcome, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

AT = [9.0, -1.2, 0.25]


def test_homoskedastic():
    close(
        lower(mf.vcov(ex.smoking(), AT))[:6],
        [0.40901923, 1.06922276, 2.80449539, 1.68798619, 4.45480553, 10.4512988],
    )


def test_uncorrelated_rows_centred_or_not():
    model = ex.smoking("MDS")
    g = mf.eval_moment(model, AT)
    close(mf.vcov(model, AT), np.cov(g.T, ddof=0), 1e-10)
    close(mf.vcov(mf.update(model, centered_vcov=False), AT), g.T @ g / len(g), 1e-10)


@pytest.mark.parametrize(
    ("options", "corner"),
    [
        ({}, [0.45892179, 0.396021186, 0.70711368]),
        ({"prewhite": 2}, [0.493859901, 0.463236468, 0.630543046]),
        ({"adjust": False}, [0.447448745, 0.386120656, 0.689435838]),
        ({"bw": "wilhelm"}, [0.372827115, 0.197216421, 0.963064566]),
        ({"bw": "newey-west"}, [0.497583301, 0.408230716, 0.671133079]),
        ({"kernel": "bartlett", "bw": 4}, [0.452249057, 0.358938941, 0.786257851]),
        ({"kernel": "parzen", "prewhite": 0}, [0.487858823, 0.230008759, 2.7685459]),
        ({"kernel": "truncated", "prewhite": 0}, [0.358312716, 0.105668079, 2.86239591]),
        ({"kernel": "TukeyHanning", "prewhite": 0}, [0.483865819, 0.225942948, 2.7688896]),
    ],
)
def test_long_run_covariance(options, corner):
    close(lower(mf.vcov(ex.consumption(mf.HAC(**options)), [0.4, 0.5, 0]))[:3], corner)


def test_two_step_under_hac():
    has_figures(
        mf.gmm_fit(ex.consumption()),
        [0.0293390413, 1.0579343, -0.0172349847],
        [0.250790683, 0.287813866, 0.0396638856],
        10.047388,
    )


def test_iterating_holds_the_first_bandwidth():
    model = ex.consumption(vcov_options={"kernel": "bartlett", "prewhite": 0})
    has_figures(
        mf.gmm_fit(model, "iter"),
        [-0.0215650542, 1.00731451, 0.0312528623],
        [0.293809119, 0.347119526, 0.0432237811],
        2.13211635,
        1e-4,
    )


@pytest.mark.parametrize("bw", ["andrews", "wilhelm"])
def test_the_bandwidth_is_that_of_the_moments_and_parameters_in_use(bw):
    hac = mf.HAC(bw=bw)
    whole = mf.convert(ex.consumption(hac), mf.FunctionModel)
    model = mf.drop_moments(mf.rest_model(whole, "r = 0"), "dc3")
    direct = mf.moment_model("dc ~ dy", "~ dc2 + dy2 + r2", data=ex.quarters(), vcov=hac)
    close(mf.vcov(model, [0.4, 0.5]), mf.vcov(direct, [0.4, 0.5]))


def test_clusters():
    model = ex.employment(mf.Cluster("firm"))
    has_figures(
        mf.gmm_fit(model),
        [3.74742606, -0.736403022, 0.809995746],
        [0.735494979, 0.233579547, 0.0305818303],
        12.5304347,
    )
    close(
        mf.gmm_fit(mf.update(model, centered_vcov=False)).bse,
        [0.735988094, 0.233736989, 0.0305848367],
    )


def test_two_way_clusters():
    g, h = "lwage ~ educ + black", "~ black + nearc4 + momdad14"
    spec = mf.Cluster(["age", "exper"])
    model = mf.moment_model(g, h, data=ex.load("card"), vcov=spec, centered_vcov=False)
    has_figures(
        mf.gmm_fit(model),
        [4.2691631, 0.151082053, -0.0418973126],
        [0.277929393, 0.0207754593, 0.0451880906],
        3.56789751,
    )


def test_clusters_of_one_row_and_a_window_of_no_lags_are_mds():
    plain = mf.gmm_fit(ex.smoking("MDS"))
    same_fit(mf.gmm_fit(ex.smoking(mf.Cluster(np.arange(96), cadjust=False))), plain)
    same_fit(mf.gmm_fit(ex.smoking(mf.HAC("bartlett", 1, 0, adjust=False))), plain)


@pytest.mark.parametrize(
    ("option", "se"),
    [
        ("sandwich", [0.297631761, 0.0212652733, 0.0151425632, 0.0416559736]),
        ("df_adj", [0.298934333, 0.0213579382, 0.0152106421, 0.0418423622]),
        ("bread_only", [0.297038636, 0.0211519138, 0.0149342435, 0.0411122758]),
        ("windmeijer", [0.299787592, 0.0212456786, 0.0150864023, 0.0416327865]),
    ],
)
def test_options_of_vcov(option, se):
    close(errors(mf.gmm_fit(ex.schooling()), **{option: True}), se)


def test_another_covariance_for_the_errors_alone():
    se = errors(mf.gmm_fit(ex.smoking()), model_vcov=mf.Cluster("state"))
    close(se, [0.549581348, 0.180897424, 0.202267097])


def test_bread_meat_and_estimating_functions_make_the_sandwich():
    fit = mf.gmm_fit(ex.smoking("MDS", centered_vcov=False), "onestep")
    bread, meat, scores = mf.bread(fit), mf.meat_gmm(fit, robust=True), mf.estfun(fit)
    close(scores.T @ scores / 96, meat)
    fit = mf.update(fit, type="twostep")
    bread, meat = mf.bread(fit), mf.meat_gmm(fit, robust=True)
    close(bread @ meat @ bread / 96, mf.vcov(fit, sandwich=True))


@pytest.mark.parametrize(
    ("type", "options", "words"),
    [
        ("onestep", {"windmeijer": True}, "two-step"),
        ("twostep", {"windmeijer": True, "bread_only": True}, "Choose one"),
        ("twostep", {"df_adj": "no"}, "True or False"),
    ],
)
def test_options_that_do_not_apply_are_refused(type, options, words):
    with pytest.raises(mf.SpecificationError, match=words):
        mf.vcov(mf.gmm_fit(ex.schooling(), type), **options)


def test_sampling_weights_with_clusters():
    model = ex.smoking(mf.Cluster("state"), obs_weights=mf.SamplingWeights("population"))
    has_figures(
        mf.gmm_fit(model),
        [10.6380766, -1.26876439, -0.0178173138],
        [0.604228871, 0.163336452, 0.144975527],
        0.822848882,
    )


def test_sampling_weights_multiply_the_moments():
    data = instrumented()
    bare = mf.moment_model(EQUATION, INSTRUMENTS, data=data)
    scaled = mf.moment_model(
        lambda theta, w: mf.eval_moment(bare, theta) * w[:, None] / w.mean(),
        data.share.to_numpy(),
        theta0=[1, 0.5, 0.25],
    )
    weighted = mf.update(bare, obs_weights=mf.SamplingWeights(1000 * data.share))
    for type in ("twostep", "cue"):
        fit, twin = mf.gmm_fit(weighted, type), mf.gmm_fit(scaled, type)
        same_fit(fit, twin)
        close(errors(fit, rob_to_miss=True), errors(twin, rob_to_miss=True), 1e-4)


def every_statistic(model):
    fit, cue, tied = mf.gmm_fit(model), mf.gmm_fit(model, "cue"), mf.rest_model(model, [0, 1, -1.7])
    restricted, two_sls = mf.gmm_fit(tied), mf.tsls(model)
    found = [fit.params, fit.nobs, errors(fit, df_adj=True), errors(fit, sandwich=True)]
    found += [cue.params, cue.bse, two_sls.params, two_sls.bse, mf.confint(restricted)]
    found += [mf.bread(fit), mf.meat_gmm(fit), mf.gel_fit(model).params]
    tests = [mf.spec_test(fit, df_adj=True), mf.spec_test(fit, [4]), mf.spec_test(two_sls)]
    tests += [mf.hypothesis_test(fit, restricted, type) for type in ("Wald", "LR", "LM")]
    if isinstance(model, mf.LinearModel):
        found += [mf.moment_strength(model), mf.first_stage(model)["x"].bse]
        tests += [mf.dwh(fit)]
        if model.vcov != mf.IID():
            found += [errors(fit, windmeijer=True)]
    if model.vcov == mf.MDS():
        found += [errors(each, rob_to_miss=True) for each in (fit, cue, two_sls)]
    return np.concatenate([np.ravel(each) for each in (*found, *map(outcome, tests))])


@pytest.mark.parametrize("vcov", ["iid", "MDS", mf.Cluster("group")], ids=str)
@pytest.mark.parametrize(
    ("g", "theta0"), [(EQUATION, None), ("level ~ exp(a + b*x + c*w)", {"a": 0, "b": 0, "c": 0})]
)
def test_frequency_weights_are_repeated_rows(g, theta0, vcov):
    data = instrumented()
    options = {"vcov": vcov, "theta0": theta0}
    weights = mf.FrequencyWeights("count")
    counted = mf.moment_model(g, INSTRUMENTS, data=data, obs_weights=weights, **options)
    repeated = data.loc[data.index.repeat(data["count"])]
    twin = mf.moment_model(g, INSTRUMENTS, data=repeated, **options)
    close(every_statistic(counted), every_statistic(twin), 1e-5, 1e-7)
