"""A progress bar for long work, at a terminal or in a notebook. Only the outermost work has one."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from momentfit.errors import hushed

PATIENCE = 2.0
"""Seconds of work before a bar appears."""

_busy: ContextVar[bool] = ContextVar("busy", default=False)


class _Bar:
    """It loads tqdm only once it is due, so that short work pays nothing."""

    def __init__(self, total: int | None, label: str, unit: str) -> None:
        self.options = {"total": total, "desc": label, "unit": unit, "leave": False}
        self.due, self.count = time.monotonic() + PATIENCE, 0
        self.shown: Any = None

    def advance(self) -> None:
        self.count += 1
        if self.shown is not None:
            self.shown.update()
        elif time.monotonic() >= self.due:
            with hushed():  # A notebook without widgets gets the text bar.
                from tqdm.auto import tqdm
            self.shown = tqdm(initial=self.count, **self.options)


def _idle() -> None:
    pass


@contextlib.contextmanager
def progress(total: int | None, label: str, unit: str = "it") -> Iterator[Callable[[], None]]:
    """Calling the result advances the bar. With an empty label, the work and all in it has none."""
    watched = getattr(sys.stderr, "isatty", _idle)() or "ipykernel" in sys.modules
    bar = _Bar(total, label, unit) if watched and label and not _busy.get() else None
    token = _busy.set(True)
    try:
        yield _idle if bar is None else bar.advance
    finally:
        _busy.reset(token)
        if bar is not None and bar.shown is not None:
            bar.shown.close()
