"""The covariance of the whole vector, for fits with fixed parameters."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.estimators.fit import Fit
from momentfit.generics.inference import coef, vcov
from momentfit.options import flag
from momentfit.remodel.restricted import is_restricted
from momentfit.report.parts import Options, Parts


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
