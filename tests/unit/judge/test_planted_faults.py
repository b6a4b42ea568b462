"""The judge by itself, on exact answers and on the same with one fault planted."""

import math

import numpy as np
import pytest

import dynowrap as dw
from dynowrap import _core
from dynowrap._engines import Start
from dynowrap._engines.packing import fetch_outcome, send_start
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description

GRID = np.linspace(0, 1, 5)
UNITS = [(1, 0), (1e-12, 0), (1e9, 0), (0.01, 101325)]


def verdict(problem, states, controls=None, cost=0.0):
    formulation = Formulation(problem)
    description = Description(formulation)
    send_start(description, Start.of(formulation))
    controls = np.empty((0, 4)) if controls is None else np.full((1, 4), controls)
    _core.problem_judge(description.handle, 1e-6, GRID, np.atleast_2d(states), controls, [], cost, 0, math.inf, 0)
    return fetch_outcome(description)


def ramp(size=1, offset=0, **more):
    return dw.Problem(
        lambda t, x, u, p: size * u, [offset], 1, intervals=4, controls=[dw.Control(0, -2, 2)],
        running_cost=lambda t, x, u, p: u[0] ** 2, **more,
    )  # fmt: skip


def first(t, x, u, p):
    return x[0]


@pytest.mark.parametrize(("size", "offset"), UNITS)
def test_states_are_held_to_the_range_that_they_cover(size, offset):
    def off_by(error):
        return verdict(ramp(size, offset), offset + size * (GRID + error * (GRID > 0.6)), 1, cost=1)

    assert off_by(1e-6).status == dw.Status.SUCCESS
    assert off_by(1e-4).status == dw.Status.INTEGRATION_FAILED
    assert "other states from t = 0.75" in off_by(1e-4).detail


@pytest.mark.parametrize(("size", "offset"), UNITS)
def test_a_missed_end_is_named_and_measured(size, offset):
    def missing_by(error):
        goal = dw.Final(first, equals=offset + size * (1 + error), name="goal")
        return verdict(ramp(size, offset, constraints=[goal]), offset + size * GRID, 1, cost=1)

    assert missing_by(1e-6).status == dw.Status.SUCCESS
    missed = missing_by(1e-4)
    assert missed.status == dw.Status.STALLED and "goal" in missed.detail
    assert missed.violation == pytest.approx(1e-4 * size, rel=1e-3)


def test_the_cost_is_the_judges_own():
    assert verdict(ramp(), GRID, 1, cost=1 + 1e-6).cost == pytest.approx(1, abs=1e-10)
    assert "another cost" in verdict(ramp(), GRID, 1, cost=0.999).detail


def test_a_control_past_its_bound_is_no_success():
    outcome = verdict(ramp(), 2.01 * GRID, 2.01, cost=2.01**2)
    assert outcome.status == dw.Status.STALLED and outcome.violation == pytest.approx(0.01)


def test_a_row_far_from_its_limit_lends_it_no_tolerance():
    post = dw.Path(lambda t, x, u, p: (x[0] - 746) ** 2 + 0.25, lower=1, name="post")
    outcome = verdict(ramp(2000, constraints=[post]), 2000 * GRID, 1, cost=1)
    assert "post" in outcome.detail and "t = 0.373" in outcome.detail and outcome.violation == pytest.approx(0.75)


@pytest.mark.parametrize(("left", "passes"), [(1.0001e-14, True), (1.01e-14, False), (1e-10, False)])
def test_a_tiny_limit_holds_to_three_digits(left, passes):
    spores = dw.Problem(
        lambda t, x, u, p: -u * x, [1], 1, intervals=4, controls=[dw.Control(20, 0, 100)],
        constraints=[dw.Final(first, upper=1e-14)],
    )  # fmt: skip
    assert (verdict(spores, left**GRID, -math.log(left)).status == dw.Status.SUCCESS) == passes


def test_an_unstable_model_is_replayed_piece_by_piece():
    """In one piece, rounding alone would grow by e**40."""
    balance = dw.Problem(lambda t, x, u, p: 40 * (x - math.sin(t)) + math.cos(t), [0], 1, intervals=4)
    assert verdict(balance, np.sin(GRID)).status == dw.Status.SUCCESS
    assert verdict(balance, np.sin(GRID) + 1e-3 * (GRID == 0.5)).status == dw.Status.INTEGRATION_FAILED
