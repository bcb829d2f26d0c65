"""From the text of an expression to its program, through a whitelist of Python's syntax.

Python's parser supplies the precedence. It sees placeholders for the user's names and numbers,
so keywords, dots, backticks and Unicode (which it would fold to NFKC) all survive.
"""

import ast
import functools
import math
import re
from typing import NamedTuple

from momentfit.errors import SpecificationError
from momentfit.formulas.operations import OPERATIONS, SPELLINGS
from momentfit.formulas.program import NAME, NUMBER, Builder, Instruction, Program
from momentfit.options import INTERCEPT, suggestion

MAX_LENGTH = 200_000
"""The most characters in an expression."""
MAX_TERMS = 2_000
"""The most terms in one sum or product."""
MAX_NESTING = 100
"""The most levels of parentheses, calls and powers inside one another."""

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>`[^`]+`
               | (?:[\w.]|[^\x00-\x7f\s])+ (?:(?<=\.)(?:\(Intercept\)|`[^`]+`))?)
      | (?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^<>=!&|~(),])
      | (?P<stray>\S)""",
    re.VERBOSE,
)
# As in R, & and | bind more loosely than comparisons, so `x > 0 & y > 0` means what it says.
_IN_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.USub: "negative",
    ast.UAdd: "I",
    ast.Not: "!",
    ast.And: "&",
    ast.Or: "|",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


class Lexeme(NamedTuple):
    """A "name", "number" or "sign", with its place in the text and in the parentheses."""

    kind: str
    text: str
    start: int
    depth: int


def unreadable(text: str, reason: str) -> SpecificationError:
    """Make the error for an expression that cannot be read."""
    shown = text.strip() if len(text) <= 120 else text[:100].strip() + " ..."
    return SpecificationError(f"Cannot read the expression {shown!r}: {reason}")


def tokenize(text: str) -> list[Lexeme]:
    """Split `text` into tokens, checking its length, its characters and its parentheses."""
    if len(text) > MAX_LENGTH:
        raise _too_large(text, f"{MAX_LENGTH:,} characters")
    tokens, depth = [], 0
    for match in _TOKEN.finditer(text):
        kind, piece = match.lastgroup or "", match.group()
        if piece == "`":
            raise unreadable(text, "backticks must come in pairs, with a name between them.")
        if stray := piece if kind == "stray" else _stray_in(piece) if kind == "name" else "":
            raise unreadable(
                text, f"{stray!r} has no meaning here. If it is part of a name, use backticks."
            )
        depth += (piece == "(") - (piece == ")")
        if depth < 0:
            raise unreadable(text, "a ')' has no '(' before it.")
        if depth > MAX_NESTING:
            raise _too_large(text, f"{MAX_NESTING} levels of nesting")
        tokens.append(Lexeme(kind, piece, match.start(), depth))
    if depth:
        raise unreadable(text, "a '(' is never closed.")
    return tokens


def compile_text(text: str) -> Program:
    """Read an expression."""
    tokens = tokenize(text)
    if not tokens:
        raise unreadable(text, "it is empty.")
    try:
        tree = ast.parse(_python_source(text, tokens), mode="eval")
    except SyntaxError:
        raise unreadable(text, "an operator lacks its operand, or is out of place.") from None
    except (RecursionError, MemoryError):
        raise _too_large(text, f"{MAX_TERMS:,} terms or {MAX_NESTING} levels of nesting") from None
    reader = _Compiler(text, tokens)
    reader.read(tree.body, 0)
    return reader.builder.finish()


def _too_large(text: str, limit: str) -> SpecificationError:
    return unreadable(text, f"it has more than {limit}. Write the moments as a function instead.")


def _stray_in(name: str) -> str:
    bare = name.partition("`")[0]
    if bare.isascii():
        return ""
    return next((c for c in bare if not (c.isascii() or c.isalnum() or f"_{c}".isidentifier())), "")


def _python_source(text: str, tokens: list[Lexeme]) -> str:
    pieces, previous = [], Lexeme("sign", "", 0, 0)
    for i, token in enumerate(tokens):
        if token.text in ("=", "~"):
            hint = " Compare with '==', and give arguments by position." * (token.text == "=")
            raise unreadable(text, f"{token.text!r} is out of place.{hint}")
        ends_operand = previous.kind != "sign" or previous.text == ")"
        begins_operand = token.kind != "sign" or (token.text == "(" and previous.kind != "name")
        if ends_operand and begins_operand:
            raise unreadable(
                text,
                f"an operator is missing between {previous.text!r} and {token.text!r}. Write "
                "products with '*', and unusual names in backticks.",
            )
        pieces.append(_IN_PYTHON.get(token.text, token.text) if token.kind == "sign" else f"_{i}")
        previous = token
    return " ".join(pieces)


class _Compiler:
    """Walks the syntax tree from left to right, and refuses whatever it does not know."""

    def __init__(self, text: str, tokens: list[Lexeme]) -> None:
        self.text, self.tokens, self.builder = text, tokens, Builder()

    def read(self, node: ast.expr, depth: int) -> int:
        # One level of parentheses can hold a call, a sum, a product and a power.
        if depth > 4 * MAX_NESTING:
            raise _too_large(self.text, f"{MAX_NESTING} levels of nesting")
        apply = self.builder.apply
        match node:
            case ast.Name():
                return self.builder.add(self._leaf(node))
            case ast.BinOp():
                first, rest = self._chain(node)
                result = self.read(first, depth + 1)
                for operation, operand in rest:
                    result = apply(operation, result, self.read(operand, depth + 1))
                return result
            case ast.UnaryOp(op, operand):
                return apply(_OPERATORS[type(op)], self.read(operand, depth + 1))
            case ast.BoolOp(connective, operands):
                return self._fold(_OPERATORS[type(connective)], self._each(operands, depth))
            case ast.Compare(left, signs, others):
                sides = self._each([left, *others], depth)
                tests = [apply(_OPERATORS[type(s)], *sides[i : i + 2]) for i, s in enumerate(signs)]
                return self._fold("&", tests)
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(self._token(function).text, self._each(arguments, depth))
        raise unreadable(self.text, "a comma, an operator or empty parentheses are out of place.")

    def _each(self, nodes: list[ast.expr], depth: int) -> list[int]:
        return [self.read(node, depth + 2) for node in nodes]

    def _chain(self, node: ast.expr) -> tuple[ast.expr, list[tuple[str, ast.expr]]]:
        """Unroll a + b + c, whose tree is as deep as it is long."""
        rest = []
        while isinstance(node, ast.BinOp):
            rest.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        counts = (sum(operation in signs for operation, _ in rest) for signs in ("+-", "*/"))
        if 1 + max(counts) > MAX_TERMS:
            raise _too_large(self.text, f"{MAX_TERMS:,} terms")
        return node, rest[::-1]

    def _token(self, node: ast.Name) -> Lexeme:
        return self.tokens[int(node.id[1:])]

    def _leaf(self, node: ast.Name) -> Instruction:
        token = self._token(node)
        if token.kind == "number":
            if math.isinf(number := float(token.text)):
                raise unreadable(self.text, "a number is beyond the range of floating point.")
            return Instruction(NUMBER, number=number)
        name = token.text.replace("`", "")
        if name == f"({INTERCEPT})" or name.endswith(f".({INTERCEPT})"):
            name = name.removesuffix(f"({INTERCEPT})") + INTERCEPT
        return Instruction(NAME, name=name)

    def _fold(self, operation: str, arguments: list[int]) -> int:
        return functools.reduce(functools.partial(self.builder.apply, operation), arguments)

    def _call(self, name: str, arguments: list[int]) -> int:
        bare = name.removeprefix("np.")
        if bare not in SPELLINGS:
            raise unreadable(
                self.text,
                f"{name!r} is not a known function.{suggestion(bare, SPELLINGS)} "
                "Write products with '*', and names that hold parentheses in backticks.",
            )
        operation, apply = SPELLINGS[bare], self.builder.apply
        if operation in ("min", "max"):
            if len(arguments) < 2:
                raise unreadable(
                    self.text, f"{name}() works row by row, and needs at least 2 arguments."
                )
            return self._fold(operation, arguments)
        if operation == "log" and len(arguments) == 2 and name == bare:
            return apply("/", apply("log", arguments[0]), apply("log", arguments[1]))
        if len(arguments) != (arity := len(OPERATIONS[operation].slopes)):
            raise unreadable(
                self.text,
                f"{name}() takes {arity} argument{'s' * (arity > 1)}, not {len(arguments)}.",
            )
        return apply(operation, *arguments)
