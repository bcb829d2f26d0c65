"""The exceptions and warnings, and the record of warnings that a summary shows."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any


class MomentfitError(Exception):
    """The base of every error that momentfit raises on purpose."""


class DataError(MomentfitError, ValueError):
    """The data cannot be used: a missing column, text among numbers, infinities, no rows."""


class SpecificationError(MomentfitError, ValueError):
    """A formula, restriction, shape or option is wrong."""


class IdentificationError(MomentfitError, ValueError):
    """The moments do not determine the parameters."""


class MissingMethodError(MomentfitError, NotImplementedError):
    """A generic has no method for the classes of its arguments."""


class MissingExtraError(MomentfitError, ImportError):
    """An optional library is not installed."""


class MomentfitWarning(UserWarning):
    """The base of every warning that momentfit emits."""


class ConvergenceWarning(MomentfitWarning):
    """A solver stopped short of a verified optimum."""


class NumericalWarning(MomentfitWarning):
    """Something was repaired, or a result deserves doubt on numerical grounds."""


class PassedOverWarning(NumericalWarning):
    """A user's method could not be used, and a general one took its place."""


class Note(str):
    """A warning's message, which remembers the warning's class."""

    category: type[MomentfitWarning] = NumericalWarning


_PACKAGE = os.path.dirname(__file__) + os.sep
_records: ContextVar[tuple[list[Note], ...]] = ContextVar("records", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str, category: type[MomentfitWarning] | None = None) -> None:
    """Emit a warning that points at the user's line, and add it to every open record.

    It is a `NumericalWarning` by default, and a recorded note keeps the class that it had.
    """
    records, note = _records.get(), Note(message)
    note.category = category or getattr(message, "category", NumericalWarning)
    repeated = bool(records) and message in records[0]
    for record in records:
        if message not in record:
            record.append(note)
    if repeated or _silent.get():
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(note), note.category, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[Note]]:
    """Collect the messages of the warnings raised inside. Each is still emitted, once."""
    record: list[Note] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


@contextmanager
def quietly() -> Iterator[list[Note]]:
    """Collect warnings without emitting them, for trial points that are not the answer."""
    record: list[Note] = []
    records, silent = _records.set((record,)), _silent.set(True)
    try:
        yield record
    finally:
        _records.reset(records)
        _silent.reset(silent)


@contextmanager
def on_trial() -> Iterator[list[Note]]:
    """As `quietly`, for refits that a result rests on: a method that they lose is still told."""
    with quietly() as record:
        yield record
    for note in record:
        if note.category is PassedOverWarning:
            warn(note)


class _InThread:
    """Stands for the pattern of a filter of warnings, and matches all that one thread raises."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def hushed() -> Iterator[None]:
    """Ignore other libraries' warnings in this thread alone.

    `warnings.catch_warnings` swaps the filters of all threads, and two that overlap leave its
    filter in force for good.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _InThread(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The filters may have been reset meanwhile.
            filters.remove(entry)
