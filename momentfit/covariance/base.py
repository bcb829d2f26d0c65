"""S(θ) for any covariance, and what a fast path may assume of it."""

from typing import Any

import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.specs import (
    HAC,
    IID,
    MDS,
    Cluster,
    Conley,
    DriscollKraay,
    MomentCovariance,
)
from momentfit.data.store import Layout
from momentfit.dispatch import Method
from momentfit.errors import SpecificationError
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_moment, eval_weights, freeze_vcov, moment_vcov
from momentfit.generics.private import describe, linear_layout
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments, require_theta
from momentfit.models.regression import RegressionModel
from momentfit.remodel.base import Mapped
from momentfit.types import FloatArray

STANDARD = (IID, MDS, Cluster, HAC, DriscollKraay, Conley)
"""The package's own covariances."""


def covariance_of(model: MomentModel, theta: FloatArray) -> FloatArray:
    """`vcov(model, theta)` as an array, with the shape that a user's method returned checked."""
    found = np.atleast_2d(np.asarray(vcov.raw(model, theta), dtype=np.float64))
    if found.shape != (model.q, model.q):
        raise SpecificationError(
            f"moment_vcov gave shape {found.shape} for {describe.raw(model.vcov)}; it must be "
            f"({model.q}, {model.q}), a row and a column for each moment."
        )
    return found


def centred_rows(model: MomentModel, theta: FloatArray) -> FloatArray:
    """The u_i whose products make up S: scaled by sampling weights, and centred if asked."""
    rows, weights = moments(model, theta), model.row_weights
    mean = weights.mean(rows) if model.centered_vcov else 0.0
    return (rows if weights.scale is None else rows * weights.scale[:, None]) - mean


def smoothing_scale(model: MomentModel) -> float:
    """B, by which smoothing has shrunk the rows' covariance."""
    return 1.0 if model.smoothing is None else model.smoothing.scale


def row_scale(model: MomentModel) -> float:
    """Bφ: what turns the mean square of independent rows into S."""
    return smoothing_scale(model) * inflation(model)


def inflated(model: MomentModel, theta: FloatArray) -> Any:
    """φ times `moment_vcov`."""
    found = moment_vcov.raw(model.vcov, model, theta)
    return found if model._absorbed_effects is None else np.multiply(found, inflation(model))


@vcov.register(MomentModel)
def _general_vcov(model: MomentModel, theta: FloatArray | None = None) -> Any:
    return inflated(model, require_theta(theta, model))


@freeze_vcov.register(MomentCovariance, MomentModel)
def _unchanged(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> MomentCovariance:
    return spec


def own_covariance(model: MomentModel, spec: MomentCovariance | None = None) -> Method | None:
    """The user's method, if any, that defines S for this model or for what it is made from."""
    return vcov.own(model) or moment_vcov.own(spec or model.vcov, model)


def is_standard(model: MomentModel, spec: MomentCovariance | None = None) -> bool:
    """Whether S is that of one of the package's covariances, by its own method."""
    spec = spec or model.vcov
    if not isinstance(spec, STANDARD) or own_covariance(model, spec):
        return False
    if type(spec) in STANDARD:
        return True
    base = next(cls for cls in STANDARD if isinstance(spec, cls))
    return moment_vcov.dispatch(type(spec), MomentModel) is moment_vcov.dispatch(base, MomentModel)


def is_bilinear(model: MomentModel) -> bool:
    """Whether S is known to be a bilinear form in the moments' rows."""
    spec = model.vcov
    fixed = not isinstance(spec, HAC) or (isinstance(spec.bw, float) and not spec.prewhite)
    return fixed and is_standard(model)


def quadratic_layout(model: MomentModel) -> Layout | None:
    """The layout, if S is `products_vcov` of it and so a quadratic in θ; otherwise None."""
    usable = not isinstance(model.vcov, HAC) and is_standard(model)
    return linear_layout.raw(model) if usable else None


def one_variance(model: MomentModel, spec: MomentCovariance | None = None) -> bool:
    """Whether S(θ) is always a multiple of Z′Z, so that 2SLS is efficient."""
    spec, inner = spec or model.vcov, model
    if not isinstance(spec, IID) or not model.row_weights.keeps_iid:
        return False
    while isinstance(inner, Mapped) and not inner.step.mixes_rows:
        inner = inner.parent
    redefined = eval_moment.own(model) or eval_weights.own(model)
    return isinstance(inner, RegressionModel) and not redefined and is_standard(model, spec)
