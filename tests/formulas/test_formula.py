"""Linear formulas and their designs, held against formulaic and against NumPy."""

import pickle
import re

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.formulas.design import build_design
from momentfit.formulas.formula import (
    matrix_side,
    parse_equation,
    parse_side,
    side_of,
    without_intercept,
)

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 3, (60, 4)), columns=list("abcy")).assign(
    g=pd.Categorical(RNG.choice(list("pqr"), 60)),
    h=pd.Categorical(RNG.choice(list("uv"), 60)),
    k=RNG.integers(0, 4, 60),
)


def design(text, data=DATA, **options):
    return build_design(Table.of(data), [parse_side(text)], **options)


def frame(text, data=DATA):
    built = design(text, data)
    return pd.DataFrame(built.columns, columns=built.names[0])


def assert_as_formulaic(text):
    ours, theirs = frame(text), formulaic.model_matrix(text, DATA, context={})
    assert sorted(ours.columns) == sorted(theirs.columns)
    assert_allclose(ours[theirs.columns], theirs.to_numpy(dtype=float), atol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "a + b:c + np.log(a) + I(b ** 2)",
        "(a + b + c)**2 - a:b",
        "0 + g + h",
        "g*h*a",
        "g:h",
        "g:a + a",
        "g/a - 1",
        "C(k) + C(g, contr.sum):a + a",
        "C(g, contr.treatment('q')) + C(k, contr.helmert)",
        "C(k, contr.poly) + C(g, contr.diff) + C(h, contr.SAS)",
        "C(g, levels=['r', 'p', 'q'])",
        "center(a) + scale(log(b)) + I(center(c) ** 2)",
        "poly(a, 3):h + bs(b, df=5) + cr(c, df=4, constraints='center')",
    ],
)
def test_columns_are_formulaics(text):
    assert_as_formulaic(text)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.sets(st.sampled_from("abcgh"), min_size=1, max_size=3), min_size=1, max_size=4),
    st.sampled_from("01"),
)
def test_any_interactions_are_formulaics(terms, constant):
    assert_as_formulaic(" + ".join([constant, *(":".join(sorted(term)) for term in terms)]))


@pytest.mark.parametrize("order", "CF")
def test_one_pass_equals_the_general_path(order):
    values = np.asarray(np.random.default_rng(1).uniform(1, 2, (40_000, 3)), order=order)
    text = "a + b:c + log(c) + b"
    data = pd.DataFrame(values, columns=list("abc"), copy=False)
    whole = design(text, data)
    assert whole.rows is None and whole.columns.flags.f_contiguous
    assert not whole.columns.flags.writeable
    a, b, c = values.T
    assert_array_equal(whole.columns.T, [np.ones_like(a), a, b * c, np.log(c), b])
    gapped = design(text, data.assign(a=data.a.mask(data.index == 39_999)))
    assert_array_equal(gapped.columns, whole.columns[:-1])


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ a:b + c + 1", "Intercept a:b c"),
        ("-1 + a + a + b:a + a:b", "a b:a"),
        ("(a + b + c)^2 + 0", "a b c a:b a:c b:c"),
        ("a*b - a + -1", "b a:b"),
        ("I(a^2) + I(a ** 2) + `x+y` + x.1", "Intercept I(a^2) x+y x.1"),
        ("1", "Intercept"),
    ],
)
def test_terms_stay_as_written(text, terms):
    assert parse_side(text).terms == tuple(terms.split())


def test_equations():
    equation = parse_equation("y + log(`a ~`) ~ b:c + [`p [$]` ~ `1st` + z] + w")
    assert [side.terms for side in equation.responses] == [("y",), ("log(`a ~`)",)]
    assert equation.responses[1].variables == ("a ~",)
    assert equation.regressors.terms == ("Intercept", "b:c", "p [$]", "w")
    assert equation.instruments.terms == ("Intercept", "b:c", "w", "1st", "z")
    assert parse_side(equation.instruments.text) == equation.instruments
    assert parse_equation("y ~ 0 + [x ~ z]").instruments.terms == ("z",)
    assert parse_equation("y ~ x").instruments is None
    assert without_intercept(side_of(["a b"], True)) == parse_side("0 + `a b`")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("y ~ x + x^2", "I(x^2)"),
        ("y ~ log(x)**2", "I(log(x)**2)"),
        ("y ~ x^-1", "I(x^-1)"),
        ("y ~ x*x", "I(x*x)"),
        ("y ~ x/100", "I(x/100)"),
        ("y ~ x + 2", "number 2"),
        ("y ~ (x - 1)", "outside all brackets"),
        ("y ~ x - z", "removes nothing"),
        ("y ~ w:(x - z)", "I()"),
        ("y ~ lag(x)", "order"),
        ("y ~ log(hashed(x))", "hashing"),
        ("y ~ x | z", "second formula"),
        ("y ~ .", "Write the columns out"),
        ("y ~ x > 1", "I()"),
        ("y ~ x z", "backticks"),
        ("y ~ 1st", "backticks"),
        ("y ~ 'x'", "without quotes"),
        ("y ~ x +", "missing"),
        ("y ~ x:", "missing"),
        ("y ~ log(x", "not closed"),
        ("y ~ `x", "not closed"),
        ("y ~ 0", "no terms"),
        ("y ~ x + y:x", "response y"),
        ("y/x ~ z", "I(y/x)"),
        ("y - x ~ z", "I(y - x)"),
        ("C(y) ~ x", "several columns"),
        ("~ x", "must have a response"),
        ("y ~ x + Intercept", "constant's name"),
        ("y ~ x + [x ~ z]", "both endogenous and exogenous"),
        ("y ~ [x ~ 0 + z]", "constant is set outside"),
        ("y ~ w:[x ~ z]", "with +"),
        ("y ~ I(2)", "no column"),
        ("y ~ poly(x, d)", "Python variables"),
        ("y ~ poly(x, degre=2)", "'degree'"),
        ("y ~ poly(x, 1000)", "100"),
        ("y ~ C(g, print)", "contr.sum"),
        ("y ~ open(x)", "open"),
        pytest.param("y ~ " + "(" * 99 + "x" + ")" * 99, "limit", id="deep"),
        pytest.param("y ~ " + "x + " * 50_000 + "x", "limit", id="long"),
        pytest.param(f"y ~ ({'+'.join(f'x{j}' for j in range(300))})^9", "limit", id="wide"),
    ],
)
def test_refusals_give_their_reason(text, says):
    with pytest.raises(SpecificationError, match=re.escape(says)):
        parse_equation(text)


def test_a_side_has_no_response():
    with pytest.raises(SpecificationError, match="one-sided"):
        parse_side("y ~ x")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"ab~+-*/:^()[]012,`' ", "I(", "C(", "poly("]), max_size=9))
def test_any_text_is_read_or_refused(words):
    try:
        equation = parse_equation("y ~ " + "".join(words))
    except SpecificationError as error:
        assert str(error)
    else:
        assert equation.regressors.terms


def test_arithmetic_is_in_floats_whatever_the_names():
    small = np.array([100, 120], dtype="int8")
    data = {"I": small, "lambda": small, "x.size": [True, True], "log": [1, 2]}
    got = frame("0 + I(I^2/100) + I:lambda + I(x.size + x.size) + log(log) + I(log^-1)", data)
    assert_allclose(got.T, [[100, 144], [1e4, 14400], [2, 2], [0, np.log(2)], [1, 0.5]])


def test_sides_share_their_columns_and_their_rows():
    data = DATA.assign(c=DATA.c.mask(DATA.index == 0), k=DATA.k.mask(DATA.index == 1))
    equation = parse_equation("y ~ a:b + I(a^2) + h")
    sides = [*equation.responses, equation.regressors, parse_side("I(c > 2) + I(a**2) + b:a + h")]
    extra = {"firm": DATA.g.mask(DATA.index == 2)}
    built = build_design(Table.of(data), sides, variables=["k"], extra=extra)
    assert [list(side) for side in built.sides] == [[0], [1, 2, 3, 4], [1, 5, 3, 2, 4]]
    assert_array_equal(built.rows, np.arange(3, 60))
    assert_array_equal(built.columns[:, 5], DATA.c[3:] > 2)
    assert design("I(c > 2)", data).rows[0] == design("a", data, variables=["c"]).rows[0] == 1


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_levels_are_sorted_and_come_from_the_rows_used(kind):
    data = kind({"g": ["c", "b", "a", None, "b"], "k": [2, 10, None, 1, 2]})
    got = frame("g + C(k) + I(g == 'b')", data)
    assert list(got) == ["Intercept", "g[T.c]", "C(k)[T.10]", "I(g == 'b')"]
    assert_array_equal(got.T[1:], [[1, 0, 0], [0, 1, 0], [0, 1, 1]])


def test_declared_order_and_base():
    data = {"g": pd.Categorical(["a", "b", "c"], ["unused", "c", "b", "a"])}
    assert list(frame("g", data)) == ["Intercept", "g[T.b]", "g[T.a]"]
    assert_array_equal(frame("C(g, base='b')", data).T[1:], [[0, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize(
    ("text", "values", "says"),
    [
        ("x", ["1", "2", "."], r"x is text.*'\.'.*C\(x\)"),
        ("x", ["1,5", "2,5"], "x is text"),
        ("x", pd.to_datetime(["2020", "2021"]), "dates"),
        ("log(x)", ["a", "b"], "x must hold real numbers"),
        ("x", [1, np.inf], "x is infinite"),
        (
            "log(x)",
            [1, 0],
            r"log\(x\) is not finite in 1 of 2 rows \(first at index 1, where x = 0",
        ),
        ("C(log(x))", [1, -1], r"log\(x\) is not finite"),
        ("I(log(x) > 0)", [1, -1], "not finite"),
        ("x:I(x)", [1, 1e200], r"x:I\(x\) is not finite"),
        ("x", ["a", "a"], "only one level"),
        ("x", [f"id{j}" for j in range(100)], "identifier"),
        ("C(x)", np.arange(300_000) % 4000, "limits"),
        ("C(x)", np.arange(20_000) % 6000, "limits"),
        ("C(x, levels=[1])", [1, 2], "does not list: 2"),
        ("C(x, base=3)", [1, 2], "Choose one of 1, 2"),
        ("I(x == 'A')", ["a", "b"], "never takes"),
        ("poly(x, 2)", [0.1, 0.7, 0.7], "3 distinct"),
        ("scale", [1, 2], "no column named 'scale'"),
    ],
)
def test_bad_columns_are_named(text, values, says):
    with pytest.raises(DataError, match=says):
        design(text, {"x": values})


def test_a_response_is_numeric():
    sides = parse_equation("y ~ 1").responses
    assert build_design(Table.of({"y": [True, False]}), sides).columns.tolist() == [[1], [0]]
    with pytest.raises(DataError, match="y must hold real numbers"):
        build_design(Table.of({"y": ["no", "yes"]}), sides)


def test_new_data_get_the_fitted_levels_and_state():
    built = design("g*scale(a) + poly(b, 2) + bs(c, df=4) + C(k, contr.sum) + I(center(a)^2)")
    encoder = pickle.loads(pickle.dumps(built.encoders[0]))
    new = DATA.iloc[[7, 3, 5]].astype({"g": object, "k": float}).assign(b=[*DATA.b[[7, 3]], None])
    got = encoder.transform(Table.of(new))
    assert_allclose(got[:2], built.columns[[7, 3]])
    assert np.isnan(got[2]).all() and np.isnan(encoder.transform(Table.of(new[2:]))).all()
    with pytest.raises(DataError, match="g has levels that the model has not seen: 'suburb'"):
        encoder.transform(Table.of(new.assign(g="suburb")))


def test_a_matrix_is_used_as_it_is():
    table = Table.of(pd.DataFrame({"z0": [7, 7, 7], "instrument z0": [8, 8, 8]}))
    matrix = np.array([[2, 1], [np.nan, 1], [4, 1]])
    wider, side = matrix_side(table, matrix)
    built = build_design(wider, [side, side_of(table.names, False)])
    assert built.names[0] == ("z0", "Intercept") and side.intercept
    assert built.columns.tolist() == [[2, 1, 7, 8], [4, 1, 7, 8]]
    wider, side = matrix_side(table, pd.Series([3, 2, 1], index=[2, 1, 0], name="w"))
    assert side.terms == ("w",) and build_design(wider, [side]).columns.T.tolist() == [[1, 2, 3]]
