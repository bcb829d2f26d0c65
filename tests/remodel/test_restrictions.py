"""Restricted models. References are from R's momentfit 0.5, or derived where it has none."""

import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, has_figures, outcome, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented


@pytest.fixture(scope="module")
def line():
    return mf.moment_model(EQUATION, INSTRUMENTS, data=instrumented(), vcov="MDS")


def whole(fit):
    assert fit.converged
    return mf.coef(fit, full=True)


@pytest.mark.parametrize(
    "written",
    [
        ("education = 0.1",),
        ("1 == 10*`education`",),
        ("education", 0.1),
        ({"education": 0.1},),
        ({np.int64(1): 0.1},),
        ([0, 1, 0, 0], 0.1),
        (pd.DataFrame({"education": [2]}), 0.2),
        (["education = 0.1", "2*education = 0.2"],),
        (["education", "2*education"], pd.Series({"2*education": 0.2, "education": 0.1})),
    ],
)
def test_the_ways_of_writing_one_restriction(written):
    fit = mf.gmm_fit(mf.rest_model(ex.schooling(), *written))
    has_figures(
        fit,
        [-0.438383947, 0.1, 0.0445167976, -0.0906967892],
        [0.119048687, 0, 0.0150270724, 0.0413123808],
        1.90387616,
    )
    assert fit.convergence.iterations == 0


def test_overlapping_restrictions_at_once_or_in_turn():
    one, two = "education + experience = 0.1", "2*education - exper2 = 0.2"
    fit = mf.gmm_fit(mf.rest_model(ex.schooling(), [one, two]))
    has_figures(
        fit,
        [0.0915308756, 0.0624543614, 0.0375456386, -0.0750912772],
        [0.0436203516, 0.00968058559, 0.00968058559, 0.0193611712],
        1.8981154,
    )
    same_fit(mf.gmm_fit(mf.rest_model(mf.rest_model(ex.schooling(), one), two)), fit)
    assert one in repr(fit.model) and two in repr(fit.model)


def test_explicit_and_nonlinear():
    has_figures(
        mf.gmm_fit(mf.rest_model(ex.wage_level(), "b2 = b1^2")),
        [0.299390059, 0.0803697057, 0.00645928959],
        [0.328375732, 0.0207144615, 0.00332963035],
        1.44269811,
        2e-5,
    )


def test_a_product():
    model = mf.rest_model(ex.smoking("MDS"), "lprice*lincome = -0.4")
    has_figures(
        mf.gmm_fit(model),
        [9.80068481, -1.27486657, 0.313758326],
        [0.471461338, 0.0884097647, 0.0217585907],
        0.144731895,
        1e-5,
    )


def test_a_circle():
    model = mf.rest_model(ex.wage_level(), "b1^2 + b2^2 = 0.01")
    has_figures(
        mf.gmm_fit(model),
        [0.0448868508, 0.0997842022, 0.00656604818],
        [0.0787367571, 0.000288854748, 0.0043897242],
        1.82920545,
        1e-5,
    )


def test_a_ratio_is_followed_across_its_pole():
    model = ex.schooling()
    ratio = mf.rest_model(model, "education/experience = -0.2")
    straight = mf.rest_model(model, "education = -0.2*experience")
    for value in (-1.0, 1e-3, 50.0):
        phi = np.array([0.5, value, 0.1])
        close(ratio.restriction.expand(phi), straight.restriction.expand(phi), 1e-12)
    same_fit(mf.gmm_fit(ratio), mf.gmm_fit(straight))


def test_a_whole_start_picks_the_branch(line):
    model = mf.rest_model(line, "x^2 = 0.25")
    close(whole(mf.gmm_fit(model, "onestep"))["x"], 0.5)
    close(whole(mf.gmm_fit(mf.update(model, theta0=[1, -1, 0]), "onestep"))["x"], -0.5)
    close(whole(mf.gmm_fit(model, "onestep", theta0=[1, -1, 0]))["x"], -0.5)
    close(whole(mf.gmm_fit(model, "onestep", bounds={"x": (None, 0)}))["x"], -0.5)


def test_every_parameter_fixed():
    model, values = ex.smoking("MDS"), {"Intercept": 9.7, "lprice": -1.22, "lincome": 0.26}
    fit = mf.gmm_fit(mf.rest_model(model, values))
    assert fit.params.empty
    close(outcome(mf.spec_test(fit)), [0.888695643, 4, 0.926176983])
    close(outcome(mf.hypothesis_test(fit)), [0.868728221, 3, 0.832967087])
    with pytest.raises(mf.SpecificationError, match="outside its bounds"):
        mf.gmm_fit(fit.model, bounds={"lprice": (0, None)})


@pytest.mark.parametrize(
    ("restriction", "bounds", "want"),
    [
        ("x + w = 0.75", {"x": (None, 0.4)}, [0.4, 0.35]),
        ("x + w = 0.75", {"w": (0.35, None)}, [0.4, 0.35]),
        ("w = x^2", {"w": (None, 0.2209)}, [0.47, 0.2209]),
    ],
)
def test_bounds_hold_for_free_and_dependent_parameters(line, restriction, bounds, want):
    fit = mf.gmm_fit(mf.rest_model(line, restriction), "onestep", bounds=bounds)
    close(whole(fit)[["x", "w"]], want)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("a.I(experience^2) = 0", "a.I(experience^2)"),
        ("a.I(experience ** 2) = 0", "a.I(experience^2)"),
        ("a.city[T.yes] = 0", "a.city[T.yes]"),
        ("a.education:age = 0", "a.education:age"),
        ("a.education = 0", "a.education"),
        ("a.(Intercept) = 0", "a.Intercept"),
    ],
)
def test_coefficients_go_by_their_printed_names(text, name):
    g = {"a": "lwage ~ education + I(experience^2) + city + education:age"}
    model = mf.sys_moment_model(g, data=ex.working_women())
    assert set(model.par_names) - set(mf.rest_model(model, text).par_names) == {name}


@pytest.mark.parametrize(
    ("restrictions", "words"),
    [
        (["x + w = 1", "Intercept = 0", "2*x + 2*w = 1"], r"contradicts 'x \+ w = 1'\."),
        (["x = 0", "x*w = 1"], "contradicts 'x = 0'"),
        ("x^2 = -1", "No parameter values"),
        ("x^2 = -1e-19", "No parameter values"),
        ("exp(x) = 0", "No parameter values"),
        ("intercept = 0", "Did you mean 'Intercept'"),
        ("x >= 0", "bounds"),
        ([[1, 0]], "each of the 3 parameters"),
        ([], "No restriction"),
    ],
)
def test_restrictions_that_cannot_be_met_or_read(line, restrictions, words):
    with pytest.raises(mf.SpecificationError, match=words):
        mf.rest_model(line, restrictions)


def test_a_restriction_can_identify_a_model(line):
    short = line[["Intercept", "z1"]]
    with pytest.raises(mf.IdentificationError):
        mf.gmm_fit(short)
    direct = mf.moment_model("y ~ x", "~ z1", data=instrumented())
    close(mf.gmm_fit(mf.rest_model(short, "w = 0")).params, mf.gmm_fit(direct).params)


def test_residuals_predictions_and_derivatives_go_through_the_whole_vector(line):
    model, phi, theta = mf.rest_model(line, "w = x^2"), [1, 0.4], [1, 0.4, 0.16]
    close(mf.residuals(model, phi), mf.residuals(line, theta))
    close(mf.predict(model, {"x": [1], "w": [2]}, phi), [1.72])
    chain = np.array([[1, 0], [0, 1], [0, 0.8]])
    close(mf.d_residuals(model, phi), mf.d_residuals(line, theta) @ chain)
    close(mf.get_restrict(model, theta).dR, [0, -0.8, 1])
