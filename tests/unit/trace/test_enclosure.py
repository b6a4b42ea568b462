"""A traced model on intervals, against its own values at many points."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special
from scipy.special import erf, erfc

from dynowrap import _core
from dynowrap._trace.function import Function
from dynowrap._trace.record import Op

N_IN = 3
UNARY = [
    np.negative, np.abs, np.floor, np.sqrt, np.exp, np.expm1, np.log, np.log1p, np.log2, np.log10, np.cbrt, np.sin,
    np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh, np.arccosh, np.arctanh,
    erf, erfc, np.square, np.isnan, lambda a: a**3, lambda a: a**-2, lambda a: a**0.3, lambda a: a**71,
    lambda a: a**-70,
    lambda a: np.interp(a, [-1, 0, 0.5, 2], [1, -2, 3, 0]), lambda a: a % 0.3, lambda a: a // 0.1, lambda a: 2**a,
]  # fmt: skip
SPECIAL = [
    special.j0, special.j1, special.y1, special.i0, special.i1, special.k0, special.i0e, special.i1e, special.k1e,
    special.gamma, special.gammaln, special.psi, lambda a: special.jv(4, a),
]  # fmt: skip
BINARY = [
    np.add, np.subtract, np.multiply, np.divide, np.power, np.arctan2, np.minimum, np.maximum, np.less, np.less_equal,
    np.equal, np.hypot, np.fmax, np.remainder, np.floor_divide, lambda a, b: np.where(a, b, 2),
    lambda a, b: np.where(a < b, np.log(a), b),
]  # fmt: skip
# What an operation is given: plain inputs, or the results of poles and of domains that end.
OPERANDS = {"plain": lambda x: x, "poles": lambda x: 1 / x, "domains": lambda x: np.log(x + 1)}


def every_operation(x):
    return [f(x[0]) for f in UNARY] + [f(x[0], x[1]) for f in BINARY] + [f(x[0]) for f in SPECIAL]


def random_function(seed):
    """Operations on earlier results, so that the same input reaches both operands by different ways."""
    rng = np.random.default_rng(seed)
    program = [(rng.choice(UNARY), rng.choice(BINARY), *rng.integers(N_IN + k, size=2)) for k in range(8)]

    def function(x):
        values = list(x)
        for unary, binary, i, j in program:
            values.append(1.0 * binary(1.0 * unary(values[i]), values[j]))
        return values

    return function


def traced(function, size=2):
    return Function(function, name="f", arguments=[np.full(size, 0.6)])


def enclose(model, lower, upper, centre=None, slopes=None, radius=0.0):
    path = (lower, lower, lower) if centre is None else (centre, *slopes)
    *results, status = _core.enclosure_bounds(model.handle, lower, upper, *path, radius, model.n_out)
    assert status == 0
    names = ["low", "high", "undefined", "switching", "slope_low", "slope_high"]
    return SimpleNamespace(**dict(zip(names, results, strict=True)))


def along_line(model, centre, slope, radius):
    centre, slope = np.array(centre, dtype=float), np.array(slope, dtype=float)
    return enclose(model, centre - radius * abs(slope), centre + radius * abs(slope), centre, (slope, slope), radius)


def switches(model, lower, upper, at):
    count, *columns, status = _core.enclosure_tests(model.handle, lower, upper, at, 200)
    assert status == 0
    names = ["changing", "is_jump", "arguments", "sides"]
    return SimpleNamespace(**{name: column[:count] for name, column in zip(names, columns, strict=True)})


def assert_encloses(bounds, model, points, rounding):
    values = np.array([model.evaluate(point) for point in points])
    slack = rounding * np.nan_to_num(abs(values), posinf=0) + 1e-300
    with np.errstate(over="ignore"):
        inside = (bounds.low <= values + slack) & (values - slack <= bounds.high)
    for i, k in np.argwhere(~np.where(np.isnan(values), bounds.undefined, inside).astype(bool))[:1]:
        pytest.fail(f"output {k} is {values[i, k]} at {points[i]}, outside [{bounds.low[k]}, {bounds.high[k]}]")


def test_the_cases_use_every_operation():
    assert set(traced(lambda x: every_operation(1 / x)).record.code[:, 0]) == set(Op)


@pytest.mark.parametrize("operands", OPERANDS)
def test_boxes_enclose_every_operation(operands):
    model, rng = traced(lambda x: every_operation(OPERANDS[operands](x))).model(), np.random.default_rng(1)
    for trial in range(400):
        ends = rng.normal(size=2) * 10 ** rng.uniform(-2, 2) + rng.normal(size=(2, 2)) * 10 ** rng.uniform(-6, 2)
        lower, upper = np.sort(ends if trial % 2 else rng.integers(-4, 5, (2, 2)) / 2, axis=0)
        special = [[a, b, *(v for v in range(-2, 3) if a < v < b)] for a, b in zip(lower, upper, strict=True)]
        points = [*itertools.product(*special), *rng.uniform(lower, upper, (20, 2))]
        assert_encloses(enclose(model, lower, upper), model, points, 1e-15)


@pytest.mark.parametrize("case", [*OPERANDS, *range(12)])
def test_curved_paths_are_enclosed(case):
    function = random_function(case) if isinstance(case, int) else lambda x: every_operation(OPERANDS[case](x))
    model, rng = traced(function, N_IN).model(), np.random.default_rng(2)
    for _ in range(40 if isinstance(case, int) else 300):
        (centre, slope, bend), radius = rng.normal(size=(3, N_IN)) * 1.5, 10 ** rng.uniform(-4, 0.3)
        reach, turn = radius * abs(slope) + radius**2 * abs(bend), 2 * radius * abs(bend)
        bounds = enclose(model, centre - reach, centre + reach, centre, (slope - turn, slope + turn), radius)
        points = [centre + s * slope + s * s * bend for s in np.linspace(-radius, radius, 21)]
        assert_encloses(bounds, model, points, 1e-11)


def test_slopes_enclose_the_derivative_and_close_in_on_it():
    model, rng = traced(every_operation).model(), np.random.default_rng(3)
    for centre, slope in rng.normal(size=(50, 2, 2)):
        bounds, exact = along_line(model, centre, slope, 1e-9), model.jacobian(centre) @ slope
        defined = np.isfinite(model.evaluate(centre))
        for side in bounds.slope_low, bounds.slope_high:
            np.testing.assert_allclose(side[defined], exact[defined], rtol=1e-4, atol=1e-6)


def test_the_excess_is_of_first_order_in_a_box_and_of_second_along_a_path():
    model = traced(lambda x: x[0] * np.exp(-x[0]) * np.sin(x[1]) / (1 + x[0] * x[1]) + np.sqrt(x[1]) - x[1]).model()
    centre, slope, excess = np.array([0.7, 1.1]), np.array([1.0, 0.5]), []
    for radius in 1e-2, 1e-3:
        true = np.ptp([model.evaluate(centre + s * slope) for s in np.linspace(-radius, radius, 101)])
        both = (
            enclose(model, centre - radius * slope, centre + radius * slope),
            along_line(model, centre, slope, radius),
        )
        excess.append([(bounds.high - bounds.low).item() - true for bounds in both])
    np.testing.assert_allclose(np.log10(np.divide(*excess)), [1, 2], atol=0.05)


@pytest.mark.parametrize(
    ("function", "lower", "upper", "expected"),
    [
        (lambda a: a * a, -1, 2, (0, 4, False)),
        (lambda a: a**4, -2, 1, (0, 16, False)),
        (np.cos, -1, 4, (-1, 1, False)),
        (np.tan, 1, 2, (-math.inf, math.inf, False)),
        (lambda a: 1 / (a - 0.3), 0, 1, (-math.inf, math.inf, False)),
        (lambda a: np.exp(-1 / a**2), -1, 1, (0, math.exp(-1), False)),
        (np.sqrt, -1, 4, (0, 2, True)),
        (np.log, -2, -1, (math.inf, -math.inf, True)),
        (lambda a: np.exp(-(((a - 0.37) / 1e-6) ** 2)), 0, 1, (0, 1, False)),
        (lambda a: 5.0 if 0.37 < a < 0.370001 else 1.0, 0, 1, (1, 5, False)),
        (lambda a: np.log(a) if a > 0 else 3.0, -2, -1, (3, 3, False)),
    ],
)
def test_known_ranges(function, lower, upper, expected):
    bounds = enclose(traced(lambda x: function(x[0]), 1).model(), [lower], [upper])
    assert (bounds.low.item(), bounds.high.item(), bool(bounds.undefined)) == pytest.approx(expected)


def test_only_tests_that_reach_an_output_count():
    model = traced(lambda x: [abs(x[1]) if x[0] > 0 else 1.0, max(x[0], np.floor(x[1])), x[0] * x[1]]).model()
    for lower, upper, outputs, count in [
        ([-2, 0.1], [-1, 0.9], [0, 0, 0], 0),
        ([-3, -1], [-2, 1], [0, 1, 0], 1),  # Only the floor: abs is on the side not taken.
        ([2, -1], [3, 1], [1, 0, 0], 1),  # Only abs: the floor is never the larger.
        ([-1, -1], [1, 1], [1, 1, 0], 4),
    ]:
        assert enclose(model, lower, upper).switching.tolist() == outputs
        assert switches(model, lower, upper, lower).changing.sum() == count


def test_sides_that_move_together_do_not_switch():
    model = traced(lambda x: 1.0 * (x[0] < x[1])).model()
    assert not along_line(model, [0, 1e-3], [1, 1], 1.0).switching
    assert along_line(model, [0, 1e-3], [1, 0.99], 1.0).switching


@pytest.mark.parametrize(
    ("function", "argument", "switch", "is_jump"),
    [
        (lambda a: 1.0 * (a * a > 0.5), 0.5 - 0.75**2, math.sqrt(0.5), True),
        (lambda a: np.floor(3 * a), 2.25, 2 / 3, True),
        (lambda a: np.interp(a, [0, 0.6, 2], [0, 1, 0]), 0.75, 0.6, True),
        (lambda a: np.arctan2(a - 0.7, -1), 0.05, 0.7, True),
        (lambda a: abs(a - 0.8), -0.05, 0.8, False),
        (lambda a: np.minimum(a, 0.55), 0.2, 0.55, False),
    ],
)
def test_switches_are_located(function, argument, switch, is_jump):
    model, low, high = traced(lambda x: function(x[0]), 1).model(), 0.5, 0.9
    found = switches(model, [low], [high], [0.75])
    assert (found.changing[0], found.is_jump[0], found.arguments[0]) == (1, is_jump, pytest.approx(argument))
    for _ in range(50):
        left, middle = (switches(model, [low], [high], [at]).sides[0] for at in (low, (low + high) / 2))
        low, high = ((low + high) / 2, high) if left == middle else (low, (low + high) / 2)
    assert low == pytest.approx(switch, abs=1e-14)


def test_no_step_changes_unannounced():
    model, rng = traced(every_operation).model(), np.random.default_rng(4)
    for centre in rng.normal(size=(100, 2)):
        lower, upper = centre - 0.02, centre + 0.02
        first, second = (switches(model, lower, upper, at) for at in rng.uniform(lower, upper, (2, 2)))
        jumped = abs(model.evaluate(upper) - model.evaluate(lower)) >= 1
        steps = [UNARY.index(np.floor), len(UNARY) + BINARY.index(np.less), len(UNARY) + BINARY.index(np.floor_divide)]
        assert (enclose(model, lower, upper).switching[steps] >= jumped[steps]).all()
        assert first.changing.any() or (first.sides == second.sides).all()
