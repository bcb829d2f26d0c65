"""Building regression equations from formulas and a table, on one shared store."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.data.obs_weights import FrequencyWeights, ObsWeights, RowWeights
from momentfit.data.sample import Sample
from momentfit.data.store import Store
from momentfit.data.tables import Table
from momentfit.distributed.partitions import PartitionedTable, needs_rows
from momentfit.distributed.source import open_design
from momentfit.errors import SpecificationError, recording
from momentfit.formulas.design import Design, build_design
from momentfit.formulas.formula import Side, matrix_side, parse_equation, parse_side, side_of
from momentfit.models.linear import LinearModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.regression import RegressionModel, screen_instruments
from momentfit.models.relation import Relation, check_names, read
from momentfit.options import INTERCEPT, by_name, finite_vector


@attrs.frozen(eq=False)
class Draft:
    """One equation as parsed: linear with a `response`, or nonlinear with a `relation`."""

    formula: str
    instruments: Side | None
    theta0: Any
    response: Side | None = None
    regressors: Side | None = None
    relation: Relation | None = None

    @property
    def own_instruments(self) -> Side:
        """What serves if no instruments are given."""
        if self.relation is None:
            assert self.regressors is not None
            return self.regressors
        return side_of(self.relation.variables(self.relation.rhs), True)


def names_parameters(formula: str, theta0: Any, table: Table) -> bool:
    """Whether `theta0` names something in the formula that is not a column or a coefficient."""
    for name in by_name(theta0) or ():
        word = re.escape(name)
        bare = re.fullmatch(r"[\w.]+", name) and re.search(rf"(?<![\w.]){word}(?![\w.])", formula)
        if name not in table and name != INTERCEPT and (bare or f"`{name}`" in formula):
            return True
    return False


def draft(formula: str, instruments: Any, theta0: Any, table: Table) -> tuple[list[Draft], Table]:
    """Parse a formula into one equation for each response; attach a matrix of instruments."""
    side = None
    if isinstance(instruments, str):
        side = parse_side(instruments)
    elif isinstance(instruments, (list, tuple)) and _are_columns(instruments, table):
        raise SpecificationError(
            "Instruments are a formula or a matrix, not a list of names. Write "
            f"'~ {' + '.join(instruments)}', with the exogenous regressors among them."
        )
    elif instruments is not None:
        table, side = matrix_side(table, instruments)
    if names_parameters(formula, theta0, table):
        relation = Relation.parse(formula, tuple(by_name(theta0) or ()))
        check_names([relation], table)
        return [Draft(formula, side, theta0, relation=relation)], table
    parsed = parse_equation(formula)
    parsed.warn_of_slips()
    if side is not None and parsed.instruments is not None:
        raise SpecificationError(
            f"{formula!r} has its instruments in brackets, so no others can be given beside it."
        )
    drafts = [
        Draft(
            formula if len(parsed.responses) == 1 else f"{y.text} ~ {parsed.regressors.text}",
            side or parsed.instruments,
            theta0,
            y,
            parsed.regressors,
        )
        for y in parsed.responses
    ]
    return drafts, table


def _are_columns(items: Sequence[object], table: Table) -> bool:
    return bool(items) and all(isinstance(item, str) and item in table for item in items)


def row_needs(table: Table, settings: dict[str, Any]) -> dict[str, Any]:
    """The clusters and weights, on the table's rows."""
    return Sample(table).needs(settings["vcov"], settings["obs_weights"])


def counts_of(given: object, sample: Sample) -> Callable[[Any], Any] | None:
    """What reads the frequency weights of some rows of `sample`, if `given` are such weights."""
    if not isinstance(given, FrequencyWeights):
        return None
    return lambda rows: given.resolve(sample.take(rows)).counts


def sides_of(drafts: Sequence[Draft]) -> list[Side]:
    """Every side that the equations use. Instruments come first, so their columns are adjacent."""
    instruments = [each.instruments or each.own_instruments for each in drafts]
    others = [side for each in drafts for side in (each.regressors, each.response) if side]
    return [*instruments, *others]


def regressions(
    drafts: Sequence[Draft], table: Table, missing: str, settings: dict[str, Any], pool: bool
) -> list[RegressionModel]:
    """Build the equations on the rows that are complete for all of them.

    With `pool`, those without instruments take the regressors of all equations.
    """
    with recording() as notes:
        design, store, shared = _read_data(drafts, table, missing, settings)
    return assemble(drafts, design, store, shared | {"notes": tuple(notes)}, pool)


def _read_data(
    drafts: Sequence[Draft], table: Table, missing: str, settings: dict[str, Any]
) -> tuple[Design, Store, dict[str, Any]]:
    store: Store
    sample: Sample
    if isinstance(table, PartitionedTable):
        if any(each.relation for each in drafts):
            needs_rows("A nonlinear formula")
        design, store, sample = open_design(table, sides_of(drafts), missing, settings)
        total = sample.source.census.rows
    else:
        variables = [name for each in drafts if each.relation for name in each.relation.variables()]
        extra = row_needs(table, settings)
        counts = counts_of(settings["obs_weights"], Sample(table))
        design = build_design(
            table,
            sides_of(drafts),
            variables=variables,
            extra=extra,
            missing=missing,
            counts=counts,
        )
        store = Store(design.columns, rounding=design.rounding)
        sample, total = Sample(table).take(design.rows), table.n
    shared = settings | {"n": sample.n, "n_dropped": total - sample.n, "origin": sample}
    return design, store, shared


def assemble(
    drafts: Sequence[Draft], design: Design, store: Store, shared: dict[str, Any], pool: bool
) -> list[RegressionModel]:
    """Make a model of each draft, given the design of `sides_of(drafts)`."""
    sample, given = shared["origin"], shared["obs_weights"]
    weights = given.resolve(sample) if isinstance(given, ObsWeights) else RowWeights(sample.n)
    pooled: dict[int, str] = {}
    for j in range(len(drafts) * pool):
        pooled = dict(zip(design.sides[j].tolist(), design.names[j], strict=True)) | pooled
    order = (
        list(dict.fromkeys(np.concatenate(design.sides[: len(drafts)]).tolist())) if pool else []
    )
    models: list[RegressionModel] = []
    side = len(drafts)
    for j, each in enumerate(drafts):
        at, names = design.sides[j], design.names[j]
        if pool and each.instruments is None:
            at, names = np.array(order), tuple(pooled[column] for column in order)
        with recording() as notes:
            fields = shared | screen_instruments(store, weights, at, names)
        fields |= {"formula": each.formula, "store": store}
        fields["notes"] = (*shared.get("notes", ()), *notes)
        if each.relation is None:
            models.append(_linear(each, design, side, fields))
            side += 2
        else:
            relation = each.relation
            variables = read(sample.table, relation.variables(), design.rows)
            start = finite_vector(each.theta0, relation.symbols, "theta0")
            relation.check_start(start, variables, sample)
            fields |= {"par_names": relation.symbols, "theta0": start}
            models.append(NonlinearModel(relation=relation, variables=variables, **fields))
    return models


def _linear(each: Draft, design: Design, side: int, fields: dict[str, Any]) -> LinearModel:
    return LinearModel(
        par_names=design.names[side],
        theta0=each.theta0,
        regressor_positions=design.sides[side],
        encoder=design.encoders[side],
        response_position=int(design.sides[side + 1][0]),
        response_name=design.names[side + 1][0],
        **fields,
    )
