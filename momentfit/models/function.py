"""`FunctionModel`: moments computed by the user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import DataError, SpecificationError, warn
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.generics.private import describe, moment_size
from momentfit.metering import call_counted
from momentfit.models.autodiff import Traced
from momentfit.models.base import BuiltModel, MomentModel, sample_of
from momentfit.models.defaults import mean_of, numerical_jacobian, root_mean_squares
from momentfit.models.slips import check_shape, fresh, guarded, in_order_of, is_unchanged
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.jumps import has_jump
from momentfit.numerics.linalg import nonzero
from momentfit.options import floats, listing, read_only, real, spelling
from momentfit.types import FloatArray

MomentFunction = Callable[[FloatArray, Any], Any]


MOST_NOISE = 0.01
"""With a larger relative error, differences say nothing of the slope."""


def _noise(noise: float | None) -> float | None:
    return None if noise is None else real("noise", noise, 0, MOST_NOISE)


def _rounding_of(result: Any) -> float | None:
    """The precision of a result that has columns in single precision."""
    parts = result if isinstance(result, (list, tuple)) else [result]
    types = getattr(result, "dtypes", None) if isinstance(result, pd.DataFrame) else None
    types = [getattr(part, "dtype", None) for part in parts] if types is None else types
    return float(np.finfo(np.float32).eps) if any(t == np.float32 for t in types) else None


class _LastCall:
    """The latest result of the user's function, so that it is not asked the same twice running.

    Models that differ only in their settings share one.
    """

    def __init__(self, g: object = None, x: object = None) -> None:
        self.g, self.x = g, x
        self.entry: tuple[bytes, FloatArray] | None = None
        self.returned: FloatArray | None = None
        self.reuses_buffer: bool | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _LastCall, ()

    def keep(self, theta: FloatArray, rows: FloatArray) -> FloatArray:
        # Copy until the function is seen to return fresh memory: copying can cost as much as it.
        if self.returned is not None and not self.reuses_buffer:
            self.reuses_buffer = np.may_share_memory(rows, self.returned)
        self.returned = rows
        rows = rows if self.reuses_buffer is False else rows.copy(order="K")
        self.entry = theta.tobytes(), rows
        return rows


@attrs.frozen(kw_only=True, eq=False, repr=False)
class FunctionModel(BuiltModel):
    """The moments `g(theta, x)`. `moment_model` builds it from a function.

    `g` receives its own float copy of θ, and must give the same result for the same θ.

    Examples
    --------
    >>> def g(theta, x):
    ...     return [x - theta[0], (x - theta[0]) ** 2 - theta[1]]
    >>> mf.moment_model(g, np.array([1.0, 2, 6]), theta0={"mu": 0, "v": 1})
    <FunctionModel: g; n=3, k=2, q=2; IID>
    """

    g: MomentFunction
    x: Any = attrs.field(repr=False)
    grad: MomentFunction | str | None = None
    noise: float | None = attrs.field(default=None, converter=_noise, repr=False)
    _traced: Traced | None = attrs.field(default=None, repr=False)
    _last: _LastCall = attrs.field(factory=_LastCall, repr=False)
    _writes: bool = attrs.field(default=False, repr=False)
    """Whether `g` assigns to its `x`, and so must be given a new copy at each call."""

    _counts_calls: ClassVar[bool] = True
    _has_noise: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        MomentModel.__attrs_post_init__(self)
        if self._last.g is not self.g or self._last.x is not self.x:
            object.__setattr__(self, "_last", _LastCall(self.g, self.x))
        if (old := self._traced) is not None and (old.g is not self.g or old.x is not self.x):
            object.__setattr__(self, "_traced", Traced(self.g, self.x))

    @property
    def _argument(self) -> Any:
        return fresh(self.x) if self._writes else guarded(self.x)

    def _rows(self, theta: FloatArray) -> FloatArray:
        """The moments, in memory that must not be changed or kept."""
        entry = self._last.entry
        if entry is not None and entry[0] == theta.tobytes():
            return entry[1]
        if self._traced is None:
            rows = _as_rows(call_counted(self.g, theta.copy(), self._argument))
        else:
            rows = _as_rows(call_counted(self._traced.rows, theta))
        if rows.shape != (self.n, self.q):
            raise SpecificationError(
                f"The moment function returned shape {rows.shape} at theta = {theta}, but "
                f"{(self.n, self.q)} at theta0. It must keep its rows and columns."
            )
        return self._last.keep(theta, rows)


def _as_rows(result: Any) -> FloatArray:
    if type(result) is np.ndarray and result.dtype == np.float64 and result.ndim == 2:
        return result
    if result is None:
        raise SpecificationError("The moment function returned None. Return the moments.")
    rows = floats("The result of the moment function", result)
    if rows.ndim == 2 and isinstance(result, (list, tuple)):
        return rows.T
    if rows.ndim not in (1, 2):
        raise SpecificationError(
            f"The moment function returned shape {rows.shape}. It must return one row for each "
            "observation and one column for each moment."
        )
    return rows[:, None] if rows.ndim == 1 else rows


def _first_call(g: MomentFunction, theta: FloatArray, x: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return g(theta.copy(), x)
    except Exception as error:
        raise SpecificationError(
            f"The moment function raised {type(error).__name__} at theta0: "
            f"{str(error).rstrip('.')}. It is called as g(theta, x), with theta a 1-D array and "
            "x a copy that it must not change."
        ) from error


def function_model(
    g: MomentFunction,
    x: Any,
    start: dict[str, float],
    grad: MomentFunction | str | None,
    data: object,
    noise: float | None = None,
    is_loss: bool = False,
    **fields: Any,
) -> FunctionModel:
    """Call `g` once at the start, to learn its shape and to catch the usual slips."""
    theta, trial, traced = np.array(list(start.values())), fresh(x), None
    if grad is None or callable(grad):
        result = _first_call(g, theta, trial)
    else:
        grad, traced = spelling("grad", grad, ("jax",)), Traced(g, x)
        result = traced.first(theta)
    rows = _as_rows(result)
    check_shape(rows, x, 1 if is_loss else len(theta))  # A loss may have a row for each group.
    n, q = rows.shape
    names = tuple(f"moment_{j}" for j in range(q))
    if isinstance(result, pd.DataFrame) and all(isinstance(c, str) for c in result.columns):
        names = tuple(result.columns)
    if (bad := ~np.isfinite(rows)).any():
        columns = f", in {listing(names[j] for j in np.flatnonzero(bad.any(axis=0)))}"
        raise DataError(
            f"The {'objective' if is_loss else 'moment function'} is not finite at theta0 in "
            f"{bad.any(axis=1).sum()} of {n} rows (first in row {bad.any(axis=1).argmax()})"
            f"{'' if is_loss else columns}. "
            "Look for missing values in x, or start elsewhere."
        )
    model = FunctionModel(
        g=g,
        x=x,
        grad=grad,
        noise=_rounding_of(result) if noise is None else noise,
        traced=traced,
        writes=not is_unchanged(trial, x),
        n=n,
        par_names=tuple(start),
        mom_names=names,
        theta0=theta,
        origin=in_order_of(result, sample_of(x if data is None else data, n, copy=False)),
        **fields,
    )
    model._last.keep(theta, rows)
    return model if grad is None or _grad_agrees(model, theta) else attrs.evolve(model, grad=None)


def _grad_agrees(model: FunctionModel, start: FloatArray) -> bool:
    """Compare `grad` with differences of `g`, near the start but off any special value."""
    bare = attrs.evolve(model, obs_weights=None)
    jitter = np.random.default_rng(0).uniform(0.01, 0.03, model.k)
    theta: FloatArray = start + jitter * np.where(start == 0, 0.1, start)
    if attempt(bare._rows, theta) is None:
        theta = start
    with np.errstate(all="ignore"):
        claimed, measured = _user_jacobian(bare, theta), numerical_jacobian(bare, theta)
        size = nonzero(moment_size.raw(bare, theta))[:, None]
        reach = nonzero(np.abs(measured / size).max(axis=0))
        error = np.nan_to_num(np.abs(claimed - measured) / size / reach)
    i, j = np.unravel_index(error.argmax(), error.shape)
    if error[i, j] < max(1e-4, 30 * (model.noise or 0) ** (2 / 3)):
        return True
    # Differences say nothing of a step function, whose `grad` is that of its expectation.
    step = np.eye(model.k)[j] * 1e-4 / reach[j]
    wider = attempt(lambda at: mean_of(bare, at + step) - mean_of(bare, at - step), theta)
    drift = np.inf if wider is None else np.abs(wider / (2 * step[j]) - measured[:, j]) / size[:, 0]
    if not measured[:, j].any() or np.max(drift) / reach[j] > 0.01 * error[i, j]:
        return True
    # Nor do they see steps beside smooth terms: look as far as the disputed slope moves the mean.
    far = np.eye(model.k)[j] * 2 / (np.sqrt(model.n) * error[i, j] * reach[j])

    def column(share: float) -> FloatArray | None:
        return attempt(lambda at: bare._rows(at)[:, [i]] / size[i], theta + share * far)

    if has_jump(column, -1, 1):
        return True
    warn(
        f"grad is not the derivative of the mean moments: for {model.mom_names[i]} and "
        f"{model.par_names[j]} it gives {claimed[i, j]:.6g} near theta0, where differences give "
        f"{measured[i, j]:.6g}. Numerical derivatives are used instead."
    )
    return False


def _user_jacobian(model: FunctionModel, theta: FloatArray) -> FloatArray:
    if not callable(model.grad):
        return _traced_jacobian(model, theta, None, None)
    found = floats("The result of grad", call_counted(model.grad, theta.copy(), model._argument))
    if found.ndim < 2 and 1 in (model.q, model.k) and found.size == model.q * model.k:
        return found.reshape(model.q, model.k)
    if found.shape != (model.q, model.k):
        raise SpecificationError(
            f"grad returned shape {found.shape}. It must be ({model.q}, {model.k}): the mean "
            "derivative of each moment (rows) in each parameter (columns)."
        )
    return found


def _traced_jacobian(
    model: FunctionModel, theta: FloatArray, shares: FloatArray | None, lambda_: FloatArray | None
) -> FloatArray:
    assert model._traced is not None
    shares = model.row_weights.all_shares() if shares is None else shares
    if lambda_ is None:
        return call_counted(model._traced.summed, theta, shares)
    return call_counted(model._traced.along, theta, lambda_) * shares[:, None]


@describe.register(FunctionModel)
def _function_description(thing: FunctionModel) -> str:
    return f"{type(thing).__name__}: {getattr(thing.g, '__name__', type(thing.g).__name__)}"


@eval_moment.register(FunctionModel)
def _function_moments(model: FunctionModel, theta: FloatArray) -> FloatArray:
    return model._rows(np.asarray(theta, dtype=np.float64)).copy(order="K")


def _uncopied_moments(model: FunctionModel, theta: FloatArray) -> FloatArray:
    return read_only(model._rows(theta).view())


vars(_function_moments)["uncopied"] = _uncopied_moments


@eval_d_moment.register(FunctionModel, relies_on=[eval_moment])
def _function_jacobian(
    model: FunctionModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    if isinstance(model.grad, str):
        return _traced_jacobian(model, theta, imp_prob, lambda_)
    # `grad` is an unweighted mean, so it answers no other question.
    if model.grad and imp_prob is None and lambda_ is None and model.obs_weights is None:
        return _user_jacobian(model, theta)
    # The size only sets the steps, so some of the rows will do unless they miss a rare moment.
    size = root_mean_squares(model._rows(theta)[:: 1 + 2 * (model.n // 20_000)])
    return numerical_jacobian(model, theta, imp_prob, lambda_, size if size.all() else None)
