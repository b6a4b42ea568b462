"""`dw.solve(problem, method="seek")`."""

import numpy as np
import pytest

import dynowrap as dw
from dynowrap.legacy._examples import unruh
from dynowrap.legacy._examples.check import Publication

DATA = Publication("unruh")
BOTH = pytest.mark.parametrize("compile", [True, False])


def first(t, x, u, p):
    return x[0]


def decay(t, x, u, p):
    return -p[0] * x


def solved(problem, **options):
    solution = dw.solve(problem, method="seek", **options)
    assert (solution.success, solution.method) == (True, "seek")
    return solution


def failed(problem, **options):
    with pytest.warns(dw.SolveWarning):
        return dw.solve(problem, method="seek", **options)


def with_free(x0, nfree):
    return [dw.Free(value) if k >= len(x0) - nfree else value for k, value in enumerate(x0)]


@pytest.mark.parametrize("name", unruh.BOUNDARY_VALUES)
def test_published_boundary_value_problem(name):
    f, ends, x0, nfree, tf, _ = unruh.BOUNDARY_VALUES[name]
    end = dw.Final(lambda t, x, u, p: [x[k] for k in ends], equals=list(ends.values()))
    solution = solved(dw.Problem(lambda t, x, u, p: f(t, x), with_free(x0, nfree), tf, constraints=[end]))
    assert DATA.check(f"TPSEEK {name}", "converged unknowns", solution.x[0, -nfree:]).passed
    assert solution.violation < 1e-8


@pytest.mark.parametrize("name", unruh.IDENTIFICATIONS)
def test_published_identification(name):
    f, desired, x0, p, nfree, tf, _ = unruh.IDENTIFICATIONS[name]
    problem = dw.Problem(
        lambda t, x, u, p: f(t, x, p),
        with_free(x0, nfree),
        tf,
        parameters=with_free(p, len(p)),
        running_cost=lambda t, x, u, p: (x[0] - desired(t)) ** 2,
    )
    solution = solved(problem)
    assert DATA.check(f"PRSEEK {name}", "converged unknowns", [*solution.x[0, :nfree], *solution.p]).passed
    assert DATA.check(f"PRSEEK {name}", "converged index", solution.cost).passed


@BOTH
def test_interior_conditions_and_the_dense_response(compile):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], -x[0]],
        [dw.Free(1), dw.Free(0)],
        9,
        t0=1,
        constraints=[dw.At(5, first, equals=np.sin(5)), dw.At(2.5, first, equals=np.sin(2.5))],
    )
    solution, times = solved(problem, compile=compile), np.linspace(1, 9, 101)
    assert solution.x[:, 0] == pytest.approx(np.sin(solution.t), abs=1e-7)
    assert solution.state(times)[:, 1] == pytest.approx(np.cos(times), abs=1e-7)


@BOTH
def test_maximum_with_the_start_a_function_of_p(compile):
    problem = dw.Problem(
        decay, lambda p: [np.sin(p[1])], 1, parameters=[2, dw.Free(1)], final_cost=first, maximize=True
    )
    solution = solved(problem, compile=compile)
    assert solution.p == pytest.approx([2, np.pi / 2])
    assert solution.cost == pytest.approx(np.exp(-2))


@BOTH
def test_algebraic_state(compile):
    problem = dw.Problem(
        lambda t, x, u, p: [-x[1], x[1] - p[0] * x[0] ** 2],
        [1, 0],
        1,
        algebraic=1,
        parameters=[dw.Free(3)],
        constraints=[dw.Final(first, equals=1 / 3)],
    )
    assert solved(problem, compile=compile).x[0] == pytest.approx([1, 2])


def test_stiff_kinetics_with_a_logarithmic_rate():
    def robertson(t, x, u, p):
        rates = p[0] * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [rates[1] - rates[0], rates[0] - rates[1] - rates[2], rates[2]]

    end = dw.Final(first, equals=0.7158270687)
    problem = dw.Problem(robertson, [1, 0, 0], 40, parameters=[dw.Free(1e-3, log=True)], constraints=[end])
    assert solved(problem).p == pytest.approx([0.04])


def test_periodic_response_to_a_square_wave():
    wave = dw.Signal([0, 1], [1, 0], kind="hold")
    problem = dw.Problem(lambda t, x, u, p: wave(t) - x, [dw.Free(0)], 2, constraints=[dw.Periodic()])
    assert solved(problem).x[0] == pytest.approx([1 / (1 + np.e)], abs=1e-9)


def test_a_switching_time_that_no_derivative_shows():
    problem = dw.Problem(
        lambda t, x, u, p: [1.0 if t < p[0] else 0.0],
        [0],
        2,
        parameters=[dw.Free(1)],
        final_cost=lambda t, x, u, p: (x[0] - 0.73331) ** 2,
    )
    assert solved(problem).p == pytest.approx([0.73331], abs=1e-4)


@BOTH
def test_active_bound(compile):
    problem = dw.Problem(decay, [1], 1, parameters=[dw.Free(1, 0.5, 3, log=True)], final_cost=first)
    assert solved(problem, compile=compile).p == pytest.approx([3], abs=1e-14)


def test_a_solver_takes_overrides_and_keeps_nothing():
    solver = dw.Solver(
        dw.Problem(decay, [1], 1, parameters=[dw.Free(1)], constraints=[dw.Final(first, equals=0.5)]), method="seek"
    )
    before = solver.solve()
    assert solver.solve(x0=[2], guess=before).p == pytest.approx([np.log(4)])
    assert solver.solve().p.tolist() == before.p.tolist()


def test_no_unknown():
    assert solved(dw.Problem(decay, [1], 1, parameters=[1], final_cost=first)).cost == pytest.approx(1 / np.e)


def test_infeasible_names_the_row():
    constraints = [
        dw.Final(lambda t, x, u, p: p[0] ** 2, equals=-1, name="impossible"),
        dw.At(0.5, first, equals=2, name="easy"),
    ]
    solution = failed(dw.Problem(decay, [dw.Free(1)], 1, parameters=[dw.Free(1)], constraints=constraints))
    assert solution.status == dw.Status.INFEASIBLE
    assert solution.violation == pytest.approx(1)
    assert "impossible" in solution.message
    assert "easy" not in solution.message


@BOTH
def test_a_problem_too_unstable_for_shooting_says_so(compile):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 900 * x[0]], [1, dw.Free(0)], 1, constraints=[dw.Final(first, equals=1)]
    )
    assert "multiple-shooting" in failed(problem, compile=compile).message


def test_blow_up_reports_its_time():
    solution = failed(dw.Problem(lambda t, x, u, p: p * x**2, [1], 2, parameters=[dw.Free(1)], final_cost=first))
    assert "t = 1" in solution.message
    assert np.isnan(solution.x[-1]).all()


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 1}, dw.Status.MAX_ITERATIONS),
        ({"callback": lambda progress: progress.violation > 0}, dw.Status.STOPPED),
        ({"time_limit": 0}, dw.Status.TIME_LIMIT),
    ],
)
def test_an_early_end_returns_a_true_response(options, status):
    problem = dw.Problem(decay, [1], 1, parameters=[dw.Free(0)], constraints=[dw.Final(first, equals=0.1)])
    solution = failed(problem, **options)
    assert solution.status == status
    assert solution.violation == pytest.approx(abs(np.exp(-solution.p[0]) - 0.1))


@pytest.mark.parametrize(
    ("changes", "obstacle"),
    [
        ({"controls": [dw.Control()]}, "controls"),
        ({"tf": dw.Free(1)}, "free final time"),
        ({"constraints": [dw.Path(first, upper=2)]}, "path constraint"),
        ({"constraints": [dw.Integral(first, equals=2)]}, "integral constraint"),
        ({"constraints": [dw.Final(first, upper=2)]}, "inequality"),
        ({"constraints": [dw.Final(first, equals=2)], "final_cost": first}, "beside a cost"),
        ({"events": [dw.Event(first)]}, "events"),
        ({"discrete": True, "tf": None}, "discrete"),
    ],
)
def test_refusal_names_a_method_that_can(changes, obstacle):
    problem = dw.Problem(**{"dynamics": decay, "x0": [1], "tf": 1, "parameters": [dw.Free(1)]} | changes)
    with pytest.raises(ValueError, match=rf"{obstacle}.*Use method='(dyno|multiple-shooting)'"):
        dw.solve(problem, method="seek")
