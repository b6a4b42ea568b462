"""Every traceable operation against the plain function, over wide ranges and at edge values.

Inputs are finite, so each operand is the quotient of two, which also gives infinities and NaN. It is passed once as
NumPy's float and once as Python's. Where the plain function raises or turns complex, the tape may give its limit.
"""

import builtins
import itertools
import math
import operator
import zlib
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import interpolate, special

import dynowrap as dw
from dynowrap._trace import elementary, stand_ins
from dynowrap._trace.arrays import FUNCTIONS
from dynowrap._trace.function import Function
from dynowrap._trace.special import SPECIAL
from dynowrap._trace.symbol import Symbol

SIZES = [
    0.0, 5e-324, 1e-300, 1e-170, 1e-17, 1e-9, 0.1, 0.15, 0.2, 0.3, 0.49999999999999994, 0.5, 0.500000001, 1 - 2**-53,
    1.0, 1.5, 2.0, 2.5, 2.675, 3.0, 8.0, 25.0, 26.0, 64.0, 700.0, 750.0, 1000.0, 2.0**52 + 1, 1e17, 1e170,
    1e300, math.inf,
]  # fmt: skip
EDGES = [math.nan, *SIZES, *(-size for size in SIZES)]
KNOTS, VALUES = np.array([-2.0, -0.5, 0.3, 1.0, 2.5, 3.0]), np.array([1.0, -1.0, 0.5, 2.0, 0.0, 4.0])
MATRIX = np.array([[2.0, 0.5], [-1.0, 3.0]])
UNSIGNED = {"signed_zero": False}
SPARSE = scipy.sparse.csr_array(MATRIX)


class Case(NamedTuple):
    function: object
    ulps: float = 0  # Libraries differ by a few; rounding and arithmetic by none.
    largest: float = math.inf  # With a limit, operands are finite, and errors count against the larger of 1 and all.
    signed_zero: bool = True


def each(owner, names, count, **options):
    def call(function):
        return [lambda a: function(a), lambda a, b: function(a, b)][count - 1]

    prefix = owner.__name__.split(".")[-1]
    return {f"{prefix}.{name}": Case(call(getattr(owner, name)), **options) for name in names.split()}


def table(f):
    return Case(lambda a: f(a), 64, 1e3)


def exact_table(f):
    return Case(lambda a: f(a), **UNSIGNED)


def matrix(a, b):
    return np.array([[4 + np.sin(a), b], [b, 5 + b * b]])


def guarded(f):
    def function(a, b):
        try:
            return f(a, b)
        except (ZeroDivisionError, OverflowError, ValueError):
            return 7.0

    return Case(function, 4, 1e3)


def chain(a):
    if a < 1:
        return 1.0
    if a >= 0:
        return 2.0
    return 3.0


def hiding_an_obstacle(t, x):
    try:
        return special.dawsn(x[0]) if x[0] > 5 else 0.0
    except TypeError:
        return 0.0


def stored(a, b):
    y, levels = np.zeros(2), np.array([0.2, 0.4])
    y[0], y[1] = a > 0, b > 0
    return y[0] + y[1], (a > levels[0]) + (a > levels[1])


SMOOTH = "exp expm1 exp2 log log2 log10 log1p sin cos tan sinh cosh tanh cbrt"
CASES = {
    **each(operator, "add sub mul truediv mod floordiv lt le gt ge eq ne", 2),
    **each(operator, "neg pos abs not_", 1),
    **each(operator, "pow", 2, ulps=2),
    **each(np, "add subtract multiply divide remainder floor_divide fmod heaviside less less_equal greater "
           "greater_equal equal not_equal logical_and logical_or logical_xor", 2),
    **each(np, "minimum maximum fmin fmax", 2, **UNSIGNED),  # Which zero wins varies with the processor.
    **each(np, "power float_power arctan2 hypot", 2, ulps=4),
    **each(np, "negative positive conjugate real imag absolute fabs sign floor ceil trunc rint sqrt square reciprocal "
           "radians deg2rad degrees rad2deg isnan isinf isfinite logical_not nan_to_num", 1),
    **each(np, f"{SMOOTH} arcsin arccos arctan arcsinh arccosh arctanh sinc", 1, ulps=8),
    **each(math, "floor ceil trunc fabs sqrt radians degrees isnan isinf isfinite", 1),
    **each(math, f"{SMOOTH} asin acos atan asinh acosh atanh erf erfc", 1, ulps=4),
    **each(math, "fmod remainder isclose", 2),
    **each(math, "pow atan2 hypot", 2, ulps=4),
    **each(special, "erf expit log_expit logit exp10", 1, ulps=8, **UNSIGNED),
    **each(special, "erfc ndtr", 1, ulps=1000),  # SciPy rounds x * x, which costs it that much in the far tail.
    **each(special, "xlogy", 2, ulps=4, **UNSIGNED),
    # The sign of NaN varies with the processor.
    "numpy.copysign": Case(lambda a, b: np.copysign(a, np.where(b == b, b, 1))),
    "math.copysign": Case(lambda a, b: math.copysign(a, np.where(b == b, b, 1))),
    "numpy.signbit": Case(lambda a: np.signbit(a) | np.isnan(a)),
    "numpy.logaddexp": Case(lambda a, b: np.logaddexp(a, b), 8, **UNSIGNED),
    "numpy.clip": Case(lambda a, b: [np.clip(a, -1, b), np.clip(a, b, None), *np.array([a]).clip(b, 2)], **UNSIGNED),
    "numpy.isclose": Case(lambda a, b: np.isclose(a, b)),
    "numpy.where": Case(lambda a, b: [np.where(a, b, 2), np.where(a > b, 0.0, -0.0)]),
    "numpy.select": Case(lambda a, b: np.select([a > 1, a < b], [a, b], 5)),
    "numpy.piecewise": Case(lambda a, b: np.piecewise(np.array([a]), [np.array([a > 1]), np.array([a < b])], [abs, 2])),
    "numpy.round": Case(lambda a: [np.round(a), np.round(a, 1), np.around(a, 2), np.round(a, -1)]),
    "numpy.max": Case(lambda a, b: [np.max([a, b]), np.min([a, b]), np.array([a, b]).max()], **UNSIGNED),
    "numpy.any": Case(lambda a, b: [np.any([a, b]), np.all([a, b]), np.any([a]), np.all([a])]),
    "numpy.linspace": Case(lambda a, b: [*np.linspace(a, b, 4), *np.linspace(a, b, 3, endpoint=False)], 1, 1e100),
    "numpy.array": Case(lambda a, b: [
        np.add(*np.array([a > 0, b > 0], dtype=float)), np.add(*np.asarray([a > 0, b > 0])),
        np.add(*np.asanyarray([a > 0, b > 0, 2.0])[:2]), np.add(*np.ascontiguousarray([a > 0, b > 0])),
    ]),
    "numpy.full": Case(lambda a, b: [
        *np.full(1, a), *np.full_like(np.array([a]), b), *np.zeros_like(np.array([a])), len(np.empty_like([a])),
        *(np.ones_like(np.array([a > 0])) + np.array([b > 0])),
    ]),
    "numpy.dot": Case(lambda a, b: [*np.dot(MATRIX, [a, b]), *SPARSE @ np.array([a, b])], 4, 1e100),
    "linalg.solve": Case(lambda a, b: [
        *np.linalg.solve(matrix(a, b), [a, 1]), *np.linalg.solve(MATRIX, np.array([a, b])),
        *scipy.linalg.solve(matrix(a, b), [1, b]),
    ], 64, 10),
    "linalg.inv": Case(lambda a, b: [*np.linalg.inv(matrix(a, b)).flat, np.linalg.det(matrix(a, b))], 64, 10),
    "linalg.cholesky": Case(lambda a, b: np.linalg.cholesky(matrix(a, b)).ravel(), 64, 10),
    "linalg.norm": Case(lambda a, b: [np.linalg.norm([a, b], order) for order in (None, 0, 1, np.inf, -np.inf)], 4),
    "numpy.interp": Case(lambda a: [
        np.interp(a, KNOTS, VALUES), np.interp(a, KNOTS, VALUES, 7, 8), np.interp(a, [0, 1, 1], [1, 2, 3]),
    ], 2, **UNSIGNED),
    "interp of symbols": Case(lambda a, b: np.interp(a, KNOTS[:3], [1, 2 + (b > 0), 2]), 4),
    "periodic interp": Case(lambda a: np.interp(a, KNOTS, VALUES, period=7), 64, 1e3),
    **{f"Signal {kind}": exact_table(dw.Signal(KNOTS, VALUES, kind)) for kind in ("linear", "hold")},
    **{
        f"interp1d {kind} {fill}": (exact_table if kind in ("zero", "previous") else table)(
            interpolate.interp1d(KNOTS, VALUES, kind, bounds_error=False, fill_value=fill)
        )
        for kind in ("zero", "previous", "linear", "slinear", "quadratic", "cubic")
        for fill in ("extrapolate", (7, 8), math.nan)
    },
    "BSpline 0": exact_table(interpolate.make_interp_spline(KNOTS, VALUES, 0)),
    **{f"BSpline {k}": table(interpolate.make_interp_spline(KNOTS, VALUES, k)) for k in (1, 2, 3)},
    "PPoly 0": exact_table(interpolate.PPoly(VALUES[None, :-1], KNOTS)),
    "CubicSpline": table(interpolate.CubicSpline(KNOTS, VALUES)),
    "periodic CubicSpline": table(interpolate.CubicSpline(KNOTS, [*VALUES[:-1], 1], bc_type="periodic")),
    "PchipInterpolator": table(interpolate.PchipInterpolator(KNOTS, VALUES, extrapolate=False)),
    "builtins.max": Case(lambda a, b: [max(a, b), max(0.0, a, b), max([a, 1])], **UNSIGNED),
    "builtins.min": Case(lambda a, b: [min(a, b), min(0.0, a, b), min([a, 1])], **UNSIGNED),
    "builtins.round": Case(lambda a: round(a)),
    "round to decimals": Case(lambda a: [round(a, 0), round(a, 1), round(a, 2), round(a, -1)], 0, 1e13),
    "builtins.divmod": Case(lambda a, b: [*divmod(a, b), *divmod(1.0, b)]),
    "builtins.isinstance": Case(lambda a: [isinstance(a, np.floating), isinstance(a > 0, bool), isinstance(a, float)]),
    "builtins.sorted": Case(lambda a, b: sorted([a, 1.0, b])),
    "math.fsum": Case(lambda a, b: math.fsum([1e17, a, -1e17, b]), 1, 1e3),
    "math.dist": Case(lambda a, b: math.dist([a, b], [0, 0]), 4),
    "log to a base": Case(lambda a, b: math.log(a, b), 4),
    "whole powers": Case(lambda a: [a**2, a**3, a**0, a**1, a**-1, a**-2, a**7], 8, **UNSIGNED),
    "half powers": Case(lambda a: [np.maximum(a, -9) ** power for power in (0.5, 1.5, 2.5)], 4, **UNSIGNED),
    "zeros": Case(lambda a: [0 * a, 0.0 + a, 0 - a, a - 0, a * -0.0, a + -0.0, a * 1, a / 1, 0 / a]),
    "tests in a chain": Case(chain),
    "stored truths": Case(stored),
    "counted truths": Case(lambda a, b: [
        sum([a > 0, b > 0]), np.sum([a > 0, b > 0]), (np.array([a, b]) > 0).sum(), np.mean([a > 0, b > 0]),
        *np.cumsum([a > 0, b > 0]), np.add.reduce([a > 0, b > 0]), np.dot([a > 0, b > 0], [a > 1, b > 1]),
        np.count_nonzero(np.array([a, b]) > 0), (a > 0) * (b > 0) + (a > 1), np.where(a > 0, b > 0, a > b) + (b > 1),
        max(a > 0, b > 0) + (b > 1), (math.fabs(a) > 1) + (math.fabs(b) > 1), (np.fabs(a) > 1) + (math.fabs(b) > 1),
        sum(np.array([a, b]) > 0), *((np.array([a, b]) > 0) + (np.array([a, b]) > 1)), (a > 0) + True,
    ]),
    "listed truths": Case(lambda a, b: operator.add(*[entry > 0 for entry in np.array([a, b]).tolist()])),
    "caught division": guarded(lambda a, b: a / b + 1 % a),
    "caught domain": guarded(lambda a, b: math.sqrt(a) + math.log(b) + math.exp(b) + math.cosh(a)),
    "caught table": guarded(lambda a, b, f=interpolate.interp1d([0, 1], [1, 2]): f(a)),  # noqa: B008
}  # fmt: skip
# Entries that the case of another name holds to the plain function.
ALSO = "amax min amin all around asarray asanyarray ascontiguousarray full_like zeros_like ones_like empty_like det"
TRUTH_OPERATORS = "add sub mul and_ or_ xor pow floordiv mod lt eq ne neg pos abs invert".split()  # noqa: SIM905
TRUTH_UFUNCS = [name for name in elementary.UFUNCS if isinstance(getattr(np, name, None), np.ufunc)]


def operands(name, case):
    rng, count = np.random.default_rng(zlib.crc32(name.encode())), case.function.__code__.co_argcount
    wide = rng.choice([-1, 1], (100, count)) * 10 ** rng.uniform(-30, 30, (100, count))
    decimals = rng.integers(-4000, 4000, (200, count)) / rng.choice([1, 10, 200, 1000], (200, count))
    edges = [[edge] for edge in (*EDGES, *KNOTS)]
    if count == 2:
        few = [math.nan, 0.0, -0.0, 1.0, -1.0, 0.1, math.inf, -math.inf]
        edges = [*itertools.product(few, few), *([a, a] for a in EDGES), *rng.choice(EDGES, (400, 2))]
    points = np.vstack([edges, wide, decimals, rng.uniform(-3, 3, (100, count))])
    return points if case.largest == math.inf else points[(abs(points) <= case.largest).all(axis=1)]


def as_quotients(point):
    return np.array([np.where(np.isfinite(point), point, np.nan_to_num(np.sign(point))), np.isfinite(point)])


def traced_and_plain(function, count, python, observe=lambda y: y):
    def whole(z):
        values = z[0] / z[1]
        return observe(np.hstack([np.ravel(function(*(values.tolist() if python else values)))]) * 1.0)

    try:
        wrapped = Function(whole, name="f", arguments=[as_quotients([0.6, 0.7][:count])])
    except ValueError:  # Outside the domain of acosh.
        wrapped = Function(whole, name="f", arguments=[as_quotients([1.6])])
    assert wrapped.record is not None, wrapped.obstacle
    return wrapped.model([False] * wrapped.n_in), wrapped


def plain_result(wrapped, z):
    try:
        return wrapped.plain(z)
    except (ArithmeticError, ValueError, TypeError):
        return None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("python", [False, True], ids=["numpy", "python"])
@pytest.mark.parametrize("name", CASES)
def test_the_tape_computes_what_the_plain_function_computes(name, python):
    case = CASES[name]
    points = operands(name, case)
    model, wrapped = traced_and_plain(case.function, points.shape[1], python)
    results = [(point, plain_result(wrapped, as_quotients(point))) for point in points]
    points, plain = map(np.array, zip(*[(point, y) for point, y in results if y is not None], strict=True))
    assert len(points) > 20
    traced = np.array([model.evaluate(as_quotients(point)) for point in points])
    size = abs(plain) if case.largest == math.inf else np.fmax(abs(np.hstack([plain, points])).max(1)[:, None], 1)
    allowed = case.ulps * (np.spacing(size) + np.finfo(float).tiny)
    agrees = (traced == plain) | (abs(traced - plain) <= allowed) | (np.isnan(traced) & np.isnan(plain))
    for i in np.flatnonzero(~agrees.all(axis=1))[:1]:
        pytest.fail(f"at {points[i].tolist()} the tape has {traced[i].tolist()} for {plain[i].tolist()}")
    if case.signed_zero and case.largest == math.inf and (plain == 0).any():
        angles, _ = traced_and_plain(case.function, points.shape[1], python, lambda y: np.arctan2(y, -1))
        for i in np.flatnonzero((plain == 0).any(axis=1) & ~np.isnan(points).any(axis=1)):
            signs = np.signbit([angles.evaluate(as_quotients(points[i])), plain[i]])[:, plain[i] == 0]
            assert signs[0].tolist() == signs[1].tolist(), f"the sign of zero at {points[i].tolist()}"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [*(f"operator.{n}" for n in TRUTH_OPERATORS), *(f"np.{n}" for n in TRUTH_UFUNCS)])
def test_arithmetic_on_truth_values(name):
    owner, _, member = name.partition(".")
    f = getattr({"operator": operator, "np": np}[owner], member)
    count = getattr(f, "nin", 1 if member in ("neg", "pos", "abs", "invert") else 2)
    for kinds in itertools.product([0, 1], repeat=count):  # Python's, or NumPy's.

        def function(s, t, x, kinds=kinds):
            result = f(*[[s > 0, t > 0][i] if kind == 0 else x[i] > 0 for i, kind in enumerate(kinds)])
            return [result, result + (x[0] > 0)]  # The sum shows whether the result is a truth value.

        try:
            wrapped = Function(function, name="f", arguments=[1.0, 1.0, [1.0, 1.0]])
        except TypeError:
            assert owner == "np" or any(kinds)  # NumPy refuses some in the plain call.
            continue
        if wrapped.record is None:
            raises = member in ("floordiv", "mod") and not any(kinds)  # Python does, for False.
            assert raises or isinstance(f(*[np.True_] * count), np.float16), wrapped.obstacle
            continue
        for s, t in itertools.product([-1.0, 1.0], repeat=2):
            np.testing.assert_array_equal(wrapped.model().evaluate([s, t, s, t]), wrapped.plain(s, t, [s, t]))


def test_every_traceable_operation_has_a_case():
    held = {name.rpartition(".")[2] for name in CASES if not name.startswith("math.")} | set(ALSO.split())
    held |= {*SPECIAL, "angle", "iscomplexobj"}  # In test_library.py.
    bitwise = {"invert", "bitwise_and", "bitwise_or", "bitwise_xor"}
    assert bitwise <= set(TRUTH_UFUNCS)
    assert {*elementary.UFUNCS, *(function.__name__ for function in FUNCTIONS)} - bitwise - held == set()
    for owner, prefix in (math, "math"), (builtins, "builtins"):
        replaced = {f"{prefix}.{name}" for name, value in vars(owner).items() if id(value) in stand_ins.STAND_INS}
        assert replaced - set(CASES) - {"math.gamma", "math.lgamma"} == set()
    methods = {name[2:-2] for name in vars(Symbol) if hasattr(operator, name) and name[2:-2] in operator.__all__}
    assert methods - held - {"invert", "xor"} == {"index"}  # In test_library.py.


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: math.floor(t) & 1,
        lambda t, x: ~math.floor(t),
        lambda t, x: np.argmax(np.sqrt(x)),
        lambda t, x: np.sqrt(x).argmin(),
        lambda t, x: np.sort(np.log(x)),
        lambda t, x: (max(t, x[0]) > 1) + (t > 2),
        lambda t, x: round(max(t, x[0]), 1),
        lambda t, x: np.interp(t, [0, 1, 2], [0, 1, math.inf]),
        lambda t, x: np.diff(x > 1),
        lambda t, x: np.einsum("i->", x > 1),
        hiding_an_obstacle,
    ],
)
def test_what_no_tape_can_match_falls_back(function):
    assert Function(function, name="f", arguments=[0.5, [0.6, 0.7]]).record is None


def test_max_does_not_pass_over_an_error():
    both = Function(lambda x: [max(0.0, 2 * math.sqrt(x[0])), max(0.0, x[0] ** 0.5)], name="f", arguments=[[1.0]])
    np.testing.assert_array_equal(both.model().evaluate([-1.0]), [math.nan, 0])


def test_sinc_has_its_curvature_at_zero():
    model = Function(np.sinc, name="f", arguments=[[1.0]]).model()
    for x in 0, 1e-9:
        assert model.hessian([x], [1.0]).item() == pytest.approx(-(np.pi**2) / 3, rel=1e-12)


def end_of(dynamics, x0, tf, **options):
    solution = dw.simulate(dw.Problem(dynamics, x0, tf, **options))
    assert solution.success and solution.compiled
    return solution.x[-1, -1]


def test_simulations_with_known_ends():
    assert end_of(lambda t, x, u, p: [1, 1.0 * ((x[0] > 1) + (x[0] > 2))], [0, 0], 3) == pytest.approx(2, rel=1e-4)
    assert end_of(lambda t, x, u, p: [(t > 1) + (t > 2)], [0], 3) == pytest.approx(3)
    assert end_of(lambda t, x, u, p: [-max(0.0, x[0] ** 0.5)], [1], 3) == pytest.approx(0, abs=1e-6)
    tail = math.exp(100) * math.erfc(10) - 1 + 20 / math.sqrt(math.pi)
    assert end_of(lambda t, x, u, p: [math.exp(t) * math.erfc(math.sqrt(t))], [0], 100) == pytest.approx(tail, rel=1e-6)
    for hold in (
        interpolate.interp1d([0, 1, 2], [1, 3, 0], "zero", fill_value="extrapolate"),
        interpolate.make_interp_spline([0, 1, 2], [1, 3, 0], 0),
    ):
        assert end_of(lambda t, x, u, p, f=hold: [f(t)], [0], 10) == pytest.approx(4)


@pytest.mark.parametrize(
    "term", [lambda t: t % 0.2 < 0.1, lambda t: t // 0.1, lambda t: 0.1 * t - 1 > 0, lambda t: math.floor(0.7 * t - 7)]
)
def test_ties_fall_alike_on_vector_lanes(term):
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] + term(t) + u[0]], [0], 32, intervals=32, discrete=True, controls=[dw.Control(1)],
        running_cost=lambda t, x, u, p: u[0] ** 2,
    )  # fmt: skip
    solution = dw.solve(problem, method="multiple-shooting")
    assert solution.x[-1, 0] == pytest.approx(sum(term(float(t)) for t in range(32)), abs=1e-6)
