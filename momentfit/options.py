"""Reading what users type: option strings, names, positions, numbers and parameter vectors."""

import difflib
import functools
import math
import numbers
import re
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from momentfit.copies import own_copy
from momentfit.errors import SpecificationError
from momentfit.types import FloatArray, IntArray, Theta, Which

T = TypeVar("T")

INTERCEPT = "Intercept"


@functools.lru_cache(maxsize=1024)
def plain(text: str) -> str:
    """Reduce a spelling to what counts: no case, spaces, dots, hyphens or underscores."""
    return re.sub(r"[\s_.-]", "", text).lower()


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the valid name nearest `name`, or "" if none is near."""
    by_plain = {plain(str(v)): v for v in valid}
    nearest = difflib.get_close_matches(plain(str(name)), by_plain, n=1, cutoff=0.5)
    return f" Did you mean {by_plain[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def choose(option: str, value: object, choices: Mapping[str, T]) -> T:
    """Return what `choices` holds for the option string `value`, however it is spelt."""
    if isinstance(value, str):
        if value in choices:
            return choices[value]
        wanted = plain(value)
        for key, choice in choices.items():
            if plain(key) == wanted:
                return choice
    raise SpecificationError(
        f"{option}={value!r} is not one of {listing(map(repr, choices))}."
        + suggestion(value, choices)
    )


def spelling(option: str, value: object, choices: Collection[str]) -> str:
    """Return the one of `choices` that `value` spells."""
    if type(value) is str and value in choices:
        return value
    return choose(option, value, {choice: choice for choice in choices})


def real(
    option: str, value: object, low: float = -math.inf, high: float = math.inf, closed: bool = False
) -> float:
    """Check for a finite number between `low` and `high`; the ends count if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and math.isfinite(number) and number in (low, high)):
            return number
    above, below = ("at least", "at most") if closed else ("above", "below")
    ends = [f"{word} {end:g}" for word, end in ((above, low), (below, high)) if math.isfinite(end)]
    wanted = " ".join(["a finite number", " and ".join(ends)]).strip()
    raise SpecificationError(f"{option} must be {wanted}, not {value!r}.")


def whole(option: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Check for a whole number from `low` to `high`."""
    if isinstance(value, numbers.Real) and float(value).is_integer():
        number = int(float(value))
        if low <= number <= high:
            return number
    span = f"of at least {low}" if math.isinf(high) else f"from {low} to {int(high):,}"
    raise SpecificationError(f"{option} must be a whole number {span}, not {value!r}.")


def flag(option: str, value: object) -> bool:
    """Check for True or False, since any text, "False" included, would pass for true."""
    if value is True or value is False:
        return value
    if isinstance(value, (numbers.Integral, np.bool_)) and value in (0, 1):
        return bool(value)
    raise SpecificationError(f"{option} must be True or False, not {value!r}.")


def position(which: object, names: Sequence[str], kind: str = "parameter") -> int:
    """Find one name, or check one 0-based position, among `names`."""
    if isinstance(which, str):
        for name in (which, which.replace("(Intercept)", INTERCEPT), which.strip("`")):
            if name in names:
                return names.index(name)
        raise SpecificationError(
            f"There is no {kind} named {which!r}.{suggestion(which, names)} "
            f"The names are: {listing(names)}."
        )
    if isinstance(which, (int, np.integer)) and not isinstance(which, bool):
        if -len(names) <= which < len(names):
            return int(which) % len(names)
        raise SpecificationError(
            f"There is no {kind} at position {which}: positions start at 0, "
            f"and there are {len(names)}."
        )
    raise SpecificationError(f"A {kind} is given by its name or its position, not by {which!r}.")


def positions(which: Which, names: Sequence[str], kind: str = "parameter") -> IntArray:
    """Turn names, positions, a slice or a mask into distinct positions, in the order given."""
    if isinstance(which, slice):
        return np.arange(len(names))[which]
    items = [which] if isinstance(which, str) or not isinstance(which, Iterable) else list(which)
    if items and all(isinstance(item, (bool, np.bool_)) for item in items):
        if len(items) != len(names):
            raise SpecificationError(
                f"A mask needs one entry for each {kind}: {len(names)}, not {len(items)}."
            )
        return np.flatnonzero(items)
    found = [position(item, names, kind) for item in items]
    if repeated := duplicates(names[j] for j in found):
        raise SpecificationError(f"The {kind} {listing(repeated)} is given more than once.")
    return np.array(found, dtype=np.intp)


def duplicates(items: Iterable[T]) -> list[T]:
    """List what occurs more than once."""
    counts: dict[T, int] = {}
    for item in items:
        counts[item] = counts.get(item, 0) + 1
    return [item for item, count in counts.items() if count > 1]


def floats(option: str, values: Any) -> FloatArray:
    """Copy `values` into a float array, or say that they are not numbers."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"{option} must hold real numbers: {error}.") from error


def by_name(values: object) -> dict[str, Any] | None:
    """Return the entries of a dict or of a Series with names; None for values by position."""
    if isinstance(values, pd.Series):
        if not any(isinstance(label, str) for label in values.index):
            return None
        if not values.index.is_unique:
            raise SpecificationError(f"{listing(duplicates(values.index))} is given twice.")
    elif not isinstance(values, Mapping):
        return None
    return {str(name): value for name, value in values.items()}


def vector(
    values: Theta, names: Sequence[str], option: str = "theta", kind: str = "parameter"
) -> FloatArray:
    """Copy values, given by position or by name, into an array in the order of `names`."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.shape == (len(names),):
        return values.copy()
    named = None if isinstance(values, np.ndarray) else by_name(values)
    if named is not None:
        placed = {position(name, names, kind): value for name, value in named.items()}
        if absent := [name for j, name in enumerate(names) if j not in placed]:
            raise SpecificationError(f"{option} has no value for {listing(absent)}.")
        values = [placed[j] for j in range(len(names))]
    if values is None:
        raise SpecificationError(f"{option} is needed: one value for each of {listing(names)}.")
    array = np.atleast_1d(floats(option, values))
    if array.size != len(names) or (array.size and max(array.shape) != array.size):
        raise SpecificationError(
            f"{option} has shape {array.shape}, but needs one value for each {kind}: "
            f"{len(names)} ({listing(names)})."
        )
    return array.ravel()


def finite_vector(
    values: Theta, names: Sequence[str], option: str = "theta", kind: str = "parameter"
) -> FloatArray:
    """As `vector`, refusing NaN and infinities."""
    array = vector(values, names, option, kind)
    if bad := [name for name, value in zip(names, array, strict=True) if not np.isfinite(value)]:
        raise SpecificationError(f"{option} is not finite for {listing(bad)}.")
    return array


def protected(x: Any, lock: bool = True) -> Any:
    """Copy the arrays and frames in `x`, so that neither side can change the other's."""
    if x is None or type(x) in (str, float, int):
        return x
    if type(x) is dict:
        return {key: protected(value, lock) for key, value in x.items()}
    if type(x) in (list, tuple):
        return type(x)(protected(value, lock) for value in x)
    # Arrays in these two stay writable, since a moment function may use one as its workspace.
    if type(x) is OrderedDict:
        return OrderedDict(protected(dict(x), False))
    if isinstance(x, tuple) and hasattr(x, "_make"):
        return x._make(protected(tuple(x), False))
    return read_only(own_copy(x)) if lock else own_copy(x)


def read_only(values: Any) -> Any:
    """Lock an array that is kept and also handed out, so that no caller can change it."""
    if isinstance(values, np.ndarray):
        values.setflags(write=False)
    return values
