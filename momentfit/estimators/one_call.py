"""Building, restricting and fitting in one call."""

from collections.abc import Callable
from typing import Any, TypeVar

from momentfit.errors import SpecificationError
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.gel import gel_fit
from momentfit.generics.remodel import rest_model
from momentfit.keywords import Keywords
from momentfit.models.build import moment_model, sys_moment_model

FitT = TypeVar("FitT")


def build_and_fit(
    name: str, estimator: Callable[..., FitT], g: Any, x: Any, options: dict[str, Any]
) -> FitT:
    """Send each keyword to the model or to the estimator, whichever takes it."""
    of_model = set(Keywords.of(moment_model, name).names) - {"g", "x"}
    of_fit = set(Keywords.of(estimator, name).names) - {"model"}
    options = Keywords(name, sorted({*of_model, *of_fit, "restrictions", "rhs"})).respell(options)
    restrictions, rhs = options.pop("restrictions", None), options.pop("rhs", None)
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

    The keywords are those of `moment_model` and `gmm_fit`; `restrictions` and `rhs` go to
    `rest_model`. A dict of equations, or a list without one shared `theta0`, makes a system.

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
