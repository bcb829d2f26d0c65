"""Recentring for the k-class, whose estimators read the data and not the moments."""

from typing import Any

import attrs
import numpy as np

from momentfit.estimators.kclass import KClassFit
from momentfit.generics.private import linear_layout, recentre
from momentfit.models.base import MomentModel
from momentfit.models.linear import LinearModel
from momentfit.numerics import linalg
from momentfit.remodel.restricted import under_restrictions, unrestricted


@recentre.register(KClassFit)
def _kclass_recentring(fit: KClassFit, model: MomentModel) -> Any:
    parent = unrestricted(model)[0]
    # A fixed κ other than one, as in least squares, converges to a θ of its own.
    if (fit.type == "given" and fit.kappa != 1) or not isinstance(parent, LinearModel):
        return None
    # Take out of y the part of the residuals that the instruments explain (Freedman 1984).
    root, at = parent.store.root(parent.row_weights), parent.instrument_positions
    errors = root @ linear_layout.raw(model).coefficients(fit.estimate)
    response = np.zeros((parent.store.width, 1))
    response[at] = -linalg.pseudo_inverse(root[:, at]) @ errors
    response[parent.response_position] += 1
    store = parent.store.extended(response)
    cleaned = attrs.evolve(parent, store=store, response_position=parent.store.width, lineage=None)
    return under_restrictions(model, lambda _: cleaned), None
