import math
import pickle

import cloudpickle
import numpy as np
import pytest

import dynowrap as dw
from dynowrap._base import basis
from dynowrap._base.trajectory import Trajectory
from dynowrap._formulation import Formulation


def drift(t, x, u, p):
    return [u[0]]


def state(t, x, u, p):
    return x


def problem(**changes):
    return dw.Problem(**{"dynamics": drift, "x0": [0], "tf": 1, "controls": [dw.Control()], **changes})


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: dw.Free(1, 3, 2), ValueError, r"crossed: lower=3.0 is above upper=2.0"),
        (lambda: dw.Free(math.nan), ValueError, r"`guess`.*nan"),
        (lambda: dw.Free("1"), TypeError, r"`guess`.*'1'"),
        (lambda: dw.Free(0, log=True), ValueError, r"positive; got guess=0.0"),
        (lambda: dw.Free(0, lower=math.inf), ValueError, r"No finite value"),
        (lambda: dw.Control(0, 1, -1), ValueError, r"crossed"),
        (lambda: dw.Control([0, math.inf]), ValueError, r"guess\[1\].*inf"),
        (lambda: dw.Control(degree=1.5), TypeError, r"`degree`.*1.5"),
        (lambda: dw.Control(degree=99), ValueError, r"limit of 10"),
        (lambda: dw.Control(rate=-1), ValueError, r"`rate`.*-1"),
        (lambda: dw.Control(rate=(1, 2, 3)), ValueError, r"`rate`.*pair"),
        (lambda: dw.Final(state), ValueError, r"needs `equals`, `lower` or `upper`"),
        (lambda: dw.Final(state, equals=0, upper=1), ValueError, r"not both"),
        (lambda: dw.Path(state, lower=[0, 5], upper=1, name="wall"), ValueError, r"'wall'.*lower=5.0"),
        (lambda: dw.Path(state, lower=[0, 0], upper=[1]), ValueError, r"differ in length"),
        (lambda: dw.Integral(3, equals=0), TypeError, r"`f` must be a function"),
        (lambda: dw.Event(state, direction=2), ValueError, r"`direction`.*2"),
        (lambda: problem(dynamics=None), TypeError, r"`dynamics`"),
        (lambda: problem(x0=[]), ValueError, r"`x0` is empty"),
        (lambda: problem(x0={"level": math.inf}), ValueError, r"x0\['level'\].*inf"),
        (lambda: problem(x0=[1j]), TypeError, r"x0\[0\].*1j"),
        (lambda: problem(x0=np.ones(1, complex)), TypeError, r"x0\[0\]"),
        (lambda: problem(x0=np.ones((2, 2))), TypeError, r"x0\[0\]"),
        (lambda: problem(x0={1: 0}), TypeError, r"keys of `x0`"),
        (lambda: dw.simulate(problem(tf=None)), ValueError, r"`tf` is missing"),
        (lambda: problem(tf=1, t0=2), ValueError, r"`tf` must be later than t0=2.0"),
        (lambda: problem(intervals=0), ValueError, r"`intervals`.*0"),
        (lambda: problem(intervals=2.5), TypeError, r"`intervals`.*2.5"),
        (lambda: problem(intervals=[0, 0.5, 1]), ValueError, r"np.diff"),
        (lambda: problem(intervals=[0.5, 0.6]), ValueError, r"add up to 1.1"),
        (lambda: problem(intervals=[dw.Free(0.1, 0, 0.2), 0.5]), ValueError, r"between 0.5 and 0.7"),
        (lambda: problem(controls=[dw.Free(0)]), TypeError, r"controls\[0\].*Control"),
        (lambda: problem(controls=[dw.Control([1, 2])]), ValueError, r"2 values for 20 intervals"),
        (lambda: problem(constraints=[state]), TypeError, r"constraints\[0\]"),
        (lambda: problem(algebraic=2), ValueError, r"`algebraic` is 2"),
        (lambda: problem(maximize="no"), TypeError, r"`maximize`"),
        (lambda: problem(discrete=True, tf=dw.Free(1)), ValueError, r"discrete=True.*Free `tf`"),
    ],
)
def test_a_wrong_argument_is_named_with_its_value(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamics": lambda t, x, u, p: [1, 2]}, r"dynamics"),
        ({"final_cost": lambda t, x, u, p: [1, 2]}, r"final_cost"),
        ({"constraints": dw.Final(state, equals=[1, 2], name="goal")}, r"goal returns 1 values.*equals"),
        ({"constraints": dw.At(2, state, equals=0)}, r"2.0, lies outside the horizon"),
        ({"constraints": dw.At(0.51, state, equals=0), "discrete": True}, r"not a step"),
        ({"constraints": dw.Periodic(["y"])}, r"'y'"),
        ({"x0": lambda p: [math.nan]}, r"`x0` must return finite values"),
        ({"controls": dw.Control(lambda t: math.nan)}, r"controls\[0\].guess"),
    ],
)
def test_what_needs_a_call_is_checked_before_solving(changes, words):
    with pytest.raises(ValueError, match=words):
        dw.Solver(problem(**changes), method="dyno")


def test_a_problem_is_immutable_and_owns_its_values():
    x0, guess = np.array([1.0]), [0.5] * 20
    stated = problem(x0=x0, controls=[dw.Control(guess)])
    x0[0], guess[0] = 9, 9
    assert (stated.x0, stated.controls[0].guess[0]) == ((1.0,), 0.5)
    with pytest.raises(AttributeError, match="immutable"):
        stated.tf = 2
    assert pickle.loads(cloudpickle.dumps(stated.controls)) == stated.controls


def test_replace_keeps_names_and_checks_again():
    stated = problem(x0={"level": 0}, controls={"flow": dw.Control()})
    finer = stated.replace(intervals=50)
    assert (finer.intervals, finer.state_names, finer.control_names) == (50, ("level",), ("flow",))
    with pytest.raises(ValueError, match="`tf`"):
        stated.replace(tf=-1)


def test_guesses_are_moved_within_bounds():
    stated = problem(controls=dw.Control(lower=1, upper=2), parameters=[dw.Free(9, 0, 3), 4, dw.Free(1, log=True)])
    formulation = Formulation(stated)
    assert (formulation.controls.guess == 1).all()
    assert formulation.p.guess.tolist() == [3, 4, 1]
    assert formulation.p.lower.tolist() == [0, 4, 0]


def test_free_lengths_start_from_their_total():
    grid = Formulation(problem(t0=1, tf=5, intervals=[1, dw.Free(1, upper=1.2), dw.Free(1)])).grid
    assert grid.lengths.guess == pytest.approx([1, 1.2, 1.8])
    assert grid.times == pytest.approx([1, 2, 3.2, 5])


def test_a_free_horizon_reaches_every_point_constraint():
    grid = Formulation(problem(tf=dw.Free(1), constraints=dw.At(3, state, equals=0))).grid
    assert (grid.tf_lower, grid.tf) == (3, 3)


def test_a_discrete_problem_counts_its_steps():
    assert Formulation(problem(tf=None, t0=2, intervals=3, discrete=True)).grid.times.tolist() == [2, 3, 4, 5]


def test_a_continuous_control_is_at_least_linear():
    assert dw.Control(continuous=True).degree == 1


def test_nodes_are_the_gauss_lobatto_points():
    assert basis.nodes(4) == pytest.approx((1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2)


@pytest.mark.parametrize("degree", [1, 2, 5, 10])
def test_a_polynomial_guess_is_reproduced(degree):
    polynomial = np.polynomial.Polynomial(np.linspace(1, -1, degree + 1))
    formulation = Formulation(problem(intervals=[0.3, 0.7], controls=[2, dw.Control(polynomial, degree=degree)]))
    times, controls = np.linspace(0, 1, 23), formulation.controls
    values = basis.evaluate(controls.degree, formulation.grid.times, controls.guess, times)
    assert values == pytest.approx(np.column_stack([np.full(23, 2), polynomial(times)]))


def test_the_dense_form_is_exact_for_cubics_and_takes_the_value_after_a_jump():
    t = np.array([0.0, 1, 1, 3])
    trajectory = Trajectory(t, (t**3 + [0, 0, 5, 5])[:, None], 3 * t[:, None] ** 2)
    assert trajectory.at(np.array([0, 0.4, 1, 2.5, 3])).ravel() == pytest.approx([0, 0.064, 6, 20.625, 32])


def test_a_function_with_the_wrong_arguments_is_named():
    problem = dw.Problem(lambda t, x, u, p, gain=2: -gain * x, [1], 1, final_cost=lambda *point: 0)
    with pytest.raises(TypeError, match=r"`final_cost` must be a function of \(t, x, u, p\); got one of \(x\)"):
        problem.replace(final_cost=lambda x: x[0])
    with pytest.raises(TypeError, match=r"`x0` must be a function of \(p\)"):
        problem.replace(x0=problem.dynamics)
