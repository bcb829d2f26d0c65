"""Counting the evaluations of the fit in progress, and stopping it at a limit."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import attrs

P = ParamSpec("P")
T = TypeVar("T")


class Stopped(BaseException):
    """A fit must end now. Like Ctrl-C, it passes the handlers of numerical trouble."""


@attrs.define(eq=False)
class Meter:
    """The evaluations of one fit, with all its steps and starts."""

    by_calls: bool
    """Whether it counts the calls of a user's function, or else what the package computes."""
    advance: Callable[[], None]
    watch: Any = None
    """What keeps the best point, if the fit may be stopped."""
    most: float = math.inf
    deadline: float = math.inf
    count: int = 0
    may_restart: bool = False
    """Whether the fit would begin again if its function proved to be noisy."""

    def tick(self) -> None:
        if self.count >= self.most:
            raise Stopped(f"it reached max_evaluations={self.count}")
        if time.monotonic() >= self.deadline:
            raise Stopped("it reached max_seconds")
        self.count += 1
        self.advance()


meter: ContextVar[Meter | None] = ContextVar("meter", default=None)
repeating: ContextVar[bool] = ContextVar("repeating", default=False)
"""Whether a fit is one of many that a tool makes. It then has no callback, and passes Ctrl-C on."""


@contextlib.contextmanager
def having(variable: ContextVar[T], value: T) -> Iterator[T]:
    """Set a context variable for the block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def _counted(by_calls: bool, compute: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(compute)
    def counting(*args: P.args, **kwargs: P.kwargs) -> T:
        current = meter.get()
        if current is None or current.by_calls != by_calls:
            return compute(*args, **kwargs)
        current.tick()
        token = meter.set(None)  # What it computes on the way, or fits, is part of this one.
        try:
            return compute(*args, **kwargs)
        finally:
            meter.reset(token)

    return counting


def counted(compute: Callable[P, T]) -> Callable[P, T]:
    """Mark a computation of moments or derivatives."""
    return _counted(False, compute)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


call_counted = _counted(True, _call)
"""Call a user's function, as one evaluation."""
