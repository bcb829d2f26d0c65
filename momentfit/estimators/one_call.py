"""Building, restricting and fitting in one call."""

from collections.abc import Callable
from typing import Any, TypeVar

from momentfit.errors import SpecificationError
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import gmm_fit, three_sls, tsls
from momentfit.generics.gel import gel_fit
from momentfit.generics.remodel import rest_model
from momentfit.keywords import Keywords
from momentfit.models.build import moment_model, sys_moment_model

FitT = TypeVar("FitT")

_R_NAMES = {"restrictions": "cstLHS", "rhs": "cstRHS"}


def _either(options: dict[str, Any], name: str, other: str) -> Any:
    first, second = options.pop(name, None), options.pop(other, None)
    if first is not None and second is not None:
        raise TypeError(f"{other} is R's name for {name}. Give only one of them.")
    return second if first is None else first


def build_and_fit(
    name: str, estimator: Callable[..., FitT], g: Any, x: Any, options: dict[str, Any]
) -> FitT:
    """Send each keyword to the model or to the estimator, whichever takes it."""
    of_model = set(Keywords.of(moment_model, name).names) - {"g", "x"}
    of_fit = set(Keywords.of(estimator, name).names) - {"model", "system"}
    known = {*of_model, *of_fit, *_R_NAMES, *_R_NAMES.values()}
    options = Keywords(name, sorted(known)).respell(options)
    restrictions, rhs = (_either(options, *names) for names in _R_NAMES.items())
    if restrictions is None and rhs is not None:
        raise SpecificationError("rhs is the right side of restrictions, and none were given.")
    start = options.get("theta0")
    one_start = isinstance(start, dict) and not any(isinstance(v, dict) for v in start.values())
    is_system = isinstance(g, dict) or (isinstance(g, (list, tuple)) and not one_start)
    settings = {key: options.pop(key) for key in of_model & options.keys()}
    model = (sys_moment_model if is_system else moment_model)(g, x, **settings)
    model = model if restrictions is None else rest_model(model, restrictions, rhs)
    return estimator(model, **options)


def gmm4(
    g: Any, x: Any = None, *, data: object = None, restrictions: Any = None, **options: Any
) -> GmmFit:
    """Build a model, restrict it, and fit it by GMM.

    The keywords are those of `moment_model` and `gmm_fit`; `restrictions` and `rhs` (R's `cstLHS`
    and `cstRHS`) go to `rest_model`. A dict of equations, or a list without one shared `theta0`,
    makes a system.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> mf.gmm4("LW ~ S + IQ", data=wage, vcov="MDS", restrictions="IQ = 0").par_names
    ('Intercept', 'S')
    """
    options |= {"data": data, "restrictions": restrictions}
    return build_and_fit("gmm4", gmm_fit, g, x, options)


def gel4(
    g: Any, x: Any = None, *, data: object = None, restrictions: Any = None, **options: Any
) -> GelFit:
    """Build a model, restrict it, and fit it by GEL: `gmm4` with the keywords of `gel_fit`.

    Examples
    --------
    >>> mf.gel4("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"), gel_type="HD").gel_type
    'HD'
    """
    options |= {"data": data, "restrictions": restrictions}
    return build_and_fit("gel4", gel_fit, g, x, options)


@tsls.register((str, list, tuple, dict))
def _tsls_of_formulas(g: Any, x: Any = None, **options: Any) -> GmmFit:
    return build_and_fit("tsls", tsls, g, options.pop("h", None) if x is None else x, options)


@three_sls.register((str, list, tuple, dict))
def _three_sls_of_formulas(g: Any, h: Any = None, **options: Any) -> GmmFit:
    return build_and_fit("three_sls", three_sls, g, h, options)
