"""The covariance of the whole vector, for fits with fixed parameters."""

from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.estimators.fit import Fit
from momentfit.generics.inference import coef, vcov
from momentfit.options import flag
from momentfit.remodel.restricted import RestrictedModel

FitT = TypeVar("FitT", bound=Fit)


def covariance(
    fit: FitT, of_free: Callable[[FitT], pd.DataFrame], full: bool, as_if_free: bool
) -> pd.DataFrame:
    """Apply the option `full` to a covariance of the free parameters.

    With `as_if_free` it is the unrestricted model's formula, taken at the restricted estimate.
    """
    model = fit.model
    if not (flag("full", full) and isinstance(model, RestrictedModel)):
        return of_free(fit)
    whole = coef(fit, full=True)
    if as_if_free:
        return of_free(attrs.evolve(fit, model=model.parent, theta=whole))
    slopes = model.restriction.jacobian(fit.estimate)
    matrix = slopes @ of_free(fit).to_numpy() @ slopes.T
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    return pd.DataFrame(matrix, index=whole.index, columns=whole.index)


def as_if_free_table(fit: Fit, options: Any) -> pd.DataFrame:
    """Every parameter, with the standard error that `eq_const_full_vcov` gives it."""
    errors = np.sqrt(np.diag(vcov(fit, **{**options, "full": True})))
    return coef(fit, full=True).to_frame("estimate").assign(std_error=errors)
