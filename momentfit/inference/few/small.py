"""`small=True` and `jackknife=True`, which `vcov` handles for any fit before it dispatches."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.clusters import groupings, independent_units
from momentfit.covariance.specs import HAC, Cluster, DriscollKraay
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.estimators.hollow import rows_at_hand
from momentfit.estimators.kclass import KClassFit
from momentfit.generics.inference import SMALL_SAMPLE, vcov
from momentfit.generics.private import small_sample_vcov
from momentfit.inference.few.jackknife import jackknife_vcov
from momentfit.inference.few.units import rows_are_entities
from momentfit.inference.vcov.sandwich import finished
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel
from momentfit.options import flag, listing, plain
from momentfit.remodel.independence import SumClusters
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import with_covariance


def _option(options: Mapping[str, Any], name: str) -> Any:
    return next((value for key, value in options.items() if plain(key) == plain(name)), None)


def _clusters(model: MomentModel) -> int:
    """The least count of clusters that have some weight."""
    spec, scale = model.vcov, model.row_weights.scale
    if not isinstance(spec, Cluster) or scale is None or not rows_at_hand(model):
        return independent_units(model)[0]
    single = groupings(spec, model)[: len(spec.cluster)]
    return min(len(np.unique(grouping.codes[scale > 0])) for grouping in single)


def correction(fit: Fit, options: Mapping[str, Any]) -> tuple[float, int]:
    """The factor of `small`, and the degrees of freedom, for the covariance that is used."""
    model, n, k = with_covariance(fit.model, _option(options, "model_vcov")), fit.nobs, fit.model.k
    summed = isinstance(getattr(unrestricted(model)[0], "step", None), SumClusters)
    # Absorbed effects have put n/(n − a) into S already, or (n − 1)/(n − a) under clusters.
    lost = model.row_weights.size - rows_left(model)
    spec, top, df = model.vcov, float(n), n - lost - k
    clustered = isinstance(spec, (Cluster, DriscollKraay))
    if clustered or (rows_are_entities(model) and not summed):
        df = (_clusters(model) if clustered else model.row_weights.size) - 1
        top = (n - (not lost or isinstance(spec, DriscollKraay))) * (
            1 if isinstance(spec, Cluster) and spec.cadjust else (df + 1) / (df or 1)
        )
    elif isinstance(spec, HAC) and spec.adjust:
        # S has n/(n − q) in it already. A k-class fit's S is that of its k scores.
        top = n - (k if isinstance(fit, KClassFit) else fit.regular.model.q)
    if min(df, n - lost - k) < 1:
        raise SpecificationError(
            f"With {n} observations for {k + lost} parameters, small=True and jackknife=True "
            "have no degrees of freedom."
        )
    return top * (1 - lost / n) / (n - lost - k), df


def asks(fit: Fit, options: Mapping[str, Any], name: str) -> bool:
    """Whether the option is set. A method of `vcov` with a keyword of that name keeps it."""
    if not _option(options, name):
        return False
    return name not in Keywords.of(vcov.dispatch(type(fit)), "vcov").names


def degrees_of_freedom(fit: Fit, options: Mapping[str, Any]) -> int | None:
    """The d of the t and F laws that go with these options of `vcov`; None for the normal."""
    small = any(asks(fit, options, name) for name in SMALL_SAMPLE)
    return correction(fit, options)[1] if small else None


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the options of `vcov` that cannot go with `small` or `jackknife`."""
    if options.get("df_adj"):
        raise SpecificationError(
            "small and jackknife have factors of their own, so they take no df_adj."
        )
    rivals = [
        name
        for name, value in options.items()
        if value and name not in (*SMALL_SAMPLE, "full") and (name, value) != ("of", "theta")
    ]
    if rivals and options.get("jackknife"):
        raise SpecificationError(
            f"jackknife=True is a covariance of its own, so it takes no {listing(rivals)}."
        )


@small_sample_vcov.register(Fit)
def _fit_small_sample(
    fit: Fit,
    usual: Callable[[], pd.DataFrame],
    options: Mapping[str, Any],
    small: bool = False,
    jackknife: bool = False,
) -> pd.DataFrame:
    if not (flag("small", small) | flag("jackknife", jackknife)):
        return usual()
    check_options({**options, "jackknife": jackknife})
    factor = correction(fit, options)[0]
    if not jackknife:
        return usual() * factor
    return finished(fit, jackknife_vcov(fit), options.get("full", False), False)


@small_sample_vcov.register(object)
def _general_small_sample(fit: object, *args: Any, **asked: bool) -> NoReturn:
    raise TypeError(f"{listing(asked)} is for the covariance of a fit, not of a model's moments.")
