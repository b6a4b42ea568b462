"""`legacy.seek` beyond the thesis: sizes, bounds, scaling, honest endings and SciPy's conventions."""

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeWarning, lsq_linear, minimize, rosen, rosen_der, rosen_hess_prod

from dynowrap import Status, TraceWarning, legacy

BOTH = pytest.mark.parametrize("compile", [True, False])


def valley(x):
    return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def least_squares(a, b, **options):
    derivatives = {"jac": lambda x: 2 * a.T @ (a @ x - b), "hess": lambda x: 2 * a.T @ a}
    return legacy.seek(lambda x: np.sum((a @ x - b) ** 2), np.zeros(a.shape[1]), **derivatives, **options)


def test_a_quadratic_of_200_variables_takes_one_cycle():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(220, 200)), random.normal(size=220)
    result = least_squares(a, b)
    assert result.success
    assert (result.nfev, result.njev, result.nhev) == (201, 2, 1)
    assert result.x == pytest.approx(np.linalg.lstsq(a, b)[0], abs=1e-10)
    assert result.eigenvalues == pytest.approx(2 * np.linalg.svd(a, compute_uv=False) ** 2)


def test_valleys_in_200_variables():
    result = legacy.seek(valley, np.tile([-1.2, 1], 100) + np.linspace(0, 0.2, 200))
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_bounded_least_squares_against_scipy(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 12)
    a, b = random.normal(size=(n + 2, n)) * 10 ** random.uniform(-2, 2, n), random.normal(size=n + 2)
    lower = random.uniform(-1, 0.2, n)
    upper = lower + random.uniform(0.1, 2, n)
    result = least_squares(a, b, bounds=Bounds(lower, upper))
    assert result.success
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert result.fun == pytest.approx(2 * lsq_linear(a, b, (lower, upper), method="bvls", tol=1e-14).cost, rel=1e-9)


def test_no_call_leaves_the_bounds():
    def inside(x):
        assert -2 <= x[0] <= 0.5
        assert x[1] >= -1
        return rosen(x)

    result = legacy.seek(inside, [3, -5], bounds=[(-2, 0.5), (-1, None)], compile=False)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-7)


@BOTH
@pytest.mark.parametrize(
    ("height", "offset", "units"),
    [(1e-14, 0, [1, 1]), (1e14, 0, [1, 1]), (1, 1e3, [1, 1]), (1, 0, [1e-7, 1e-7]), (1, 0, [1e-6, 1e6])],
)
def test_units_do_not_change_the_answer(height, offset, units, compile):
    result = legacy.seek(lambda x: offset + height * valley(x / units), np.multiply([-1.2, 1], units), compile=compile)
    assert result.success
    assert result.x / units == pytest.approx(1, abs=1e-6)


@BOTH
@pytest.mark.parametrize(
    ("function", "start", "bounds", "minimum"),
    [
        pytest.param(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], None, 0, id="ridge to a saddle"),
        pytest.param(lambda x: np.cos(x[0]) + np.cos(x[1]), [0, 0], None, -2, id="start at a maximum"),
        pytest.param(lambda x: x[0] * x[1], [0, 0], [(-1, 1)] * 2, -1, id="start at a saddle"),
        pytest.param(valley, [1, 1], None, 0, id="start at the minimum"),
        pytest.param(lambda x: -np.exp(-x @ x), [3, 3], None, -1, id="concave tail"),
        pytest.param(lambda x: (x @ x - 1) ** 2, [2, 1], None, 0, id="ring of minima"),
        pytest.param(lambda x: x[0] - x[1], [0, 0], [(-1, 1), (-2, 3)], -4, id="linear"),
        pytest.param(lambda x: x[0] * np.log(x[0]), [5], None, -1 / np.e, id="step past the domain"),
        pytest.param(lambda x: np.sqrt(x[0]) + x[1] ** 2, [5, 3], [(0, 9), (1, 1)], 1, id="infinite slope"),
        pytest.param(lambda x: 1 + x[0] ** 6, [2], None, 1, id="singular"),
        pytest.param(lambda x: 3.0, [1, 2], None, 3, id="constant"),
        pytest.param(
            lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2, [1, 1], None, 0, id="Brown"
        ),
    ],
)
def test_awkward_minimum(function, start, bounds, minimum, compile):
    result = legacy.seek(function, start, bounds=bounds, compile=compile)
    assert result.success
    assert result.fun == pytest.approx(minimum, abs=1e-9)


@BOTH
@pytest.mark.parametrize(
    "function", [lambda x: x[0], lambda x: -(x[0] ** 2), lambda x: x[0] ** 3, lambda x: -np.log(x[0])]
)
def test_unbounded(function, compile):
    assert legacy.seek(function, [1], compile=compile).status == Status.UNBOUNDED


@pytest.mark.parametrize(
    ("function", "options"),
    [
        pytest.param(rosen, {"jac": lambda x: -rosen_der(x)}, id="wrong gradient"),
        pytest.param(lambda x: 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, {}, id="kinked valley"),
        pytest.param(lambda x: 1e11 + rosen(x), {"compile": False}, id="differences lost in rounding"),
    ],
)
def test_a_stall_is_no_success(function, options):
    result = legacy.seek(function, [3, 1.5], **options)
    assert result.status == Status.STALLED
    assert result.fun == function(result.x) <= function(np.array([3, 1.5]))


@pytest.mark.parametrize(
    "derivatives",
    [{}, {"jac": lambda x, k: k * rosen_der(x)}, {"hessp": lambda x, v, k: k * rosen_hess_prod(x, v)}],
)
def test_minimize_passes_its_arguments(derivatives):
    bounds = [(None, 0.5), (None, None)]
    result = minimize(lambda x, k: k * valley(x), [-1.2, 1], (2,), legacy.seek, bounds=bounds, tol=1e-9, **derivatives)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.25])
    assert result.jac == pytest.approx([-2, 0], abs=1e-7)


@pytest.mark.parametrize("call", [legacy.seek, lambda *a, **k: minimize(*a, method=legacy.seek, **k)])
def test_value_and_gradient_together(call):
    assert call(lambda x: (rosen(x), rosen_der(x)), [-1.2, 1], jac=True).x == pytest.approx(1)


def test_callbacks_see_each_cycle_and_may_stop():
    points = []
    whole = minimize(valley, [-1.2, 1], method=legacy.seek, callback=points.append)
    assert len(points) == whole.nit
    assert np.all(np.diff([valley(x) for x in points]) < 0)

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = minimize(valley, [-1.2, 1], method=legacy.seek, callback=stop)
    limited = minimize(valley, [-1.2, 1], method=legacy.seek, options={"maxiter": 3})
    assert (stopped.status, limited.status) == (Status.STOPPED, Status.MAX_ITERATIONS)
    assert stopped.x.tolist() == limited.x.tolist() == points[2].tolist()


def test_an_untraceable_function_warns_once():
    with pytest.warns(TraceWarning) as caught:
        result = legacy.seek(lambda x: rosen(np.frombuffer(x.tobytes())[:2] + 0 * float(x[0])), [-1.2, 1])
    assert [warning.filename for warning in caught] == [__file__]
    assert result.x == pytest.approx(1, abs=1e-6)


def test_an_unknown_option_warns():
    with pytest.warns(OptimizeWarning, match="speed"):
        minimize(valley, [1, 1], method=legacy.seek, options={"speed": 3})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fun": 3}, TypeError, "`fun` must be"),
        ({"fun": "X(1)+X(3)"}, ValueError, r"column 8.*X\(3\) is out of range"),
        ({"fun": lambda x: x}, ValueError, "must return 1 value"),
        ({"x0": []}, ValueError, "`x0`"),
        ({"x0": [np.nan, 1]}, ValueError, "`x0` must be finite"),
        ({"x0": np.zeros(1002)}, ValueError, "limit of 1,000"),
        ({"bounds": [(1, 0), (0, 1)]}, ValueError, "`bounds`"),
        ({"jac": 3}, TypeError, "`jac`"),
        ({"jac": True}, TypeError, "value and the gradient"),
        ({"hess": lambda x: np.eye(3)}, ValueError, r"shape \(2, 2\)"),
        ({"constraints": {"type": "eq", "fun": sum}}, ValueError, "slsqp"),
        ({"gtol": -1}, ValueError, "`gtol`"),
    ],
)
def test_bad_argument(changes, error, message):
    with pytest.raises(error, match=message):
        legacy.seek(**{"fun": valley, "x0": [-1.2, 1]} | changes)


@pytest.mark.parametrize("start", [0.01, 0.5, 30])
def test_an_inflection_is_no_minimum(start):
    assert legacy.seek("X(1)**3", [start]).status == Status.UNBOUNDED
