"""Published problems from their sources' own guesses, by multiple shooting, within a bound on the iterations.

Each cost is the optimum on the stated grid that IPOPT or a closed form gives. The bounds are about twice the counts.
"""

import math

import numpy as np
import pytest

import dynowrap as dw
from dynowrap import Control, Free, Problem, State


def final_time(t, x, u, p):
    return t


def particle():
    """COPS 3, particle steering."""
    return Problem(
        lambda t, x, u, p: [x["vx"], x["vy"], 100 * np.cos(u[0]), 100 * np.sin(u[0])],
        {"x": 0, "y": State(0, end=5, guess=[0, 5]), "vx": State(0, end=45, guess=[0, 45]), "vy": State(0, end=0)},
        Free(1, 0), intervals=50, final_cost=final_time,
        controls=[Control(0, -math.pi / 2, math.pi / 2)],
    )  # fmt: skip


def lander():
    """Meditch's soft landing."""
    x0 = {"h": State(1, -20, 20, end=0), "v": State(-0.783, -20, 20, end=0), "m": State(1, 0.01, 1, guess=[1, 0.01])}
    return Problem(
        lambda t, x, u, p: {"h": x["v"], "v": u[0] / x["m"] - 1, "m": -u[0] / 2.349}, x0, Free(1.5, 0, 1000),
        intervals=50, controls=[Control(0.6135, 0, 1.227)], running_cost=lambda t, x, u, p: u[0],
    )  # fmt: skip


def hypersensitive():
    """Rao and Mease."""
    return Problem(
        lambda t, x, u, p: u - x**3, [State(1, -50, 50, end=1.5, guess=[1, 1.5])], 1e4, intervals=200,
        controls=[Control(0, -50, 50)], running_cost=lambda t, x, u, p: (x @ x + u @ u) / 2,
    )  # fmt: skip


def free_flyer():
    """Sakawa's robot with two jets, each split into its two directions."""

    def motion(t, x, u, p):
        jets = u[::2] - u[1::2]
        return [*x[3:], jets.sum() * np.cos(x[2]), jets.sum() * np.sin(x[2]), (jets[0] - jets[1]) / 5]

    limits = zip([-10, -10, math.pi / 2, 0, 0, 0], [10, 10, math.pi, 2, 2, 1], strict=True)
    return Problem(
        motion, [State(start, -most, most, end=0, guess=[start, 0]) for start, most in limits], 12, intervals=60,
        controls=[Control(0, 0, 1000)] * 4, running_cost=lambda t, x, u, p: u.sum(),
        constraints=[dw.Path(lambda t, x, u, p: u[::2] + u[1::2], upper=1)],
    )  # fmt: skip


def two_discs():
    """A route at constant speed, whose guess runs through both obstacles."""
    centres = np.array([[0.4, 0.5], [0.8, 1.5]])
    return Problem(
        lambda t, x, u, p: 2.138 * np.array([np.cos(u[0]), np.sin(u[0])]),
        [State(0, 0, 2, end=goal, guess=[0, goal]) for goal in (1.2, 1.6)], 1, intervals=60,
        controls=[Control(0, -10, 10)], running_cost=lambda t, x, u, p: 2.138**2,
        constraints=[dw.Path(lambda t, x, u, p: ((x - centres) ** 2).sum(axis=1), lower=0.1)],
    )  # fmt: skip


def denbigh():
    """Denbigh's reactions, with the temperature as the control. It has several optima, some better than IPOPT's."""

    def rates(t, x, u, p):
        k = np.array([1e3, 1e7, 10, 1e-3]) * np.exp(-np.array([3000, 6000, 3000, 0]) / u[0])
        return [-(k[0] + k[1]) * x[0], k[0] * x[0] - (k[2] + k[3]) * x[1], k[2] * x[1]]

    x0 = [State(amount, 0, 1) for amount in (1, 0, 0)]
    return Problem(rates, x0, 1000, controls=[Control(300, 273, 415)], final_cost=lambda t, x, u, p: -x[2])


def catalyst():
    """Jackson's blend of two catalysts."""

    def rates(t, x, u, p):
        to_b, to_c = u["blend"] * (x["A"] - 10 * x["B"]), (1 - u["blend"]) * x["B"]
        return {"A": -to_b, "B": to_b - to_c, "C": to_c}

    return Problem(
        rates, {name: State(float(name == "A"), 0, 1.1) for name in "ABC"}, 4, intervals=40,
        controls={"blend": Control(0.1, 0, 1)}, final_cost=lambda t, x, u, p: -x["C"],
    )  # fmt: skip


def epidemic():
    """An SEIR model with a limit on intensive care, whose guess passes that limit by far."""

    def rates(t, x, u, p):
        flows = [0.54 * (1 - u[0]) * x["S"] * x["I"] / 83e6, x["E"] / 5.2, x["I"] / 5]
        return [-flows[0], flows[0] - flows[1], flows[1] - flows[2], flows[2] / 200 - x["care"] / 10]

    x0 = {"S": State(83e6 - 3000, 0), "E": State(2000, 0), "I": State(1000, 0), "care": State(0, 0, 1e4)}
    distancing = [Control(0.3, 0, 0.8)]
    return Problem(rates, x0, 728, intervals=104, controls=distancing, running_cost=lambda t, x, u, p: u @ u)


def three_modes():
    """Egerstedt's switched system, relaxed."""
    modes = np.array([[[-1, 0], [1, 2]], [[1, 1], [1, -2]], [[1, -1], [1, 1]]])
    return Problem(
        lambda t, x, u, p: sum(share * (mode @ x) for share, mode in zip([*u, 1 - u.sum()], modes, strict=True)),
        [State(0.5, lower=0.4), 0.5], 1, intervals=40, controls=[Control(1 / 3, 0, 1)] * 2,
        running_cost=lambda t, x, u, p: x @ x, constraints=[dw.Path(lambda t, x, u, p: u.sum(), upper=1)],
    )  # fmt: skip


def dielectrophoresis():
    """Chang, Petit and Rouchon. The final time must grow eightfold from a guess at which the control has no effect."""
    return Problem(
        lambda t, x, u, p: [u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]], [State(1, end=2, guess=1), State(0, guess=1)],
        Free(1, 0.01), intervals=50, controls=[Control(0, -1, 1)], final_cost=final_time,
    )  # fmt: skip


def least_time():
    """The double integrator, with a guess of the final time in which it cannot even stop.

    With only two intervals of free length, most starts end at a local minimum of the violation.
    """
    return Problem(
        lambda t, x, u, p: [x[1], u[0]], [State(1, end=0), State(2, end=0)], Free(2, 0), intervals=[Free(1, 0)] * 2,
        controls=[Control(0, -1, 1)], final_cost=final_time,
    )  # fmt: skip


def fuller():
    """Fuller's problem, relaxed, whose cost is far below the size of its states."""
    return Problem(
        lambda t, x, u, p: [x[1], 1 - 2 * u[0]], [State(0.01, end=0.01), State(0, end=0)], 1, intervals=80,
        controls=[Control(0.3, 0, 1)], running_cost=lambda t, x, u, p: x[0] ** 2,
    )  # fmt: skip


CASES = [
    (particle, 0.55459546, 15), (lander, 1.4203444, 20), (hypersensitive, 341.4882, 60), (free_flyer, 7.9226061, 70),
    (two_discs, 2.138**2, 180), (denbigh, -0.65375244, 80), (catalyst, -0.19177851, 25), (epidemic, 45.566817, 200),
    (three_modes, 0.9956207, 25), (dielectrophoresis, 7.8138022, 40), (least_time, 2 + 2 * math.sqrt(3), 999),
    (fuller, 1.5291609e-05, 25),
]  # fmt: skip


@pytest.mark.parametrize(("make", "optimum", "most"), CASES, ids=[case[0].__name__ for case in CASES])
def test_from_the_guess_of_its_source(make, optimum, most):
    solution = dw.solve(make(), method="multiple-shooting")
    assert solution.success, solution.message
    assert solution.cost == pytest.approx(optimum, rel=1e-4) or (make is denbigh and -0.67 < solution.cost < optimum)
    assert solution.iterations <= most


def test_a_finer_grid_needs_few_iterations_from_a_coarse_answer():
    coarse = dw.solve(particle().replace(intervals=10), method="multiple-shooting")
    fine = dw.solve(particle(), method="multiple-shooting", guess=coarse)
    assert fine.cost == pytest.approx(0.55459546, rel=1e-4) and fine.iterations <= 5


@pytest.mark.parametrize("rate", [40, 1000])
def test_a_mode_that_grows_by_more_than_the_precision(rate):
    layers = Problem(lambda t, x, u, p: [x[1], rate**2 * x[0]], [State(1, end=1), Free(0)], 1)
    solution = dw.solve(layers, method="multiple-shooting")
    assert solution.state([1 / rate, 1 - 1 / rate])[:, 0] == pytest.approx(math.exp(-1), rel=1e-4)


def test_an_unknown_that_must_grow_by_orders():
    """The ground state in a box of a micrometre, whose slope is 4e9."""
    box = Problem(
        lambda t, x, u, p: [x[1], -1e12 * p[0] * x[0]], [State(0, end=0), Free(1)], 1e-6, parameters=[Free(8)],
        constraints=[dw.Integral(lambda t, x, u, p: x[0] ** 2, equals=1)],
    )  # fmt: skip
    assert dw.solve(box, method="multiple-shooting").p == pytest.approx([math.pi**2], rel=1e-5)
