"""`RestrictedModel`: any model seen through θ = h(φ)."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.independent import COVARIANCE
from momentfit.covariance.specs import HAC, IID, MDS, Cluster, MomentCovariance
from momentfit.dispatch import Generic
from momentfit.errors import SpecificationError
from momentfit.generics.doors import by_row, frame, series
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.inference import vcov
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    eval_weights,
    fitted,
    freeze_vcov,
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
    linear_layout,
    moment_size,
    one_variance,
    quadratic_layout,
    reanchor,
    unrestricted,
    vcov_slope,
)
from momentfit.generics.remodel import get_restrict, rest_model
from momentfit.models.base import MomentModel, Remodel, inherited, original
from momentfit.models.defaults import moments, require_theta
from momentfit.options import by_name, finite_vector, listing, vector
from momentfit.remodel.conditions import (
    Condition,
    RestrictionValues,
    gradients_of,
    read_conditions,
    values_of,
)
from momentfit.remodel.restriction import Restriction, restriction_of
from momentfit.types import FloatArray, Theta

_SPECS = (MomentCovariance, IID, MDS, Cluster, HAC)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RestrictedModel(Remodel):
    """A model over the parameters that restrictions leave free. `rest_model` builds it.

    Attributes
    ----------
    parent
        The unrestricted model.
    restriction
        `restriction.expand(phi)` is the parent's whole vector, `restriction.jacobian(phi)` its
        derivative, and `restriction.texts` the restrictions as written.
    """

    restriction: Restriction = attrs.field(repr=False)

    def on(self, parent: MomentModel) -> MomentModel:
        if parent.par_names != self.restriction.names:
            raise SpecificationError(
                f"The restrictions are on the parameters {listing(self.restriction.names)}, but "
                f"the model now has {listing(parent.par_names)}. Restrict it again."
            )
        return self._moved(parent, par_names=self.par_names, theta0=self.theta0)


def restrict(parent: MomentModel, restriction: Restriction) -> RestrictedModel:
    """The parent under a restriction that has been solved."""
    start = restriction.anchor if restriction.directions is None else parent.theta0
    fields = inherited(
        parent,
        par_names=[restriction.names[j] for j in restriction.free],
        theta0=None if start is None else np.asarray(start)[restriction.free],
    )
    return RestrictedModel(parent=parent, restriction=restriction, **fields)


def free_values(model: MomentModel, theta: Theta, option: str = "theta0") -> FloatArray:
    """Read values for the free parameters, which may be given as the whole vector."""
    restriction: Restriction = unrestricted.raw(model)[1]
    named = by_name(theta)
    if named is not None:
        dependent = {restriction.names[j] for j in restriction.dependent}
        theta = {name: value for name, value in named.items() if name not in dependent}
    elif np.size(np.asarray(theta)) == len(restriction.names):
        return vector(theta, restriction.names, option)[restriction.free]
    return vector(theta, model.par_names, option)


def on_branch(model: MomentModel, theta0: Theta | None) -> MomentModel:
    """Solve nonlinear restrictions again, nearest `theta0`, if that is a whole vector.

    The free parameters of the result may be others than the model's.
    """
    h = unrestricted.raw(model)[1]
    if theta0 is None or h.directions is not None or not _is_whole(theta0, h):
        return model
    point = finite_vector(theta0, h.names, "theta0")
    return _solved_anew(model, restriction_of(h.conditions, h.names, lambda: point))


def _solved_anew(model: Any, restriction: Restriction) -> MomentModel:
    """The same restrictions with another anchor; a subclass keeps its class."""
    like = restrict(model.parent, restriction)
    fields = {"restriction": restriction, "par_names": like.par_names, "theta0": like.theta0}
    return attrs.evolve(model, **fields)


def _is_whole(theta: Theta, restriction: Restriction) -> bool:
    return len(by_name(theta) or np.atleast_1d(np.asarray(theta))) == len(restriction.names)


def conditions_for(model: MomentModel, R: Any, rhs: Any) -> list[Condition]:
    """Read restrictions on the model's whole vector."""
    return read_conditions(R, rhs, unrestricted.raw(model)[1].names, model.par_names)


@unrestricted.register(MomentModel)
def _general_unrestricted(model: MomentModel) -> tuple[MomentModel, Restriction]:
    return model, Restriction.identity(model.par_names)


@unrestricted.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_unrestricted(model: RestrictedModel) -> tuple[MomentModel, Restriction]:
    return model.parent, model.restriction


@rest_model.register(MomentModel)
def _general_restriction(model: MomentModel, R: Any, rhs: Any = None) -> RestrictedModel:
    parent, earlier = unrestricted.raw(model)

    def near() -> FloatArray:
        start = default_start.raw(model)
        return np.ones(parent.k) if start is None else earlier.expand(start)

    conditions = [*earlier.conditions, *conditions_for(model, R, rhs)]
    return restrict(parent, restriction_of(conditions, parent.par_names, near))


@reanchor.register(RestrictedModel)
def _restricted_reanchor(model: RestrictedModel, theta: FloatArray) -> MomentModel | None:
    # Solving a circle for one coordinate reaches only half of it; the other coordinate goes on.
    old, point = model.restriction, model.restriction.expand(theta)
    if old.directions is not None or not np.isfinite(point).all():
        return None
    new = restriction_of(old.conditions, old.names, lambda: point, steepest=True)
    return None if np.array_equal(new.free, old.free) else _solved_anew(model, new)


@get_restrict.register(MomentModel)
def _general_restrictions(
    model: MomentModel, theta: Theta, R: Any = None, rhs: Any = None
) -> RestrictionValues:
    restriction = unrestricted.raw(model)[1]
    own = R is None and restriction.conditions
    conditions = restriction.conditions if own else conditions_for(model, R, rhs)
    if _is_whole(theta, restriction):
        point = vector(theta, restriction.names)
    else:
        point = restriction.expand(vector(theta, model.par_names))
    texts, targets = tuple(c.text for c in conditions), np.array([c.target for c in conditions])
    return RestrictionValues(
        series(values_of(conditions, point) + targets, texts),
        frame(gradients_of(conditions, point), texts, restriction.names),
        series(targets, texts),
    )


@describe.register(RestrictedModel)
def _restricted_description(thing: RestrictedModel) -> str:
    texts = listing(thing.restriction.texts) or "nothing"
    return f"{describe.raw(thing.parent)}, restricted by {texts}"


@eval_moment.register(RestrictedModel)
def _restricted_moments(model: RestrictedModel, theta: FloatArray) -> FloatArray:
    return moments(model.parent, model.restriction.expand(theta))


def _at_full_vector(function: Generic[..., Any]) -> None:
    @function.register(RestrictedModel, relies_on=[eval_moment])
    def _restricted_function(model: RestrictedModel, theta: FloatArray | None = None) -> Any:
        return function.raw(model.parent, model.restriction.expand(require_theta(theta, model)))


def _as_parent(function: Generic[..., Any]) -> None:
    @function.register(RestrictedModel, relies_on=[eval_moment])
    def _function_of_restricted_model(model: RestrictedModel, *args: Any, **options: Any) -> Any:
        return function(model.parent, *args, **options)


for _function in (mean_moment, moment_size, iid_factor):
    _at_full_vector(_function)
for _other in (
    instrument_columns,
    instrument_root,
    first_step_weights,
    model_matrix,
    model_response,
):
    _as_parent(_other)


@residuals.register(RestrictedModel)
def _restricted_residuals(model: RestrictedModel, theta: FloatArray | None = None) -> Any:
    return residuals(model.parent, model.restriction.expand(require_theta(theta, model)))


@fitted.register(RestrictedModel)
def _restricted_fitted(model: RestrictedModel, theta: FloatArray | None = None) -> Any:
    return fitted(model.parent, model.restriction.expand(require_theta(theta, model)))


@predict.register(RestrictedModel)
def _restricted_prediction(
    model: RestrictedModel, data: object = None, theta: Theta | None = None
) -> Any:
    point = require_theta(None if theta is None else vector(theta, model.par_names), model)
    return predict.raw(model.parent, data, model.restriction.expand(point))


@d_residuals.register(RestrictedModel)
def _restricted_d_residuals(model: RestrictedModel, theta: FloatArray) -> Any:
    outer = d_residuals(model.parent, model.restriction.expand(theta))
    inner = model.restriction.jacobian(theta)
    if outer.columns.nlevels == 1:
        return pd.DataFrame(outer.to_numpy() @ inner, outer.index, list(model.par_names))
    parts = {name: outer[name].to_numpy() @ inner for name in outer.columns.unique(0)}
    return pd.concat({n: by_row(model, p, model.par_names) for n, p in parts.items()}, axis=1)


@eval_d_moment.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_jacobian(
    model: RestrictedModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    # Chain rule through θ = h(φ), so the parent's fast path is kept.
    extra = () if imp_prob is None and lambda_ is None else (imp_prob, lambda_)
    outer = eval_d_moment.raw(model.parent, model.restriction.expand(theta), *extra)
    return _chain(np.asarray(outer, dtype=np.float64), model.restriction.jacobian(theta))


def _chain(outer: FloatArray, inner: FloatArray) -> FloatArray:
    # A fixed parameter's derivative may not exist, and must not spoil the rest.
    moving = inner.any(axis=1)
    return outer @ inner if moving.all() else outer[:, moving] @ inner[moving]


@linear_form.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_form(model: RestrictedModel) -> Any:
    return _along(linear_form.raw(model.parent), model.restriction)


@linear_layout.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_layout(model: RestrictedModel) -> Any:
    return _along(linear_layout.raw(model.parent), model.restriction)


def _along(linear: Any, restriction: Restriction) -> Any:
    if linear is None or restriction.directions is None:
        return None
    return linear.along(restriction.anchor, restriction.directions)


@default_start.register(RestrictedModel)
def _restricted_start(model: RestrictedModel) -> Any:
    start = default_start.dispatch(MomentModel)(model) if model.k else np.empty(0)
    if start is None and (whole := default_start.raw(model.parent)) is not None:
        return whole[model.restriction.free]
    return start


def _sees_parameters(spec: MomentCovariance) -> bool:
    """Wilhelm's bandwidth depends on the Jacobian, and so on the restrictions."""
    return getattr(spec, "bw", None) == "wilhelm"


def has_own_covariance(spec: MomentCovariance, model: MomentModel) -> bool:
    """Whether S comes from a method for this model's class, or for that of one it is made from."""
    kind = type(original(model))
    return vcov.dispatch(kind) is not vcov.dispatch(MomentModel) or any(
        issubclass(type(spec), signature[0]) and issubclass(kind, signature[1])
        for signature in moment_vcov.methods()
        if len(signature) > 1 and not issubclass(MomentModel, signature[1])
    )


@vcov.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_vcov(model: RestrictedModel, theta: FloatArray | None = None) -> Any:
    point, spec = require_theta(theta, model), model.vcov
    # A covariance written for all models gets this one, so that it counts the free parameters.
    if spec is model.parent.vcov and not _sees_parameters(spec) and has_own_covariance(spec, model):
        return vcov.raw(model.parent, model.restriction.expand(point))
    return moment_vcov.raw(model.vcov, model, point)


@moment_vcov.register(_SPECS, RestrictedModel, relies_on=[eval_moment])
def _specs_restricted_moment_vcov(
    spec: MomentCovariance, model: RestrictedModel, theta: FloatArray
) -> Any:
    spec = freeze_vcov.raw(spec, model, theta) if _sees_parameters(spec) else spec
    return moment_vcov.raw(spec, model.parent, model.restriction.expand(theta))


def has_own_weights(model: MomentModel) -> bool:
    """Whether the model that this one is made from has its own method of `eval_weights`."""
    return eval_weights.dispatch(type(original(model))) is not eval_weights.dispatch(MomentModel)


@eval_weights.register(RestrictedModel, relies_on=[eval_moment, *COVARIANCE])
def _restricted_weights(
    model: RestrictedModel, theta: FloatArray | None = None, w: Any = "optimal"
) -> Any:
    # Only a parent with a method of its own knows better than the default on this model does.
    if not has_own_weights(model.parent):
        return eval_weights.dispatch(MomentModel)(model, theta, w)
    point = None if theta is None else model.restriction.expand(theta)
    return eval_weights.raw(model.parent, point, w)


@one_variance.register(IID, RestrictedModel, relies_on=[eval_moment])
def _iid_restricted_one_variance(spec: IID, model: RestrictedModel) -> Any:
    return one_variance.raw(spec, model.parent)


@vcov_slope.register((MDS, Cluster), RestrictedModel, relies_on=[eval_moment, *COVARIANCE])
def _mds_cluster_restricted_vcov_slope(
    spec: Any, model: RestrictedModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    outer = vcov_slope.raw(spec, model.parent, model.restriction.expand(theta), lambda_)
    return _chain(outer, model.restriction.jacobian(theta))


@quadratic_layout.register((IID, MDS, Cluster), RestrictedModel, relies_on=[eval_moment])
def _iid_mds_restricted_quadratic_layout(spec: MomentCovariance, model: RestrictedModel) -> Any:
    return _along(quadratic_layout.raw(spec, model.parent), model.restriction)
