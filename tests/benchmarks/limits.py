"""How time and memory behave away from the workloads' own shapes. Each returns (met, verdict)."""

import importlib
import itertools
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np

import momentfit as mf
from tests.benchmarks.peers import time_python
from tests.benchmarks.workloads import WORKLOADS, career_frame, count_frame, iv_frame, with_effects


def scaling():
    """At ten times the rows, at most fifteen times the time."""
    ratios = {}
    for name, workload in WORKLOADS.items():
        if name != "small":  # Its n is part of its definition.
            base, tenfold = (time_python(workload(scale).python["ours"])[0] for scale in (1, 10))
            ratios[name] = tenfold / base
            print(f"  {name:10}{base:9.4f} s{tenfold:9.3f} s{ratios[name]:6.1f}x", flush=True)
    worst = max(ratios, key=ratios.get)
    return ratios[worst] <= 15, f"ten times n takes at most {ratios[worst]:.1f}x ({worst})"


def wide():
    """Many moments, and many parameters."""
    converged = True
    for k, q in ((10, 500), (200, 250)):
        d, g, h, _ = iv_frame(20_000, k, q)
        fits = {
            "two-step": ("MDS", mf.gmm_fit),
            "HAC": ("HAC", mf.gmm_fit),
            "CUE": ("MDS", lambda model: mf.gmm_fit(model, "cue")),
            "EL": ("MDS", mf.gel_fit),
        }
        for name, (vcov, estimator) in fits.items():
            start = time.perf_counter()
            fit = estimator(mf.moment_model(g, h, data=d, vcov=vcov))
            mf.vcov(fit)
            converged &= fit.converged
            print(f"  n=20000 k={k} q={q} {name:9}{time.perf_counter() - start:7.2f} s", flush=True)
    return converged, f"wide fits {'converged' if converged else 'did not all converge'}"


def _peak(work):
    work.python["ours"]()  # It loads SciPy's modules.
    tracemalloc.start()
    work.python["ours"]()
    ratio = tracemalloc.get_traced_memory()[1] / work.data.memory_usage().sum()
    tracemalloc.stop()
    return ratio


def memory():
    """Peak extra memory of the linear fit, and of that with effects, beside the data's size."""
    plain, absorbed = (_peak(WORKLOADS[name](1)) for name in ("linear", "absorbed"))
    verdict = f"peak extra memory {plain:.2f}x the data, and {absorbed:.2f}x with absorbed effects"
    return plain <= 1.5 and absorbed <= 3, verdict


def worker_firm():
    """A million rows of thinly connected workers and firms, each design within five seconds."""
    designs = {"skewed sizes": (30_000, False), "a ring": (10_000, True)}
    times = {}
    for name, (firms, ring) in designs.items():
        work = with_effects(name, career_frame(100_000, firms, ring), None)
        with warnings.catch_warnings(action="error", category=mf.ConvergenceWarning):
            times[name] = time_python(work.python["ours"])[0]
    verdict = ", ".join(f"{seconds:.2f} s for {name}" for name, seconds in times.items())
    return max(times.values()) <= 5, f"worker and firm effects take {verdict}"


def importing():
    """`import momentfit`, beside the libraries that it cannot do without."""

    def seconds(modules):
        script = f"from time import time; t = time(); import {modules}; print(time() - t)"
        return float(subprocess.check_output([sys.executable, "-c", script]))

    runs = [(seconds("momentfit"), seconds("pandas, scipy.optimize, formulaic")) for _ in range(9)]
    ours, floor = np.min(runs, axis=0)
    return ours <= 1.3 * floor, f"import takes {ours:.2f} s, {ours / floor:.2f}x its libraries"


def _share_inside(g, data):
    inside, thetas = [], []

    def timed(theta, x):
        start = time.perf_counter()
        rows = g(theta, x)
        inside.append(time.perf_counter() - start)
        thetas.append(theta.tobytes())
        return rows

    start = time.perf_counter()
    mf.vcov(mf.gmm_fit(mf.moment_model(timed, data, theta0=np.zeros(4), vcov="MDS")))
    share = sum(inside) / (time.perf_counter() - start)
    return share, sum(a == b for a, b in itertools.pairwise(thetas))


def function_share():
    """The share of a large fit that is spent in the user's function, and its repeated calls."""
    importlib.import_module("scipy.optimize")  # The first search would load it, once.
    d = count_frame(500_000)
    x, z = (np.column_stack([np.ones(len(d)), d.filter(like=letter)]) for letter in "xz")

    def by_column(b, d):
        e = d.y - np.exp(b[0] + b[1] * d.x1 + b[2] * d.x2 + b[3] * d.x3)
        return np.column_stack([e, e * d.z1, e * d.z2, e * d.z3, e * d.z4, e * d.z5])

    def lean(b, data):
        y, x, z = data
        return z * (y - np.exp(x @ b))[:, None]

    found = _share_inside(by_column, d), _share_inside(lean, (d["y"].to_numpy(), x, z))
    shares, repeats = zip(*found, strict=True)
    verdict = f"{shares[0]:.0%} of the time in a function on a frame, {shares[1]:.0%} in a lean one"
    return min(shares) >= 0.8 and not any(repeats), f"{verdict}; {sum(repeats)} calls repeated"


LIMITS = {f.__name__: f for f in (scaling, wide, memory, worker_firm, importing, function_share)}
