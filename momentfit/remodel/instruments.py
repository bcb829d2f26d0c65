"""New instruments for an equation, as numbers on its own rows: what JIVE and its like need."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.sample import Sample
from momentfit.data.store import Store, unite
from momentfit.data.tables import Table
from momentfit.errors import SpecificationError
from momentfit.formulas.design import build_design
from momentfit.formulas.formula import matrix_side, parse_equation
from momentfit.generics.remodel import subset
from momentfit.models.base import MomentModel, effects_of
from momentfit.models.linear import LinearModel
from momentfit.models.regression import RegressionModel, screened
from momentfit.remodel.base import Changes, Step, Usable, has_new_rows
from momentfit.remodel.projecting import without_wiped


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Reinstrument(Step):
    """The instruments `values`, given for the rows of `sample`. It is always absorbed."""

    values: pd.DataFrame
    sample: Sample

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        if "x" in changes:
            return parent
        at = None if has_new_rows(changes, parent) else self.sample.positions_of(parent.sample_rows)
        if at is None or at.min() < 0 or not isinstance(parent, RegressionModel):
            raise SpecificationError(
                "The instruments were given as numbers, for other rows than the model now has. "
                "Give x again."
            )
        same = np.array_equal(self.sample.table_rows, parent.sample_rows.table_rows)
        return with_instruments(parent, self.values if same else self.values.iloc[at])


def is_for_own_rows(model: RegressionModel, x: Any) -> bool:
    """Whether a matrix of instruments cannot simply go to the builder, with all the data."""
    sample, formula = model.sample_rows, model.lineage and model.lineage.arguments.get("g")
    if formula is None or (sample.parent is not None and sample.is_for(x)):
        return True
    return isinstance(model, LinearModel) and parse_equation(str(formula)).instruments is not None


def with_instruments(model: RegressionModel, x: Any) -> MomentModel:
    """The equation with the columns of `x` in place of all its instruments."""
    sample, what = model.sample_rows, "The matrix of instruments"
    if sample.is_for(x):
        values = pd.DataFrame(Table(sample.index, ()).align(x, what))
    else:
        values = pd.DataFrame(sample.table.align(x, what)).iloc[sample.table_rows]
    table, side = matrix_side(Table(sample.index, ()), values)
    design, step = build_design(table, [side]), Reinstrument(values=values, sample=sample)
    if design.rows is not None:
        lost = model.n_dropped + model.n - len(design.rows)
        some: Any = subset.raw(model, design.rows.view(Usable))
        model = attrs.evolve(some, n_dropped=lost)
    added, absorbed = (
        Store(design.columns, rounding=design.rounding),
        model._absorbed_effects is not None,
    )
    if absorbed:
        # Rows that lack an instrument may have left singletons, which are gone too.
        at = (
            None
            if design.rows is None
            else sample.take(design.rows).positions_of(model.sample_rows)
        )
        added = effects_of(model).projected(added, at, None)
    store, (old, new) = unite([model.store, added])
    fields = {"instrument_positions": new[design.sides[0]], "mom_names": design.names[0]}
    changed = step.absorb(model, **model.in_store(store, old) | fields)
    return without_wiped(changed) if absorbed else screened(changed)
