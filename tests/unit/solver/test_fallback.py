"""The fallback of "auto" never settles for a worse valley than one that was already seen."""

import numpy as np
import pytest
from pytest import approx

import dynowrap as dw
from dynowrap._engines import Outcome, engine_class
from dynowrap._solver import runner

pytestmark = pytest.mark.auto


def ending(start, status, u, cost, violation=0.0):
    states = np.tile(start.x0.guess, (len(start.grid), 1))
    return Outcome(status, 1, cost, violation, start.grid, states, 0 * start.coefficients + u, start.p.guess)


@pytest.fixture
def script(monkeypatch):
    """Replaces the solve of the named engines by a function of the start."""

    def replace(**solves):
        def choose(method):
            class Scripted(engine_class(method)):
                def solve(self, start, watch):
                    own = solves.get(method.split("-")[-1])
                    return own(start) if own else super().solve(start, watch)

            return Scripted

        monkeypatch.setattr(runner, "engine_class", choose)

    return replace


def valleys(guess, sign=1):
    """The slope is u (u - 1) (u + 2), so the minima are -5/12 at 1 and -8/3 at -2."""
    return dw.Problem(
        lambda t, x, u, p: u, [0], 1, intervals=1, controls=dw.Control(guess), maximize=sign < 0,
        running_cost=lambda t, x, u, p: sign * (u[0] ** 4 / 4 + u[0] ** 3 / 3 - u[0] ** 2),
        constraints=dw.Final(lambda t, x, u, p: x[0], lower=-2.1),
    )  # fmt: skip


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("u", [-1.5, -2.2], ids=["feasible", "infeasible"])
def test_the_first_engines_valley_is_searched(script, sign, u):
    cost = sign * (u**4 / 4 + u**3 / 3 - u**2)
    script(shooting=lambda start: ending(start, dw.Status.STALLED, u, cost, max(0, -2.1 - u)))
    solution = dw.solve(valleys(1.2, sign))
    assert (solution.success, solution.cost) == (True, approx(-sign * 8 / 3))


def test_a_success_that_is_worse_than_the_guess_is_none(script):
    script(
        shooting=lambda start: ending(start, dw.Status.STALLED, 3, 20.25),
        dyno=lambda start: ending(start, dw.Status.SUCCESS, 1, -5 / 12),
    )
    with pytest.warns(dw.SolveWarning, match="costs more than this feasible point"):
        solution = dw.solve(valleys(-1))
    assert (solution.success, solution.cost) == (False, approx(-13 / 12))


def test_a_reactor_is_not_ignited_when_the_first_engine_was_cooling_it(script):
    """From the warm guess alone, the descent finds the local optimum that ignites, at a cost of 23,415."""

    def tank(t, x, u, p):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (u[0] - x[1])]

    def miss(t, x, u, p):
        return 1000 * (x[0] - 0.5) ** 2 + 0.01 * (x[1] - 350) ** 2

    problem = dw.Problem(
        tank, [0.551827, 354.1462], 1, intervals=20, controls=[dw.Control(299.9, 280, 330), dw.Control(0, lower=0)],
        running_cost=lambda t, x, u, p: miss(t, x, u, p) + 0.01 * (u[0] - 300) ** 2 + 50 * u[1] + 10 * u[1] ** 2,
        final_cost=miss, constraints=dw.Path(lambda t, x, u, p: x[1] - u[1], upper=352),
    )  # fmt: skip
    script(shooting=lambda start: ending(start, dw.Status.INFEASIBLE, [285, 0], 47.0, 2.15))
    solution = dw.solve(problem)
    assert (solution.success, solution.cost) == (True, approx(17.584, rel=1e-3))
