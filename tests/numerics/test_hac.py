"""Kernels, prewhitening, long-run covariances and bandwidths, against their definitions."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, signal, special

from momentfit import datasets
from momentfit.errors import DataError, SpecificationError
from momentfit.numerics.arma import fit_arma
from momentfit.numerics.bandwidth import andrews, newey_west, wilhelm
from momentfit.numerics.hac import long_run_covariance, prewhiten
from momentfit.numerics.kernels import kernel_named

KERNELS = ["truncated", "bartlett", "parzen", "tukey-hanning", "quadratic spectral"]
QS = kernel_named("qs")


def series(n=200, q=3, seed=0, rho=0.5, psi=0.0):
    u = signal.lfilter([1, psi], [1, -rho], np.random.default_rng(seed).normal(size=(n, q)), axis=0)
    return u - u.mean(axis=0)


def covariance(u, order=1, bw=3.0):
    return long_run_covariance(prewhiten(u, order), QS, bw, 1e-7)


def every_bandwidth(white, weights, jacobian):
    ones = np.ones(jacobian.shape[1])
    return [
        andrews(white, QS, weights, "AR(1)"),
        newey_west(white, QS, weights),
        wilhelm(white, QS, weights, "AR(1)", jacobian, ones),
    ]


@pytest.fixture(scope="module")
def macro():
    d = datasets.load("us_macro")
    dc, dy, r = 100 * np.log(d.consumption).diff(), 100 * np.log(d.dpi).diff(), d.interest
    lagged = {"dc2": dc.shift(2), "dy2": dy.shift(2), "r2": r.shift(2), "dc3": dc.shift(3)}
    return d.assign(one=1.0, dc=dc, dy=dy, **lagged).dropna()


# The last row of S, from the R packages momentfit 0.5, gmm 1.7 and sandwich 3.0-2.
@pytest.mark.parametrize(
    ("rule", "kernel", "order", "expected"),
    [
        ("andrews", "truncated", 0, [0.468212660473, -0.461087454645, 2.15116264888]),
        ("andrews", "bartlett", 0, [0.584104382084, -0.599353001528, 2.15080975023]),
        ("andrews", "parzen", 0, [0.570782947538, -0.453072989768, 2.14729596266]),
        ("andrews", "tukey-hanning", 0, [0.574320932261, -0.559003804301, 2.18936588304]),
        ("andrews", "qs", 1, [0.402224519825, 0.334589701772, 0.692207109996]),
        ("andrews", "qs", 2, [0.396944088863, 0.492699596115, 0.57916847625]),
        ("newey-west", "bartlett", 0, [0.594593419425, -1.34963928032, 2.32655742495]),
        ("newey-west", "qs", 1, [0.444067807664, 0.391408034287, 0.654761584551]),
        ("newey-west", "parzen", 2, [0.44038740235, 0.563092723192, 0.589600625252]),
        ("wilhelm", "qs", 1, [0.433917526904, -0.0997160560139, 1.20983108861]),
        ("wilhelm", "bartlett", 0, [0.739041052944, -2.80752848155, 2.59083885063]),
        ("wilhelm", "parzen", 0, [0.675540355453, -2.25736222878, 2.48774867893]),
        ("wilhelm", "tukey-hanning", 0, [0.706149408326, -2.52255723585, 2.53744092864]),
    ],
)
def test_reference_values(macro, rule, kernel, order, expected):
    x = macro[["one", "dy", "interest"]].to_numpy()
    z = macro[["one", "dc2", "dy2", "r2", "dc3"]].to_numpy()
    g = z * (macro.dc.to_numpy() - x @ [0.4, 0.5, 0])[:, None]
    white, kernel = prewhiten(g - g.mean(axis=0), order), kernel_named(kernel)
    n, weights = len(g), np.array([0.0, 1, 1, 1, 1])
    bw = {
        "andrews": lambda: andrews(white, kernel, weights, "AR(1)"),
        "newey-west": lambda: newey_west(white, kernel, weights),
        "wilhelm": lambda: wilhelm(white, kernel, weights, "AR(1)", -z.T @ x / n, weights[:3]),
    }[rule]()
    s = long_run_covariance(white, kernel, bw, 1e-7) * n / (n - 5)
    assert_allclose(s[4, [0, 3, 4]], expected, rtol=1e-9)


def test_arma_reference_values(macro):
    u = macro[["inflation", "interest"]].to_numpy()
    white = prewhiten(u - u.mean(axis=0), 0)
    s = long_run_covariance(white, QS, andrews(white, QS, np.ones(2), "ARMA(1,1)"), 1e-7)
    expected = [219.374293693, -17.5783746985, 54.5571208477]
    assert_allclose(s[np.tril_indices(2)] * len(u) / (len(u) - 2), expected, rtol=1e-5)


def test_kernel_names():
    assert kernel_named("Quadratic_Spectral") is QS
    assert [kernel_named(name.upper()).name for name in KERNELS] == KERNELS
    assert pickle.loads(pickle.dumps(QS)) == QS
    with pytest.raises(SpecificationError, match="Did you mean 'bartlett'"):
        kernel_named("bartlet")


def test_quadratic_spectral_keeps_its_digits_near_zero():
    x = np.logspace(-12, 0, 200)
    y = 6 * np.pi * x / 5
    assert_allclose(QS(-x), 3 * special.spherical_jn(1, y) / y, rtol=1e-13)
    assert (QS(0), QS(np.inf)) == (1, 0)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from(KERNELS),
    st.integers(15, 90),
    st.integers(0, 3),
    st.sampled_from([0.01, 0.9, 1, 2.5, 4, 10, 11, 12, 30, 500]),
    st.sampled_from([0, 1e-7, 0.02]),
    st.sampled_from("CF"),
)
def test_covariance_is_the_sum_in_its_definition(name, n, order, bw, tol, layout):
    u, kernel = np.asarray(series(n, 2, seed=n), order=layout), kernel_named(name)
    v, d = u.copy(), np.eye(2)
    if order:
        past = np.hstack([u[order - j : n - j] for j in range(1, order + 1)])
        slopes = np.linalg.lstsq(past, u[order:])[0]
        v, d = u[order:] - past @ slopes, np.linalg.inv(d - sum(np.split(slopes, order)).T)
    w = kernel(np.arange(len(v)) / bw)
    w[np.flatnonzero(abs(w) > tol)[-1] + 1 :] = 0
    got = long_run_covariance(prewhiten(u, order), kernel, bw, tol)
    assert_allclose(got, d @ v.T @ linalg.toeplitz(w) @ v @ d.T / n, rtol=1e-9, atol=1e-12)
    assert_array_equal(got, got.T)
    assert_array_equal(u, series(n, 2, seed=n))


def test_a_zero_bandwidth_keeps_lag_zero_alone():
    u = series()
    assert_allclose(covariance(u, 0, bw=0.0), u.T @ u / len(u))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_units_do_not_matter(order):
    u, units = series(), np.array([1e-90, 1, 1e90])
    assert_allclose(covariance(u * units, order) / np.outer(units, units), covariance(u, order))
    bandwidths = [
        every_bandwidth(prewhiten(u * c, order), np.ones(3), np.ones((3, 1)) * c)
        for c in (1, 1e-90, 1e90)
    ]
    assert_allclose(bandwidths[1:], [bandwidths[0]] * 2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("gap", [0, 1e-4, 1e-8])
def test_collinear_columns(order, gap):
    u = series(q=3 if gap else 2)
    mix = np.array([[1, 0, 1], [0, 1, -2], [0, 0, gap]])[: u.shape[1]]
    assert_allclose(covariance(u @ mix, order), mix.T @ covariance(u, order) @ mix, rtol=1e-6)


@pytest.mark.parametrize("level", [0, 1e-17, 3])
def test_a_constant_column_takes_no_part(level):
    u, jacobian = series(), np.arange(1.0, 5)[:, None]
    wide = np.column_stack([u, np.full(len(u), level)])
    assert_allclose(covariance(wide), np.pad(covariance(u), (0, 1)))
    for order in (0, 1):
        assert_allclose(
            every_bandwidth(prewhiten(wide, order), np.ones(4), jacobian),
            every_bandwidth(prewhiten(u, order), np.ones(3), jacobian[:3]),
        )


def test_nothing_varies():
    zeros = np.zeros((20, 2))
    assert every_bandwidth(prewhiten(zeros, 1), np.ones(2), np.ones((2, 1))) == [1, 1, 1]
    assert not covariance(zeros).any()


def test_an_unweighted_column_counts_when_it_alone_varies():
    u = series(q=1)
    got = andrews(prewhiten(np.column_stack([u, 0 * u]), 0), QS, np.array([0.0, 1]), "AR(1)")
    assert got == pytest.approx(andrews(prewhiten(u, 0), QS, np.ones(1), "AR(1)"))


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_what_is_not_finite_gives_nan(order, bad):
    u = series()
    u[5, 1] = bad
    assert np.isnan(every_bandwidth(prewhiten(u, order), np.ones(3), np.ones((3, 1)))).all()
    assert np.isnan([covariance(u, order), covariance(series(), order, np.nan)]).all()


def test_refusals():
    white, ones, trend = prewhiten(series(), 0), np.ones(3), np.arange(50.0)[:, None]
    for name in ("truncated", "tukey-hanning"):
        with pytest.raises(SpecificationError, match=name):
            newey_west(white, kernel_named(name), ones)
    with pytest.raises(SpecificationError, match="truncated"):
        wilhelm(white, kernel_named("truncated"), ones, "AR(1)", np.eye(3), ones)
    with pytest.raises(SpecificationError, match="approx"):
        andrews(white, QS, ones, "AR(2)")
    with pytest.raises(DataError, match="more than 8 rows"):
        prewhiten(series(8), 2)
    with pytest.raises(DataError, match="at least 4 rows"):
        andrews(prewhiten(series(3), 0), QS, ones, "AR(1)")
    with pytest.raises(DataError, match="unit root"):
        prewhiten(trend, 2)
    with pytest.raises(DataError, match="unit root"):
        andrews(prewhiten(trend, 0), QS, ones[:1], "AR(1)")


@pytest.mark.parametrize("jacobian", [np.eye(3), np.ones((3, 2)), np.ones((3, 0))])
def test_wilhelm_is_andrews_unless_theta_is_over_identified(jacobian):
    bandwidths = every_bandwidth(prewhiten(series(), 1), np.array([0.0, 1, 1]), jacobian)
    assert bandwidths[2] == bandwidths[0]


@pytest.mark.parametrize(("rho", "psi"), [(0.5, 0.4), (0.95, -0.4), (-0.7, 0), (0, -0.7)])
def test_arma_maximises_the_exact_likelihood(rho, psi):
    v = series(120, 1, rho=rho, psi=psi)[:, 0]

    def dense(point):
        a, b = point
        gamma = (1 + a * b) * (a + b) * a ** np.arange(len(v) - 1)
        matrix = linalg.toeplitz(np.append(1 + 2 * a * b + b * b, gamma)) / (1 - a * a)
        variance = v @ np.linalg.solve(matrix, v) / len(v)
        return len(v) * np.log(variance) + np.linalg.slogdet(matrix)[1], variance

    best = optimize.minimize(
        lambda point: dense(np.tanh(point))[0],
        np.arctanh([rho, psi]) + 0.01,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11},
    )
    point = np.tanh(best.x)
    assert_allclose(fit_arma(v), [*point, dense(point)[1]], atol=1e-5)


def test_centred_white_noise_is_not_taken_for_a_differenced_series():
    assert min(fit_arma(column)[1] for column in series(q=12, rho=0).T) > -0.997
    assert fit_arma(np.diff(series(400, 1, rho=0)[:, 0]))[1] < -0.997
