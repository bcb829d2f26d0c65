"""`monte_carlo`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from momentfit.errors import MomentfitWarning, SpecificationError, warn
from momentfit.generics.resampling import Seed
from momentfit.inference.resampling.parallel import Failure, Job, in_words, read_run, repeat, tally
from momentfit.keywords import keywords

Experiment = Callable[[np.random.Generator], "Mapping[str, Any] | pd.Series[Any]"]


@keywords
def monte_carlo(
    experiment: Experiment, reps: int, *, seed: Seed = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Call `experiment(rng)` `reps` times, and return a row for each dict that it returns.

    Call j gets `default_rng(SeedSequence(seed, spawn_key=(j,)))`. If the experiment takes all its
    randomness from it, the frame is the same whatever `n_jobs` and joblib's backend; these work
    as for `bootstrap`.

    A call that raises leaves a row of missing values, and a warning gives the count and the
    reasons. momentfit's warnings from inside the calls are gathered into one.

    Returns
    -------
    DataFrame
        `attrs["failures"]` maps the rows that failed to their errors; `attrs["seed"]` repeats
        the run.

    Examples
    --------
    >>> def experiment(rng):
    ...     fit = mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": rng.normal(size=50)}))
    ...     return {"mean": fit.params.iloc[0], "rejects": fit.pvalues.iloc[0] < 0.05}
    >>> mf.monte_carlo(experiment, 20, seed=1).shape
    (20, 2)
    """
    if not callable(experiment):
        raise SpecificationError(
            f"experiment must be a function of one generator, not a {type(experiment).__name__}."
        )
    reps, seed, n_jobs = read_run(reps, 1, seed, n_jobs)
    job = Job(functools.partial(_row, experiment), seed)
    outcomes = repeat(job, reps, n_jobs, "monte_carlo")
    failures = {j: o.failure for j, o in enumerate(outcomes) if o.failure is not None}
    if len(failures) == reps:
        _give_up(job, tally(failures.values()))
    table = pd.DataFrame([o.value or {} for o in outcomes], index=pd.RangeIndex(reps))
    for name, column in table.items():
        # With gaps, True and False would stay objects, on which `~` and `mean` go wrong.
        if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
            table[name] = column.astype("boolean")
    table.attrs = {"seed": job.seed, "failures": failures}
    if failures:
        warn(
            f"{len(failures)} of {reps} calls of the experiment failed. Their rows are missing "
            f"values, which averages skip; attrs['failures'] lists them."
            + in_words(tally(failures.values())),
            MomentfitWarning,
        )
    if warned := [o.notes for o in outcomes if o.notes and o.failure is None]:
        warn(
            f"{len(warned)} of {reps} calls of the experiment raised warnings. Their rows are kept."
            + in_words(tally(note for notes in warned for note in notes)),
            MomentfitWarning,
        )
    return table


def _row(experiment: Experiment, rng: np.random.Generator) -> dict[Any, Any]:
    row = experiment(rng)
    if not isinstance(row, (Mapping, pd.Series)):
        raise Failure(f"The experiment must return a dict, not a {type(row).__name__}.")
    return dict(row.items())


def _give_up(job: Job, reasons: dict[str, int]) -> NoReturn:
    error = SpecificationError("Every call of the experiment failed." + in_words(reasons))
    try:
        job.task(job.rng(0))  # Once more in this process, for the traceback.
    except Exception as cause:
        raise error from cause
    raise error
