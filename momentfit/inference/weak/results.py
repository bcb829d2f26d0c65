"""What the tests of strength, and the tests and sets that survive weak instruments, return."""

import math
from collections.abc import Callable
from typing import overload

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from momentfit.errors import SpecificationError
from momentfit.generics.report import Plottable
from momentfit.inference.results import TestResult
from momentfit.options import floats, real
from momentfit.types import FloatArray


@attrs.frozen(kw_only=True, repr=False)
class StrengthTest(TestResult):
    """A first-stage F. Its `pvalue` is for underidentification, which is less than weakness.

    Attributes
    ----------
    critical_values
        Stock and Yogo's tables, as from `stock_yogo`. A larger statistic rejects weakness.
    df2
        The denominator's degrees of freedom, if `pvalue` comes from an F law.
    """

    critical_values: "dict[str, pd.Series[float]]" = attrs.field(eq=False)
    df2: int | None = None

    def __repr__(self) -> str:
        size = self.critical_values.get("tsls_size")
        weak = "" if size is None else f"; weak below {size.iloc[0]:g} (Stock-Yogo, 10% size)"
        return TestResult.__repr__(self).removesuffix(">") + f"{weak}>"


@attrs.frozen(kw_only=True, repr=False)
class EffectiveF(TestResult):
    """The effective F. Above `critical_value`, a bias beyond `tau` is rejected at level `size`."""

    critical_value: float
    tau: float
    size: float

    def __repr__(self) -> str:
        critical = f", critical_value={self.critical_value:.5g}, pvalue="
        return TestResult.__repr__(self).replace(", pvalue=", critical, 1)


@attrs.frozen(eq=False, repr=False)
class ConfidenceSet(Plottable):
    """The values of one parameter that a test does not reject.

    Attributes
    ----------
    intervals
        Sorted, disjoint pairs `(low, high)`, whose ends may be infinite. There may be none.
    parm, level, type
        The parameter's name, the confidence level, and the test that was inverted.
    """

    intervals: list[tuple[float, float]]
    parm: str
    level: float
    type: str
    _pvalue: Callable[[float], float]

    @overload
    def pvalue(self, beta: float) -> float: ...
    @overload
    def pvalue(self, beta: ArrayLike) -> FloatArray: ...

    def pvalue(self, beta: ArrayLike) -> float | FloatArray:
        """The test's p-value at one value or at several; NaN where the model is undefined."""
        values = floats("beta", beta)
        if not np.isfinite(values).all():
            raise SpecificationError(f"beta must hold finite values of {self.parm}.")
        found = np.reshape([self._pvalue(float(value)) for value in values.flat], values.shape)
        return found if found.ndim else float(found)

    def contains(self, beta: float) -> bool:
        """Whether this value lies in one of the intervals."""
        value = real("beta", beta)
        return any(low <= value <= high for low, high in self.intervals)

    __contains__ = contains

    def __repr__(self) -> str:
        return f"<{100 * self.level:g}% {self.type} set for {self.parm}: {self._in_words()}>"

    def _in_words(self) -> str:
        if not self.intervals:
            return "empty. Every value is rejected, which is evidence against the model"
        ends = [end for pair in self.intervals for end in pair if math.isfinite(end)]
        if not ends:
            return "the whole line. The data rule out no value"
        enough = (d for d in range(5, 17) if len({f"{e:.{d}g}" for e in ends}) == len(ends))
        digits = next(enough, 5)
        pieces = [
            f"up to {high:.{digits}g}"
            if math.isinf(low)
            else f"from {low:.{digits}g} " + ("up" if math.isinf(high) else f"to {high:.{digits}g}")
            for low, high in self.intervals
        ]
        unbounded = ". It is unbounded" if len(ends) < 2 * len(pieces) else ""
        return ", and ".join(pieces) + unbounded
