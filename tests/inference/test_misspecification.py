"""`rob_to_miss` against the infinitesimal jackknife of estimators written in NumPy."""

import contextlib

import numpy as np
import pytest
from scipy import optimize

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, errors
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(60, flaw=0.25)
N = len(DATA)
Y, X = DATA.y.to_numpy(), np.column_stack([np.ones(N), DATA[["x", "w"]]])
Z = np.column_stack([np.ones(N), DATA[["w", "z1", "z2", "z3"]]])


def estimate(p, type, first, centred, x=X):
    """The estimator on the sample whose row i has probability p_i."""
    z, inverse = Z, np.linalg.inv
    zx, zy = z.T * p @ x, z.T * p @ Y

    def step(w):
        return np.linalg.solve(zx.T @ w @ zx, zx.T @ w @ zy)

    def optimal(theta):
        g = z * (Y - x @ theta)[:, None]
        u = g - centred * (p @ g)
        return g, inverse(u.T * p @ u)

    def cue_conditions(theta):
        g, w = optimal(theta)
        along = (g - centred * (p @ g)) @ w @ (p @ g)
        return (z.T * (p * (1 - along)) @ x).T @ w @ (p @ g)

    if type == "cue":
        # Under misspecification its conditions have several roots; this one is the minimum.
        return optimize.root(cue_conditions, [1.19, 0.51, 0.6], tol=1e-13).x
    theta = step(inverse(z.T * p @ z) if first == "tsls" else np.eye(z.shape[1]))
    for _ in range({"onestep": 0, "twostep": 1, "iter": 500}[type]):
        previous, theta = theta, step(optimal(theta)[1])
        if np.abs(theta - previous).max() < 1e-13:
            break
    return theta


def jackknife(estimator, h=1e-5):
    even = np.full(N, 1 / N)
    moves = h * (np.eye(N) - even)
    slopes = np.array([estimator(even + move) - estimator(even - move) for move in moves]) / (2 * h)
    return slopes.T @ slopes / N**2


def model(**options):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS", **options)


@pytest.mark.parametrize(
    ("type", "first", "centred"),
    [
        ("onestep", "ident", True),
        ("onestep", "tsls", True),
        ("twostep", "ident", True),
        ("twostep", "tsls", True),
        ("twostep", "tsls", False),
        ("iter", "ident", True),
        ("iter", "tsls", False),
        ("cue", "tsls", True),
        ("cue", "tsls", False),
    ],
)
def test_it_is_the_infinitesimal_jackknife(type, first, centred):
    fit = mf.gmm_fit(model(centered_vcov=centred), type, init_w=first, itertol=1e-10)
    close(fit.params, estimate(np.full(N, 1 / N), type, first, centred))
    want = jackknife(lambda p: estimate(p, type, first, centred))
    close(mf.vcov(fit, rob_to_miss=True), want, 1e-5)
    assert not np.allclose(mf.vcov(fit), want, rtol=1e-2, atol=0)


@pytest.mark.parametrize("estimator", [mf.tsls, mf.gmm_fit])
def test_homoskedastic_two_stage_least_squares(estimator):
    fit = estimator(mf.update(model(), vcov="iid"))
    want = jackknife(lambda p: estimate(p, "onestep", "tsls", True))
    close(mf.vcov(fit, rob_to_miss=True), want, 1e-5)


def test_a_restricted_function_model():
    restricted = mf.rest_model(mf.convert(model(), mf.FunctionModel), "x = 2*w")
    want = jackknife(lambda p: estimate(p, "twostep", "ident", True, X @ [[1, 0], [0, 2], [0, 1]]))
    close(mf.vcov(mf.gmm_fit(restricted), rob_to_miss=True), want, 1e-4)


def test_a_redundant_moment_is_left_out_of_the_first_step_too():
    z = np.column_stack([Z, Z[:, 2] + 2 * Z[:, 4]])
    padded = mf.moment_model(lambda t, x: z * (Y - X @ t)[:, None], theta0=[1, 0.5, 0.25])
    with pytest.warns(mf.NumericalWarning, match="Redundant"):
        fit = mf.gmm_fit(padded)
    want = jackknife(lambda p: estimate(p, "twostep", "ident", True))
    close(mf.vcov(fit, rob_to_miss=True), want, 1e-4)


def test_on_real_data():
    fit = mf.gmm_fit(ex.ability(), init_w="tsls")
    close(
        errors(fit, rob_to_miss=True),
        [0.558780459, 0.0314106434, 0.00922235328, 0.00785052962, 0.010593407],
        1e-5,
    )


@pytest.mark.parametrize("type", ["onestep", "twostep", "iter", "cue"])
def test_it_is_the_covariance_of_the_conditions_as_a_model(type):
    fit = mf.gmm_fit(model(), type)
    conditions = mf.moment_model(mf.mom_fct, fit, theta0=mf.fit_eta(fit), vcov="MDS")
    # Two of two-step GMM's blocks differ by a constant.
    with pytest.warns(match="no variance") if type == "twostep" else contextlib.nullcontext():
        solved = mf.gmm_fit(conditions)
    close(solved.params[:3], fit.params)
    close(solved.bse[:3], errors(fit, rob_to_miss=True), 1e-4)


def test_a_system_by_two_stage_least_squares_is_its_equations():
    g, h = [EQUATION, "other ~ x"], [INSTRUMENTS, "~ z1 + z2"]
    system = mf.sys_moment_model(g, h, data=DATA)
    parts = [errors(mf.tsls(mf.equation(system, j)), rob_to_miss=True) for j in (0, 1)]
    close(errors(mf.tsls(system), rob_to_miss=True), np.concatenate(parts))


def test_what_it_does_not_cover():
    with pytest.raises(mf.SpecificationError, match="binds"):
        mf.vcov(mf.gmm_fit(model(), bounds={"x": (None, 0)}), rob_to_miss=True)
    with pytest.raises(mf.SpecificationError, match="eta needs 8 values"):
        mf.mom_fct([0, 0, 0], mf.tsls(model()))
