"""Wald, LR, LM, J, C and exogeneity tests, and Wald sets. References: R's momentfit 0.5."""

import numpy as np
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, outcome

NULL = ["education = 0.1", "2*experience + exper2 = 0"]


@pytest.fixture(scope="module")
def free():
    return mf.gmm_fit(ex.schooling())


@pytest.fixture(scope="module")
def tied(free):
    return mf.gmm_fit(mf.rest_model(free.model, NULL))


def test_wald(free, tied):
    want = [0.844955273, 2, 0.655420912]
    close(outcome(mf.hypothesis_test(free, NULL)), want)
    close(outcome(mf.hypothesis_test(free, [[0, 1, 0, 0], [0, 0, 2, 1]], [0.1, 0])), want)
    close(outcome(mf.hypothesis_test(free, [*NULL, "10*education = 1"])), want)
    close(outcome(mf.hypothesis_test(free, tied, "Wald")), want)


def test_wald_tests_what_is_written(free):
    ratio, line = "experience/exper2 = -0.6", "experience = -0.6*exper2"
    close(outcome(mf.hypothesis_test(free, ratio)), [1.95804981, 1, 0.161722041])
    close(outcome(mf.hypothesis_test(free, line)), [0.781270657, 1, 0.376752809])


def test_a_restriction_already_imposed_is_not_counted(tied):
    assert mf.hypothesis_test(tied, ["education = 0.1", "Intercept = 0"]).df == 1


@pytest.mark.parametrize(
    ("options", "want"),
    [
        ({}, [0.859609702, 2, 0.650636053]),
        ({"same_vcov": False}, [0.873676906, 2, 0.646075795]),
        ({"first_step_weight": True}, [0.850949847, 2, 0.653459368]),
        ({"type": "LM"}, [0.864938388, 2, 0.648904843]),
    ],
)
def test_lr_and_lm(free, tied, options, want):
    close(outcome(mf.hypothesis_test(free, tied, **options)), want)


def test_under_one_weighting_matrix_the_three_tests_agree(free):
    tied = mf.gmm_fit(mf.rest_model(free.model, NULL), weights=free.weights, efficient_weights=True)
    wald = mf.hypothesis_test(free, NULL, bread_only=True).statistic
    close(mf.hypothesis_test(tied).statistic, wald, 1e-9)
    close(mf.hypothesis_test(free, tied, first_step_weight=True).statistic, wald, 1e-9)


def test_between_two_restricted_fits(free, tied):
    middle = mf.gmm_fit(mf.rest_model(free.model, NULL[0]))
    for type in ("Wald", "LR", "LM"):
        test = mf.hypothesis_test(middle, tied, type)
        assert (test.df, test.null) == (1, NULL[1])


def test_fits_that_cannot_be_compared(free, tied):
    women, test = ex.working_women(), mf.hypothesis_test
    with pytest.raises(mf.SpecificationError, match="not nested"):
        test(tied, free)
    with pytest.raises(mf.SpecificationError, match="not nested"):
        test(mf.gmm_fit(mf.rest_model(free.model, "Intercept = 0")), tied)
    with pytest.raises(mf.SpecificationError, match="not nested"):
        near = [{"exper2": 1e-12}, {"exper2": 2e-12, "Intercept": 1e6}]
        test(*(mf.gmm_fit(mf.rest_model(free.model, each)) for each in near))
    with pytest.raises(mf.DataError, match="same data"):
        test(mf.update(free, data=women.assign(lwage=women.lwage + 0.01)), tied)
    with pytest.raises(mf.DataError, match="same data"):
        test(mf.update(free, obs_weights=mf.FrequencyWeights(np.full(428, 2))), tied)
    with pytest.raises(mf.SpecificationError, match="covariance differently"):
        test(mf.update(free, vcov="iid"), tied)
    with pytest.raises(mf.SpecificationError, match="efficient"):
        test(mf.update(tied, type="onestep"))
    with pytest.raises(mf.SpecificationError, match="no LR test"):
        test(free, mf.gel_fit(tied.model))
    with pytest.raises(mf.SpecificationError, match="is a model"):
        test(free, tied.model)


@pytest.mark.parametrize(
    "peak", ["-50*experience/exper2", lambda t: -50 * t["experience"] / t[3]], ids=["text", "call"]
)
def test_delta_method(free, peak):
    close(
        mf.delta_method(free, peak).to_frame(), [24.5525324, 3.89298549, 6.30686461, 2.84744703e-10]
    )


def test_delta_method_sees_the_whole_vector(tied):
    found = mf.delta_method(tied, ["education", "exper2"])
    close(found.std_error, np.sqrt(np.diag(mf.vcov(tied, full=True)))[[1, 3]])
    with pytest.raises(mf.SpecificationError, match="an expression"):
        mf.delta_method(tied, 2)


def test_j(free):
    close(outcome(mf.spec_test(free)), [1.04451942, 2, 0.59317862])
    close(outcome(mf.spec_test(free, df_adj=True)), [1.03475756, 2, 0.596080961])
    close(outcome(mf.spec_test(free, weights=free.weights)), [1.04397423, 2, 0.59334034])


def test_j_after_two_stage_least_squares_is_that_of_the_second_step():
    model = ex.schooling(centered_vcov=False)
    second = mf.gmm_fit(model, init_w="tsls")
    close(
        outcome(mf.spec_test(mf.tsls(model))), outcome(mf.spec_test(second, weights=second.weights))
    )


def test_c():
    close(
        outcome(mf.spec_test(mf.gmm_fit(ex.schooling("iid")), "heducation")),
        [0.730830252, 1, 0.392614204],
    )
    close(
        outcome(mf.spec_test(mf.gmm_fit(ex.wage_level()), [4])), [0.120508749, 1, 0.728483364], 1e-5
    )
    with pytest.raises(mf.IdentificationError, match="tdiff, rtax"):
        mf.spec_test(mf.gmm_fit(ex.smoking()), ["tdiff", "rtax"])


def test_c_of_all_the_spare_moments_is_j(free):
    j = mf.spec_test(free, weights=free.weights)
    close(outcome(mf.spec_test(free, ["feducation", "heducation"])), outcome(j))


def test_exogeneity_by_regression(free):
    close(outcome(mf.dwh(free)), [3.2177045, 1, 0.0728457172])
    close(outcome(mf.dwh(mf.tsls(ex.schooling("iid")))), [2.73157498, 1, 0.0983822209])


def test_hausman_counts_the_rank_of_the_difference(free):
    fewer = mf.gmm_fit(mf.drop_moments(free.model, "heducation"))
    for pair in ((free, fewer), (fewer, free)):
        close(outcome(mf.dwh(*pair)), [0.569284081, 1, 0.450543544], 1e-5)
    with pytest.raises(mf.DataError, match="same rows"):
        mf.dwh(free, mf.gmm_fit(mf.subset(free.model, slice(400))))


def test_first_stage_strength():
    model = ex.ability()
    close(mf.moment_strength(model), [14.3691532, 3, 751, 4.12457446e-09])
    close(mf.moment_strength(model, "iid"), [15.0931332, 3, 751, 1.51212654e-09])
    direct = mf.moment_model("IQ ~ " + "+".join(model.mom_names[1:]), data=ex.load("wage"))
    close(mf.first_stage(model)["IQ"].bse, mf.gmm_fit(mf.update(direct, vcov="MDS")).bse)


def test_an_interval_inverts_the_wald_test(free):
    interval = mf.confint(free, "education", level=0.9)
    close(interval, [0.0456731639, 0.115605433])
    close(mf.hypothesis_test(free, {"education": interval.upper.iloc[0]}).pvalue, 0.1)


def test_a_region_inverts_the_wald_test(free):
    region = mf.conf_region(free, ["experience", "exper2"], level=0.9, npoints=4)
    close([mf.hypothesis_test(free, row).pvalue for _, row in region.points.iterrows()], [0.1] * 4)
    assert region.contains([0.06, -0.13]) and not region.contains([0.06, -0.05])


def test_a_fixed_parameter_has_a_point_interval_and_no_region(tied):
    close(mf.confint(tied, "education"), [0.1, 0.1])
    with pytest.raises(mf.SpecificationError, match="singular"):
        mf.conf_region(tied, ["experience", "exper2"])
