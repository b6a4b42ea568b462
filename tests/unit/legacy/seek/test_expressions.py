"""The Fortran IV expression parser."""

import math
import random

import numpy as np
import pytest

from dynowrap._trace.model import Model
from dynowrap.legacy._seek.expression import MAX_CHARACTERS, MAX_NESTING, parse_text
from dynowrap.legacy._seek.source import DeckError

POINT = [0.3, 1.7]
FUNCTIONS = {
    "EXP": np.exp, "ALOG": np.log, "ALOG10": np.log10, "SIN": np.sin, "COS": np.cos, "TAN": np.tan,
    "ARCOS": np.arccos, "ARSIN": np.arcsin, "ATAN": np.arctan, "SINH": np.sinh, "COSH": np.cosh, "TANH": np.tanh,
    "SQRT": np.sqrt, "ABS": np.abs, "COTAN": lambda x: np.cos(x) / np.sin(x),
}  # fmt: skip


def model_of(text):
    return Model(parse_text(text, 2), [True, True], 1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/2*X(2)", 0),
        ("X(2)*1/2", 0.85),
        ("1./2+7/2+(-7)/2*10", -26.5),
        ("2**(-1)+(-1)**(-3)+2.**(-1)", -0.5),
        ("2**3**2", 512),
        ("-2**2-X(2)**2", -4 - 1.7**2),
        ("(-X(2))**3", -(1.7**3)),
        ("8-4-2+8./4./2.", 3),
        ("X(1)*-2+X(2)**-1", -0.6 + 1 / 1.7),
        ("1E2+1.D-1+.5d+1+4.2E02", 525.1),
        ("y(2)-Y(1+1)+x(01)", 0.3),
        ("1 000.0 * * 1 + S Q R T(4)", 1002),
        ("DSQRT(4.D0)+\n log(1.)", 2),
        ("(" * MAX_NESTING + "1" + ")" * MAX_NESTING, 1),
        pytest.param("+".join(["1."] * 5000), 5000, id="long sum"),
    ],
)
def test_value(text, value):
    assert model_of(text).evaluate(POINT)[0] == pytest.approx(value, abs=1e-13)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_of_table_ii_with_its_derivatives(name):
    model, f, h = model_of(f"{name}(X(1))"), FUNCTIONS[name], 1e-4
    assert model.evaluate(POINT)[0] == pytest.approx(f(0.3), rel=1e-14)
    assert model.jacobian(POINT)[0, 0] == pytest.approx((f(0.3 + h) - f(0.3 - h)) / (2 * h), rel=1e-6)
    assert model.hessian(POINT, [1])[0, 0] == pytest.approx((f(0.3 + h) - 2 * f(0.3) + f(0.3 - h)) / h**2, 1e-5, 1e-7)


def drawn(rng, depth):
    """Text with no more brackets than it needs, its precedence, and its value; integers stay integers."""
    if depth == 0 or rng.random() < 0.1:
        k, whole, real = rng.randint(1, 2), rng.randint(1, 9), rng.randint(1, 999)
        return rng.choice(
            [(f"{rng.choice('XY')}({k})", 4, POINT[k - 1]), (f"{whole}", 4, whole), (f"{real}D-2", 4, real / 100)]
        )
    (left, left_rank, a), (right, right_rank, b) = drawn(rng, depth - 1), drawn(rng, depth - 1)
    if rng.random() < 0.25:
        name = rng.choice(list(FUNCTIONS))
        return f"{name}({left})", 4, float(FUNCTIONS[name](float(a)))
    sign, rank = rng.choice([("+", 1), ("-", 1), ("*", 2), ("/", 2), ("**", 3)])
    value = math.pow(a, b) if sign == "**" else {"+": a + b, "-": a - b, "*": a * b, "/": a / b}[sign]
    if abs(value) > 1e4:
        raise OverflowError
    left = f"({left})" if left_rank < rank + (sign == "**") else left
    right = f"({right})" if right_rank < rank + (sign != "**") else right
    return left + sign + right, rank, int(value) if isinstance(a, int) and isinstance(b, int) else value


def test_random_expressions():
    rng, compared = random.Random(1970), 0
    while compared < 300:
        try:
            with np.errstate(all="raise"):
                text, _, value = drawn(rng, 4)
        except (ArithmeticError, ValueError):
            continue
        typed = "".join(rng.choice([c, c.lower(), c + " "]) for c in text)
        assert model_of(typed).evaluate(POINT)[0] == pytest.approx(value, rel=1e-8, abs=1e-10), text
        compared += 1


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("", 1, "the expression ends"),
        ("X(1)+", 6, "the expression ends"),
        ("2*(X(1)+1", 3, "never closed"),
        ("X(1))", 5, "closes nothing"),
        ("X(1) X(2)", 6, "expected an operator"),
        ("2X(1)", 2, "expected an operator"),
        ("X(1)^2", 5, r"written \*\*"),
        ("1 + FOO(2)", 5, "unknown name 'FOO'"),
        ("SIN+1", 4, r"'\(' after SIN"),
        ("X(0)", 3, "out of range"),
        ("X(1.5)", 3, "integer constant"),
        ("1/(2-2)", 2, "division by zero"),
        ("X(1)/(1/2)", 5, "integers divide"),
        ("9**9**9", 2, "past the limit"),
        ("1E999", 1, "too large"),
        ("X(1)**2        003", 16, "sequence number"),
        ("__import__('os')", 1, "no meaning"),
        ("\u0663", 1, "no meaning"),
        pytest.param("9" * 9000, 1, "past the limit", id="long integer"),
        pytest.param("(" * 5000, MAX_NESTING + 1, "nested deeper", id="brackets"),
        pytest.param("1**" * 5000, 3 * MAX_NESTING + 2, "nested deeper", id="powers"),
        pytest.param("1+" * MAX_CHARACTERS, MAX_CHARACTERS + 1, "longer than", id="length"),
    ],
)
def test_error(text, column, cause):
    with pytest.raises(DeckError, match=f"line 1, column {column}: .*{cause}"):
        parse_text(text, 2)
