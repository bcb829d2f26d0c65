"""Confidence intervals and regions for the means of an array or a frame."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import MomentCovariance, covariance_spec
from momentfit.data.sample import Sample, label_of
from momentfit.data.tables import Table, complete_rows
from momentfit.errors import DataError, SpecificationError, warn
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gel.rho import Rho
from momentfit.generics.gel import gel_fit
from momentfit.generics.inference import conf_region, confint
from momentfit.generics.models import eval_d_moment, eval_moment, linear_form
from momentfit.inference.intervals.regions import ConfidenceRegion
from momentfit.models.base import MomentModel
from momentfit.models.equations import row_needs
from momentfit.models.linear_form import LinearForm
from momentfit.models.relation import read
from momentfit.options import listing, positions
from momentfit.types import FloatArray, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Means(MomentModel):
    """The moments x_i − μ."""

    values: FloatArray


@eval_moment.register(Means)
def _means_moments(model: Means, theta: FloatArray) -> FloatArray:
    return model.values - theta


@linear_form.register(Means)
def _means_form(model: Means) -> LinearForm:
    return LinearForm.of(model.row_weights.mean(model.values), -np.eye(model.k))


@eval_d_moment.register(Means)
def _means_jacobian(
    model: Means,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    return -shares.sum() * np.eye(model.k) if lambda_ is None else -np.outer(shares, lambda_)


def _table(samples: Any) -> Table:
    if isinstance(samples, MomentModel):
        raise SpecificationError("Fit the model first, and pass the fit.")
    if hasattr(samples, "columns") or hasattr(samples, "items"):
        is_column = isinstance(samples, pd.Series)
        return Table.of({label_of(samples, "mean"): samples} if is_column else samples)
    try:
        values = np.asarray(samples)
    except ValueError as error:
        raise DataError("The rows have different lengths. Give an array or a frame.") from error
    if values.ndim not in (1, 2):
        raise DataError(f"This needs a fit, an array or a frame, not a {type(samples).__name__}.")
    columns = {"mean": values} if values.ndim == 1 else {f"x{j}": c for j, c in enumerate(values.T)}
    return Table.of(columns)


def _fit(table: Table, names: tuple[str, ...], gel_type: str | Rho, vcov: Any) -> GelFit:
    spec = covariance_spec(vcov)
    needed = row_needs(table, {"vcov": spec, "obs_weights": None})
    rows = complete_rows(table, names, "drop", needed)
    sample, values = Sample(table).take(rows), np.array(list(read(table, names, rows).values())).T
    if sample.n < table.n:
        lost = f"{table.n - sample.n} of {table.n}"
        warn(f"Rows with a missing value were left out of {listing(names)}: {lost}.")
    if constant := [name for name, x in zip(names, values.T, strict=True) if not np.ptp(x)]:
        raise DataError(f"{listing(constant)} does not vary, so its mean has no confidence set.")
    model = Means(
        values=values, n=sample.n, par_names=names, mom_names=names, vcov=spec, origin=sample
    )
    return gel_fit(model, gel_type)


def _names(table: Table, parm: Which | None) -> tuple[str, ...]:
    at = positions(slice(None) if parm is None else parm, table.names, "column")
    if not at.size:
        raise SpecificationError("There is no column to take the mean of. Name at least one.")
    return tuple(table.names[j] for j in at)


@confint.register(object)
def _general_confint(
    samples: Any,
    parm: Which | None = None,
    *,
    gel_type: str | Rho = "EL",
    vcov: str | MomentCovariance = "iid",
    **options: Any,
) -> pd.DataFrame:
    table = _table(samples)
    fits = (_fit(table, (name,), gel_type, vcov) for name in _names(table, parm))
    return pd.concat([confint(fit, **options) for fit in fits])


@conf_region.register(object)
def _general_conf_region(
    samples: Any,
    parm: Which,
    *,
    gel_type: str | Rho = "EL",
    vcov: str | MomentCovariance = "iid",
    **options: Any,
) -> ConfidenceRegion:
    table = _table(samples)
    names = _names(table, parm)
    return conf_region(_fit(table, names, gel_type, vcov), list(names), **options)
