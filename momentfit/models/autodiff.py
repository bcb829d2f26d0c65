"""`grad="jax"`: a function and its derivatives, compiled once and run in double precision."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import MissingExtraError, SpecificationError, warn
from momentfit.types import FloatArray

_FUNCTIONS = 32  # The compiled code of so many functions is kept.
_SAME = 1e-9  # Compiled code reorders sums; beyond this share it computes something else.


def _jax() -> Any:
    try:
        import jax
    except ImportError as error:
        raise MissingExtraError(
            "grad='jax' needs JAX, which comes with the extra `jax`: install 'momentfit[jax]'."
        ) from error
    return jax


def _double() -> Any:
    """JAX's switch for this thread alone. The global one is the user's."""
    return _jax().enable_x64(True)


def _plain(x: Any) -> Any:
    """`x` with frames as dicts of their numeric columns, and all numbers in 64 bits."""
    if hasattr(x, "columns") and not isinstance(x, pd.DataFrame):
        x = x.to_pandas()
    if isinstance(x, pd.DataFrame):
        numeric = {name: v for name, v in x.items() if pd.api.types.is_numeric_dtype(v)}
        return {str(name): _plain(column) for name, column in numeric.items()}
    if isinstance(x, Mapping):
        return {key: _plain(part) for key, part in x.items()}
    if type(x) in (list, tuple):
        return type(x)(map(_plain, x))
    if not hasattr(x, "__array__") and not isinstance(x, float):
        return x
    nullable = isinstance(x, pd.Series) and pd.api.types.is_numeric_dtype(x) and x.hasnans
    values = x.to_numpy(np.float64, na_value=np.nan) if nullable else np.asarray(x)
    # JAX takes the logarithm of a short integer in single precision.
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(values.dtype.kind)
    return values if wide is None or values.dtype.itemsize == 8 else values.astype(wide)


@attrs.frozen(eq=False)
class _Same:
    """Makes a key of anything: by its value if it has a hash, and otherwise by identity."""

    value: Any

    def _key(self) -> Any:
        try:
            return hash(self.value), type(self.value), self.value
        except TypeError:
            return id(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and bool(self._key() == other._key())


def _rows_of(g: Callable[..., Any], theta: Any, arrays: list[Any], frame: Any) -> Any:
    """Call `g` on the data, whose arrays are arguments; `frame` holds all the rest."""
    jax, (tree, others), given = _jax(), frame, iter(arrays)
    result = g(theta, tree.unflatten([next(given) if o is None else o.value for o in others]))
    if isinstance(result, (list, tuple)):
        return jax.numpy.stack([jax.numpy.asarray(column) for column in result], axis=-1)
    return result[:, None] if np.ndim(result) == 1 else result


class _Compiled:
    """One function's values, Σp_iG_i, and rows λ′G_i. Forward mode passes `while_loop`."""

    def __init__(self, g: Callable[..., Any]) -> None:
        jax = _jax()
        # One trace serves all three, so that none freezes other global values than the rest.
        self.rows = rows = jax.jit(functools.partial(_rows_of, g), static_argnums=2)

        def summed(theta: Any, arrays: Any, frame: Any, shares: Any) -> Any:
            return shares @ rows(theta, arrays, frame)

        def along(theta: Any, arrays: Any, frame: Any, lambda_: Any) -> Any:
            return rows(theta, arrays, frame) @ lambda_

        self.summed, self.along = (
            jax.jit(jax.jacfwd(each), static_argnums=2) for each in (summed, along)
        )
        self.used = False


@functools.lru_cache(_FUNCTIONS)
def _shelf(g: _Same) -> list[_Compiled]:
    return [_Compiled(g.value)]


@attrs.frozen(eq=False, slots=False)
class Traced:
    """A function with its data. Compiled code belongs to the function, and is never pickled."""

    g: Callable[..., Any]
    x: Any

    def __reduce__(self) -> Any:
        return Traced, (self.g, self.x)

    @functools.cached_property
    def _data(self) -> tuple[list[Any], Any]:
        jax = _jax()
        leaves, tree = jax.tree_util.tree_flatten(_plain(self.x))
        numeric = [isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf" for leaf in leaves]
        pairs = list(zip(leaves, numeric, strict=True))
        with _double():
            arrays = [jax.numpy.asarray(leaf) for leaf, is_array in pairs if is_array]
        return arrays, (tree, tuple(None if is_array else _Same(leaf) for leaf, is_array in pairs))

    @functools.cached_property
    def _code(self) -> _Compiled:
        return _shelf(_Same(self.g))[0]

    def _run(self, compiled: Any, theta: FloatArray, *more: FloatArray) -> Any:
        with _double():
            return np.asarray(compiled(theta, *self._data, *more))

    def rows(self, theta: FloatArray) -> Any:
        return self._run(self._code.rows, theta)

    def summed(self, theta: FloatArray, shares: FloatArray) -> FloatArray:
        return np.array(self._run(self._code.summed, theta, shares), dtype=np.float64)

    def along(self, theta: FloatArray, lambda_: FloatArray) -> FloatArray:
        return np.array(self._run(self._code.along, theta, lambda_), dtype=np.float64)

    def first(self, theta: FloatArray) -> Any:
        """The rows at the start, with the checks that a new model needs."""
        jax, shelf = _jax(), _shelf(_Same(self.g))
        try:
            if shelf[0].used and not self._is_current(shelf[0], theta):
                shelf[0] = _Compiled(self.g)
            rows, self._code.used = self.rows(theta), True
            with _double():
                program = str(self._code.rows.trace(theta, *self._data).jaxpr)
        except Exception as error:
            tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            raise SpecificationError(
                f"The function {'cannot be traced' if tracing else 'failed'} at theta0: "
                f"{type(error).__name__}: {str(error).splitlines()[0].rstrip('.')}. With "
                "grad='jax' it must compute with jax.numpy, not NumPy, and branch by jnp.where. A "
                "frame arrives as a dict of its numeric columns."
            ) from error
        if "f32[" in program:
            warn(
                "The function computes in float32 in places, as with JAX arrays that were made "
                "outside it. Use NumPy arrays there, or pass them in x."
            )
        return rows

    def _is_current(self, code: _Compiled, theta: FloatArray) -> bool:
        """Whether old code still agrees with the function, whose global values it has frozen."""
        # Off the start, where zeros may hide what has changed.
        theta = theta + 1e-3 * np.random.default_rng(0).uniform(size=len(theta))
        with _double():
            plain = np.asarray(_rows_of(self.g, _jax().numpy.asarray(theta), *self._data))
        old = self._run(code.rows, theta)
        room = _SAME * np.abs(plain).max(axis=0, initial=0)
        return old.shape == plain.shape and bool((np.abs(old - plain) <= room).all())
