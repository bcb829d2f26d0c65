"""Copies that share no memory with the user's arrays and frames.

Polars and Arrow call their columns immutable, but wrap NumPy arrays that their owner can still
write to. Their own `clone`, and pandas' `copy` of a column held by Arrow, copy no values.
"""

from typing import Any

import narwhals.dependencies as libraries
import numpy as np
import pandas as pd


def own_copy(x: Any) -> Any:
    """Copy an array, a column or a frame of any library. Anything else comes back as it is."""
    if isinstance(x, np.ndarray):
        return x.copy(order="K")
    if isinstance(x, pd.DataFrame):
        x = x.copy()
        for j, dtype in enumerate(x.dtypes.tolist()):
            if isinstance(dtype, pd.ArrowDtype):
                x.isetitem(j, own_copy(x.iloc[:, j].array))
        return x
    if isinstance(x, pd.Series) and isinstance(x.dtype, pd.ArrowDtype):
        return pd.Series(own_copy(x.array), index=x.index.copy(), name=x.name)
    if isinstance(x, pd.arrays.ArrowExtensionArray) and isinstance(x.dtype, pd.ArrowDtype):
        return type(x)(own_copy(x.__arrow_array__()))
    if isinstance(x, (pd.Series, pd.api.extensions.ExtensionArray)) or hasattr(x, "tocsr"):
        return x.copy()  # `tocsr` marks SciPy's sparse arrays, without importing them.
    if isinstance(x, pd.Index):
        return x.copy(deep=True)
    if libraries.is_polars_dataframe(x) or libraries.is_polars_series(x):
        return x[np.arange(len(x))]
    return x if libraries.get_pyarrow() is None else _of_arrow(x)


def _of_arrow(x: Any) -> Any:
    pa = libraries.get_pyarrow()
    if isinstance(x, (pa.Table, pa.RecordBatch)):
        return type(x).from_arrays(list(map(_of_arrow, x.columns)), schema=x.schema)
    if isinstance(x, pa.ChunkedArray):
        return pa.chunked_array(list(map(_of_arrow, x.chunks)), x.type)
    # Text is not copied, since Arrow makes its own buffers for that.
    if isinstance(x, pa.Array) and (
        pa.types.is_primitive(x.type) or pa.types.is_dictionary(x.type)
    ):
        return pa.concat_arrays([x])
    return x
