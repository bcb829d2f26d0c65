"""Expanding products, nestings and powers of factors into terms, by formulaic's algebra.

formulaic sees a stand-in name for each factor, never the user's text. Its tree is evaluated a node
at a time, so that what it would pass over in silence, or take too long over, is refused first.
"""

from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, OrderedSet

from momentfit.errors import SpecificationError
from momentfit.formulas.calls import read_factor
from momentfit.formulas.factors import Factor
from momentfit.formulas.tokens import Token, Tokens, written

MAX_TERMS = 5_000
"""Terms on one side of a formula, once it is expanded."""

MAX_INTERACTION = 8
"""Factors in one term."""

Term: TypeAlias = tuple[Factor, ...]
"""A product of factors; the constant is the empty one."""

_MAX_PRODUCTS = 10 * MAX_TERMS
_PARSER = DefaultFormulaParser(include_intercept=False)
_SIGNS = {
    "|": "Give the instruments as a second formula, or as [x ~ z]; for fixed effects, pass "
    "absorb='group', or add C(group)",
    ".": "Write the columns out, so that none enters the model unseen",
    "~": "A formula has one ~, and one more in each [endogenous ~ instruments]",
    "=": "Instruments are written [x ~ z1 + z2], and a comparison I(a == b)",
}


def identity(term: Term) -> frozenset[str]:
    """Return what is equal for two spellings of one term."""
    return frozenset(factor.key for factor in term)


def check_count(count: int, limit: int = MAX_TERMS) -> None:
    """Refuse a formula that expands too far."""
    if count > limit:
        raise SpecificationError(
            f"The formula expands past the limit of {MAX_TERMS:,} terms. Use fewer interactions."
        )


def expand(tokens: Tokens) -> list[Term]:
    """Return the terms of one summand of a formula."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "call"):
        return [(read_factor(tokens[0]),)]
    text = written(tokens)
    factors: dict[str, tuple[str, Factor]] = {}
    try:
        tree = _PARSER.get_ast(_disguise(tokens, factors, text))
    except FormulaicError as error:
        raise _unreadable(text) from error
    real = dict(factors.values())
    return [tuple(real[f.expr] for f in term.factors) for term in _evaluate(tree, text)]


def _unreadable(text: str) -> SpecificationError:
    return SpecificationError(
        f"Cannot read {text!r}: an operator or a term is missing. Join terms with +, and put a "
        "name with spaces or signs, or one that starts with a digit, in backticks."
    )


def _disguise(tokens: Tokens, factors: dict[str, tuple[str, Factor]], text: str) -> str:
    words = []
    before: Token | None = None
    for token in tokens:
        after_sign = before is None or before.kind == "sign"
        if token.kind == "sign" and token.value not in "+-*/:^":
            advice = _SIGNS.get(
                token.value, "Put arithmetic and comparisons in I(), and unusual names in backticks"
            )
            raise SpecificationError(f"{token.text!r} cannot be used in {text!r}. {advice}.")
        if token.kind == "number" and not (before and before.is_sign("^")):
            end = token.start + len(token.text)
            if any(other.kind == "name" and other.start == end for other in tokens):
                raise _unreadable(text)
            raise SpecificationError(
                f"The number {token.text} cannot be a term, in {text!r}. For arithmetic write "
                f"I({text}); for the constant, put 1, 0 or - 1 outside all brackets."
            )
        if before and before.is_sign("^") and not (token.text.isdecimal() and _order(token)):
            raise _power(text)
        if after_sign == (token.kind == "sign"):
            raise _unreadable(text)
        if token.kind in ("name", "call"):
            factor = read_factor(token)
            words.append(factors.setdefault(factor.key, (f"f{len(factors)}", factor))[0])
        elif token.kind == "(":
            words.append(f"({_disguise(token.inside, factors, text)})")
        elif token.kind in ("sign", "number"):
            words.append(token.value if token.kind == "sign" else str(_order(token)))
        else:
            raise SpecificationError(
                f"{token.text} cannot be used in {text!r}. A column is named without quotes or in "
                "backticks, and [endogenous ~ instruments] is added to the regressors with +."
            )
        before = token
    if before is None or before.kind == "sign":
        raise _unreadable(text)
    return " ".join(words)


def _order(exponent: Token) -> int:
    # One past the limit is enough to have any longer interaction refused.
    return int(min(float(exponent.text), MAX_INTERACTION + 1))


def _power(text: str) -> SpecificationError:
    return SpecificationError(
        f"In a linear formula {text} is not a power: outside I(), the signs ^, * and : make "
        f"interactions of different terms, as in (a + b)^2. Write I({text.replace(':', '*')})."
    )


def _evaluate(tree: Any, text: str) -> Any:
    # A long sum is a deep tree, so its left edge is walked without recursion.
    edge = []
    while isinstance(tree, ASTNode):
        left, right = tree.args
        edge.append((tree.operator, right))
        tree = left
    terms = tree.to_terms()
    for operator, right in reversed(edge):
        if operator.symbol == "^":
            if len(terms) < 2 or isinstance(right, ASTNode):
                raise _power(text)
            base = terms
            for _ in range(int(right.token) - 1):
                check_count(len(terms) * len(base), _MAX_PRODUCTS)
                terms = OrderedSet(a * b for a in terms for b in base)
        else:
            terms = _combine(operator, terms, _evaluate(right, text), text)
        check_count(len(terms))
        if operator.symbol in "*^":
            terms = OrderedSet(sorted(terms, key=lambda term: len(term.factors)))
        if operator.symbol not in "+-" and any(len(t.factors) > MAX_INTERACTION for t in terms):
            raise SpecificationError(
                f"{text} has an interaction of more than {MAX_INTERACTION} factors, which is the "
                "limit. Multiply numbers inside I()."
            )
    return terms


def _combine(operator: Any, left: Any, right: Any, text: str) -> Any:
    if operator.symbol == "-":
        if any(term not in left for term in right) or len(left) == len(right):
            raise SpecificationError(
                f"In {text}, - must remove some of the terms before it. To subtract, use I()."
            )
    elif operator.symbol != "+":
        check_count(len(left) * len(right), _MAX_PRODUCTS)
        if len(left) == len(right) == 1:
            (a,), (b,) = left, right
            if set(a.factors) & set(b.factors):
                raise _power(text)
    return operator.to_terms(left, right)
