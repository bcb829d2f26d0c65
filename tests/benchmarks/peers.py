"""Time momentfit beside the peers that are installed, and check that the estimates agree.

Peers: linearmodels, statsmodels and pyfixest (pip), and R's gmm (Debian's r-cran-gmm).
"""

import shutil
import subprocess
import tempfile
import time

import numpy as np

from tests.benchmarks.workloads import WORKLOADS

BARE_LIMIT = {"linear": 1.5, "el": 2.0}  # at most this many times the bare NumPy version's time


def time_python(run):
    """Best of up to six runs; one run where that takes over three seconds."""
    times = []
    while len(times) < 6 and sum(times) < 3:
        start = time.perf_counter()
        estimates = run()
        times.append(time.perf_counter() - start)
    return min(times), estimates


def time_r(package, expression, d):
    if not shutil.which("Rscript"):
        return None
    with tempfile.NamedTemporaryFile() as binary:
        d.to_numpy(float).tofile(binary.name)
        script = f"""
        if (!suppressMessages(require({package}, quietly=TRUE))) quit()
        values <- readBin("{binary.name}", "double", {d.size})
        d <- as.data.frame(matrix(values, ncol={d.shape[1]}, byrow=TRUE))
        names(d) <- strsplit("{" ".join(d)}", " ")[[1]]
        times <- c()
        while (length(times) < 6 && sum(times) < 3)
            times <- c(times, system.time(b <- {expression})[[3]])
        cat(min(times), b)"""
        done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        print(f"  R {package} failed: {done.stderr.strip()[-200:]}")
    numbers = [float(v) for v in done.stdout.split()]
    return (numbers[0], np.array(numbers[1:])) if numbers else None


def measure(name, scale, only):
    work = WORKLOADS[name](scale)
    print(f"{name}: {work.what}" + (f" (n times {scale:g})" if scale != 1 else ""))
    results = {}
    for who, run in work.python.items():
        if only is None or who in ("ours", "bare", *only):
            try:
                results[who] = time_python(run)
            except ModuleNotFoundError as error:
                print(f"  {who}: {error}")
    for package, expression in work.r.items():
        if (only is None or f"R-{package}" in only) and (
            result := time_r(package, expression, work.data)
        ):
            results[f"R-{package}"] = result
    if not results:
        return False, f"{name} nothing ran"
    reference = next(iter(results.values()))[1]
    gaps = {who: np.abs(estimates - reference).max() for who, (_, estimates) in results.items()}
    for who, (seconds, _) in results.items():
        print(f"  {who:14}{seconds:9.4f} s   estimates differ by {gaps[who]:.0e}", flush=True)
    peers = {who: r[0] for who, r in results.items() if who not in ("ours", "bare")}
    if "ours" not in results or not peers:
        return False, f"{name} no comparison"
    fastest = min(peers, key=peers.get)
    ratio = peers[fastest] / results["ours"][0]
    met = ratio >= work.goal and gaps[fastest] < 0.02
    verdict = f"{name} {ratio:.1f}x {fastest} (goal {work.goal:g}x)"
    if "bare" in results:
        over = results["ours"][0] / results["bare"][0]
        met = met and over <= BARE_LIMIT.get(name, np.inf)
        verdict += f", {over:.1f}x bare time"
    return met, verdict
