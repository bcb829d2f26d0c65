"""The table of derivatives, against differences of the functions themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.differentiate import derivative

from momentfit.formulas.expression import differentiate, parse_expression
from momentfit.formulas.operations import FUNCTIONS

POSITIVE, UNIT, POLES = [0.3, 1.0, 7.0], [-0.8, -0.1, 0.3, 0.8], [-2.3, -0.6, 0.3, 2.0, 9.0]
INTERIOR = {
    **dict.fromkeys(["log", "log2", "log10", "sqrt"], POSITIVE),
    **dict.fromkeys(["asin", "acos", "atanh", "log1p"], UNIT),
    **dict.fromkeys(["gamma", "lgamma", "digamma"], POLES),
    **dict.fromkeys(["qnorm", "qlogis"], (0.2, 0.5, 0.8)),
    "acosh": [1.3, 2.0, 9.0],
}
NEAR_ONE = [-1 + 1e-9, 1 - 1e-8, 1 - 1e-15]
EXTREME = {
    "log1p": [-1 + 1e-12, 1e-20, 1e100],
    "expm1": [-300, -40, 1e-20, 700],
    "log2": [1e-100, 1e100],
    "log10": [1e-100, 1e100],
    "sin": [np.pi / 2, 1e15],
    "cos": [1e-20, np.pi, 1e15],
    "tan": [np.pi / 2, 1e15],
    "asin": NEAR_ONE,
    "acos": NEAR_ONE,
    "atan": [-1e50, 1e-20, 1e50],
    "sinh": [-700, 1e-20, 700],
    "cosh": [-700, 1e-20, 700],
    "tanh": [-30, 30],
    "asinh": [-1e160, 1e-20, 1e160],
    "acosh": [1 + 1e-15, 1 + 1e-8, 1e160],
    "atanh": NEAR_ONE,
    "gamma": [1e-8, 150],
    "erf": [-20, 7, 20],
    "erfc": [-20, 7, 20],
}


def slope(name, x):
    return differentiate(parse_expression(f"{name}(x)"), ("x",))({"x": x})[0]


@pytest.mark.parametrize("name", [name for name, f in FUNCTIONS.items() if len(f.slopes) == 1])
def test_slope_agrees_with_tenth_order_differences(name):
    x = np.array(INTERIOR.get(name, [-2.3, -0.4, 0.2, 1.2]))
    expected = derivative(FUNCTIONS[name].apply, x, order=10, initial_step=0.05, maxiter=1).df
    assert_allclose(slope(name, x), expected, rtol=1e-10, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", EXTREME)
def test_slope_keeps_its_digits_in_the_tails_and_near_the_edges(name):
    # A step along the imaginary axis subtracts nothing, so it can be as short as need be.
    x = np.array(EXTREME[name])
    step = 1e-40 * np.abs(x)
    expected = FUNCTIONS[name].apply(x + 1j * step).imag / step
    assert_allclose(slope(name, x), expected, rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("asin", [-1, 1, 2], [np.inf, np.inf, np.nan]),
        ("acos", [-1, 1, 2], [-np.inf, -np.inf, np.nan]),
        ("acosh", [1, 0, -2], [np.inf, np.nan, np.nan]),
        ("atanh", [-1, 1], [np.inf, np.inf]),
        ("log1p", [-1, np.inf], [np.inf, 0]),
        ("log2", [0, np.inf], [np.inf, 0]),
        ("log10", [0, np.inf], [np.inf, 0]),
        ("atan", [-np.inf, 1e200], [0, 0]),
        ("erf", [-np.inf, 1e200], [0, 0]),
        ("digamma", [0, -1], [np.inf, np.inf]),
    ],
)
def test_slope_at_and_beyond_the_edge_of_the_domain(name, x, expected):
    assert_array_equal(slope(name, np.array(x)), expected)
    assert_array_equal([slope(name, one) for one in x], expected)
