"""What one column holds: numbers, categories or gaps, whatever its storage type."""

import decimal
import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from momentfit.errors import DataError
from momentfit.types import BoolArray, FloatArray, IntArray

Cells: TypeAlias = NDArray[Any] | ExtensionArray

SINGLE_ROUNDING = 2.0**-24
"""The largest share of a number that is lost when it is stored as float32."""

_REAL = (numbers.Real, decimal.Decimal, np.bool_)
_INFERRED_REAL = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


def cells_of(series: "pd.Series[Any]") -> Cells:
    """Return the values of a Series without its index, and if possible without a copy."""
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()
    cells: Any = series.array
    if isinstance(series.dtype, pd.ArrowDtype) and is_dictionary(series.dtype.pyarrow_dtype):
        return dictionary_cells(cells.__arrow_array__())
    return series.array


def is_dictionary(arrow_type: Any) -> bool:
    """Say whether an Arrow type holds categories."""
    return hasattr(arrow_type, "index_type")


def dictionary_cells(column: Any) -> "pd.Categorical[Any]":
    """Convert a chunked Arrow dictionary, whose entries may be null or repeat, in its order."""
    chunks = column.chunks or [column.combine_chunks()]
    entries = pd.concat([chunk.dictionary.to_pandas(integer_object_nulls=True) for chunk in chunks])
    places, levels = pd.factorize(entries)
    starts = np.cumsum([len(chunk.dictionary) for chunk in chunks])[:-1]
    codes = [
        np.append(own, -1)[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
        for chunk, own in zip(chunks, np.split(places, starts), strict=True)
    ]
    dtype = pd.CategoricalDtype(levels, column.type.ordered)
    return pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype)


def as_numbers(cells: Cells) -> FloatArray | None:
    """Return float64 values with NaN in the gaps, or None unless all the rest are real numbers."""
    if cells.dtype.kind in "fiub":
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64, copy=False)
        return np.asarray(cells.to_numpy(dtype=np.float64, na_value=np.nan))
    present = ~np.asarray(pd.isna(cells))
    out = np.full(len(cells), np.nan)
    if not present.any():
        return out
    # The first value settles the matter for text, without a Python object for every row.
    if cells.dtype.kind != "O" or not isinstance(cells[int(present.argmax())], _REAL):
        return None
    objects = np.asarray(cells[present], dtype=object)
    if pd.api.types.infer_dtype(objects) not in _INFERRED_REAL and not all(
        isinstance(value, _REAL) for value in objects
    ):
        return None
    out[present] = objects.astype(np.float64)
    return out


def is_single(cells: Cells) -> bool:
    """Say whether a column is stored as float32, in any library's form of it."""
    dtype = cells.dtype.subtype if isinstance(cells.dtype, pd.SparseDtype) else cells.dtype
    return dtype.kind == "f" and getattr(dtype, "itemsize", None) == 4


def is_rounded(cells: Cells) -> bool:
    """Say whether a column is float32, and not all whole numbers, which that holds exactly."""
    if not is_single(cells):
        return False
    # The first rows nearly always settle it.
    parts = map(as_numbers, (cells[:64], cells))
    return any(part is not None and (part > np.floor(part)).any() for part in parts)


def gaps(cells: Cells) -> tuple[BoolArray | None, BoolArray | None]:
    """Mark the missing values and the infinite ones; a mask is None where there are none."""
    values = as_numbers(cells)
    if values is None:
        missing = np.asarray(pd.isna(cells))
        return (missing if missing.any() else None), None
    if np.isfinite(values).all():
        return None, None
    missing, infinite = np.isnan(values), np.isinf(values)
    return (missing if missing.any() else None), (infinite if infinite.any() else None)


def declared_levels(cells: Cells) -> list[Hashable] | None:
    """Return the levels of a categorical column in their declared order, else None."""
    if isinstance(cells, pd.Categorical):
        return [_level(value) for value in cells.categories]
    return None


def distinct(name: str, cells: Cells) -> tuple[IntArray, list[Hashable]]:
    """Return each row's position among the distinct values (-1 for a gap), and those values."""
    try:
        codes, values = pd.factorize(cells)  # type: ignore[arg-type, unused-ignore]
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name} holds values that are neither numbers nor labels ({error}). "
            "Give it one number or one label in each row."
        ) from error
    plain = pd.Series(values, dtype=values.dtype).tolist()
    return codes, [_level(value) for value in plain]


def _level(value: Any) -> Hashable:
    # A gap turns an integer column into floats, which must not rename its levels.
    level: Hashable = int(value) if isinstance(value, float) and value.is_integer() else value
    return level


def is_real(value: object) -> bool:
    """Say whether one value is a real number, of any type."""
    return isinstance(value, _REAL)


def reads_as_number(value: Any) -> bool:
    """Say whether a value is plainly a number, but for commas and the commonest units."""
    try:
        float(value.replace(",", "").strip("$€£% ") if isinstance(value, str) else value)
    except ValueError:
        return False
    return True


def not_numbers(name: str, cells: Cells) -> DataError:
    """Describe a column that was needed as numbers."""
    others = [value for value in cells[~np.asarray(pd.isna(cells))] if not isinstance(value, _REAL)]
    example = others[0] if others else cells[0]
    if isinstance(example, str):
        example = next((text for text in others if not reads_as_number(str(text))), example)
        holds, remedy = f"text such as {str(example)!r}", "Convert it with pd.to_numeric"
    else:
        kinds = {"M": "dates", "m": "durations", "c": "complex numbers"}
        holds = kinds.get(cells.dtype.kind, f"values of type {type(example).__name__}")
        remedy = "Convert it to numbers in the unit that you mean"
    return DataError(
        f"{name} must hold real numbers, but holds {holds}. {remedy}; "
        f"as categories it can be a regressor or an instrument, written C({name})."
    )
