"""The usual slips in a moment function, caught at its first call."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_series

from momentfit.data.sample import Sample
from momentfit.errors import MomentfitWarning, SpecificationError, warn
from momentfit.numerics import linalg
from momentfit.types import FloatArray

_FEW = 20  # Fewer rows of one moment, from data ten times as long, look like means.
_CORNER = 24  # A broadcast of two vectors has a low rank, which so many rows and columns show.
_SURELY_BROADCAST = 500  # With so many rows, as many moments are no one's intention.


def _shapes(x: Any) -> Iterator[tuple[int, ...]]:
    """The shapes of the arrays and frames in `x`."""
    if getattr(x, "shape", None):
        yield tuple(x.shape)
    elif isinstance(x, dict):
        for part in x.values():
            yield from _shapes(part)
    elif isinstance(x, (list, tuple)) and x and not np.isscalar(x[0]):
        for part in x[:_FEW]:
            yield from _shapes(part)


def _is_broadcast(rows: FloatArray) -> bool:
    n, q = rows.shape
    if q < n or n < _CORNER:
        return False
    if n >= _SURELY_BROADCAST and q % n == 0:
        return True
    at = np.linspace(0, n - 1, _CORNER).astype(np.intp)
    corner = np.nan_to_num(rows[np.ix_(at, at)], posinf=0, neginf=0)
    return q % n < _CORNER and 0 < len(linalg.independent(corner)) <= _CORNER // 4


def check_shape(rows: FloatArray, x: Any, k: int) -> None:
    """Refuse moments that are transposed, averaged, or broadcast to n × n."""
    (n, q), shapes = rows.shape, list(_shapes(x))
    if _is_broadcast(rows):
        raise SpecificationError(
            f"The moment function returned {n} rows and {q} columns, which looks like an accident "
            f"of broadcasting: shapes ({n}, 1) and ({n},) combine to ({n}, {n}). Flatten one."
        )
    observations = shapes[0][0] if hasattr(x, "shape") and shapes else None
    if q > n > 1 and (observations is None or abs(q - observations) < abs(n - observations)):
        raise SpecificationError(
            f"The moment function returned {n} rows and {q} columns, which looks transposed. "
            "Return one row for each observation, as np.column_stack does."
        )
    longest = max((shape[0] for shape in shapes), default=0)
    short = q == 1 and n < longest / 2
    if n < 2 or (short and (k > 1 or any(n in shape[1:] for shape in shapes))):
        raise SpecificationError(
            f"The moment function returned only {rows.size} numbers. It must return one row for "
            "each observation, not the moments' means."
        )
    if short and n < min(_FEW, longest / 10):
        warn(
            f"The moment function returned {n} numbers for data with {longest} rows. They are "
            f"taken as {n} observations of one moment. If they are means, return the rows instead.",
            MomentfitWarning,
        )


def in_order_of(result: Any, sample: Sample) -> Sample:
    """The data's rows in the order of the function's result, if that has their labels.

    An index 0, ..., n − 1 says nothing, since pandas gives it to anything that has none.
    """
    table = sample.table
    if not isinstance(result, (pd.DataFrame, pd.Series)) or not table.labelled:
        return sample
    mine, theirs = table.index, result.index
    if theirs.equals(mine) or theirs.equals(pd.RangeIndex(table.n)):
        return sample
    if not (mine.is_unique and theirs.is_unique and mine.nlevels == theirs.nlevels):
        return sample
    rows = mine.get_indexer(theirs)
    return sample if rows.min() < 0 else Sample(table.take(rows))


def fresh(x: Any) -> Any:
    """`x` with new containers and frames, so that assigning to them leaves `x` as it is."""
    if isinstance(x, (pd.DataFrame, pd.Series)):
        return x.copy()
    if is_polars_dataframe(x) or is_polars_series(x):
        return x.clone()
    if type(x) is dict:
        return {key: fresh(part) for key, part in x.items()}
    return type(x)(map(fresh, x)) if type(x) in (list, tuple) else x


def guarded(x: Any) -> Any:
    """`x` with new frames round the same columns, which costs no copy.

    A write that changes nothing at the start, as subtracting θ = 0, shows only at a later call.
    """
    if type(x) is np.ndarray:
        return x
    if type(x) in (dict, list, tuple):
        parts = x.values() if type(x) is dict else x
        if len(x) > _FEW or all(map(operator.is_, new := list(map(guarded, parts)), parts)):
            return x
        return dict(zip(x, new, strict=True)) if type(x) is dict else type(x)(new)
    return x.copy(deep=False) if isinstance(x, (pd.DataFrame, pd.Series)) else fresh(x)


def is_unchanged(copy: Any, x: Any) -> bool:
    """Whether a `fresh` copy still equals `x`."""
    if isinstance(x, (pd.DataFrame, pd.Series)) or is_polars_dataframe(x) or is_polars_series(x):
        return bool(x.equals(copy))
    if type(x) is dict:
        return list(copy) == list(x) and all(map(is_unchanged, copy.values(), x.values()))
    if type(x) in (list, tuple):
        return len(copy) == len(x) and all(map(is_unchanged, copy, x))
    return copy is x
