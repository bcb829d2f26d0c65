"""S(θ) for serially correlated rows, and for rows whose periods' sums are."""

import attrs
import numpy as np

from momentfit.covariance.base import centred_rows
from momentfit.covariance.series import axis_of, bandwidth_of, window_of
from momentfit.covariance.specs import HAC, DriscollKraay
from momentfit.covariance.sums import centred_sums
from momentfit.data.order import check_order
from momentfit.errors import DataError
from momentfit.generics.models import freeze_vcov, moment_vcov
from momentfit.generics.private import row_vcov
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of
from momentfit.numerics import bandwidth
from momentfit.numerics.blocks import Blocks
from momentfit.numerics.hac import Prewhitened, long_run_covariance, prewhiten, windowed_covariance
from momentfit.numerics.kernels import kernel_named
from momentfit.options import INTERCEPT, real
from momentfit.types import FloatArray


def without_intercept(names: tuple[str, ...]) -> FloatArray:
    """Weights of one, but zero for the constant unless it is alone."""
    return np.array([float(name != INTERCEPT or len(names) == 1) for name in names])


def choose_bandwidth(
    spec: HAC, model: MomentModel, theta: FloatArray, rows: FloatArray, white: Prewhitened
) -> float:
    """The bandwidth that `spec` gives for `rows`, the series of the centred moments at θ."""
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
    rows = axis_of(spec, model, model.q).laid(centred_rows(model, theta))
    white = prewhiten(rows, spec.prewhite)
    return attrs.evolve(spec, bw=choose_bandwidth(spec, model, theta, rows, white))


@moment_vcov.register(HAC, MomentModel)
def _hac_moment_vcov(spec: HAC, model: MomentModel, theta: FloatArray) -> FloatArray:
    if spec.adjust and model.n <= model.q:
        raise DataError(f"HAC needs more rows than moments, not {model.n} for {model.q}.")
    if spec.time is None:
        check_order(model.sample_rows)
    if spec.time is not None and isinstance(spec.bw, float) and not spec.prewhite:
        axis, taps = window_of(spec, model, model.q)
        found = windowed_covariance(prewhiten(axis.laid(centred_rows(model, theta)), 0), taps)
    else:
        axis = axis_of(spec, model, model.q)
        rows = axis.laid(centred_rows(model, theta))
        white = prewhiten(rows, spec.prewhite)
        bw = choose_bandwidth(spec, model, theta, rows, white)
        found = long_run_covariance(white, kernel_named(spec.kernel), bw, spec.tol)
    return found * (axis.length / (model.n - model.q * spec.adjust))


@freeze_vcov.register(DriscollKraay, MomentModel)
def _driscoll_kraay_frozen(
    spec: DriscollKraay, model: MomentModel, theta: FloatArray
) -> DriscollKraay:
    return attrs.evolve(spec, bw=bandwidth_of(spec, model)) if spec.bw is None else spec


@row_vcov.register(DriscollKraay)
def _from_periods(
    spec: DriscollKraay, model: MomentModel, rows: Blocks, mean: FloatArray
) -> FloatArray:
    axis, taps = window_of(spec, model, len(mean))
    assert axis.slots is not None
    sums = centred_sums(model, rows, mean, axis.slots, axis.length)
    return windowed_covariance(prewhiten(sums, 0), taps) * (axis.length / model.row_weights.size)
