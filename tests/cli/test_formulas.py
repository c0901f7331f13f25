"""Formulas mean what they say, for NumPy and for UFL, and nothing else gets through."""

import cmath
import math

import numpy as np
import pytest
import ufl
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.cli.formulas import Formula, coordinates

X, Y = 0.3, 0.7
XY = coordinates("xy")


@pytest.fixture(scope="module")
def coordinate():
    return ufl.SpatialCoordinate(fosls.rectangle(1).mesh)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2*x^2 + 1/4", -2 * X**2 + 0.25),
        ("2^3^x", 2 ** (3**X)),
        ("x**-1 \N{MINUS SIGN} y", 1 / X - Y),
        (" sin(pi*x)*cos(y) + tan(x)", math.sin(math.pi * X) * math.cos(Y) + math.tan(X)),
        ("asin(x) + 2*acos(y) + 3*atan(x)", math.asin(X) + 2 * math.acos(Y) + 3 * math.atan(X)),
        ("sinh(x) + cosh(y)/tanh(x)", math.sinh(X) + math.cosh(Y) / math.tanh(X)),
        ("exp(x) - e^y + log(x)*ln(y)", math.exp(X) - math.exp(Y) + math.log(X) * math.log(Y)),
        ("sqrt(abs(x - y))*sign(x - y)", -math.sqrt(0.4)),
        ("atan2(y, -x)", math.atan2(Y, -X)),
        ("exp(i*pi*x) * (1 + 2j)", cmath.exp(1j * math.pi * X) * (1 + 2j)),
        ("min(x, y) + 10*max(x, 0.5)", 5.3),
        ("where(0.2 < x <= 0.5 and y >= 0.5, 1, 2)", 1),
        ("where(x > 0.5 or y < 0.5, 1, 2)", 2),
    ],
)
def test_values(coordinate, text, value):
    formula = Formula(text, XY)
    assert formula(np.array([[X], [Y]])) == approx([value])
    assert formula(coordinate)((X, Y)) == approx(value)


def test_random_arithmetic_agrees_with_python(coordinate):
    random = np.random.default_rng(0)

    def build(depth):
        if depth == 0:
            return [("x", X), ("y", Y), ("1.5", 1.5), ("2", 2)][random.integers(4)]
        (left, a), (right, b) = build(depth - 1), build(random.integers(depth))
        sign, value = [("+", a + b), ("-", a - b), ("*", a * b)][random.integers(3)]
        return f"({left} {sign} {right})", value

    for text, value in (build(4) for _ in range(50)):
        assert ufl.as_ufl(Formula(text, XY)(coordinate))((X, Y)) == approx(value)


def test_constants_become_numbers():
    assert Formula("0, 1/16", XY).as_data() == [0, 0.0625]
    assert Formula("(2, 0), [0, 2^3]", XY).as_data() == [[2, 0], [0, 8]]
    assert Formula("2 + i^3", XY).as_data() == 2 - 1j
    assert Formula("free, \N{MINUS SIGN}2^2, None", XY, free=True).as_data() == (None, -4, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open('f')", "none of the functions"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("'1'", "not allowed"),
        ("max(x, 1j)", "real numbers"),
        ("where(i*x < 1, 1, 2)", "compared"),
        ("0, free", "--dirichlet"),
        ("True", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("sin(x=1)", "not allowed"),
        ("z", "'z' is none of x, y"),
        ("2x", r"as in 2\*x"),
        ("", "syntax"),
        ("sin(x, y)", "takes 1 argument"),
        ("x < 1", "where"),
        ("where(x == 1, 1, 2)", "compares"),
        ("1, (2, 3)", "neither"),
        ("9^9^9^9", "infinite"),
        ("1/0", "infinite"),
        ("sqrt(-1)", "NaN"),
        ("9" * 400, "too large"),
        ("1+" * 1000 + "1", "longer than"),
        ("-" * 150 + "1", "nested"),
        ("-" * 1990 + "1", "nested"),
        ("(" * 900 + "1" + ")" * 900, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(fosls.InputError, match=cause):
        Formula(text, XY).as_data()
