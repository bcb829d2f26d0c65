"""Fits that remember the call that made them, so that `update` takes that call's keywords."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import attrs

from momentfit.classic.arguments import covariance_for
from momentfit.covariance.specs import HAC, MomentCovariance
from momentfit.data.tables import Table
from momentfit.distributed.partitions import is_partitioned, needs_rows
from momentfit.estimators.fit import Call, Fit
from momentfit.generics.remodel import update
from momentfit.keywords import Keywords, keywords
from momentfit.options import plain, protected

P = ParamSpec("P")
FitT = TypeVar("FitT", bound=Fit)

_COVARIANCES = {plain(name): name for name in ("HAC", "iid", "CondHom")}


def remembered(function: Callable[P, FitT]) -> Callable[P, FitT]:
    """Give `function` R's keyword spelling, and put a copy of its arguments in `fit.source`."""
    signature = inspect.signature(function)

    @keywords
    @functools.wraps(function)
    def recording(*args: P.args, **kwargs: P.kwargs) -> FitT:
        given = dict(signature.bind(*args, **kwargs).arguments)
        data = given.pop("data", None)
        if is_partitioned(data):
            needs_rows(f"classic.{function.__name__}")
        given = protected(given)
        if data is not None:
            given["data"] = protected(data) if callable(given["g"]) else Table.of(data)
        run: Callable[..., Any] = function
        fit: FitT = attrs.evolve(run(**given), source=Call(recording, given))
        return fit

    return recording


def updated(fit: Fit, source: Call | None, changes: Mapping[str, Any]) -> Fit:
    """Make the call again if it takes all the changes, and otherwise change the fit's model."""
    if source is not None and not isinstance(changes.get("vcov"), MomentCovariance):
        own = Keywords.of(source.estimator, "update")
        if all(map(own.match, changes)):
            return source.estimator(**{**source.options, **own.respell(changes)})
    if name := _COVARIANCES.get(plain(str(changes.get("vcov")))):
        # The names keep the meanings that they have in the call.
        model = changes.get("model", fit.model)
        hac = model.vcov if isinstance(model.vcov, HAC) else HAC(adjust=False)
        changes = {**changes, "vcov": covariance_for(model, name, hac)}
    found: Fit = update.dispatch(Fit)(fit, **changes)
    return found
