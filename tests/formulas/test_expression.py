"""Reading, evaluating and differentiating expressions."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from momentfit.errors import SpecificationError
from momentfit.formulas.expression import differentiate, parse_expression, split_relation
from momentfit.formulas.operations import FUNCTIONS
from momentfit.formulas.syntax import MAX_LENGTH, MAX_NESTING, MAX_TERMS


def value(text, **values):
    return parse_expression(text).evaluate(values)


def partials(text, parameters, **values):
    return differentiate(parse_expression(text), tuple(parameters))(values)


def numerical(text, name, h=1e-6, **values):
    up, down = (value(text, **values | {name: values[name] + step}) for step in (h, -h))
    return (up - down) / (2 * h)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2/100", 0.09),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1", 1 / 3),
        ("1 - x - 1", -3),
        (" x +\n 007 + .5 + 1e-1", 10.6),
        ("x > 1 & x < 2", 0),
        ("x > 4 | !(x == 2)", 1),
        ("1 < x <= 3", 1),
        ("(x > 1) + (x > 2)", 2),
        ("np.exp(log(x)) + log(8, 2)", 6),
        ("pmin(x, 5, 2) + np.maximum(x, 4)", 6),
        ("where(x != 3, 1, 2)", 2),
        ("9^9^9^9", math.inf),
        ("1/0", math.inf),
        ("(-8)^(1/3)", math.nan),
        ("log(-x)", math.nan),
        ("plogis(-1000)", 0),
    ],
)
def test_values(text, expected):
    result = value(text, x=3)
    assert type(result) is float
    assert_allclose(result, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("b.1 + Supply.x1*x.size + b.1", ("b.1", "Supply.x1", "x.size")),
        ("lambda*class + None - not", ("lambda", "class", "None", "not")),
        ("E + I(I^2) + pi + gamma(gamma) + log*log(S)", ("E", "I", "pi", "gamma", "log", "S")),
        ("`a ~ (b` + `1e3` + `_0` + _3", ("a ~ (b", "1e3", "_0", "_3")),
        ("\u00b5 + \u03bc + x² + x\u0304 + आय", ("\u00b5", "\u03bc", "x²", "x\u0304", "आय")),
        ("(Intercept) + exp(Intercept) + `(Intercept)`", ("Intercept",)),
        ("Supply.(Intercept) + Supply.`a b`", ("Supply.Intercept", "Supply.a b")),
    ],
)
def test_names(text, names):
    assert parse_expression(text).names == names


@pytest.mark.parametrize(
    ("text", "mention"),
    [
        ("", "empty"),
        ("2x", "operator is missing"),
        ("(a)(b)", "operator is missing"),
        ("a +", "operand"),
        ("(a", "never closed"),
        ("a)", "no '\\('"),
        ("`a", "backticks"),
        ("a[0]", "backticks"),
        ("a \u2212 b", "no meaning"),
        ("a, b", "comma"),
        ("exp(*a)", "out of place"),
        ("exp(**a)", "out of place"),
        ("expp(a)", "Did you mean 'exp'"),
        ("print(a)", "not a known function"),
        ("exp(a, b)", "1 argument"),
        ("max(a)", "row by row"),
        ("log(a, base=2)", "by position"),
        ("1e999", "range"),
        (3, "string"),
    ],
)
def test_bad_text_is_refused(text, mention):
    with pytest.raises(SpecificationError, match=mention):
        parse_expression(text)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"ab1.+-*/^(),<=!&|~` ", "exp(", "max("]), max_size=9))
def test_any_text_is_read_or_refused(pieces):
    try:
        expression = parse_expression("".join(pieces))
    except SpecificationError as error:
        assert "Cannot read" in str(error)
    else:
        assert isinstance(expression.evaluate(dict.fromkeys(expression.names, 0.5)), float)


def test_limits():
    assert value("+".join(["2*x"] * MAX_TERMS), x=1) == 2 * MAX_TERMS
    assert value("abs(0 + 1*" * MAX_NESTING + "x" + ")" * MAX_NESTING, x=-1) == 1
    for text in (
        "x" * (MAX_LENGTH + 1),
        "+".join("x" * (MAX_TERMS + 1)),
        "+".join("x" * 50_000),
        "^".join("x" * 1_000),
        "-" * 50_000 + "x",
        "(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1),
    ):
        with pytest.raises(SpecificationError, match="more than"):
            parse_expression(text)


def test_arithmetic_is_in_float64_and_leaves_the_data_alone():
    assert_array_equal(value("x*x", x=np.array([100], dtype=np.int8)), [10_000])
    assert_array_equal(value("x + x", x=np.array([True])), [2])
    x = np.ones(2)
    assert not np.shares_memory(value("x", x=x), x)


@pytest.mark.parametrize("text", ["x > 0", "x != 0", "x & 0", "x | 1", "!x", "ifelse(x, 1, 2)"])
def test_missing_stays_missing(text):
    assert_array_equal(np.isnan(value(text, x=np.array([np.nan, 1]))), [True, False])


def test_name_without_a_value():
    with pytest.raises(SpecificationError, match="Did you mean 'beta'"):
        value("betta", beta=1)


def test_linear():
    a, c = parse_expression("2*(b - a/4) - -3 + sqrt(4)*b^1").linear(["a", "b", "c"])
    assert (list(a), c) == ([-0.5, 4, 0], 3)
    for text in ("a*b", "a^2", "1/a", "exp(a)", "a > 0", "a + z", "a/0"):
        assert parse_expression(text).linear(["a", "b"]) is None


@pytest.mark.parametrize(("left", "right"), [("a", "a - b"), ("a > b", "b"), ("a + b", "a + b")])
def test_minus(left, right):
    difference = parse_expression(left).minus(parse_expression(right))
    expected = value(left, a=5, b=2) - value(right, a=5, b=2)
    assert difference.evaluate({"a": 5, "b": 2}) == value(difference.text, a=5, b=2) == expected
    assert difference.names == ("a", "b")


def test_is_name():
    texts = ("x", "`a + b`", "(Intercept)", "-x", "I(x)", "1")
    assert [parse_expression(text).is_name for text in texts] == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("text", "sign", "sides"),
    [
        ("`a ~ b` ~ c", "~", ("`a ~ b`", "c")),
        ("y > 0 ~ p", "~", ("y > 0", "p")),
        (" ~ c", "~", (None, "c")),
        ("a - 1", "=", (None, "a - 1")),
        ("a==1", "=", ("a", "1")),
        ("ifelse(a == 1, b, 2) =-1", "=", ("ifelse(a == 1, b, 2)", "-1")),
    ],
)
def test_split_relation(text, sign, sides):
    assert tuple(side and side.text for side in split_relation(text, sign)) == sides


@pytest.mark.parametrize(
    ("text", "sign", "mention"),
    [
        ("a ~ b ~ c", "~", "more than one"),
        ("a = b == c", "=", "more than one"),
        ("a >= 0", "=", "inequality"),
        ("a != 0", "=", "inequality"),
        ("(a < 0)", "=", "inequality"),
        ("a =", "=", "nothing follows"),
    ],
)
def test_bad_relation(text, sign, mention):
    with pytest.raises(SpecificationError, match=mention):
        split_relation(text, sign)


@pytest.mark.parametrize("name", [name for name, f in FUNCTIONS.items() if len(f.slopes) == 1])
def test_slope_of_each_function(name):
    x = np.array([0.2, 0.7]) + (name == "acosh")
    (exact,) = partials(f"{name}(b*x)", "b", b=1.1, x=x)
    assert_allclose(exact, numerical(f"{name}(b*x)", "b", b=1.1, x=x), rtol=1e-7, equal_nan=False)


SHAPES = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / (2 + sin({})))",
    "(1 + plogis({}))^tanh({})",
    "log(1 + ({})^2 + exp(atan({})))",
    "ifelse(x > 0, {}, -{})",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "x", "0.7"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(EXPRESSIONS, st.floats(-1.5, 1.5), st.floats(-1.5, 1.5))
def test_gradient_agrees_with_differences(text, a, b):
    values = {"a": a, "b": b, "x": np.array([-1.2, 0, 0.4])}
    for name, exact in zip("ab", partials(text, "ab", **values), strict=True):
        assert_allclose(exact, numerical(text, name, **values), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "x^b",
        "x^(2*b)",
        "(x/a)^b",
        "sqrt(a*(b*x))",
        "(a*x^b)^0.3",
        "exp(b*log(x))",
        "ifelse(x > 0, a*log(b*x), b)",
        "ifelse(x > 1, sqrt(a*x - b), 0)",
        "sqrt(max(a*x - b, 0))",
        "min(a, b*x) + abs(a - x) + (x > b)*a",
        "1/(1 + exp(a*(1000 - 500*x)))",
        "plogis(a*(500*x - 1000))",
    ],
)
def test_gradient_where_the_chain_rule_meets_zero_times_infinity(text):
    values = {"a": 0.9, "b": 0.4, "x": np.array([0.0, 2.0])}
    for name, exact in zip("ab", partials(text, "ab", **values), strict=True):
        assert_allclose(exact, numerical(text, name, **values), atol=1e-8, equal_nan=False)


def test_power_at_a_zero_base():
    (slope,) = partials("x^b", "x", x=0.0, b=np.array([0, 0.5, 1, 2]))
    assert_array_equal(slope, [0, np.inf, 1, 0])
    assert partials("x^2", "x", x=-3.0) == [-6]


def test_an_indeterminate_slope_is_not_passed_off_as_zero():
    assert math.isnan(partials("sqrt(b)^2", "b", b=0.0)[0])


def test_scalars_stay_scalars_and_literals_keep_their_digits():
    got = partials("0.12345678901234568*a + b*x", "abc", a=1, b=1, x=np.array([np.nan, 1]))
    assert (got[0], got[2]) == (0.12345678901234568, 0.0)
    assert_array_equal(got[1], [np.nan, 1])
    assert partials("a", "ab", a=2) == [1, 0]


def test_a_thousand_terms_survive_pickling():
    x = np.random.default_rng(0).normal(size=(1000, 3))
    names = tuple(f"b{j}" for j in range(1000))
    values = dict.fromkeys(names, 0.01) | {f"x{j}": x[j] for j in range(1000)}
    expression = parse_expression(f"exp({' + '.join(f'b{j}*x{j}' for j in range(1000))})")
    gradient = differentiate(expression, names)
    expected = x * np.exp(0.01 * x.sum(axis=0))
    assert_allclose(gradient(values), expected, rtol=1e-12)
    copy, gradient = pickle.loads(pickle.dumps((expression, gradient)))
    assert (copy, hash(copy), copy.names) == (expression, hash(expression), expression.names)
    assert_allclose(gradient(values), expected, rtol=1e-12)
