"""Arithmetic expressions over named columns and parameters."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.formulas.gradient import Gradient
from momentfit.formulas.operations import CONDITIONS, OPERATIONS
from momentfit.formulas.program import NAME, NUMBER, Builder, Program, Value, as_value
from momentfit.formulas.syntax import compile_text, tokenize, unreadable
from momentfit.types import FloatArray


@attrs.frozen
class Expression:
    """A parsed expression. Two are equal when their texts are.

    Attributes
    ----------
    text : str
        What was written, without the spaces around it.
    names : tuple of str
        The columns and parameters that it uses, in order of first appearance.
    """

    text: str
    program: Program = attrs.field(eq=False, repr=False)
    names: tuple[str, ...] = attrs.field(init=False, eq=False, repr=False)

    @names.default
    def _names(self) -> tuple[str, ...]:
        return tuple(step.name for step in self.program.steps if step.operation == NAME)

    def __str__(self) -> str:
        return self.text

    @property
    def is_name(self) -> bool:
        """Whether the expression is one bare name."""
        return self.program.steps[-1].operation == NAME

    def evaluate(self, values: Mapping[str, Any]) -> Value:
        """Compute it in float64, as a new array or a float; NaN outside a function's domain."""
        with np.errstate(all="ignore"):
            result = self.program.run(values)[-1]
        return as_value(result.copy() if self.is_name else result)

    def linear(self, names: Sequence[str]) -> tuple[FloatArray, float] | None:
        """Give (a, c) if the expression is a′x + c in the variables x called `names`.

        None if it is not written as such, uses another name, or a or c is not finite.
        """
        columns = {name: j for j, name in enumerate(names)}
        if any(name not in columns for name in self.names):
            return None
        forms: list[Any] = []
        with np.errstate(all="ignore"):
            for i, step in enumerate(self.program.steps):
                form: Any = np.zeros(len(names) + 1)
                if step.operation == NAME:
                    form[columns[step.name]] = 1.0
                elif step.operation == NUMBER:
                    form[-1] = step.number
                else:
                    form = _affine(step.operation, [forms[j] for j in step.arguments])
                    if form is None:
                        return None
                forms.append(form)
                for j in step.arguments:
                    if self.program.last_use[j] == i:
                        forms[j] = None
        form = forms[-1] + 0.0  # no negative zeros
        return (form[:-1], float(form[-1])) if np.isfinite(form).all() else None

    def minus(self, other: "Expression") -> "Expression":
        """Give the expression `self - other`."""
        builder = Builder()
        builder.apply("-", builder.include(self.program), builder.include(other.program))
        left = f"({self.text})" if self.program.steps[-1].operation in CONDITIONS else self.text
        right = f"({other.text})" if len(other.program.steps) > 1 else other.text
        return Expression(f"{left} - {right}", builder.finish())


def parse_expression(text: str) -> Expression:
    """Read an expression, without ever running it as code.

    `^` and `**` are both power. A name followed by "(" is a function, and any other name is
    a variable: there are no built-in constants. Comparisons, `&`, `|` and `!` give 0 or 1.

    Examples
    --------
    >>> expression = parse_expression("lambda * x.1^2 / 2")
    >>> expression.names
    ('lambda', 'x.1')
    >>> expression.evaluate({"lambda": 3, "x.1": np.array([1, 2])})
    array([1.5, 6. ])
    """
    return _parse(_as_text(text).strip())


def split_relation(text: str, sign: str) -> tuple[Expression | None, Expression]:
    """Read the two sides of a formula (`sign` is "~") or of an equation ("=", also as "==").

    The left side is None if it is empty or there is no sign.

    Examples
    --------
    >>> split_relation("`a = b` + c == 1", "=")
    (Expression(text='`a = b` + c'), Expression(text='1'))
    """
    return _split(_as_text(text), sign)


@functools.lru_cache(maxsize=256)
def differentiate(expression: Expression, parameters: tuple[str, ...]) -> Gradient:
    """Give the exact partial derivatives of `expression`, as a function of the values.

    Examples
    --------
    >>> gradient = differentiate(parse_expression("a + x^b"), ("a", "b"))
    >>> gradient({"a": 0.0, "b": 2.0, "x": np.array([0.0, 2.0])})
    [1.0, array([0.        , 2.77258872])]
    """
    return Gradient(expression.program, parameters)


def _as_text(text: object) -> str:
    if not isinstance(text, str):
        raise SpecificationError(f"An expression must be a string, not {type(text).__name__}.")
    return text


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> Expression:
    return Expression(text, compile_text(text))


@functools.lru_cache(maxsize=1024)
def _split(text: str, sign: str) -> tuple[Expression | None, Expression]:
    spellings = ("~",) if sign == "~" else ("=", "==")
    signs = [token for token in tokenize(text) if token.text in spellings and not token.depth]
    if len(signs) > 1:
        raise unreadable(text, f"it has more than one {sign!r}. Write one relation in each string.")
    left, right = "", text
    if signs:
        left, right = text[: signs[0].start], text[signs[0].start + len(signs[0].text) :]
        if not right.strip():
            raise unreadable(text, f"nothing follows {sign!r}.")
    sides = (parse_expression(left) if left.strip() else None, parse_expression(right))
    if sign != "~" and any(s and s.program.steps[-1].operation in CONDITIONS for s in sides):
        raise unreadable(
            text,
            "it is an inequality or a condition, where an equation with '=' is needed. "
            "Impose inequalities through `bounds` or `constraints`.",
        )
    return sides


def _affine(operation: str, forms: list[FloatArray]) -> FloatArray | None:
    """Combine affine forms (coefficients, then the constant), if the result is one."""
    apply = OPERATIONS[operation].apply
    constant = [not form[:-1].any() for form in forms]
    if all(constant):
        return np.append(forms[0][:-1], apply(*[form[-1] for form in forms]))
    if operation in ("+", "-", "negative", "I"):
        return np.asarray(apply(*forms))
    if operation in ("*", "/") and constant[1]:
        return np.asarray(apply(forms[0], forms[1][-1]))
    if operation == "*" and constant[0]:
        return np.asarray(apply(forms[0][-1], forms[1]))
    if operation == "^" and constant[1] and forms[1][-1] == 1:
        return forms[0]
    return None
