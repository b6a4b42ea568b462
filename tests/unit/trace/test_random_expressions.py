"""Random expressions against NumPy and against differences."""

import numpy as np
import pytest
from scipy.special import erf, erfc, gamma, j1

from dynowrap._trace import inline, trace
from dynowrap._trace.function import Function
from dynowrap._trace.record import Op

KNOTS, VALUES = [-1.0, -0.2, 0.4, 1.5], [0.3, -1.0, 0.8, 0.1]
# Each keeps moderate arguments moderate and inside its domain.
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 0.7 * b,
    lambda a, b: a * np.sin(b),
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1.5 + np.cos(a)) ** np.tanh(b),
    lambda a, b: (2 + np.sin(a)) ** -1.5 + 0.1 * np.cos(b) ** 3 + 2 ** np.cos(b),
    lambda a, b: np.arctan2(a, 2 + np.cos(b)),
    lambda a, b: np.minimum(a, b + 0.1) - np.maximum(a, 0.3),
    lambda a, b: -abs(a + 0.1) + 0.2 * np.floor(b + 0.123),
    lambda a, b: np.sqrt(1 + a * a) * np.exp(-b * b),
    lambda a, b: np.expm1(np.sin(a)) + np.log(2 + np.cos(b)) * np.log1p(a * a),
    lambda a, b: np.tan(np.sin(a)) + np.arctan(b),
    lambda a, b: np.arcsin(0.8 * np.sin(a)) * np.arccos(0.8 * np.cos(b)),
    lambda a, b: np.sinh(np.cos(a)) / np.cosh(np.sin(b)),
    lambda a, b: np.arcsinh(a) + np.arccosh(2 + b * b) * np.arctanh(0.5 * np.sin(a)),
    lambda a, b: erf(a) * np.hypot(b, 1),
    lambda a, b: erfc(a) * np.cbrt(2 + np.sin(b)) + np.log2(2 + np.cos(a)) * np.log10(2 + b * b),
    lambda a, b: (a + 0.05) % (2 + np.sin(b)) + max(0.1, np.sqrt(b + 0.27)),
    lambda a, b: np.where(a > 0.21, np.sqrt(a - 0.11), b),
    lambda a, b: np.log(a) * np.cos(b) if a >= 0.31 else b * (a != 0.5),
    lambda a, b: j1(a) * gamma(2 + np.sin(b)),
    lambda a, b: np.interp(a, KNOTS, VALUES) * b,
    lambda a, b: np.linalg.solve([[np.sin(a), 3], [-2 * np.cos(a) ** 2, np.sin(a)]], np.array([b, 1]))[0],
]
N_IN, N_OUT, SEEDS = 4, 3, range(40)


def random_function(seed):
    rng = np.random.default_rng(seed)
    program = [(STEPS[rng.integers(len(STEPS))], *rng.integers(N_IN + k, size=2)) for k in range(12)]

    def function(x):
        values = list(x)
        for step, i, j in program:
            values.append(step(values[i], values[j]))
        return values[-N_OUT:]

    return function


def wrap(function, size=N_IN):
    result = Function(function, name="f", arguments=[np.full(size, 0.6)])
    assert result.record is not None, result.obstacle
    return result


def differences(function, x, step=1e-6):
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]).T


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_derivatives(seed):
    function, rng = wrap(random_function(seed)), np.random.default_rng(1000 + seed)
    model = function.model()
    for x in rng.uniform(-2, 2, (3, N_IN)):
        weights = rng.normal(size=N_OUT)
        np.testing.assert_allclose(model.evaluate(x), function.plain(x), rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(model.jacobian(x), differences(function.plain, x), rtol=1e-6, atol=1e-7)
        curvature = differences(lambda x, weights=weights: weights @ model.jacobian(x), x)
        np.testing.assert_allclose(model.hessian(x, weights), curvature, rtol=1e-6, atol=1e-7)


def test_the_expressions_use_every_operation():
    record = wrap(lambda x: [step(x[0], x[1]) for step in STEPS]).record
    assert set(record.code[:, 0]) == set(Op)


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_inlining_composes_records(seed):
    inner, outer = wrap(random_function(seed)), wrap(random_function(seed + 1))
    record = trace(lambda z: inline(outer.record, [*inline(inner.record, z), 0.5]), N_IN)
    both, x = (
        wrap(lambda x: inline(record, x) if x.dtype == object else outer.plain([*inner.plain(x), 0.5])),
        np.ones(4),
    )
    np.testing.assert_allclose(both.model().evaluate(-x), both.plain(-x), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sqrt(x[0]) * x[1] if x[0] > 0 else x[0] * x[1],
        lambda x: np.where(x[0] > 0, np.log(x[0]) * x[1], x[0] * x[1]),
        lambda x: x[0] * x[1] if x[0] < 0 else x[1] / (x[0] + 1) ** 0.3,
        lambda x: x[0] * x[1] * (1 if x[0] < 0 else np.exp(-1000 * x[0])),
        lambda x: max(x[0] * x[1], -1 / (x[0] + 1) ** 2),
    ],
)
def test_the_side_not_taken_reaches_nothing(function):
    model, x = wrap(function, 2).model(), [-1.0, 3.0]
    assert model.evaluate(x) == [-3]
    np.testing.assert_array_equal(model.jacobian(x), [[3, -1]])
    np.testing.assert_array_equal(model.hessian(x, [1.0]), [[0, 1], [1, 0]])


def test_drag_has_derivatives_at_rest():
    model = wrap(lambda v: v * np.linalg.norm(v), 3).model()
    np.testing.assert_array_equal(model.jacobian(np.zeros(3)), np.zeros((3, 3)))
    assert np.isfinite(model.hessian(np.zeros(3), np.ones(3))).all()


def test_pivots_are_chosen_at_run_time():
    model = wrap(lambda x: np.linalg.solve(x.reshape(3, 3) + np.eye(3), [1, 2, 3]), 9).model()
    for rows in [1, 2, 0], [2, 0, 1], [2, 1, 0]:
        matrix = (np.eye(3) + np.triu(np.full((3, 3), 0.5)))[rows]
        np.testing.assert_allclose(model.evaluate(matrix - np.eye(3)), np.linalg.solve(matrix, [1, 2, 3]), atol=1e-14)
