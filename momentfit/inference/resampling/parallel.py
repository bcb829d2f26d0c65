"""Repeating a random task, here or on joblib's workers, with the same draws either way."""

import contextlib
import numbers
import re
import sys
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import attrs
import numpy as np

from momentfit.errors import MomentfitError, SpecificationError, quietly
from momentfit.generics.resampling import Seed
from momentfit.inference.resampling.shipping import Inbox, Parcel, pack
from momentfit.metering import having, repeating
from momentfit.options import whole
from momentfit.progress import progress

MAX_REPS = 10_000_000

_nested: ContextVar[bool] = ContextVar("nested", default=False)
_started_here: dict[str, "Job"] = {}
_inbox = Inbox()


class Failure(MomentfitError):
    """A repetition has no result, for the reason given."""


@attrs.frozen(eq=False)
class Replication:
    """One repetition's value or the reason why it has none, and the warnings that it raised."""

    value: Any
    failure: str | None
    notes: tuple[str, ...]


@attrs.frozen(eq=False)
class Job:
    """A task, and the seed from which each repetition gets a stream of its own."""

    task: Callable[[np.random.Generator], Any]
    seed: int

    def rng(self, index: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))

    def run(self, index: int) -> Replication:
        value, failure, token = None, None, _nested.set(True)
        try:
            with quietly() as notes, having(repeating, True), progress(None, ""):
                value = self.task(self.rng(index))
        except Failure as error:
            failure = str(error)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        finally:
            _nested.reset(token)
        return Replication(value, failure, tuple(notes))


def _read_seed(seed: Seed) -> int:
    """Reduce `seed` to the whole number that repeats the run."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, (np.random.Generator, np.random.SeedSequence)):
        return int(np.random.default_rng(seed).integers(2**63))
    raise SpecificationError(
        f"seed must be a whole number of at least 0, or a NumPy Generator or SeedSequence, "
        f"not {seed!r}."
    )


def read_run(reps: int, least: int, seed: Seed, n_jobs: int | None) -> tuple[int, int, int | None]:
    """Check the options of a run. A negative `n_jobs` counts back from the number of cores."""
    reps, seed = whole("reps", reps, least, MAX_REPS), _read_seed(seed)
    if n_jobs is not None and (n_jobs := whole("n_jobs", n_jobs, -10_000, 10_000)) == 0:
        raise SpecificationError("n_jobs cannot be 0. Use 1 for this process, or -1 for all cores.")
    return reps, seed, n_jobs


def repeat(job: Job, reps: int, n_jobs: int | None, label: str) -> list[Replication]:
    """Run every repetition, and return the outcomes in order."""
    # Without joblib loaded, no `parallel_config` can be in force.
    alone = _nested.get() or n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules)
    outcomes: list[Replication] = []
    source = contextlib.nullcontext(map(job.run, range(reps)))
    with progress(reps, label) as advance, source if alone else _workers(job, reps, n_jobs) as run:
        for outcome in run:
            outcomes.append(outcome)
            advance()
    return outcomes


@contextlib.contextmanager
def _workers(job: Job, reps: int, n_jobs: int | None) -> Iterator[Iterable[Replication]]:
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    shared = getattr(backend, "supports_sharedmem", False) or joblib.effective_n_jobs(n_jobs) == 1
    key, parcel = uuid.uuid4().hex, None if shared else pack(job)
    return_as = "generator" if backend.supports_return_generator else "list"
    _started_here[key], outcomes = job, None
    try:
        # joblib groups the calls into batches of a second or so.
        calls = (joblib.delayed(_run)(key, parcel, j) for j in range(reps))
        yield (outcomes := joblib.Parallel(n_jobs, return_as=return_as)(calls))
    finally:
        del _started_here[key]
        if isinstance(outcomes, Generator):
            # Ctrl-C may strike between two results, where joblib does not see it. An exception
            # makes it stop its workers, and without the warning that closing would bring.
            with contextlib.suppress(Failure):
                outcomes.throw(Failure())


def _run(key: str, parcel: Parcel | None, index: int) -> Replication:
    job = _started_here.get(key)
    if job is None:
        if parcel is None:
            return Replication(None, "stopped", ())  # A thread that outlived an interrupted call.
        job = _inbox.open(key, parcel)
    return job.run(index)


def tally(messages: Iterable[str]) -> dict[str, int]:
    """Count messages, the commonest first. The first stands for all that differ only in figures."""
    examples: dict[str, str] = {}
    counts: dict[str, int] = {}
    for message in messages:
        example = examples.setdefault(re.sub(r"-?\b\d[\d.e+-]*", "#", message), message)
        counts[example] = counts.get(example, 0) + 1
    return dict(sorted(counts.items(), key=lambda item: -item[1]))


def in_words(counts: dict[str, int], most: int = 3) -> str:
    """List the commonest of a tally's messages, one to a line."""
    lines = [f"\n  {count} × {message}" for message, count in list(counts.items())[:most]]
    rest = sum(list(counts.values())[most:])
    return "".join(lines) + (f"\n  {rest} others" if rest else "")
