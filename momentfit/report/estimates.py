"""A fit's estimates with their standard errors, and how they are laid out."""

import inspect
from collections.abc import Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import MomentCovariance
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.inference import SMALL_SAMPLE, coef, vcov
from momentfit.generics.private import describe
from momentfit.inference.few.small import degrees_of_freedom
from momentfit.inference.results import z_table
from momentfit.inference.vcov.sandwich import expanded
from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.options import plain
from momentfit.remodel.base import Remodel
from momentfit.remodel.restricted import unrestricted
from momentfit.report.parts import Options, attempt
from momentfit.types import FloatArray, IntArray

Places: TypeAlias = dict[str, tuple[str, str]]


@attrs.frozen(eq=False)
class Estimates:
    """The table of tests, the names that restrictions fix or tie, and why errors are missing."""

    table: pd.DataFrame
    fixed: tuple[str, ...]
    tied: tuple[str, ...]
    trouble: str
    df: int | None
    """That of the t law, if the tests use one."""


def _covariance(fit: Fit, options: Options) -> FloatArray:
    if plain(str(options.get("of", "theta"))) != "theta":
        raise SpecificationError(
            f"A report is of the parameters, so it takes no of={options['of']!r}. Pass that to "
            "vcov or confint."
        )
    found, names = vcov(fit, **options), list(fit.par_names)
    if isinstance(found, pd.DataFrame) and set(found.index) == set(found.columns) == set(names):
        found = found.loc[names, names]
    matrix = np.atleast_2d(np.asarray(found, dtype=np.float64))
    if matrix.shape != (len(names), len(names)):
        raise SpecificationError(
            f"vcov gave shape {matrix.shape} for {describe.raw(fit)}; it needs a row and a column "
            f"for each of the {len(names)} parameters."
        )
    return matrix


def fixed_positions(fit: Fit) -> IntArray:
    """The entries of the whole vector that do not move with the free parameters."""
    return np.flatnonzero(~unrestricted(fit.model)[1].jacobian(fit.estimate).any(axis=1))


def estimates_of(fit: Fit, full: bool, options: Options) -> Estimates:
    """The estimates under the covariance that `options` ask for."""
    matrix: FloatArray | None
    # An option that cannot be honoured is an error; only the default may be done without.
    if options:
        matrix, why = _covariance(fit, options), ""
    else:
        matrix, why = attempt(lambda: _covariance(fit, {}))
        why = why and f"Standard errors: {why}"
    if matrix is None:
        matrix = np.full((fit.model.k, fit.model.k), np.nan)
    restriction, df = unrestricted(fit.model)[1], degrees_of_freedom(fit, options)
    if not (full and restriction.conditions):
        return Estimates(z_table(coef(fit), matrix, df), (), (), why, df)
    whole, still = expanded(fit, matrix), fixed_positions(fit)
    whole[still, still] = 0
    fixed = tuple(restriction.names[j] for j in still)
    tied = tuple(restriction.names[j] for j in restriction.dependent if j not in still)
    return Estimates(z_table(coef(fit, full=True), whole, df), fixed, tied, why, df)


def options_text(fit: Fit, options: Options) -> str:
    """The options that differ from the defaults of this fit's `vcov`."""
    if not options:
        return ""
    parameters = inspect.signature(vcov.dispatch(type(fit))).parameters.values()
    defaults = dict.fromkeys(SMALL_SAMPLE, False) | {plain(p.name): p.default for p in parameters}

    def changed(name: str, value: Any) -> bool:
        default = defaults.get(plain(name), inspect.Parameter.empty)
        return not (type(value) is type(default) and np.array_equal(value, default))

    def shown(value: Any) -> str:
        return str(describe.raw(value)) if isinstance(value, MomentCovariance) else repr(value)

    return ", ".join(f"{k}={shown(v)}" for k, v in options.items() if changed(k, v))


def places(model: MomentModel) -> Places:
    """For each parameter of an equation in a system: the equation's title, and its own label."""
    if not isinstance(model, SystemModel):
        return places(model.parent) if isinstance(model, Remodel) else {}
    found: Places = {}
    for equation, at in zip(model.equation_names, model.positions, strict=True):
        for name in (model.par_names[j] for j in at):
            own = (equation, name.removeprefix(f"{equation}."))
            found[name] = ("Shared by equations", name) if name in found else own
    return found


def grouped(names: Iterable[str], where: Places) -> dict[str, dict[str, str]]:
    """For each group's title, the labels of its parameters by their names."""
    groups: dict[str, dict[str, str]] = {}
    for name in names:
        title, label = where.get(name, ("", name))
        groups.setdefault(title, {})[name] = label
    return groups
