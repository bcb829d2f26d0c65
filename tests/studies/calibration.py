"""Measure the size of momentfit's tests and the coverage of its intervals.

    python -m tests.studies.calibration

Each design is saved in calibration.csv as it finishes, and is skipped when the command is run
again. The tables in docs/calibration.md are then rewritten.
"""

import argparse
import fnmatch
import functools
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import momentfit as mf
from tests.studies import degenerate_designs as degenerate
from tests.studies import false_designs as false
from tests.studies import few_designs as few
from tests.studies import iv_designs as iv
from tests.studies import other_designs as other
from tests.studies import tables
from tests.studies.measures import LEVEL, Sheet, pvalues

RESULTS = Path(__file__).with_name("calibration.csv")
PAGE = Path(__file__).parents[2] / "docs" / "calibration.md"
REPS = 2000
DESIGNS = {
    "iid": (iv.iid, 1000),
    "heteroskedastic": (iv.heteroskedastic, 1000),
    "gel": (iv.gel, 1000),
    "bootstrap": (iv.bootstrap, 1000),
    "clustered": (iv.clustered, 2000),
    "serial": (iv.serial, 1000),
    "weak": (iv.weak, 1000),
    "misspecified": (iv.misspecified, 1000),
    **{f"misspecified-{c}-clusters": (false.clustered, c) for c in (50, 200, 1000)},
    "misspecified-serial": (false.serial, 800),
    "means": (other.means, 1000),
    "system": (other.system, 1000),
    "panel": (other.panel, 1000),
    "treatment": (other.treatment, 1000),
    "treatment-clustered": (other.clustered_treatment, 400),
    "simulated-smooth": (other.simulated_smooth, 1000),
    "simulated-steps": (other.simulated_steps, 1000),
    "single-rows": (degenerate.single_rows, 400),
    "single-clusters": (degenerate.single_clusters, 400),
    "counts": (degenerate.counts, 300),
    "counts-power": (degenerate.counts_power, 300),
    "small": (iv.small, 50),
    "small-many-instruments": (iv.many_instruments, 200),
    "small-serial": (iv.short_series, 100),
    "small-means": (other.means, 20),
    "small-panel": (other.small_panel, 50),
    **{f"few-{c}-equal": (few.equal, c * few.ROWS) for c in (10, 20, 50)},
    **{f"few-{c}-unequal": (few.unequal, c * few.ROWS) for c in (10, 20, 50)},
}
COLUMNS = ["design", "n", "seed", "estimator", "kind", "statistic", "samples", "failed", "rejected"]


def _experiment(design, n, only, rng):
    sheet = Sheet(only)
    design(sheet, rng, n)
    return sheet.values


def simulate(name, reps, *, n=None, seed=0, only="", jobs=None):
    """The p-values of a design: a row for each sample, a column for each statistic."""
    design, usual_n = DESIGNS[name]
    experiment = functools.partial(_experiment, design, n or usual_n, only)
    with warnings.catch_warnings():
        # Failures are counted row by row instead.
        warnings.simplefilter("ignore", mf.MomentfitWarning)
        frame = mf.monte_carlo(experiment, reps, seed=zlib.crc32(name.encode()) + seed, n_jobs=jobs)
    for sample, error in frame.attrs["failures"].items():
        print(f"{name}, sample {sample}: {error}")
    return pd.DataFrame({key: pvalues(column) for key, column in frame.items()})


def count(name, n, seed, found):
    rows = [
        (name, n, seed, *key.split("|"), len(p), p.isna().sum(), np.sum(p < LEVEL))
        for key, p in found.items()
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def load(path=RESULTS):
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=COLUMNS)


def _same_run(results, name, n, seed):
    return (results.design == name) & (results.n == n) & (results.seed == seed)


def _save(path, new):
    old, first = load(path), new.iloc[0]
    kept = old[~_same_run(old, first.design, first.n, first.seed)]
    both = pd.concat([kept, new]) if len(kept) else new
    order = both.design.map(list(DESIGNS).index)
    both.iloc[np.lexsort((both.seed, order))].to_csv(path, index=False)


def page(results):
    """The page, with its tables made from these results."""
    return tables.insert(PAGE.read_text(encoding="utf-8"), results, DESIGNS)


def _arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("designs", nargs="*", default=["*"], help=f"names or patterns among: {', '.join(DESIGNS)}")
    add("--reps", type=int, default=REPS, help="samples for each design")
    add("--jobs", type=int, help="worker processes")
    add("--force", action="store_true", help="run the designs that are already saved, too")
    add("--output", type=Path, default=RESULTS, help="another CSV file; the page is left alone")
    add("--seed", type=int, default=0, help="other than 0, a recheck on fresh samples")
    add("--n", type=int, help="a recheck's sample size")
    add("--only", default="", help="a recheck's estimators: those whose name contains this")
    options = parser.parse_args()
    if unknown := [pattern for pattern in options.designs if not fnmatch.filter(DESIGNS, pattern)]:
        parser.error(f"no design matches {', '.join(unknown)}")
    if (options.n or options.only) and not options.seed:
        parser.error("--n and --only make a recheck, which needs a --seed other than 0")
    if options.reps < REPS and options.output == RESULTS:
        parser.error(f"the published results need {REPS} samples; for fewer, give --output")
    return options


def main():
    options = _arguments()
    for name in DESIGNS:
        if not any(fnmatch.fnmatch(name, pattern) for pattern in options.designs):
            continue
        n, saved = options.n or DESIGNS[name][1], load(options.output)
        done = _same_run(saved, name, n, options.seed) & (saved.samples >= options.reps)
        if done.any() and not options.force:
            continue
        start = time.perf_counter()
        found = simulate(
            name, options.reps, n=n, seed=options.seed, only=options.only, jobs=options.jobs
        )
        if found.empty:
            raise SystemExit(f"{name} has no estimator whose name contains {options.only!r}")
        counts = count(name, n, options.seed, found)
        _save(options.output, counts)
        print(f"{name}: {time.perf_counter() - start:.0f} s\n{tables.table(counts)}\n", flush=True)
    if options.output == RESULTS:
        PAGE.write_text(page(load()), encoding="utf-8")


if __name__ == "__main__":
    main()
