"""Redoing a fit on other rows, from a warm start."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from momentfit.errors import quietly, warn
from momentfit.estimators.budget import method_of
from momentfit.estimators.fit import Fit
from momentfit.estimators.optimizers import LocalSearch, MultiStart
from momentfit.generics.remodel import subset, update
from momentfit.keywords import Keywords
from momentfit.metering import having, repeating
from momentfit.models.base import MomentModel, own_fields
from momentfit.remodel.converting import as_subclass
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

AGREEMENT = 0.01
"""How closely a refit on all rows must repeat the fit, in standard errors."""


def starts(fit: Fit, theta: FloatArray) -> Iterator[dict[str, Any]]:
    """The ways of starting a refit at `theta`, the warmest first. The last is cold."""
    if fit.call is not None and len(theta):
        taken = Keywords.of(fit.call.estimator, "").names
        given: Any = fit.call.options.get("optimizer")
        optimizer, local = method_of(given), LocalSearch()
        if "theta0" not in taken:
            yield {"model_start": theta}
        else:
            # A user's choice of method stays: the moments may need it.
            if "optimizer" in taken and (optimizer is None or isinstance(optimizer, MultiStart)):
                yield {
                    "theta0": theta,
                    "optimizer": local if given is optimizer else attrs.evolve(given, method=local),
                }
            yield {"theta0": theta}
    yield {}


def refit(fit: Fit, model: MomentModel, start: Mapping[str, Any]) -> Fit:
    """The same estimator on `model`. Where a local search fails, the full one follows."""
    with having(repeating, True):
        return _refit(fit, model, dict(start))


def _refit(fit: Fit, model: MomentModel, options: dict[str, Any]) -> Fit:
    if "model_start" in options:
        model = reconfigure(model, theta0=options.pop("model_start"))
    if "optimizer" in options:
        with quietly() as notes:
            found: Fit = update(fit, model=model, **options)
        if found.converged:
            for note in notes:
                warn(note)
        else:
            found = update(fit, model=model, theta0=options["theta0"])
    else:
        found = update(fit, model=model, **options)
    if type(found) is not type(fit) and isinstance(fit, type(found)):
        # The fit was converted to a subclass after it was made, so its refits are too.
        found = as_subclass(found, type(fit), own_fields(fit, type(found)))
    return found


def as_subset(model: MomentModel) -> MomentModel:
    """The model on all its rows, but re-modelled as a subset is."""
    # A step that changes nothing is not taken, so the rows go round by one and back.
    rows = np.arange(model.n)
    found: MomentModel = subset.raw(subset.raw(model, np.roll(rows, 1)), np.roll(rows, -1))
    return found
