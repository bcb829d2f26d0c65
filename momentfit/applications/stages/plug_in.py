"""A second stage whose moments carry the first's error (Newey and McFadden 1994, section 6)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from momentfit.applications.scores.model import Loss
from momentfit.applications.stages.rows import (
    Union,
    checked_choice,
    common_choice,
    frequencies,
    inflation_under,
    rescaling,
    union_of,
)
from momentfit.covariance.specs import Given, MomentCovariance, covariance_spec
from momentfit.data.obs_weights import ObsWeights
from momentfit.errors import ConvergenceWarning, SpecificationError, recording, warn
from momentfit.estimators.fit import Fit
from momentfit.generics.estimators import finish_fit, first_step_weights
from momentfit.generics.inference import coef
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    fixed_effects,
    linear_form,
    mean_moment,
    predict,
    residuals,
)
from momentfit.generics.private import (
    check_conditions,
    data_model,
    describe,
    instrument_root,
    moment_size,
    search_start,
    weighting_columns,
)
from momentfit.generics.remodel import drop_moments, rest_model, update
from momentfit.generics.report import summary_parts
from momentfit.generics.stages import influence
from momentfit.inference.vcov.data_rows import even_shares
from momentfit.models.base import MomentModel, noise_of, require_model
from momentfit.models.defaults import jacobian_of, mean_of, moments, numerical_jacobian
from momentfit.numerics import linalg
from momentfit.options import listing, position, vector
from momentfit.remodel.base import NO_CHANGES, Changes, Remodel, has_new_rows, original
from momentfit.remodel.restricted import under_restrictions, unrestricted
from momentfit.remodel.smoothing import maybe_smooth
from momentfit.remodel.updating import as_given, changeable
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray, IntArray

_STEP = 1e-3
"""In standard errors of γ̂. The CUE and GEL differentiate Γ again, and stall if it is shorter."""
_BENT = 0.5  # A slope that changes by this share within one standard error describes nothing,
_FELT = 0.1  # unless the change is below this share of the moment's own standard error.

_SECOND, _FIRST = "the model", "the first fit"


@attrs.frozen(eq=False, repr=False)
class FirstStage:
    """Estimates γ̂ for some of a model's parameters, and each of the first fit's rows' part."""

    fit: Fit
    fix: Mapping[str, str]
    values: FloatArray
    errors: FloatArray
    directions: FloatArray
    """Their product is the d_i/f_i, centred, on the first fit's own rows.

    The directions are uncorrelated moves of γ̂, each one standard error long. Among collinear
    estimates, a move of one alone by its own standard error would leave their likely region.
    """

    @classmethod
    def of(cls, fit: Fit, fix: Mapping[str, str], options: Mapping[str, Any]) -> "FirstStage":
        names, rows = list(fix.values()), data_model.raw(fit.model)
        d = influence(fit, **{**options, "full": True})[names].to_numpy()
        if not np.isfinite(d).all():
            raise SpecificationError(
                "The first fit has no standard errors, so its error cannot be passed on."
            )
        d, counts = d - np.outer(even_shares(rows), d.sum(axis=0)), rows.row_weights.counts
        root = 1.0 if counts is None else np.sqrt(linalg.nonzero(counts))[:, None]
        errors, directions = np.linalg.qr(d / root)
        values = coef(fit, full=True)[names].to_numpy()
        return cls(fit, fix, values, errors / root, directions)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class PluggedModel(Remodel):
    """The rows (N/n) w_i g_i(θ, γ̂) + NΓ(θ)d_i, on the union of both stages' rows."""

    first: FirstStage
    union: Union
    free: IntArray
    held: IntArray
    """The positions of θ and of γ in the parent's vector."""
    counts: ObsWeights | None
    """The weights under which the mean of the rows is the parent's ḡ."""
    scales: tuple[float, float]
    """What the second stage's errors and the first's are multiplied by, for absorbed effects."""

    _makes_own_rows: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """N."""
        return self.union.n if self.counts is None else self.counts.resolve(self.union).size

    @property
    def row_scale(self) -> Any:
        """(N/n) w_i."""
        weights = self.parent.row_weights
        return self.size / weights.size * (1.0 if weights.scale is None else weights.scale[:, None])

    def whole(self, theta: Any) -> FloatArray:
        """The parent's vector."""
        found = np.empty(self.parent.k)
        found[self.free], found[self.held] = vector(theta, self.par_names), self.first.values
        return found

    def _parent_vector(self, theta: FloatArray) -> FloatArray:
        return self.whole(theta)

    def slopes(self, theta: FloatArray, step: float = _STEP) -> FloatArray:
        """Γ(θ) along the first stage's directions, over `step` of each, or more under noise."""
        step = max(step, min(np.cbrt((noise_of(self) or 0) * np.sqrt(self.parent.n)), 1.0))
        found = np.zeros((self.q, len(self.first.directions)))
        for j, direction in enumerate(self.first.directions):
            up, down = self.whole(theta), self.whole(theta)
            up[self.held] += step * direction
            down[self.held] -= step * direction
            if (up != down).any():
                found[:, j] = (mean_of(self.parent, up) - mean_of(self.parent, down)) / (2 * step)
        return found

    def on(self, parent: MomentModel, changes: Changes = NO_CHANGES) -> MomentModel:
        found = _plugged(parent, self.first, changes.get("vcov", self.vcov))
        start = self.theta0 if found.par_names == self.par_names else found.theta0
        return attrs.evolve(found, centered_vcov=self.centered_vcov, theta0=start)


def plug_in(
    model: MomentModel,
    first_fit: Fit,
    fix: Mapping[str, str] | None = None,
    *,
    vcov: str | MomentCovariance | None = None,
    **vcov_options: Any,
) -> MomentModel:
    """Fix some parameters at an earlier fit's estimates, and allow for their sampling error.

    The result is a model of the other parameters, on the rows of both stages, whose moments are
    g_i(θ, γ̂) plus ∂ḡ/∂γ′ times the first fit's `influence`. So the weights, the standard errors,
    the J test and GEL all allow for the first stage. Rows are matched as in `joint`.

    Parameters
    ----------
    model
        The second stage, with the first's parameters among its own. A `score_model` keeps only
        the scores of its other parameters, so that its loss is minimised with γ held at γ̂.
    fix
        From the model's names to the first fit's. Without it, the model must have every free
        parameter of the first fit under the same name.
    vcov
        How the rows depend on each other; by default, the choice that both stages have. `IID`
        means `MDS`.
    **vcov_options
        For the first fit's `influence`, such as `rob_to_miss`.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> first = mf.gmm_fit(mf.moment_model(["LW ~ mu"], data=wage, theta0={"mu": 5}))
    >>> third = mf.moment_model(["(LW - mu)^3 ~ m3"], data=wage, theta0={"m3": 0, "mu": 5})
    >>> mf.gmm_fit(mf.plug_in(third, first)).par_names
    ('m3',)
    """
    model = as_given(require_model(model))
    if not isinstance(first_fit, Fit):
        raise SpecificationError(
            f"first_fit must be a fit, not a {type(first_fit).__name__}. To fix parameters at "
            "numbers that have no error, use rest_model."
        )
    parent, restriction = unrestricted(model)
    names = _read_fix(fix, parent, first_fit)
    for condition in restriction.conditions:
        if fixed := [n for n in names if parent.par_names.index(n) in condition.written]:
            raise SpecificationError(
                f"The restriction {condition.text} involves {listing(fixed)}, which the first "
                "stage fixes. Impose it on the first stage, or write it into the moments."
            )
    first = FirstStage.of(first_fit, names, vcov_options)
    return under_restrictions(model, lambda parent: _second_stage(parent, first, vcov))


def _second_stage(
    parent: MomentModel, first: FirstStage, vcov: str | MomentCovariance | None
) -> PluggedModel:
    """A loss is minimised over θ alone, so its slopes in γ are no conditions of the estimator."""
    if Loss.of(parent) is None or len(first.fix) == parent.k:
        return _plugged(parent, first, vcov)
    found = _plugged(drop_moments(parent, list(first.fix)), first, vcov)
    # The scores vanish at every saddle, and toward infinity. The loss tells those apart.
    held = rest_model(parent, dict(zip(first.fix, first.values.tolist(), strict=True)))
    return attrs.evolve(found, theta0=search_start.raw(held))


def _read_fix(fix: Mapping[str, str] | None, model: MomentModel, first: Fit) -> dict[str, str]:
    if fix is None:
        if absent := [name for name in first.par_names if name not in model.par_names]:
            raise SpecificationError(
                f"The model has no parameter {listing(absent)}, which the first fit has. Say "
                "which to take with fix={name in the model: name in the first fit}."
            )
        fix = {name: name for name in first.par_names}
    if not isinstance(fix, Mapping) or not fix:
        raise SpecificationError(
            "fix must be a dict with at least one entry {name in the model: name in the first fit}."
        )
    ours, theirs = model.par_names, unrestricted(first.model)[1].names
    return {ours[position(a, ours)]: theirs[position(b, theirs)] for a, b in fix.items()}


def _check_stage(model: MomentModel) -> None:
    fault = ""
    if isinstance(model.vcov, Given):
        fault = "has no rows to correct. Make the first stage's estimates targets too"
    elif model.smoothing is not None:
        fault = "is smoothed. Plug in first, and then smooth with update(model, smooth=True)"
    elif getattr(original(model), "stepwise", False):
        fault = "jumps as its parameters move, so it has no slope in the first stage's"
    if fault:
        raise SpecificationError(f"plug_in cannot take {describe.raw(model)}, which {fault}.")


def _plugged(
    parent: MomentModel, first: FirstStage, vcov: str | MomentCovariance | None
) -> PluggedModel:
    _check_stage(parent)
    parts = {_SECOND: parent, _FIRST: data_model.raw(first.fit.model)}
    with recording() as matching:
        union = union_of(parts)
        spec = checked_choice(union, common_choice(parts) if vcov is None else vcov)
    held = np.array([position(name, parent.par_names) for name in first.fix])
    free, counts = np.setdiff1d(np.arange(parent.k), held), frequencies(union, parts)
    second = float(np.sqrt(inflation_under(union, _SECOND, parent, spec)))
    with recording() as notes:
        if not (account := first.fit.convergence):
            warn(f"The first stage did not converge: {account.reason}.", ConvergenceWarning)
        elif account.binding:
            warn("A bound or a constraint binds in the first stage, so the errors do not hold.")
    return PluggedModel.of(
        parent,
        first=first,
        union=union,
        free=free,
        held=held,
        counts=counts,
        scales=(second, rescaling(union, _FIRST, parts[_FIRST], spec)),
        absorbed_effects=None,
        n=union.n,
        origin=union,
        par_names=[parent.par_names[j] for j in free],
        theta0=None if parent.theta0 is None else parent.theta0.to_numpy()[free],
        vcov=spec,
        obs_weights=counts,
        n_dropped=parent.n_dropped * (union.n == parent.n),
        notes=(*parent.notes, *matching, *notes),
    )


@eval_moment.register(PluggedModel)
def _corrected_moments(model: PluggedModel, theta: FloatArray) -> FloatArray:
    union, (second, first) = model.union, model.scales
    rows = union.spread(_SECOND, moments(model.parent, model.whole(theta)) * model.row_scale)
    if second != 1:
        rows += (second - 1) * (rows - mean_of(model.parent, model.whole(theta)))
    rows[union.places[_FIRST]] += model.first.errors @ (first * model.size * model.slopes(theta).T)
    return rows


# The corrections have mean zero, so ḡ and G are the parent's, unless the rows are weighted anew.


@mean_moment.register(PluggedModel, relies_on=[eval_moment])
def _plugged_mean(model: PluggedModel, theta: FloatArray) -> FloatArray:
    if model.obs_weights is not model.counts:
        return model.row_weights.mean(moments(model, theta))
    return mean_of(model.parent, model.whole(theta))


@eval_d_moment.register(PluggedModel, relies_on=[eval_moment])
def _plugged_jacobian(
    model: PluggedModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    if imp_prob is not None or lambda_ is not None or model.obs_weights is not model.counts:
        return numerical_jacobian(model, theta, imp_prob, lambda_)
    return jacobian_of(model.parent, model.whole(theta))[:, model.free]


@moment_size.register(PluggedModel, relies_on=[eval_moment])
def _plugged_moment_size(model: PluggedModel, theta: FloatArray) -> Any:
    return moment_size.raw(model.parent, model.whole(theta))


@linear_form.register(PluggedModel, relies_on=[eval_moment])
def _plugged_form(model: PluggedModel) -> Any:
    form = linear_form.raw(model.parent) if model.obs_weights is model.counts else None
    return form and form.along(
        model.whole(np.zeros(model.k)), np.eye(model.parent.k)[:, model.free]
    )


@weighting_columns.register(PluggedModel)
def _plugged_instruments(model: PluggedModel) -> Any:
    """Columns whose mean square is the parent's Z′Z/n, for the 2SLS weights of a subset."""
    if (found := weighting_columns.raw(model.parent)) is None:
        return None
    return model.union.spread(_SECOND, found[0] * np.sqrt(model.row_scale)), found[1]


@instrument_root.register(PluggedModel)
def _plugged_instrument_root(model: PluggedModel) -> Any:
    return instrument_root.raw(model.parent)


@first_step_weights.register(PluggedModel)
def _plugged_first_weights(model: PluggedModel) -> Any:
    return first_step_weights.raw(model.parent)


@residuals.register(PluggedModel)
def _plugged_residuals(model: PluggedModel, theta: FloatArray | None = None) -> Any:
    return residuals(model.parent, model.whole(theta))


@fitted.register(PluggedModel)
def _plugged_fitted(model: PluggedModel, theta: FloatArray | None = None) -> Any:
    return fitted(model.parent, model.whole(theta))


@fixed_effects.register(PluggedModel)
def _plugged_effects(model: PluggedModel, theta: FloatArray | None = None) -> Any:
    return fixed_effects(model.parent, model.whole(theta))


@predict.register(PluggedModel)
def _plugged_prediction(model: PluggedModel, data: object = None, theta: Any = None) -> Any:
    return predict.raw(model.parent, data, model.whole(theta))


@d_residuals.register(PluggedModel)
def _plugged_d_residuals(model: PluggedModel, theta: FloatArray) -> Any:
    slopes = d_residuals(model.parent, model.whole(theta))
    return slopes.loc[:, slopes.columns.get_level_values(-1).isin(model.par_names)]


@update.register(PluggedModel)
def _plugged_update(model: PluggedModel, **changes: Any) -> MomentModel:
    changes = changeable(model).respell(changes)
    if has_new_rows(changes, model):
        raise SpecificationError(
            "The first stage would not follow new data. Refit it on them, update the second "
            "stage, and call plug_in again."
        )
    own: dict[str, Any] = {
        name: changes.pop(name) for name in ("theta0", "centered_vcov") if name in changes
    }
    spec = covariance_spec(changes.pop("vcov", model.vcov), changes.pop("vcov_options", None))
    smooth = changes.pop("smooth", False)
    parent = update.raw(model.parent, **changes) if changes else model.parent
    found = model.on(parent, {"vcov": spec}) if changes or spec is not model.vcov else model
    return maybe_smooth(attrs.evolve(found, **own), smooth)


@check_conditions.register(PluggedModel)
def _plugged_conditions(model: PluggedModel, fit: Fit) -> None:
    if fit.model.q > fit.model.k and getattr(fit, "type", None) != "onestep":
        raise SpecificationError(
            f"rob_to_miss does not cover {describe.raw(fit)} after plug_in: under false moments "
            "the noise in its weights counts, and the first stage's part in that is not known. "
            "Fit in one step under fixed weights, or stack both stages in one model."
        )


@finish_fit.register(PluggedModel)
def _plugged_stamp(model: PluggedModel, fit: Fit) -> Fit:
    """Warn if Γ does not describe the moments, as when γ̂ is inside an indicator."""
    fit, whole = finish_fit.raw(model.parent, fit), coef(fit, full=True)
    if tuple(whole.index) != model.par_names or not fit.converged:
        return fit
    theta, names = whole.to_numpy(), list(model.first.fix)
    with recording() as notes, np.errstate(all="ignore"):
        try:
            near, far = (model.slopes(theta, step) for step in (_STEP, 1.0))
        except (ValueError, ArithmeticError):  # One standard error away is outside the domain.
            return fit
        noise = moment_size.raw(model, theta)[:, None] / np.sqrt(model.parent.row_weights.size)
        least = np.maximum(_BENT * np.maximum(np.abs(near), np.abs(far)), _FELT * noise)
        if (bent := (np.abs(far - near) > least).any(axis=0)).any():
            warn(
                f"The moments jump, or bend sharply, within one standard error of "
                f"{listing([names[j] for j in np.flatnonzero(bent)])}. The correction for "
                "the first stage rests on their slope, and is not reliable. Smooth the moments."
            )
    return attrs.evolve(fit, notes=(*fit.notes, *notes)) if notes else fit


@describe.register(PluggedModel)
def _plugged_description(thing: PluggedModel) -> str:
    return f"{describe.raw(thing.parent)}, with {listing(thing.first.fix, 4)} plugged in"


@summary_parts.register(PluggedModel)
def _plugged_summary(thing: PluggedModel, fit: Fit, vcov_options: Options) -> Parts:
    first, second = (len(thing.union.places[part]) for part in (_FIRST, _SECOND))
    yield "First stage", f"{describe.raw(thing.first.fit)}, whose error is allowed for"
    yield "Rows", f"{first:,} in the first stage, {second:,} in the second"
