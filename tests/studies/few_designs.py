"""Designs with few clusters, which average 20 rows and hold half of each variance."""

import numpy as np

import momentfit as mf
from tests.studies import measures as m

ROWS, SIGNS = 20, 999
TRUTH = {"x": 1.0}
JACKKNIFE = m.interval(jackknife=True)


def sample(rng, n, unequal):
    count = n // ROWS
    shares = np.exp(4 * np.arange(count) / count) if unequal else np.ones(count)
    group = np.repeat(
        np.arange(count), np.maximum(np.round(n * shares / shares.sum()), 1).astype(int)
    )
    shocks = (rng.normal(size=(6, len(group))) + rng.normal(size=(6, count))[:, group]) / 2**0.5
    z1, z2, z3, w, e, other = shocks
    u = e * np.sqrt((1 + z1**2) / 2)
    x = 0.6 * (z1 + z2 + z3) + 0.5 * u + 0.75**0.5 * other
    weak = 0.03 * (z1 + z2 + z3) + 0.9 * u + 0.19**0.5 * other
    counts = rng.poisson(np.exp(0.5 + 0.3 * z1 + 0.2 * w + 0.4 * e))
    columns = {"z1": z1, "z2": z2, "z3": z3, "w": w, "x": x, "weak": weak, "group": group}
    responses = {"y": 1 + x + w + u, "y_weak": 1 + weak + w + u, "y_plain": 1 + z1 + w + u}
    return columns | responses | {"counts": counts}


def _poisson(theta, x):
    return x[:, :3] * (x[:, 3] - np.exp(x[:, :3] @ theta))[:, None]


def _few(sheet, rng, n, unequal):
    data, seed = sample(rng, n, unequal), int(rng.integers(2**32))
    vcov = mf.Cluster(data["group"])
    wild, score = (m.wild(type, SIGNS, seed) for type in ("AR", "score"))

    def model(formula):
        return mf.moment_model(formula, data=data, vcov=vcov)

    plain, iv = model("y_plain ~ z1 + w"), model("y ~ w + [x ~ z1 + z2 + z3]")
    every = m.WALD | m.interval(small=True) | JACKKNIFE | wild
    sheet.add("least squares", lambda: mf.tsls(plain), {"z1": 1.0}, every)
    sheet.add("2SLS", lambda: mf.tsls(iv), TRUTH, every | score)
    # Two steps are refitted for each cluster, which takes long with many.
    measures = m.WALD | JACKKNIFE if n <= 20 * ROWS else m.WALD
    sheet.add("two-step", lambda: mf.gmm_fit(iv, init_w="tsls"), TRUTH, measures)
    weak = model("y_weak ~ w + [weak ~ z1 + z2 + z3]")
    sheet.add("weak instruments", lambda: weak, {"weak": 1.0}, {"size|AR": m.AR_CLR["size|AR"]})
    sheet.add("weak instruments", lambda: mf.tsls(weak), {"weak": 1.0}, JACKKNIFE | wild)
    x = np.column_stack([np.ones(len(data["x"])), data["z1"], data["w"], data["counts"]])
    curve = mf.moment_model(_poisson, x, theta0={"a": 0.5, "b": 0.3, "c": 0.2}, vcov=vcov)
    sheet.add("Poisson function", lambda: mf.gmm_fit(curve), {"b": 0.3}, m.WALD | wild)


def equal(sheet, rng, n):
    """n/20 equal clusters."""
    _few(sheet, rng, n, False)


def unequal(sheet, rng, n):
    """c = n/20 clusters, the size of the jth being proportional to exp(4j/c)."""
    _few(sheet, rng, n, True)
