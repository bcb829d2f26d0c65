"""What a summary says about a linear model's instruments: their strength, and likely slips."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from momentfit.covariance.base import one_variance
from momentfit.estimators.fit import Fit
from momentfit.generics.report import summary_parts
from momentfit.generics.weak import cd_test, kp_test, mop_test
from momentfit.inference.few.units import few_units
from momentfit.inference.results import TestResult
from momentfit.models.base import MomentModel
from momentfit.models.linear import LinearModel, linear_equation
from momentfit.models.system import SystemModel
from momentfit.options import INTERCEPT, listing
from momentfit.remodel.base import observed
from momentfit.remodel.restricted import unrestricted
from momentfit.report import figures
from momentfit.report.document import Group, TextTable
from momentfit.report.estimates import fixed_positions
from momentfit.report.parts import WARNINGS, Options, Parts, attempt
from momentfit.types import IntArray

THRESHOLD = 0.1
"""The relative bias, and the true size of a 5% test, that are tolerated."""

RULE_OF_THUMB = 10.0
"""Staiger and Stock's (1997), for models that no table covers."""

_CRITERIA = {
    "tsls_bias": "a 2SLS bias above 10% of least squares'",
    "tsls_size": "a size above 10% for 2SLS's 5% Wald test",
    "liml_size": "a size above 10% for LIML's 5% Wald test",
}


@attrs.frozen
class Diagnosis:
    """A first-stage F, and the critical values that it should exceed, by what they rule out."""

    test: TestResult
    critical: dict[str, float]
    source: str

    @property
    def unmet(self) -> list[float]:
        return [value for value in self.critical.values() if not self.test.statistic > value]


def diagnose(model: LinearModel, liml: bool) -> Diagnosis:
    """Apply the test that suits the model's covariance."""
    homoskedastic = one_variance(model)
    if not homoskedastic and model.is_endo.sum() == 1:
        effective = mop_test(model, tau=THRESHOLD)
        critical = {"a bias above 10% of its worst case": effective.critical_value}
        return Diagnosis(effective, critical, "The critical value is for a 5% test.")
    test = cd_test(model) if homoskedastic else kp_test(model)
    critical = {
        _CRITERIA[name]: float(test.critical_values[name][THRESHOLD])
        for name in (("liml_size",) if liml else ("tsls_bias", "tsls_size"))
        if name in test.critical_values
    }
    if not critical:
        source = "Stock and Yogo's tables do not cover this model."
        return Diagnosis(test, {"weakness, by rule of thumb": RULE_OF_THUMB}, source)
    source = "The critical values are Stock and Yogo's, for 5% tests."
    if not homoskedastic:
        source += " They assume homoskedastic errors, so here they are only a guide."
    return Diagnosis(test, critical, source)


def _f(value: float) -> str:
    return figures.statistic(value, decimals=2)


def _table(found: Diagnosis) -> TextTable:
    rows = [(found.test.name, _f(found.test.statistic))]
    rows += [(f"Needed to rule out {worry}", _f(value)) for worry, value in found.critical.items()]
    return TextTable("", ("", "F"), (Group(tuple(rows)),), (found.source,))


def _advice(found: Diagnosis, names: list[str], where: str, handle: str, few: bool) -> str:
    kind, test = repr("CLR" if len(names) == 1 else "AR"), "ar_test"
    if few:  # The other tests reject too often with few clusters.
        kind, test = '"wild"', "the wild test of all their coefficients"
    return (
        f"The instruments for {listing(names)}{where} look weak: the {found.test.name} is "
        f"{_f(found.test.statistic)}, below {_f(min(found.unmet))}. The "
        "estimates may be biased, and their standard errors and p-values misleading. Use "
        f"conf_set({handle}, {names[0]!r}, type={kind}) or {test}, which stay valid."
    )


def _slips(model: LinearModel, where: str) -> Iterator[str]:
    """Warnings of instruments that are legal, but probably not meant. The estimates hide them."""
    if model.response_position in model.instrument_positions:
        yield (
            f"{model.response_name} is among its own instruments{where}, so it is taken to be "
            "exogenous and the J test means nothing. A system without instruments gives every "
            "equation all the regressors; simultaneous equations need instruments of their own."
        )
    endogenous = {name for name, endo in zip(model.par_names, model.is_endo, strict=True) if endo}
    if INTERCEPT in endogenous:
        yield (
            f"The instruments{where} have no constant, so {INTERCEPT} is treated as endogenous. "
            "A matrix or a frame of instruments needs its own column of ones."
        )
    if made := _made_from(model, endogenous):
        yield (
            f"Taken to be exogenous{where}, though made from an endogenous regressor: "
            f"{listing(made)}. To instrument such terms, write [x + x:w ~ z + z:w]."
        )


def _made_from(model: LinearModel, endogenous: set[str]) -> list[str]:
    """The exogenous regressors that use a column which, on its own, is endogenous."""
    if model.encoder is None:
        return []
    uses = {
        name: {column for piece in recipe for column in piece.factor.variables}
        for name, recipe in zip(model.encoder.names, model.encoder.recipes, strict=True)
        if name in model.par_names
    }
    # An endogenous product does not tell which of its columns is to blame.
    alone = (own for name, own in uses.items() if name in endogenous and len(own) == 1)
    blamed = {column for own in alone for column in own}
    return [name for name, own in uses.items() if name not in endogenous and own & blamed]


def _strength(part: MomentModel, at: IntArray, fit: Fit, equation: str | None = None) -> Parts:
    """The parts for one equation, whose parameters stand at `at` in the whole vector."""
    model, _ = attempt(lambda: linear_equation(part, "A test of strength"))
    # Least squares uses no instruments, and a fixed coefficient needs none.
    if model is None or getattr(fit, "kappa", None) == 0:
        return
    where = "" if equation is None else f" in {equation}"
    yield WARNINGS, list(_slips(model, where))
    estimated = model.is_endo & ~np.isin(at, fixed_positions(fit))
    if not estimated.any():
        return
    restricted = unrestricted(fit.model)[0] is not fit.model
    title = f"Strength of the instruments{where}" + ", without the restrictions" * restricted
    liml = getattr(fit, "type", None) in ("LIML", "Fuller")
    found, why = attempt(functools.partial(diagnose, model, liml))
    yield title, [why] if found is None else _table(found)
    if found is not None and found.unmet:
        names = [model.par_names[j] for j in np.flatnonzero(model.is_endo)]
        handle = "model" if equation is None else f"equation(model, {equation!r})"
        context = where + ", judged without the restrictions," * restricted
        yield WARNINGS, [_advice(found, names, context, handle, few_units(fit) is not None)]


def _is_fitted(thing: MomentModel, fit: Fit) -> bool:
    """Whether the fit is on these very parameters, instruments and observations."""
    whole = unrestricted(fit.model)[0]
    same = (whole.par_names, whole.mom_names) == (thing.par_names, thing.mom_names)
    return same and observed(whole).n == thing.n


@summary_parts.register(LinearModel)
def _linear_summary(thing: LinearModel, fit: Fit, vcov_options: Options) -> Parts:
    return _strength(thing, np.arange(thing.k), fit) if _is_fitted(thing, fit) else ()


@summary_parts.register(SystemModel)
def _system_summary(thing: SystemModel, fit: Fit, vcov_options: Options) -> Parts:
    for name, part, at in zip(thing.equation_names, thing.equations, thing.positions, strict=True):
        if _is_fitted(thing, fit):
            yield from _strength(part, at, fit, name)
        if summary_parts.own(part, fit):
            for label, content in summary_parts(part, fit, vcov_options):
                yield f"{label} ({name})", content
