"""Designs with invalid instruments and dependent rows. Coverage is of each estimator's limit.

A limit is the estimator's definition, in NumPy, applied to a very large sample. The clustered
samples are drawn from that one, so their limits are exact.
"""

import functools

import numpy as np
from scipy import linalg, optimize, signal

import momentfit as mf
from tests.studies import measures as m

POOL, SERIES, LAGS = 20_000, 500_000, 20
SIZES = (2, 3, 5, 8, 17)


def _outcomes(shocks):
    z1, z2, z3, u, v = shocks.T
    x = 0.6 * z1 + 0.4 * z2 + 0.3 * z3 + 0.5 * u + v
    y = 1 + x + 0.15 * (z1 - 2 * z3) + u * np.sqrt(0.5 + 0.5 * z2**2)
    return {"y": y, "x": x, "z1": z1, "z2": z2, "z3": z3}


@functools.cache
def _pool():
    rng = np.random.default_rng(0)
    sizes = rng.choice(SIZES, POOL)
    shared = np.repeat(rng.normal(size=(POOL, 5)), sizes, axis=0)
    return sizes, _outcomes(0.6 * shared + 0.8 * rng.normal(size=shared.shape))


def _series(rng, n):
    noise = rng.normal(size=(5, n + 50))
    return _outcomes(signal.lfilter([0.75**0.5], [1, -0.5], noise)[:, 50:].T)


def _limits(data, long_run):
    """`long_run` gives the covariance of centred columns. The residual is [y 1 x] @ [1, −θ]."""
    n = len(data["y"])
    z = np.column_stack([np.ones(n), data["z1"], data["z2"], data["z3"]])
    both = np.column_stack([data["y"], np.ones(n), data["x"]])
    products = (z[:, :, None] * both[:, None]).reshape(n, -1)
    means = products.mean(axis=0)
    joint, means = long_run(products - means).reshape(4, 3, 4, 3) / n, means.reshape(4, 3)

    def covariance(theta):
        return np.einsum("iajb,a,b->ij", joint, np.r_[1, -theta], np.r_[1, -theta])

    def gmm(inverse_weights):
        pull = np.linalg.solve(inverse_weights, means[:, 1:]).T
        return np.linalg.solve(pull @ means[:, 1:], pull @ means[:, 0])

    def cue(theta):
        mean = means @ np.r_[1, -theta]
        return mean @ np.linalg.solve(covariance(theta), mean)

    first = gmm(z.T @ z)
    iterated = optimize.fixed_point(lambda t: gmm(covariance(t)), first, method="iteration")
    liml = linalg.eigh(means.T @ np.linalg.solve(z.T @ z, means), both.T @ both)[1][:, 0]
    return {
        "2SLS": first[1],
        "LIML": -liml[2] / liml[0],
        "two-step": gmm(covariance(first))[1],
        "iterated": iterated[1],
        "CUE": optimize.minimize(cue, iterated, tol=1e-10).x[1],
    }


@functools.cache
def _clustered_limits():
    sizes, data = _pool()

    def long_run(u):
        sums = np.add.reduceat(u, np.cumsum(sizes) - sizes)
        return sums.T @ sums

    return _limits(data, long_run)


@functools.cache
def _serial_limits():
    def long_run(u):
        lagged = sum(u[j:].T @ u[:-j] for j in range(1, LAGS + 1))
        return u.T @ u + lagged + lagged.T

    return _limits(_series(np.random.default_rng(0), SERIES), long_run)


def _estimators(sheet, data, vcov, limits):
    model = mf.moment_model("y ~ x", "~ z1 + z2 + z3", data=data, vcov=vcov)
    fits = {
        "2SLS": lambda: mf.tsls(model),
        "LIML": lambda: mf.kclass_fit(model),
        "two-step": lambda: mf.gmm_fit(model, init_w="tsls"),
        "iterated": lambda: mf.gmm_fit(model, "iter", init_w="tsls"),
        "CUE": lambda: mf.gmm_fit(model, "cue", init_w="tsls", optimizer=mf.LocalSearch()),
    }
    for name, make in fits.items():
        sheet.add(name, make, {"x": limits[name]}, m.WALD | m.interval(rob_to_miss=True))


def clustered(sheet, rng, n):
    """Two of three instruments are invalid, in n clusters of 2 to 17 rows."""
    sizes, pool = _pool()
    drawn = rng.integers(POOL, size=n)
    group = np.repeat(np.arange(n), sizes[drawn])
    rows = np.arange(len(group)) + (np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn]))[group]
    data = {name: column[rows] for name, column in pool.items()}
    _estimators(sheet, data, mf.Cluster(group), _clustered_limits())


def serial(sheet, rng, n):
    """The same equation with AR(1) series of coefficient 0.5, under the default `HAC`."""
    _estimators(sheet, _series(rng, n), "HAC", _serial_limits())
