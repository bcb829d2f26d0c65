"""`Search`: limits on a fit's work, a callback, and the best point if the fit is stopped."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.dispatch import Composite
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Convergence
from momentfit.estimators.optimizers import Optimizer, plan_of
from momentfit.generics.doors import series
from momentfit.keywords import init_keywords
from momentfit.metering import Meter, Stopped, having, meter, repeating
from momentfit.models.base import MomentModel
from momentfit.options import real, whole
from momentfit.progress import progress
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

T = TypeVar("T")
Callback: TypeAlias = "Callable[[pd.Series[float], float], object]"
Offer: TypeAlias = Callable[[FloatArray, float], None]


def _method(method: str | Optimizer | None) -> str | Optimizer | None:
    if isinstance(method, Search):
        raise SpecificationError("A Search cannot wrap another. Give one all the limits.")
    plan_of(method)
    return method


def _most(count: int | None) -> int | None:
    return None if count is None else whole("max_evaluations", count, 1)


def _seconds(seconds: float | None) -> float | None:
    return None if seconds is None else real("max_seconds", seconds, 0)


def _callback(callback: "Callback | None") -> "Callback | None":
    if callback is not None and not callable(callback):
        raise SpecificationError(f"callback must be a function, not {type(callback).__name__}.")
    return callback


@init_keywords
@attrs.frozen
class Search(Optimizer):
    """Limit or follow a long fit. If it is stopped, it returns its best point, not converged.

    Ctrl-C stops it in the same way. Pass the result's `theta` as `theta0` to go on.

    Parameters
    ----------
    method
        Any other `optimizer`.
    max_evaluations, max_seconds
        They cover all the steps and starts of one fit, and are checked before each evaluation.
    callback
        `callback(theta, objective)` is called at each new best point of the minimisation in
        progress. It may raise `StopIteration`.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ exp(a)"], data={"x": [1, 3]}, theta0={"a": 3})
    >>> path = []
    >>> search = mf.Search(max_seconds=60, callback=lambda theta, value: path.append(value))
    >>> mf.gmm_fit(model, optimizer=search).converged, path == sorted(path, reverse=True)
    (True, True)
    """

    method: str | Optimizer | None = attrs.field(default=None, converter=_method)
    max_evaluations: int | None = attrs.field(default=None, converter=_most, kw_only=True)
    max_seconds: float | None = attrs.field(default=None, converter=_seconds, kw_only=True)
    callback: "Callback | None" = attrs.field(default=None, converter=_callback, kw_only=True)


def method_of(optimizer: Any) -> Any:
    """The optimiser that does the searching."""
    return optimizer.method if isinstance(optimizer, Search) else optimizer


@attrs.frozen(eq=False)
class Best:
    """Where a fit stood when it was stopped. Before any search, `theta` is None."""

    theta: FloatArray | None = None
    objective: float = math.nan
    stage: str = "the start"


@attrs.define(eq=False)
class _Watch:
    model: MomentModel
    callback: "Callback | None"
    best: Best = Best()
    steps: int = 0

    def begin(self, model: MomentModel, stage: str | None, sign: int) -> Offer:
        self.steps += stage is None
        ordinal = {1: "the first step", 2: "the second step"}.get(self.steps, f"step {self.steps}")
        self.best, least = attrs.evolve(self.best, stage=stage or ordinal), math.inf
        # The search may be of another model: with exact moments imposed, or one equation.
        inner, outer = unrestricted(model)[1], unrestricted(self.model)[1]

        def offer(theta: FloatArray, objective: float) -> None:
            nonlocal least
            if not sign * objective < least:
                return
            least, point = sign * objective, series(theta, model.par_names)
            if inner.names == outer.names:
                point = series(inner.expand(theta)[outer.free], self.model.par_names)
                self.best = Best(np.array(point), objective, self.best.stage)
            if self.callback is not None:
                try:
                    with having(meter, None):
                        self.callback(point, objective)
                except StopIteration:
                    raise Stopped("the callback stopped it") from None

        return offer


def watching(model: MomentModel, stage: str | None = None, sign: int = 1) -> Offer | None:
    """Begin a minimisation of `sign` times an objective. Under a `Search`, offer it each point.

    A `stage` of None is the next step of GMM.
    """
    current = meter.get()
    return (
        None
        if current is None or current.watch is None
        else current.watch.begin(model, stage, sign)
    )


def _calls_functions(model: object) -> bool:
    if isinstance(model, Composite):
        return any(map(_calls_functions, model.made_from))
    return bool(getattr(model, "_counts_calls", False))


def within_budget(
    model: MomentModel,
    optimizer: Any,
    run: Callable[[], T],
    stopped: Callable[[Best, Convergence], T] | None,
) -> tuple[T, int]:
    """The result of `run`, or of `stopped` if it is cut short; and the count of evaluations.

    A fit inside another one is part of it.
    """
    if (outer := meter.get()) is not None:
        before = outer.count
        return run(), outer.count - before
    with progress(None, "fit", " evaluations") as advance:
        own = Meter(_calls_functions(model), advance)
        if isinstance(optimizer, Search) and stopped is not None:
            own.watch = _Watch(model, None if repeating.get() else optimizer.callback)
            own.most = optimizer.max_evaluations or math.inf
            own.deadline = time.monotonic() + (optimizer.max_seconds or math.inf)
        try:
            with having(meter, own):
                return run(), own.count
        except (Stopped, KeyboardInterrupt) as stop:
            interrupted = isinstance(stop, KeyboardInterrupt)
            if stopped is None or own.watch is None or (interrupted and repeating.get()):
                raise
            why = "it was interrupted" if interrupted else str(stop)
    reason = f"{why} in {own.watch.best.stage}. This is the best point so far"
    return stopped(own.watch.best, Convergence("failed", reason, np.nan)), own.count
