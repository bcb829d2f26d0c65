"""A linear equation under linear restrictions, as an equation of its own."""

from typing import Any

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.generics.private import linear_layout
from momentfit.models.base import MomentModel
from momentfit.models.linear import LinearModel, linear_equation
from momentfit.options import listing
from momentfit.remodel.restricted import unrestricted


def substituted(given: Any, purpose: str) -> LinearModel:
    """y − Xθ₀ on XH, where θ = θ₀ + Hγ, with all the instruments. A fit stands for its model."""
    model = given if isinstance(given, MomentModel) else getattr(given, "model", given)
    whole, restriction = unrestricted(model)
    parent = linear_equation(whole, purpose)
    if whole is model:
        return parent
    if (layout := linear_layout.raw(model)) is None:
        raise SpecificationError(
            f"{purpose} takes only linear restrictions, not {listing(restriction.texts)}. k_test "
            "and the K and S sets take any."
        )
    columns = np.column_stack([-layout.slopes[:, :, 0].T, layout.offset])
    # A column that the restrictions leave alone is stored already.
    new = (np.count_nonzero(columns, axis=0) != 1) | (columns.sum(axis=0) != 1)
    at = np.where(new, parent.store.width + np.cumsum(new) - 1, columns.argmax(axis=0))
    return attrs.evolve(
        parent,
        store=parent.store.extended(columns[:, new]) if new.any() else parent.store,
        formula=f"{parent.formula}, restricted by {listing(restriction.texts)}",
        par_names=model.par_names,
        regressor_positions=at[:-1],
        response_position=int(at[-1]),
        theta0=None,
        encoder=None,
        lineage=None,
        origin=parent.sample_rows,
    )
