"""The LR and LM tests after LIML, which is the likelihood's own estimator under `IID`."""

import numpy as np

from momentfit.covariance.absorbed import rows_left
from momentfit.estimators.kclass import KClassFit, RotatedEquation
from momentfit.generics.private import lm_statistic, lr_statistic
from momentfit.inference.hypothesis.restrictions import explained, need_efficient
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray


@lr_statistic.register(KClassFit, KClassFit)
def _liml_lr(fit_u: KClassFit, fit_r: KClassFit) -> float:
    need_efficient("LR", fit_u, fit_r)
    low, high = (RotatedEquation.of(fit.model, "LR").liml_root() for fit in (fit_u, fit_r))
    return float(rows_left(fit_u.model) * (np.log1p(high) - np.log1p(low)))


@lm_statistic.register(KClassFit)
def _liml_lm(fit_r: KClassFit, directions: FloatArray) -> float:
    # Kleibergen's K: the regressors are first made orthogonal to the residuals.
    need_efficient("LM", fit_r)
    parent, h = unrestricted(fit_r.model)
    equation = RotatedEquation.of(parent, "LM")
    errors, x = equation.y - equation.x @ h.expand(fit_r.estimate), equation.x @ directions
    variance, q = float(errors @ errors), parent.q
    if q == x.shape[1]:  # D spans the instruments wherever it has full rank.
        return rows_left(parent) * float(errors[:q] @ errors[:q]) / variance
    purged = x - np.outer(errors, errors @ x / variance)
    return rows_left(parent) * explained(errors[:q], purged[:q]) / variance
