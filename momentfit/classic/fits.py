"""What all classic fits share: the call that `update` repeats, and `eq_const_full_vcov`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.classic.arguments import covariance_for
from momentfit.covariance.specs import HAC, MomentCovariance
from momentfit.data.tables import Table
from momentfit.distributed.partitions import is_partitioned, needs_rows
from momentfit.estimators.fit import Call, Fit
from momentfit.generics.inference import coef, vcov
from momentfit.generics.remodel import update
from momentfit.keywords import Keywords, keywords
from momentfit.options import flag, plain, protected
from momentfit.remodel.restricted import is_restricted
from momentfit.report.parts import Options, Parts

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


def updated(fit: Any, **changes: Any) -> Fit:
    """Make the call again if it takes all the changes, and otherwise change the fit's model."""
    source: Call | None = fit.source
    if source is not None and not isinstance(changes.get("vcov"), MomentCovariance):
        own = Keywords.of(source.estimator, "update")
        if all(map(own.match, changes)):
            return source.estimator(**{**source.options, **own.respell(changes)})
    if name := _COVARIANCES.get(plain(str(changes.get("vcov")))):
        # The names keep the meanings that they have in the call.
        model = changes.get("model", fit.model)
        hac = model.vcov if isinstance(model.vcov, HAC) else HAC(adjust=False)
        changes["vcov"] = covariance_for(model, name, hac)
    return update.dispatch(Fit)(fit, **changes)


def covariance(fit: Any, base: type[Fit], theta: None, full: bool, **options: Any) -> pd.DataFrame:
    """The `vcov` of the class `base`.

    With `full` and `fit.full_vcov` it is the unrestricted formula, at the restricted estimate.
    """
    full = flag("full", full) and is_restricted(fit.model)
    if full and fit.full_vcov:
        fit, full = attrs.evolve(fit, model=fit.model.parent, theta=coef(fit, full=True)), False
    return vcov.dispatch(base)(fit, theta, full=full, **options)


def as_if_free(fit: Any, options: Options) -> Parts:
    """For a summary: every parameter, with the error that `eq_const_full_vcov` gives it."""

    def table() -> pd.DataFrame:
        errors = np.sqrt(np.diag(vcov(fit, **{**options, "full": True})))
        return coef(fit, full=True).to_frame("estimate").assign(std_error=errors)

    if fit.full_vcov and is_restricted(fit.model):
        yield "As if no parameter were fixed", table
