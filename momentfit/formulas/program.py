"""An expression as a flat list of steps, in which each distinct subexpression occurs once.

Being flat, a sum of thousands of terms is evaluated, compared and pickled without recursion.
"""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.formulas.operations import OPERATIONS
from momentfit.options import suggestion
from momentfit.types import FloatArray

Value: TypeAlias = FloatArray | float

NAME = "name"
NUMBER = "number"


class Instruction(NamedTuple):
    """A name, a number, or an operation on the results of earlier steps."""

    operation: str
    arguments: tuple[int, ...] = ()
    name: str = ""
    number: float = 0.0


@attrs.frozen
class Program:
    """Steps in the order of evaluation. The last gives the result."""

    steps: tuple[Instruction, ...]
    last_use: tuple[int, ...]

    def run(self, values: Mapping[str, Any], keep: Container[int] = ()) -> list[Any]:
        """Give each step's result; those not in `keep` are freed (None) after their last use."""
        results: list[Any] = []
        temporaries: set[int] = set()
        for i, (operation, arguments, name, number) in enumerate(self.steps):
            if operation == NAME:
                results.append(_look_up(values, name))
            elif operation == NUMBER:
                results.append(np.float64(number))
            else:
                apply, operands = OPERATIONS[operation].apply, [results[j] for j in arguments]
                if isinstance(apply, np.ufunc):
                    # Writing over a column that is done with saves allocating another.
                    done = (j for j in arguments if j in temporaries and self.last_use[j] == i)
                    results.append(apply(*operands, out=next((results[j] for j in done), None)))
                    if i not in keep and results[i].ndim == 1 and results[i].size > 1:
                        temporaries.add(i)
                else:
                    results.append(apply(*operands))
                    temporaries.difference_update(arguments)  # Its result may be one of them.
                for j in arguments:
                    if self.last_use[j] == i and j not in keep:
                        results[j] = None
        return results


class Builder:
    """Collects steps, merging those that are equal."""

    def __init__(self) -> None:
        self._positions: dict[Instruction, int] = {}

    def add(self, step: Instruction) -> int:
        """Give the position of `step`, appending it if it is new."""
        return self._positions.setdefault(step, len(self._positions))

    def apply(self, operation: str, *arguments: int) -> int:
        """Add an operation on the steps at the positions `arguments`."""
        return self.add(Instruction(operation, arguments))

    def include(self, program: Program) -> int:
        """Add a whole program, and give the position of its result."""
        moved: list[int] = []
        for step in program.steps:
            moved.append(self.add(step._replace(arguments=tuple(moved[j] for j in step.arguments))))
        return moved[-1]

    def finish(self) -> Program:
        """Give the program of the steps so far."""
        last_use = [-1] * len(self._positions)
        for i, step in enumerate(self._positions):
            for j in step.arguments:
                last_use[j] = i
        return Program(tuple(self._positions), tuple(last_use))


def as_value(result: Any) -> Value:
    """Turn NumPy's scalars and 0-d arrays into a float, and leave arrays as they are."""
    return result if getattr(result, "ndim", 0) else float(result)


def _look_up(values: Mapping[str, Any], name: str) -> FloatArray:
    try:
        value = values[name]
    except KeyError:
        raise SpecificationError(
            f"The expression uses {name!r}, which has no value.{suggestion(name, values)}"
        ) from None
    return np.asarray(value, dtype=np.float64)
