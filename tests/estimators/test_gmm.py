"""The GMM estimators. Reference values are from R's momentfit 0.5 and from linearmodels 7.1."""

import numpy as np
import pytest
from scipy import optimize

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, errors, has_figures, outcome, same_fit


def test_two_step():
    has_figures(
        mf.gmm_fit(ex.schooling()),
        [-0.190673533, 0.0806392985, 0.044004546, -0.0896130494],
        [0.297534164, 0.0212579004, 0.0151393974, 0.0416463782],
        1.04451942,
    )


def test_two_step_from_two_stage_least_squares():
    has_figures(
        mf.gmm_fit(ex.ability(), init_w="tsls"),
        [4.52827046, 0.128323788, -0.00688227331, 0.0368457897, 0.0445475742],
        [0.341099547, 0.0164667437, 0.00512631194, 0.00708592008, 0.00912882281],
        51.0338769,
    )


def test_one_step_has_the_sandwich():
    fit = mf.gmm_fit(ex.schooling(), "onestep")
    close(fit.params, [-0.837600847, 0.123948368, 0.0533731962, -0.107829021])
    close(fit.bse, [1.55201939, 0.104022106, 0.0306029855, 0.0747806112])


def test_given_weights_make_any_type_one_step():
    fit = mf.gmm_fit(ex.schooling(), "cue", weights=np.diag([100.0, 1, 9, 2, 2, 2]))
    close(fit.params, [-0.14408095, 0.0768837006, 0.0430781177, -0.085818253])
    close(fit.bse, [0.341486455, 0.0249751242, 0.0151465894, 0.0416846705])


def test_a_frame_of_weights_is_matched_by_name():
    model = ex.schooling()
    matrix = mf.quadra(mf.eval_weights(model, [0.5, 0.05, 0.02, 0]))
    fit = mf.gmm_fit(model, weights=matrix.iloc[::-1, [2, 0, 1, 5, 4, 3]], efficient_weights=True)
    has_figures(
        fit,
        [-0.179537928, 0.0801200636, 0.0429623969, -0.0856884082],
        [0.297670676, 0.0212676005, 0.0151189326, 0.0415083658],
        1.05971828,
    )


@pytest.mark.parametrize("estimator", [mf.tsls, mf.gmm_fit, lambda m: mf.gmm_fit(m, "iter")])
def test_homoskedastic_gmm_is_two_stage_least_squares(estimator):
    has_figures(
        estimator(ex.schooling("iid")),
        [-0.186857226, 0.0803917583, 0.0430973225, -0.0862796546],
        [0.284059137, 0.0216719842, 0.0132027424, 0.0394332289],
        1.11504313,
    )


def test_homoskedastic_cue_is_liml():
    close(
        mf.gmm_fit(ex.ability("iid"), "cue").params,
        [8.86827367, 0.33880181, -0.0758145583, 0.00902161659, 0.0737127617],
        1e-5,
    )


def test_iterated_depends_on_neither_centring_nor_the_first_step():
    fit = mf.gmm_fit(ex.ability(), "iter")
    has_figures(
        fit,
        [4.54220586, 0.130330056, -0.00728688417, 0.0371366499, 0.0452164123],
        [0.342517476, 0.0165337053, 0.00514756982, 0.00710805825, 0.00917405449],
        50.5442584,
        1e-5,
    )
    close(mf.gmm_fit(ex.ability(centered_vcov=False), "iter", init_w="tsls").params, fit.params)


def test_cue():
    has_figures(
        mf.gmm_fit(ex.schooling(), "cue"),
        [-0.184905898, 0.0803258744, 0.0437202935, -0.0889245909],
        [0.297585002, 0.0212618554, 0.0151421411, 0.0416506418],
        1.04373694,
        1e-5,
    )


def test_uncentred_cue_is_euclidean_likelihood():
    model = ex.schooling(centered_vcov=False)
    close(mf.gmm_fit(model, "cue").params, mf.gel_fit(model, "EEL").params, 1e-5)


def test_nonlinear_two_step():
    has_figures(
        mf.gmm_fit(ex.wage_level()),
        [0.253180575, 0.0852156567, 0.00569314953],
        [0.336819406, 0.023156422, 0.00464518034],
        1.36386643,
        1e-5,
    )


def test_nonlinear_homoskedastic():
    has_figures(
        mf.gmm_fit(ex.wage_level("iid")),
        [0.186326886, 0.0904405867, 0.00582974308],
        [0.313950234, 0.022745096, 0.00439511087],
        1.30146712,
        1e-5,
    )


def test_nonlinear_cue():
    has_figures(
        mf.gmm_fit(ex.wage_level(), "cue"),
        [0.278624526, 0.0834243979, 0.00538573927],
        [0.337248993, 0.0232213064, 0.00465774873],
        1.34663447,
        1e-5,
    )


def test_function_model():
    has_figures(
        mf.gmm_fit(ex.normality()),
        [0.189746424, 0.169063307],
        [0.0154052807, 0.00792797992],
        15.8645661,
        1e-5,
    )


@pytest.mark.parametrize("type", ["twostep", "cue"])
def test_minimum_distance_has_one_efficient_estimate(type):
    has_figures(
        mf.gmm_fit(ex.raw_normality(), type, optimizer=mf.LocalSearch()),
        [0.194113561, 0.169506089],
        [0.0154275244, 0.0079821342],
        15.7907405,
        1e-5,
    )


@pytest.mark.parametrize("type", ["onestep", "twostep", "iter", "cue"])
def test_weights_do_not_matter_when_just_identified(type):
    g, card = "lwage ~ [educ ~ nearc4] + exper + black", ex.load("card")
    fit = mf.gmm_fit(mf.moment_model(g, data=card, vcov="MDS"), type)
    close(fit.params, [1.84536931, 0.259254446, 0.111143547, -0.0276190966])
    close(fit.bse, [0.655221933, 0.0383261518, 0.0155638137, 0.0486088648])
    close(outcome(mf.spec_test(fit)), [0, 0, np.nan])


def test_least_squares_has_the_textbook_errors():
    fit = mf.gmm_fit(mf.moment_model("lwage ~ education + experience", data=ex.working_women()))
    close(errors(fit, df_adj=True), [0.190368238, 0.0141671906, 0.00401907426])
    close(errors(fit, df_adj=True, model_vcov="MDS"), [0.182818663, 0.0133353364, 0.00408097028])


def test_solving_and_evaluating():
    model, at = ex.schooling(), [0, 0.08, 0.04, -0.08]
    weights = mf.eval_weights(model, at)
    theta = mf.solve_gmm(model, weights).theta
    objectives = [mf.eval_gmm_obj(model, point, weights) for point in (at, theta)]
    close(
        [*theta, *objectives],
        [-0.185201736, 0.0803646315, 0.0435385821, -0.0879318476, 25.8679353, 0.987185142],
    )
    close(mf.eval_gmm(model, at).bse, [0.303480761, 0.0218660358, 0.0155358379, 0.04210189])


def test_update_keeps_the_other_options():
    fit = mf.gmm_fit(ex.schooling(), init_w="tsls")
    same_fit(mf.update(fit, model=ex.ability()), mf.gmm_fit(ex.ability(), init_w="tsls"))
    changed = mf.update(fit, type="cue", centered_vcov=False)
    same_fit(changed, mf.gmm_fit(ex.schooling(centered_vcov=False), "cue"))


def test_one_call_builds_restricts_and_fits():
    g, wage = "LW ~ S + [IQ ~ MED + KWW]", ex.load("wage")
    model = mf.rest_model(mf.moment_model(g, data=wage, vcov="MDS"), "S = 0.1")
    fit = mf.gmm4(g, data=wage, vcov="MDS", restrictions="S = 0.1", type="iter")
    same_fit(fit, mf.gmm_fit(model, "iter"))


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": {"education": (None, 0.05)}},
        {"constraints": optimize.LinearConstraint([[0, 1, 0, 0]], ub=0.05)},
        {"constraints": optimize.NonlinearConstraint(lambda t: np.exp(t[1]), 0, np.exp(0.05))},
    ],
)
def test_a_limit_that_binds_acts_as_a_restriction(limit):
    model = ex.schooling()
    fit = mf.gmm_fit(model, weights="tsls", **limit)
    assert fit.converged and fit.convergence.binding
    close(fit.params, mf.coef(mf.tsls(mf.rest_model(model, "education = 0.05")), full=True))


@pytest.mark.parametrize("optimizer", ["BFGS", "nelder mead", mf.MultiStart(n=3)])
def test_every_optimiser_ends_at_the_same_point(optimizer):
    same_fit(mf.gmm_fit(ex.wage_level(), optimizer=optimizer), mf.gmm_fit(ex.wage_level()))


def test_predictions_need_only_the_regressors():
    fit, new = mf.gmm_fit(ex.wage_level()), {"education": [12, 16], "experience": [5, np.nan]}
    close(fit.predict(new), [np.exp(fit.params @ [1, 12, 5]), np.nan])
    close(mf.fitted(fit) + mf.residuals(fit), ex.working_women().wage)
