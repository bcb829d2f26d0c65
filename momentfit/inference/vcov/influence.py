"""Each row's influence on the package's estimators, and the covariance that any influence gives."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import covariance_of, own_covariance
from momentfit.covariance.specs import IID, MDS, MomentCovariance, PanelIID
from momentfit.covariance.weights import root_of
from momentfit.dispatch import packaged_base
from momentfit.errors import MissingMethodError, SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.kclass import KClassFit
from momentfit.generics.doors import by_row
from momentfit.generics.inference import vcov
from momentfit.generics.private import data_model, describe, labelled_influence
from momentfit.generics.stages import NOT_BY_ROW, influence
from momentfit.inference.vcov import conditions, gel, gmm, kclass
from momentfit.inference.vcov.data_rows import even_shares, moment_errors, on_data_rows
from momentfit.inference.vcov.sandwich import (
    df_factor,
    finished,
    lift,
    no_theta,
    response,
    sandwich_of,
)
from momentfit.inference.vcov.windmeijer import windmeijer_response
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import factors, linalg
from momentfit.options import flag, floats, listing
from momentfit.remodel.independence import absorb_weights
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


@labelled_influence.register(Fit)
def _labelled(fit: Fit, method: Callable[..., Any], options: Mapping[str, Any]) -> pd.DataFrame:
    given, known = dict(options), Keywords.of(method, "influence").names
    own = {
        n: given.pop(n) for n in ("full", "df_adj", *NOT_BY_ROW) if n in given and n not in known
    }
    if refused := [name for name in NOT_BY_ROW if own.get(name)]:
        raise SpecificationError(
            f"influence takes no {listing(refused)}, since that covariance is not a sum of the "
            "rows' parts in the estimate. It takes full, df_adj, sandwich, rob_to_miss and "
            "windmeijer."
        )
    result, rows, names = method(fit, **given), data_model.raw(fit.model), fit.par_names
    if isinstance(result, pd.DataFrame) and set(result.columns) == set(names):
        result = result[list(names)]
    found = floats("The result of influence", result)
    found = found[:, None] if found.ndim == 1 else found
    if found.shape != (rows.n, len(names)):
        raise SpecificationError(
            f"influence gave shape {found.shape} for {describe.raw(fit)}; it must be "
            f"({rows.n}, {len(names)}), a row for each observation and a column for each parameter."
        )
    if flag("df_adj", own.get("df_adj", False)):
        found *= np.sqrt(df_factor(fit.model))
    if flag("full", own.get("full", False)):
        restriction = unrestricted(fit.model)[1]
        found, names = found @ restriction.jacobian(fit.estimate).T, restriction.names
    labelled: pd.DataFrame = by_row(rows, found, names)
    return labelled


@influence.register(Fit)
def _unknown_influence(fit: Fit, **options: Any) -> NoReturn:
    name = type(fit).__name__
    inherited = isinstance(fit, (GmmFit, GelFit, KClassFit))
    why = " It has a vcov of its own, which its base's influence need not match." * inherited
    raise MissingMethodError(
        f"influence has no method for {name}.{why} Add one with @influence.register({name})."
    )


def _one_of(**options: Any) -> None:
    asked = [name for name, value in options.items() if value is not None and flag(name, value)]
    if len(asked) > 1:
        raise SpecificationError(
            f"{' and '.join(asked)} ask for different covariances. Choose one."
        )


def lifted_rows(fit: Fit, rows: Callable[[Any], FloatArray]) -> FloatArray:
    """`rows` of the regular fit, for the fit's own parameters, with absorbed effects' √φ."""
    if not fit.regular.model.k:
        return np.zeros((data_model.raw(fit.model).n, fit.model.k))
    found = rows(fit.regular) * float(np.sqrt(inflation(fit.model)))
    return found if fit.regular is fit else found @ lift(fit).T


def through_moments(fit: GmmFit, theta: FloatArray, outer: FloatArray) -> FloatArray:
    """−M u_i(θ)/n, with `outer` for M."""
    return -moment_errors(fit.model, theta, fit.model.centered_vcov) @ outer.T


@influence.register(GmmFit, relies_on=[vcov])
def _gmm_influence(
    fit: GmmFit,
    *,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    windmeijer: bool = False,
) -> FloatArray:
    _one_of(rob_to_miss=rob_to_miss, windmeijer=windmeijer, sandwich=sandwich)

    def rows(fit: GmmFit) -> FloatArray:
        model, theta = fit.model, fit.estimate
        if rob_to_miss:
            phi = conditions.robust_rows(fit)
            return on_data_rows(model, theta, phi, lambda: gmm.gmm_response(fit))
        if windmeijer:
            return through_moments(fit, *windmeijer_response(fit))
        if sandwich or model.q == model.k or (sandwich is None and not fit.efficient):
            return through_moments(fit, theta, gmm.gmm_response(fit))
        root = root_of(fit.optimal_weights(), model)
        return through_moments(fit, theta, response(model, theta, root))

    return lifted_rows(fit, rows)


@influence.register(GelFit, relies_on=[vcov])
def _gel_influence(
    fit: GelFit, *, rob_to_miss: bool = False, sandwich: bool | None = None
) -> FloatArray:
    _one_of(rob_to_miss=rob_to_miss, sandwich=sandwich)

    def rows(fit: GelFit) -> FloatArray:
        model, theta = fit.active, fit.estimate
        if not rob_to_miss:
            return -moment_errors(model, theta, False) @ gel.gel_response(fit)[0].T
        return on_data_rows(model, theta, gel.robust_rows(fit), lambda: gel.gel_response(fit)[0])

    return lifted_rows(fit, rows)


@influence.register(KClassFit, relies_on=[vcov])
def _kclass_influence(
    fit: KClassFit, *, rob_to_miss: bool = False, sandwich: bool | None = None
) -> FloatArray:
    _one_of(rob_to_miss=rob_to_miss, sandwich=sandwich)
    rows = kclass.robust_rows if rob_to_miss else kclass.usual_rows
    return lifted_rows(fit, lambda fit: rows(fit) * even_shares(fit.model)[:, None])


def without_homoskedasticity(spec: MomentCovariance) -> MomentCovariance:
    """The choice as it applies to rows that are no instruments times residuals."""
    packaged = packaged_base(type(spec)) is type(spec)
    return MDS() if packaged and isinstance(spec, (IID, PanelIID)) else spec


def has_class_covariance(model: MomentModel) -> bool:
    """Whether S is defined by a method for the model's class, which no other rows can use."""
    own = own_covariance(model)
    classes = () if own is None or own.relies_on else own.signature
    return any(issubclass(cls, MomentModel) and cls is not MomentModel for cls in classes)


def variance_of_sum(model: MomentModel, d: FloatArray) -> FloatArray:
    """n·S(d), under the covariance choice of `model`, whose rows `d` is on."""
    weights, k = model.row_weights, d.shape[1]
    if not (k and np.isfinite(d).all()):
        return np.full((k, k), np.nan)
    each = d if weights.counts is None else d / linalg.nonzero(weights.counts)[:, None]
    rows = with_rows(absorb_weights(model), each * weights.size)
    spec = without_homoskedasticity(model.vcov)
    rows = reconfigure(rows, vcov=spec, centered_vcov=False, absorbed_effects=None)
    matrix = covariance_of(rows, NO_THETA)
    if factors.is_semidefinite(matrix):
        return matrix / weights.size
    return sandwich_of(model, factors.any_factor(matrix), np.eye(k))


@vcov.register(Fit)
def _vcov_from_influence(
    fit: Fit, theta: None = None, *, full: bool = False, df_adj: bool = False, **options: Any
) -> pd.DataFrame:
    no_theta(theta)
    if influence.dispatch(type(fit)) is _unknown_influence:
        name = type(fit).__name__
        raise MissingMethodError(
            f"vcov has no method for {name}. Add one with @vcov.register({name}), or say how each "
            f"row moves the estimate with @influence.register({name})."
        )
    if has_class_covariance(rows := data_model.raw(fit.model)):
        raise SpecificationError(
            f"The covariance of {describe.raw(rows)} is a method for its class, which cannot be "
            f"applied to an influence. Register a method of vcov for {type(fit).__name__}."
        )
    return finished(fit, variance_of_sum(rows, influence(fit, **options).to_numpy()), full, df_adj)
