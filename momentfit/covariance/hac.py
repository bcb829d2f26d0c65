"""S(θ) for serially correlated rows."""

import attrs
import numpy as np

from momentfit.covariance.base import centred_rows
from momentfit.covariance.specs import HAC
from momentfit.data.order import check_order
from momentfit.errors import DataError
from momentfit.generics.models import freeze_vcov, moment_vcov
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of
from momentfit.numerics import bandwidth
from momentfit.numerics.hac import Prewhitened, long_run_covariance, prewhiten
from momentfit.numerics.kernels import kernel_named
from momentfit.options import INTERCEPT, real
from momentfit.types import FloatArray


def without_intercept(names: tuple[str, ...]) -> FloatArray:
    """Weights of one, but zero for the constant unless it is alone."""
    return np.array([float(name != INTERCEPT or len(names) == 1) for name in names])


def choose_bandwidth(
    spec: HAC, model: MomentModel, theta: FloatArray, rows: FloatArray, white: Prewhitened
) -> float:
    """The bandwidth that `spec` gives for `rows`, the model's centred moments at θ."""
    if not isinstance(spec.bw, str):
        chosen = spec.bw(rows.copy()) if callable(spec.bw) else spec.bw
        return real("The bandwidth", chosen, 0, closed=True)
    kernel, columns = kernel_named(spec.kernel), without_intercept(model.mom_names)
    if spec.bw == "newey-west":
        return bandwidth.newey_west(white, kernel, columns)
    if spec.bw == "andrews":
        return bandwidth.andrews(white, kernel, columns, spec.approx)
    jacobian, parameters = jacobian_of(model, theta), without_intercept(model.par_names)
    return bandwidth.wilhelm(white, kernel, columns, spec.approx, jacobian, parameters)


@freeze_vcov.register(HAC, MomentModel)
def _hac_frozen(spec: HAC, model: MomentModel, theta: FloatArray) -> HAC:
    if isinstance(spec.bw, float):
        return spec
    rows = centred_rows(model, theta)
    white = prewhiten(rows, spec.prewhite)
    return attrs.evolve(spec, bw=choose_bandwidth(spec, model, theta, rows, white))


@moment_vcov.register(HAC, MomentModel)
def _hac_moment_vcov(spec: HAC, model: MomentModel, theta: FloatArray) -> FloatArray:
    if spec.adjust and model.n <= model.q:
        raise DataError(f"HAC needs more rows than moments, not {model.n} for {model.q}.")
    check_order(model.sample_rows)
    rows = centred_rows(model, theta)
    white = prewhiten(rows, spec.prewhite)
    bw = choose_bandwidth(spec, model, theta, rows, white)
    found = long_run_covariance(white, kernel_named(spec.kernel), bw, spec.tol)
    return found * (model.n / (model.n - model.q) if spec.adjust else 1.0)
