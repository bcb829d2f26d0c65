"""A table's row of totals, which would pass for an observation."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from momentfit.data.tables import Table
from momentfit.errors import MomentfitWarning, warn
from momentfit.options import listing
from momentfit.types import FloatArray

_FEW_ROWS = 10  # Among fewer, one may be the sum of the rest by chance.
_ROUNDING = 1e-4  # Published totals are rounded apart from their parts.


def check_totals(
    table: Table, names: Sequence[str], numbers: Callable[[str], FloatArray | None]
) -> None:
    """Warn if the first or the last row is the sum of the others in every column of numbers."""
    if table.n < _FEW_ROWS:
        return
    ends, columns = [0, table.n - 1], {}
    for name in names:
        if (values := numbers(name)) is None:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            half = float(values.sum()) / 2
        ends = [end for end in ends if math.isclose(values[end], half, rel_tol=_ROUNDING)]
        if not ends:  # The first column nearly always settles it.
            return
        columns[name] = values
    for end in ends:
        # Small whole numbers, and columns that are mostly zero, add up so by chance.
        others = {name: np.abs(np.delete(values, end)).max() for name, values in columns.items()}
        if any(abs(columns[name][end]) > 2 * largest for name, largest in others.items()):
            warn(
                f"The row at index {table.label(end)!r} is the sum of all the others in "
                f"{listing(columns)}. It counts as an observation. If it holds the table's totals, "
                "leave it out.",
                MomentfitWarning,
            )
