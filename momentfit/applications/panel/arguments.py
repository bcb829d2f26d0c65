"""The arguments of `panel_model`, checked and copied."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentfit.applications.panel.sizes import MAX_LAG
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.options import flag, spelling, whole

LagLimits = Mapping[str, tuple[int, int | None]]


def read_limits(option: str, given: Any) -> LagLimits | None:
    """The first and last lags of each variable."""
    form = f"{option} must be like {{'y': (2, None), 'x': (1, 3)}}: the first and last lags"
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{form} of each variable, not {given!r}.")
    limits = {}
    for name, pair in given.items():
        if not (isinstance(name, str) and name.strip() and np.shape(pair) == (2,)):
            raise SpecificationError(f"{form} of each variable, not {name!r}: {pair!r}.")
        first, last = pair
        first = whole(f"The first lag of {name}", first, -MAX_LAG, MAX_LAG)
        if last is not None:
            last = whole(f"The last lag of {name}", last, first, MAX_LAG)
        limits[name] = first, last
    return limits


def read_instruments(given: Any) -> str | dict[str, str] | None:
    """A formula, or one for each kind of equation."""
    if not isinstance(given, Mapping):
        return given
    kinds = "both", "transformed", "level"
    found = {spelling("A key of instruments", kind, kinds): text for kind, text in given.items()}
    if len(found) < len(given):
        raise SpecificationError("instruments has one key twice, in two spellings.")
    return found


def read_collapse(given: Any) -> bool | list[str]:
    """True, False, or some keys."""
    if isinstance(given, (str, Mapping)) or not isinstance(given, Collection):
        return flag("collapse, unless it is a list of keys,", given)
    if not all(isinstance(key, str) for key in given):
        raise SpecificationError(f"collapse must be True, False or a list of keys, not {given!r}.")
    return list(given)


def read_sample(table: Table, given: Any, entity: str, time: str) -> "pd.Series[bool]":
    """The mask on the table's rows, labelled by entity and time so that it can follow new data."""

    def labels(names: Any) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([table.series(name).array for name in names], names=names)

    names = given.index.names if isinstance(given, pd.Series) else ()
    if len(names) == 2 and all(isinstance(name, str) and name in table for name in names):
        table_of_mask = Table(labels(names), ())
    else:
        table_of_mask = table
    wanted = "sample must be the name of a column of True and False, or a mask over the data's rows"
    try:
        mask = Sample(table_of_mask).lookup(given, "sample")
    except DataError as error:
        raise DataError(f"{wanted}. {error}") from None
    if mask.isna().any():
        raise DataError(f"{wanted}, but it has missing values. Fill them with True or False.")
    if pd.api.types.infer_dtype(mask) != "boolean":
        raise DataError(f"{wanted}, but it holds {mask.dtype}. For 0 and 1, pass values == 1.")
    return pd.Series(mask.to_numpy(dtype=bool, copy=True), labels([entity, time]), name=mask.name)
