"""Time fits on Parquet files that are larger than the memory of the two workers that read them.

    python tests/benchmarks/dask_parquet.py [--rows 50000000] [--folder DIR]

The files take about 60 bytes a row, in a temporary folder that is deleted afterwards. "CPU s" is
summed over the workers, and "peak MB" is the most that either has held since it started.
"""

import argparse
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import momentfit as mf
from momentfit.distributed.partitions import Scan

FILE_ROWS = 500_000
G, H = "y ~ x + w1 + w2", "~ w1 + w2 + z1 + z2 + z3"
FITS = [
    ("2SLS, IID", mf.IID(), mf.tsls),
    ("two-step, MDS", mf.MDS(), mf.gmm_fit),
    ("two-step, 100,000 clusters", mf.Cluster("firm"), mf.gmm_fit),
    ("2SLS, 100,000 by 40 clusters", mf.Cluster(["firm", "year"]), mf.tsls),
]


def write(folder, rows):
    """The coefficient of x is 1, the errors are heteroskedastic, and firms span all the files."""
    for j, start in enumerate(range(0, rows, FILE_ROWS)):
        rng, n = np.random.default_rng(j), min(FILE_ROWS, rows - start)
        z1, z2, z3, w1, w2, v, e = rng.normal(size=(7, n))
        x = z1 + 0.5 * z2 + 0.25 * z3 + v
        y = 2 + x - w1 + 0.5 * w2 + 0.5 * v + e * (1 + np.abs(z1))
        labels = {"firm": rng.integers(100_000, size=n), "year": rng.integers(40, size=n)}
        columns = {"y": y, "x": x, "w1": w1, "w2": w2, "z1": z1, "z2": z2, "z3": z3}
        pd.DataFrame(columns | labels).to_parquet(folder / f"part-{j:04}.parquet")


def counting_passes():
    """Return a list that grows by one with each pass."""
    passes, run = [], Scan.run

    def counted(*args, **kwargs):
        passes.append(None)
        return run(*args, **kwargs)

    Scan.run = counted
    return passes


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(folder, client):
    passes, workers = counting_passes(), set(client.nthreads())
    print(f"{'fit':30}{'seconds':>8}{'CPU s':>8}{'passes':>8}{'peak MB':>9}{'x':>10}{'error':>10}")
    for name, vcov, estimator in FITS:
        passes.clear()
        start, cpu = time.perf_counter(), sum(client.run(time.process_time).values())
        fit = estimator(mf.moment_model(G, H, data=dd.read_parquet(folder), vcov=vcov))
        error, _ = fit.bse["x"], mf.spec_test(fit)
        seconds, peak = time.perf_counter() - start, max(client.run(peak_megabytes).values())
        cpu = sum(client.run(time.process_time).values()) - cpu
        row = f"{name:30}{seconds:8.1f}{cpu:8.1f}{len(passes):8}{peak:9.0f}{fit.theta['x']:10.5f}"
        print(f"{row}{error:10.6f}", flush=True)
    print(f"Workers lost: {len(workers - set(client.nthreads()))}.")
    print(f"Peak memory of this process: {peak_megabytes():.0f} MB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--folder", help="where to make the temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        if shutil.disk_usage(folder).free < 100 * options.rows:
            sys.exit(f"{folder.parent} has too little free space. Choose another with --folder.")
        write(folder, options.rows)
        size = sum(path.stat().st_size for path in folder.iterdir())
        print(f"{options.rows:,} rows, {size / 1e9:.2f} GB of Parquet; two workers of 1 GB each.")
        with (
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="1GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            ) as cluster,
            Client(cluster) as client,
        ):
            measure(folder, client)


if __name__ == "__main__":
    main()
