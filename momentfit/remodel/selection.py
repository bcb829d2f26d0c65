"""Re-modellings that keep the rows and the parameters: some moments only, or shifted moments."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.independent import covariance_of
from momentfit.covariance.specs import IID, MDS, Cluster, MomentCovariance
from momentfit.covariance.weights import MomentWeights, RootWeights, root_of
from momentfit.dispatch import Generic
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.inference import vcov
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    eval_weights,
    fitted,
    linear_form,
    mean_moment,
    model_matrix,
    model_response,
    moment_vcov,
    predict,
    residuals,
)
from momentfit.generics.private import (
    default_start,
    describe,
    iid_factor,
    instrument_columns,
    instrument_root,
    one_variance,
)
from momentfit.generics.remodel import drop_moments, select_moments, shift_moments
from momentfit.models.base import MomentModel, Remodel, inherited
from momentfit.models.defaults import jacobian_of, jacobian_rows, mean_of, moments, require_theta
from momentfit.numerics import linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import finite_vector, plain, positions
from momentfit.remodel.restricted import RestrictedModel, has_own_covariance, has_own_weights
from momentfit.types import FloatArray, IntArray, Theta, Which


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SameParameters(Remodel):
    """A re-modelling of the moments alone: residuals and predictions are the parent's."""


def _as_parent(function: Generic[..., Any]) -> None:
    @function.register(SameParameters)
    def _same_parameters_function(model: SameParameters, *args: Any, **options: Any) -> Any:
        return function(model.parent, *args, **options)


for _function in (residuals, fitted, d_residuals, predict, model_matrix, model_response):
    _as_parent(_function)


@default_start.register(SameParameters)
def _same_parameters_start(model: SameParameters) -> Any:
    start = default_start.dispatch(MomentModel)(model)
    return default_start.raw(model.parent) if start is None else start


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SelectedMoments(SameParameters):
    """The parent's moments at the positions `which`."""

    which: IntArray

    def on(self, parent: MomentModel) -> MomentModel:
        return select_moments(parent, list(self.mom_names))


@select_moments.register(MomentModel)
def _general_selection(model: MomentModel, which: Which) -> MomentModel:
    at = positions(which, model.mom_names, "moment")
    fields = inherited(model, mom_names=[model.mom_names[j] for j in at])
    return SelectedMoments(parent=model, which=at, **fields)


@select_moments.register(RestrictedModel, relies_on=[eval_moment])
def select_inside(model: Remodel, which: Which) -> MomentModel:
    return model.on(select_moments.raw(model.parent, which))


@drop_moments.register(MomentModel)
def _general_dropping(model: MomentModel, which: Which) -> MomentModel:
    dropped = positions(which, model.mom_names, "moment")
    return select_moments(model, np.setdiff1d(np.arange(model.q), dropped))


@describe.register(SelectedMoments)
def _selected_moments_description(thing: SelectedMoments) -> str:
    return f"{describe.raw(thing.parent)}, on {thing.q} of its {thing.parent.q} moments"


@eval_moment.register(SelectedMoments)
def _selected_moments_moments(model: SelectedMoments, theta: FloatArray) -> FloatArray:
    return moments(model.parent, theta)[:, model.which]


@mean_moment.register(SelectedMoments)
def _selected_moments_mean(model: SelectedMoments, theta: FloatArray) -> FloatArray:
    return mean_of(model.parent, theta)[model.which]


@eval_d_moment.register(SelectedMoments)
def _selected_moments_jacobian(
    model: SelectedMoments,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    if lambda_ is None:
        return jacobian_of(model.parent, theta, imp_prob)[model.which]
    padded = np.zeros(model.parent.q)
    padded[model.which] = lambda_
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    return jacobian_rows(model.parent, theta, padded, shares)


@linear_form.register(SelectedMoments)
def _selected_moments_form(model: SelectedMoments) -> Any:
    form = linear_form.raw(model.parent)
    return form and form.select(model.which)


@instrument_columns.register(SelectedMoments)
def _selected_moments_instrument_columns(model: SelectedMoments) -> Any:
    found = instrument_columns.raw(model.parent)
    return found and (found[0][:, model.which], found[1][model.which])


@instrument_root.register(SelectedMoments)
def _selected_moments_instrument_root(model: SelectedMoments) -> Any:
    root = instrument_root.raw(model.parent)
    return None if root is None else root[:, model.which]


@iid_factor.register(SelectedMoments)
def _selected_moments_iid_factor(model: SelectedMoments, theta: FloatArray) -> Any:
    factor = iid_factor.raw(model.parent, theta)
    return factor and CovarianceRoot(factor.rows[:, model.which])


@moment_vcov.register((MomentCovariance, IID, MDS, Cluster), SelectedMoments)
def _iid_selected_moments_moment_vcov(
    spec: MomentCovariance, model: SelectedMoments, theta: FloatArray
) -> Any:
    # HAC is left out: its bandwidth and its prewhitening depend on which moments there are.
    whole = np.asarray(moment_vcov.raw(spec, model.parent, theta))
    return whole[np.ix_(model.which, model.which)]


@vcov.register(SelectedMoments)
def _selected_moments_vcov(model: SelectedMoments, theta: FloatArray | None = None) -> Any:
    point = require_theta(theta, model)
    if not has_own_covariance(model.vcov, model):
        return moment_vcov.raw(model.vcov, model, point)
    return covariance_of(model.parent, point)[np.ix_(model.which, model.which)]


def weights_of_some(root: FloatArray, which: IntArray) -> FloatArray:
    """Given a root of W, the root of the inverse of W⁻¹'s block for the moments `which`."""
    used = np.flatnonzero(root.any(axis=0))
    inverse_root = np.zeros((len(root), root.shape[1]))
    inverse_root[:, used] = np.linalg.pinv(root[:, used] / linalg.norms(root[:, used])).T
    block = (inverse_root / linalg.nonzero(linalg.norms(root)))[:, which]
    kept = linalg.independent(block)
    out = np.zeros((len(kept), len(which)))
    out[:, kept] = linalg.invert_upper(linalg.upper(block[:, kept])).T
    return out


def _selected(whole: MomentWeights, model: SelectedMoments) -> RootWeights:
    root = weights_of_some(root_of(whole, model.parent), model.which)
    return RootWeights(root, model.mom_names, getattr(whole, "kind", "given"))


@first_step_weights.register(SelectedMoments)
def _selected_moments_first_weights(model: SelectedMoments) -> RootWeights:
    return _selected(first_step_weights.raw(model.parent), model)


@eval_weights.register(SelectedMoments)
def _selected_moments_weights(
    model: SelectedMoments, theta: FloatArray | None = None, w: Any = "optimal"
) -> Any:
    if isinstance(w, str) and plain(w) == "optimal" and has_own_weights(model):
        return _selected(eval_weights.raw(model.parent, theta, w), model)
    return eval_weights.dispatch(MomentModel)(model, theta, w)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ShiftedMoments(SameParameters):
    """The parent's moments less the vector `shift`."""

    shift: FloatArray

    def on(self, parent: MomentModel) -> MomentModel:
        return shift_moments(parent, dict(zip(self.mom_names, self.shift, strict=True)))


@shift_moments.register(MomentModel)
def _general_shift(model: MomentModel, by: Theta) -> MomentModel:
    shift = finite_vector(by, model.mom_names, "by", "moment")
    return ShiftedMoments(parent=model, shift=shift, **inherited(model))


@shift_moments.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_shift(model: RestrictedModel, by: Theta) -> MomentModel:
    return model.on(shift_moments.raw(model.parent, by))


@describe.register(ShiftedMoments)
def _shifted_moments_description(thing: ShiftedMoments) -> str:
    return f"{describe.raw(thing.parent)}, with shifted moments"


@eval_moment.register(ShiftedMoments)
def _shifted_moments_moments(model: ShiftedMoments, theta: FloatArray) -> FloatArray:
    return moments(model.parent, theta) - model.shift


@mean_moment.register(ShiftedMoments)
def _shifted_moments_mean(model: ShiftedMoments, theta: FloatArray) -> FloatArray:
    return mean_of(model.parent, theta) - model.shift


@vcov.register(ShiftedMoments)
def _shifted_moments_vcov(model: ShiftedMoments, theta: FloatArray | None = None) -> Any:
    # A centred covariance does not see the shift.
    if model.centered_vcov and has_own_covariance(model.vcov, model):
        return covariance_of(model.parent, require_theta(theta, model))
    return moment_vcov.raw(model.vcov, model, require_theta(theta, model))


@linear_form.register(ShiftedMoments)
def _shifted_moments_form(model: ShiftedMoments) -> Any:
    form = linear_form.raw(model.parent)
    return form and form.shifted(model.shift)


@eval_d_moment.register(ShiftedMoments)
def _shifted_moments_jacobian(
    model: ShiftedMoments, theta: FloatArray, *weighting: FloatArray | None
) -> Any:
    return eval_d_moment.raw(model.parent, theta, *weighting)


def _unmoved(function: Generic[..., Any]) -> None:
    @function.register(ShiftedMoments)
    def _shifted_moments_function(model: ShiftedMoments, *args: Any) -> Any:
        return function.raw(model.parent, *args)


for _other in (instrument_columns, instrument_root, iid_factor, first_step_weights):
    _unmoved(_other)


@one_variance.register(IID, (SelectedMoments, ShiftedMoments))
def _iid_selected_moments_shifted_moments_one_variance(spec: IID, model: SameParameters) -> Any:
    return one_variance.raw(spec, model.parent)
