"""R's further ways of making a call, each against the plain way."""

import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA, BOTH = instrumented(), [EQUATION, "other ~ x"]
MODEL = mf.moment_model(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS")
SYSTEM = mf.sys_moment_model(BOTH, INSTRUMENTS, data=DATA, vcov="MDS")


def test_estimators_build_their_models():
    same_fit(mf.tsls(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS"), mf.tsls(MODEL))
    same_fit(mf.three_sls(g=BOTH, h=INSTRUMENTS, data=DATA, vcov="MDS"), mf.three_sls(SYSTEM))
    fit = mf.gmm4(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS", cstLHS=[[0, 1, -2]], cstRHS=[0.1])
    same_fit(fit, mf.gmm_fit(mf.rest_model(MODEL, "x - 2*w = 0.1")))
    with pytest.raises(TypeError, match="only one"):
        mf.gmm4(EQUATION, data=DATA, cstLHS="x = 0", restrictions="w = 0")
    with pytest.raises(TypeError, match="no keyword 'data'"):
        mf.tsls(MODEL, data=DATA)


@pytest.mark.parametrize("options", [{}, {"type": "cue"}, {"init_w": "tsls"}, {"weights": "ident"}])
def test_each_equation_alone(options):
    fit = mf.gmm_fit(mf.rest_model(SYSTEM, [["w = 0.2"], []]), e_by_e=True, **options)
    parts = [mf.rest_model(MODEL, "w = 0.2"), mf.equation(SYSTEM, 1)]
    fits = [mf.gmm_fit(part, **options) for part in parts]
    close(fit.params, np.concatenate([each.params for each in fits]))
    close(fit.bse**2, np.concatenate([np.diag(each.vcov(sandwich=True)) for each in fits]))
    assert not fit.efficient and "equation by equation" in repr(fit)


def test_each_equation_under_its_bounds_and_weights():
    fit = mf.gmm_fit(SYSTEM, e_by_e=True, bounds={"Eqn2.x": (None, 0.1)})
    assert fit.convergence.binding and fit.params["Eqn2.x"] == pytest.approx(0.1)
    weights = np.diag(np.arange(1.0, 11))
    same_fit(mf.gmm_fit(SYSTEM, e_by_e=True, weights=weights), mf.gmm_fit(SYSTEM, weights=weights))
    for model, options, words in [
        (SYSTEM, {"weights": weights + 0.1}, "block-diagonal"),
        (mf.rest_model(SYSTEM, "Eqn1.x = Eqn2.x"), {}, "tied"),
        (MODEL, {}, "needs a system"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            mf.gmm_fit(model, e_by_e=True, **options)


def test_a_matrix_for_the_first_step():
    matrix = np.asarray(mf.quadra(mf.eval_weights(MODEL, w="tsls")))
    same_fit(mf.gmm_fit(MODEL, init_w=matrix), mf.gmm_fit(MODEL, init_w="tsls"))
    with pytest.raises(mf.SpecificationError, match="5 moments"):
        mf.gmm_fit(mf.update(MODEL, vcov="iid"), init_w=np.eye(3))


def test_restrictions_by_equation():
    listed = mf.rest_model(SYSTEM, [["x*w = 0.12"], ["x = 0.5", "Intercept"]])
    named = mf.rest_model(SYSTEM, ["Eqn1.x*Eqn1.w = 0.12", "Eqn2.x = 0.5", "Eqn2.Intercept"])
    same_fit(mf.gmm_fit(listed), mf.gmm_fit(named))
    with pytest.raises(mf.SpecificationError, match="3 lists for 2 equations"):
        mf.rest_model(SYSTEM, [["x = 0"], [], []])


def test_a_models_whole_vector():
    whole = mf.coef(mf.rest_model(MODEL, "x = 2*w"), theta=[1, 3])
    assert whole.to_dict() == {"Intercept": 1, "x": 6, "w": 3}


def test_a_formula_of_clusters():
    assert mf.Cluster("~ firm + `the year`") == mf.Cluster(["firm", "the year"])
    with pytest.raises(mf.SpecificationError, match="sum of columns"):
        mf.Cluster("~ firm:year")
