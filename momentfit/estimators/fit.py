"""What every estimator returns: a fit, and an account of its convergence."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.data.sample import Memo
from momentfit.dispatch import cached
from momentfit.errors import MissingMethodError, SpecificationError, quietly
from momentfit.generics.doors import series
from momentfit.generics.inference import coef, confint, vcov
from momentfit.generics.models import fitted, fixed_effects, predict, residuals
from momentfit.generics.private import describe
from momentfit.generics.remodel import convert, update
from momentfit.generics.report import Plottable, summary
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel
from momentfit.options import flag, listing, read_only, vector
from momentfit.remodel.converting import as_subclass
from momentfit.remodel.reduction import Reduction, carried
from momentfit.remodel.restricted import free_values, unrestricted
from momentfit.remodel.updating import as_given, changeable
from momentfit.types import FloatArray, Theta, Which

if TYPE_CHECKING:
    from momentfit.report.summary import Summary


@attrs.frozen(eq=False)
class Convergence:
    """What the check at the answer found. An optimiser's own flag plays no part in it.

    Attributes
    ----------
    status
        `"converged"`, `"failed"`, or `"evaluated"` where nothing was estimated.
    reason
        The finding, in words.
    residual
        The first-order residual: how far one more Newton step would go, in standard errors.
    iterations
        The steps that led to the answer; for iterated GMM, the updates of the weights.
    binding
        Whether a bound or a constraint holds the estimate back.
    undercut
        Whether a search that did not converge reached a lower objective than this minimum's.
    evaluations
        The calls of a function and its `grad` in the whole fit; for other models, the
        computations of moments or derivatives.
    optima
        The distinct minima, each with its objective and its count of starts: with `MultiStart`,
        or if the search met a higher one too. Otherwise None.
    """

    status: str = attrs.field(
        default="converged", validator=attrs.validators.in_(("converged", "failed", "evaluated"))
    )
    reason: str = "solved in closed form"
    residual: float = 0.0
    iterations: int = 0
    binding: bool = False
    optima: pd.DataFrame | None = attrs.field(default=None, repr=False)
    undercut: bool = False
    evaluations: int = attrs.field(default=0, repr=False)

    @property
    def converged(self) -> bool:
        return self.status != "failed"

    def __bool__(self) -> bool:
        return self.converged

    def failing(self, reason: str) -> "Convergence":
        """This account, turned into a failure for another reason unless it is one already."""
        return attrs.evolve(self, status="failed", reason=reason) if self.converged else self


EVALUATED = Convergence("evaluated", "evaluated at given values", np.nan)


def _values(theta: Theta) -> Any:
    """Tell type checkers what may be passed. It is checked against the model."""
    return theta


@attrs.frozen(eq=False)
class Solution:
    """What `solve_gmm` returns: `theta` and its `convergence`."""

    theta: "pd.Series[float]" = attrs.field(converter=_values)
    convergence: Convergence = Convergence()

    @property
    def converged(self) -> bool:
        return bool(self.convergence)


@attrs.frozen(eq=False)
class Call:
    """The estimator and the options that made a fit, with which `update` refits."""

    estimator: Callable[..., "Fit"]
    options: Mapping[str, Any] = attrs.field(factory=dict)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Fit(Plottable):
    """The base of every fit. A subclass needs a method of `vcov` to have errors, tests and tables.

    Attributes
    ----------
    model, theta
        What was fitted, and the estimates of its free parameters.
    converged, convergence
        Whether the answer was verified, and the details.
    params, bse, tvalues, pvalues, nobs
        As in statsmodels; the tests are normal.
    notes
        The warnings raised during the fit.
    """

    model: MomentModel
    estimate: FloatArray = attrs.field(alias="theta", converter=_values)
    convergence: Convergence = Convergence()
    notes: tuple[str, ...] = attrs.field(default=(), repr=False)
    call: Call | None = attrs.field(default=None, repr=False)
    reduction: Reduction | None = attrs.field(default=None, repr=False)
    """How moments without variance were turned into restrictions, if there are any."""

    def __attrs_post_init__(self) -> None:
        values = read_only(vector(self.estimate, self.model.par_names))
        object.__setattr__(self, "estimate", values)

    @functools.cached_property
    def _cached(self) -> dict[object, Any]:
        return {}

    @cached
    def memo(self) -> Memo:
        """Work that several methods on this fit share."""
        return Memo()

    @property
    def regular(self) -> Self:
        """The same fit, as one of the model that `reduction` leaves. Inference goes through it."""
        return self if self.reduction is None else self._regular

    @cached
    def _regular(self) -> Self:
        assert self.reduction is not None
        with quietly():
            return attrs.evolve(
                self, reduction=None, **self.fields_on(self.reduction.on(self.model))
            )

    @property
    def _tested(self) -> MomentModel:
        """The model that the fit stands for, without any moments that it was told to leave out."""
        return self.model

    def fields_on(self, model: MomentModel) -> dict[str, Any]:
        """The fields that change when the fit is told of a model with other exact moments."""
        return {"model": model, "theta": carried(self.estimate, self.model, model)}

    @property
    def theta(self) -> "pd.Series[float]":
        return series(self.estimate, self.par_names)

    @property
    def par_names(self) -> tuple[str, ...]:
        return self.model.par_names

    @property
    def converged(self) -> bool:
        return bool(self.convergence)

    @property
    def params(self) -> "pd.Series[float]":
        return coef(self)

    @property
    def bse(self) -> "pd.Series[float]":
        return series(np.sqrt(np.diag(vcov(self))), self.par_names)

    @property
    def tvalues(self) -> "pd.Series[float]":
        return self.params / self.bse

    @property
    def pvalues(self) -> "pd.Series[float]":
        return series(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())), self.par_names)

    @property
    def nobs(self) -> int:
        return self.model.row_weights.size

    def summary(self, **options: Any) -> "Summary":
        """Forward to `summary`."""
        return summary(self, **options)

    def vcov(self, **options: Any) -> pd.DataFrame:
        """Forward to `vcov`."""
        return vcov(self, **options)

    def confint(self, parm: Which | None = None, **options: Any) -> pd.DataFrame:
        """Forward to `confint`."""
        return confint(self, parm, **options)

    def predict(self, data: object = None) -> "pd.Series[float] | pd.DataFrame":
        """Forward to `predict`."""
        return predict(self, data)

    def __repr__(self) -> str:
        pairs = zip(self.par_names, self.estimate, strict=True)
        values = listing((f"{name}={value:.5g}" for name, value in pairs), 8) or "all fixed"
        alarm = "" if self.converged else "NOT CONVERGED; "
        return f"<{type(self).__name__}: {alarm}{describe.raw(self)}; n={self.nobs}; {values}>"


@describe.register(Fit)
def _fit_description(thing: Fit) -> str:
    return type(thing).__name__


@coef.register(Fit)
def _fit_coef(fit: Fit, full: bool = False) -> "pd.Series[float]":
    if not flag("full", full):
        return fit.theta
    restriction = unrestricted(fit.model)[1]
    return series(restriction.expand(fit.estimate), restriction.names)


@coef.register(MomentModel)
def _model_coef(model: MomentModel, theta: Theta | None = None) -> "pd.Series[float]":
    if theta is None or isinstance(theta, bool):
        raise MissingMethodError("coef takes a fit, or a model and theta: fit the model first.")
    restriction = unrestricted(model)[1]
    return series(restriction.expand(vector(theta, model.par_names)), restriction.names)


def _at_estimate(fit: Fit, theta: object) -> FloatArray:
    if theta is not None:
        raise SpecificationError("A fit is evaluated at its estimate. With theta, pass fit.model.")
    return fit.estimate


@residuals.register(Fit)
def _fit_residuals(fit: Fit, theta: None = None) -> Any:
    return residuals(fit.model, _at_estimate(fit, theta))


@fitted.register(Fit)
def _fit_fitted(fit: Fit, theta: None = None) -> Any:
    return fitted(fit.model, _at_estimate(fit, theta))


@fixed_effects.register(Fit)
def _fit_effects(fit: Fit, theta: None = None) -> Any:
    return fixed_effects(fit.model, _at_estimate(fit, theta))


@predict.register(Fit)
def _fit_prediction(fit: Fit, data: object = None, theta: None = None) -> Any:
    return predict(fit.model, data, _at_estimate(fit, theta))


@convert.register(Fit)
def _fit_conversion(fit: Fit, cls: type, **fields: Any) -> Any:
    if not (isinstance(cls, type) and issubclass(cls, type(fit))):
        raise SpecificationError(f"A {type(fit).__name__} converts only to a subclass of its own.")
    return as_subclass(fit, cls, fields)


@update.register(Fit)
def _fit_update(fit: Fit, **changes: Any) -> Fit:
    if fit.call is None:
        raise SpecificationError(
            f"This {type(fit).__name__} does not record how it was made, so it cannot be refitted. "
            "Register a method of update for it."
        )
    model = changes.pop("model") if "model" in changes else as_given(fit.model)
    own = {*Keywords.of(fit.call.estimator, "update").names, *fit.call.options}
    changes = Keywords("update", [*sorted(own), *changeable(model).names]).respell(changes)
    options = {name: changes.pop(name) for name in list(changes) if name in own}
    model = update(model, **changes) if changes else model
    kept = dict(fit.call.options)
    if kept.get("theta0") is not None and model.par_names != fit.par_names:
        # The old start speaks of other parameters; by name it may still cover the new ones.
        whole = unrestricted(fit.model)[1]
        values = whole.expand(free_values(fit.model, kept["theta0"]))
        start = dict(zip(whole.names, values, strict=True))
        covered = start.keys() >= set(model.par_names)
        kept["theta0"] = {name: start[name] for name in model.par_names} if covered else None
    if model.mom_names != fit.model.mom_names:
        kept.pop("lambda0", None)
    return fit.call.estimator(model, **kept | options)


def is_feasible(fit: Fit) -> bool:
    """Whether the estimate meets the moments that have no variance, if there are any."""
    return fit.reduction is None or fit.reduction.feasible
