"""`AteModel`: an outcome regression, the groups' shares, and covariates to be balanced."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.covariance.specs import IID, MDS, Cluster
from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.generics.models import eval_d_moment, eval_moment, fitted, linear_form, residuals
from momentfit.generics.private import describe
from momentfit.generics.remodel import subset
from momentfit.models.base import BuiltModel
from momentfit.models.linear_form import LinearForm
from momentfit.options import read_only
from momentfit.remodel.subsetting import Subset
from momentfit.types import FloatArray

CONTROL = "Control"


class Link(NamedTuple):
    """F, its derivative and its inverse."""

    value: Callable[..., Any]
    slope: Callable[..., Any]
    inverse: Callable[..., Any]


LINKS = {
    "linear": Link(np.positive, np.ones_like, np.positive),
    "logit": Link(special.expit, lambda u: special.expit(u) * special.expit(-u), special.logit),
    "probit": Link(special.ndtr, lambda u: np.exp(-u * u / 2) / np.sqrt(2 * np.pi), special.ndtri),
}


@attrs.frozen(eq=False)
class Columns:
    """The outcome y, the regressors z = (1, T, w) and the covariates x to be balanced."""

    y: FloatArray
    z: FloatArray
    x: FloatArray
    treatments: tuple[str, ...]
    covariates: tuple[str, ...]
    control: str
    """Which rows have no treatment, in words."""

    @property
    def treated(self) -> FloatArray:
        """T."""
        return self.z[:, 1 : 1 + len(self.treatments)]

    @property
    def groups(self) -> FloatArray:
        """Who has no treatment, then T."""
        return np.column_stack([~self.treated.any(axis=1), self.treated])


@attrs.frozen(kw_only=True, eq=False, repr=False)
class AteModel(BuiltModel):
    """The model that `ate_gel` fits. It has that function's arguments as attributes.

    The moments are z(y − F(z′β)), T − p, (T_j − p_j)x for each treatment, and x − m.
    """

    g: str
    balm: str
    w: str | None
    mom_type: str
    pop_mom: "pd.Series[float] | None"
    family: str
    data: Table
    """The rows in use."""
    columns: Columns
    trial_target: FloatArray | None = None
    """Another m than the estimate, at which to differentiate the first-order conditions."""

    names_from_data: ClassVar[bool] = True
    _balances_rows: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not isinstance(self.vcov, (IID, MDS, Cluster)):
            raise SpecificationError(
                "Treatment effects by balancing are for independent rows or clusters, so they do "
                f"not take the covariance {describe.raw(self.vcov)}."
            )
        sizes = self.row_weights.all_shares() @ self.columns.groups
        for name, size in zip((CONTROL, *self.columns.treatments), sizes, strict=True):
            if not size:
                raise DataError(
                    f"No row in use is in the group {name}. Each treatment needs rows that have "
                    "it, and the control group needs rows that have no treatment."
                )

    @property
    def link(self) -> Link:
        return LINKS[self.family]

    @functools.cached_property
    def target_weights(self) -> FloatArray | None:
        """The s_i, of mean one, with which m is the mean of s_i x_i; None unless m is estimated."""
        if self.pop_mom is not None or self.mom_type == "bal" or not self.columns.covariates:
            return None
        members = self.columns.treated[:, 0] if self.mom_type == "ATT" else np.ones(self.n)
        return members / float(self.row_weights.mean(members))

    @functools.cached_property
    def target(self) -> FloatArray | None:
        """m; None if the groups need only agree with each other. A subset has its own."""
        if self.trial_target is not None:
            return self.trial_target
        if self.target_weights is not None:
            return read_only((self.target_weights * self.row_weights.all_shares()) @ self.columns.x)
        return None if self.pop_mom is None else np.asarray(self.pop_mom, dtype=np.float64)

    def target_errors(self, target: FloatArray) -> FloatArray:
        """The rows s_i(x_i − m), whose mean the estimate of m sets to zero."""
        assert self.target_weights is not None
        return self.target_weights[:, None] * (self.columns.x - target)

    def index_at(self, theta: FloatArray) -> FloatArray:
        """z′β."""
        return self.columns.z @ theta[: self.columns.z.shape[1]]


@eval_moment.register(AteModel)
def _ate_moments(model: AteModel, theta: FloatArray) -> FloatArray:
    c = model.columns
    errors, gaps = c.y - model.link.value(model.index_at(theta)), c.treated - theta[c.z.shape[1] :]
    blocks = [c.z * errors[:, None], gaps, *(c.x * gap[:, None] for gap in gaps.T)]
    return np.hstack(blocks if model.target is None else [*blocks, c.x - model.target])


@eval_d_moment.register(AteModel, relies_on=[eval_moment])
def _ate_jacobian(
    model: AteModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    z, x, k = model.columns.z, model.columns.x, model.k
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    b, arms = z.shape[1], k - z.shape[1]
    slopes, end = z * model.link.slope(model.index_at(theta))[:, None], k + arms * x.shape[1]
    if lambda_ is not None:
        in_shares = lambda_[b:k] + x @ lambda_[k:end].reshape(arms, x.shape[1]).T
        return -shares[:, None] * np.hstack([slopes * (z @ lambda_[:b])[:, None], in_shares])
    jacobian = np.zeros((model.q, k))
    jacobian[:b, :b] = (z.T * shares) @ slopes
    jacobian[b:k, b:] = shares.sum() * np.eye(arms)
    jacobian[k:end, b:] = np.kron(np.eye(arms), (shares @ x)[:, None])
    return -jacobian


@linear_form.register(AteModel, relies_on=[eval_moment])
def _ate_form(model: AteModel) -> LinearForm | None:
    if model.family != "linear":
        return None
    origin = np.zeros(model.k)
    return LinearForm.of(
        model.row_weights.mean(eval_moment(model, origin)), eval_d_moment(model, origin)
    )


@fitted.register(AteModel)
def _ate_fitted(model: AteModel, theta: FloatArray | None = None) -> FloatArray:
    if theta is None:
        raise SpecificationError("A model's fitted values need theta. Pass it, or pass the fit.")
    return np.asarray(model.link.value(model.index_at(theta)))


@residuals.register(AteModel)
def _ate_residuals(model: AteModel, theta: FloatArray | None = None) -> FloatArray:
    return np.asarray(model.columns.y - np.asarray(fitted(model, theta)))


@subset.register(AteModel)
def _ate_subset(model: AteModel, rows: Any) -> AteModel:
    # The result is an AteModel again, so a bootstrap draw estimates its own m.
    step, c = Subset.of(model, rows), model.columns
    columns = attrs.evolve(c, y=c.y[step.rows], z=c.z[step.rows], x=c.x[step.rows])
    return step.absorb(model, columns=columns, data=model.data.take(step.rows))
