"""One method of each generic for all the package's re-modellings, by the kind of its result."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.base import STANDARD, covariance_of, inflated, is_standard, own_covariance
from momentfit.covariance.specs import HAC, SERIAL, MomentCovariance
from momentfit.covariance.weights import (
    MomentWeights,
    RootWeights,
    identity_weights,
    root_of,
    weights_of_some,
)
from momentfit.dispatch import Route
from momentfit.errors import PassedOverWarning, warn
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.inference import vcov
from momentfit.generics.models import (
    eval_d_moment,
    eval_moment,
    eval_weights,
    freeze_vcov,
    linear_form,
    mean_moment,
    moment_vcov,
)
from momentfit.generics.private import (
    default_start,
    describe,
    iid_factor,
    instrument_columns,
    instrument_root,
    linear_layout,
    moment_size,
    weighting_columns,
)
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, jacobian_rows, mean_of, moments, require_theta
from momentfit.models.system import SystemModel, factor_from_rows
from momentfit.numerics import linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.remodel.base import Mapped, Remodel, Step
from momentfit.remodel.restricted import RestrictedModel
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

# A user's re-modelling. These three equal what `eval_moment` gives, so nothing is lost with them.
for _shortcut in (mean_moment, eval_d_moment, linear_form):
    _shortcut.register(Remodel)(_shortcut.dispatch(MomentModel))


@describe.register(Remodel)
def _remodel_description(thing: Remodel) -> str:
    if isinstance(thing, Mapped):
        return f"{describe.raw(thing.parent)}, {thing.step.words(thing)}"
    return f"{type(thing).__name__} of {describe.raw(thing.parent)}"


@default_start.register(Remodel)
def _remodel_start(model: Remodel) -> Any:
    start = default_start.dispatch(MomentModel)(model) if model.k else np.empty(0)
    if start is not None or (whole := default_start.raw(model.parent)) is None:
        return start
    known = dict(zip(model.parent.par_names, whole, strict=True))
    covered = known.keys() >= set(model.par_names)
    return np.array([known[name] for name in model.par_names]) if covered else None


# Moments and their derivatives.


@eval_moment.register(Mapped)
def _mapped_moments(model: Mapped, theta: FloatArray) -> FloatArray:
    step = model.step
    return step.shifted(step.apply(step.columns(moments(model.parent, step.expand(theta)))))


@mean_moment.register(Mapped, relies_on=[eval_moment])
def _mapped_mean(model: Mapped, theta: FloatArray) -> FloatArray:
    if (step := model.step).moves_rows:
        return model.row_weights.mean(moments(model, theta))
    return step.shifted(step.columns(mean_of(model.parent, step.expand(theta))))


@moment_size.register(Mapped, relies_on=[eval_moment])
def _mapped_moment_size(model: Mapped, theta: FloatArray) -> Any:
    if (step := model.step).moves_rows or step.shift is not None:
        return moment_size.dispatch(MomentModel)(model, theta)
    return step.columns(moment_size.raw(model.parent, step.expand(theta)))


@eval_d_moment.register(Mapped, relies_on=[eval_moment])
def _mapped_jacobian(
    model: Mapped,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    step, parent, whole = model.step, model.parent, model.step.expand(theta)
    if lambda_ is None and not step.moves_rows:
        return step.chain(step.columns(jacobian_of(parent, whole, imp_prob).T).T, theta)
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    if lambda_ is None:
        return jacobian_of(parent, whole, step.adjoint(shares))
    along: Any = lambda_ if step.which is None else np.bincount(step.which, lambda_, parent.q)
    if step.moves_rows:
        return step.apply(jacobian_rows(parent, whole, along)) * shares[:, None]
    return step.chain(jacobian_rows(parent, whole, along, shares), theta)


# Structure, on which the fast paths rest.


def _structure(linear: Any, step: Step) -> Any:
    """A linear form or a layout along H, on the moments that are kept."""
    if linear is None or (h := step.restriction) is None:
        return linear if linear is None or step.which is None else linear.select(step.which)
    return None if h.directions is None else linear.along(h.anchor, h.directions)


@linear_form.register(Mapped, relies_on=[eval_moment])
def _mapped_form(model: Mapped) -> Any:
    step, form = model.step, _structure(linear_form.raw(model.parent), model.step)
    if form is not None and step.moves_rows:
        return attrs.evolve(model.form_from_rows, rounded=form.rounded)
    return form if form is None or step.shift is None else form.shifted(step.shift)


@linear_layout.register(Mapped, relies_on=[eval_moment])
def _mapped_layout(model: Mapped) -> Any:
    stored = not model.step.moves_rows and model.step.shift is None
    return _structure(linear_layout.raw(model.parent), model.step) if stored else None


@instrument_columns.register(Mapped, relies_on=[eval_moment])
def _mapped_instruments(model: Mapped, columns: Any = instrument_columns) -> Any:
    step = model.step
    found = None if step.mixes_rows else columns.raw(model.parent)
    return found and (step.apply(step.columns(found[0])), step.columns(found[1]))


@weighting_columns.register(Mapped, relies_on=[eval_moment])
def _mapped_weighting_columns(model: Mapped) -> Any:
    return _mapped_instruments(model, weighting_columns)


@instrument_root.register(Mapped, relies_on=[eval_moment])
def _mapped_instrument_root(model: Mapped) -> Any:
    if model.step.moves_rows and not model.step.mixes_rows:
        return instrument_root.dispatch(MomentModel)(model)
    root = instrument_root.raw(model.parent)
    return None if root is None else model.step.columns(root)


@iid_factor.register(Mapped, relies_on=[eval_moment])
def _mapped_iid_factor(model: Mapped, theta: FloatArray) -> Any:
    step, parent = model.step, model.parent
    if step.mixes_rows or not model.row_weights.keeps_iid:
        return None
    if step.moves_rows:  # The subset's own weights are those that count.
        parent = reconfigure(parent, obs_weights=None) if parent.obs_weights else parent
        return iid_factor.raw(parent, theta) and factor_from_rows(model, theta)
    factor = iid_factor.raw(parent, step.expand(theta))
    return factor and (factor if step.which is None else CovarianceRoot(step.columns(factor.rows)))


# S and W. They are formed again, unless a user's method defines them and only the parent has it.


def _answering_parent(model: Any, route: Route) -> tuple[MomentModel, Step] | None:
    """The parent whose own S is also this model's, if its method does not follow; else warn."""
    parent, *others = model.made_from
    step = getattr(model, "step", Step())
    # A centred covariance does not see a shift, unless sampling weights multiply it.
    unmoved = step.shift is None or (model.centered_vcov and model.row_weights.scale is None)
    if route.passed_over and unmoved and not step.moves_rows and not others:
        return parent if parent.vcov is model.vcov else reconfigure(parent, vcov=model.vcov), step
    route.warn()
    return None


def _general(generic: Any, spec: MomentCovariance, model: MomentModel) -> Any:
    """The method for any model. A user's that comes here to ask its base's is not called again."""
    rule = generic.dispatch(MomentCovariance, Mapped)
    asking = generic.dispatch(type(spec), type(model))
    bases = (generic.dispatch(cls, MomentModel) for cls in type(spec).__mro__[:-1])
    return next(method for method in bases if asking is rule or method is not asking)


def _block(matrix: Any, step: Step) -> Any:
    return matrix if step.which is None else np.asarray(matrix)[np.ix_(step.which, step.which)]


@vcov.register((Mapped, SystemModel), relies_on=[eval_moment])
def _remodelled_vcov(model: MomentModel, theta: FloatArray | None = None) -> Any:
    point = require_theta(theta, model)
    if own_covariance(model):
        route = vcov.route(model) if vcov.own(model) else moment_vcov.route(model.vcov, model)
        if found := _answering_parent(model, route):
            return _block(covariance_of(found[0], found[1].expand(point)), found[1])
    return inflated(model, point)


@moment_vcov.register((MomentCovariance, *STANDARD), (Mapped, SystemModel), relies_on=[eval_moment])
def _remodelled_moment_vcov(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    found = moment_vcov.own(spec, model) and _answering_parent(
        model, moment_vcov.route(spec, model)
    )
    if (
        isinstance(model, RestrictedModel)
        and not isinstance(spec, HAC)
        and is_standard(model, spec)
    ):
        found = model.parent, model.step  # Its fast path, which a nonlinear h would hide.
    if found:
        return _block(moment_vcov.raw(spec, found[0], found[1].expand(theta)), found[1])
    return _general(moment_vcov, spec, model)(spec, model, theta)


@freeze_vcov.register((MomentCovariance, *SERIAL), (Mapped, SystemModel), relies_on=[eval_moment])
def _remodelled_frozen(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    if found := _answering_parent(model, freeze_vcov.route(spec, model)):
        return freeze_vcov.raw(spec, found[0], found[1].expand(theta))
    return _general(freeze_vcov, spec, model)(spec, model, theta)


def _weights_for(model: MomentModel, whole: MomentWeights, parent: MomentModel, step: Step) -> Any:
    """The parent's W on the model's moments: the inverse of a block of its inverse."""
    if model.mom_names == parent.mom_names:
        return whole
    root = root_of(whole, parent)
    root = root if step.which is None else weights_of_some(root, step.which)
    return RootWeights(root, model.mom_names, getattr(whole, "kind", "given"))


@eval_weights.register((Mapped, SystemModel), relies_on=[eval_moment])
def _remodelled_weights(model: MomentModel, theta: Any = None, w: Any = "optimal") -> Any:
    # A matrix is for this model's moments, so it means nothing to a parent that has others.
    asked = isinstance(w, str) or model.mom_names == model.made_from[0].mom_names  # type: ignore[attr-defined]
    if asked and (found := _answering_parent(model, eval_weights.route(model))):
        whole = eval_weights.raw(found[0], None if theta is None else found[1].expand(theta), w)
        return _weights_for(model, whole, *found)
    return eval_weights.dispatch(MomentModel)(model, theta, w)


@first_step_weights.register(Remodel)
def _remodel_first_weights(model: Remodel) -> RootWeights:
    if getattr(first_step_weights.raw(model.parent), "kind", None) != "identity":
        warn(
            f"{type(model).__name__} has other moments than {describe.raw(model.parent)}, whose "
            "first_step_weights it loses: its first step is under the identity. Register such a "
            "method for it, or the parent's with remodelled=True.",
            PassedOverWarning,
        )
    return identity_weights(model)


@first_step_weights.register(Mapped, relies_on=[eval_moment])
def _mapped_first_weights(model: Mapped) -> Any:
    lost = first_step_weights.route(model).passed_over
    if lost and model.step.moves_rows and not model.step.mixes_rows:
        warn(
            f"The method of first_step_weights for {lost.cls(0).__name__} sees all the rows, not "
            "just the subset. If it reaches its model only through generics, register it with "
            "remodelled=True.",
            PassedOverWarning,
        )
    return _weights_for(model, first_step_weights.raw(model.parent), model.parent, model.step)


@first_step_weights.register(SystemModel, relies_on=[eval_moment])
def _system_first_weights(model: SystemModel) -> RootWeights:
    parts = [first_step_weights.raw(part) for part in model.equations]
    kinds = {getattr(part, "kind", "given") for part in parts}
    if kinds == {"identity"}:
        return identity_weights(model)
    root = linalg.block_diagonal(*map(root_of, parts, model.equations))
    return RootWeights(root, model.mom_names, kinds.pop() if len(kinds) == 1 else "given")
