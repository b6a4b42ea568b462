"""The answer does not depend on the units."""

import entrant
import pytest
from cases import CASES
from feature_checks import in_units, solved
from pytest import approx

import dynowrap as dw

UNITS = [(1e6, 1e-6, 1e3, 1e-6), (1e-6, 1e6, 1e-6, 1e6), ([1e6, 1e-6], 1e6, 1e6, 1.0)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_cases_under_dyno(case):
    for units in (1, 1, 1, 1), UNITS[CASES.index(case) % 3]:
        solution = solved(entrant.problem(in_units(case, *units)), method="dyno")
        assert solution.cost / units[-1] == approx(case.optimum, rel=2e-6)


@pytest.mark.parametrize("units", [*UNITS, (1e6, 1e6, 1e6, 1e6), (1e-6, 1e-6, 1e-6, 1e-6)], ids=str)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_cases_under_multiple_shooting(case, units):
    solution = solved(entrant.problem(in_units(case, *units)), method="multiple-shooting")
    assert solution.cost / units[-1] == approx(case.optimum, rel=2e-6)


@pytest.mark.parametrize(("length", "force", "second", "price"), [(1e6, 1e-6, 1e3, 1e-6), (1e-6, 1e6, 1e-6, 1e6)])
@pytest.mark.parametrize("target", ["constraint", "cost", "reward"])
def test_all_zero_guess_with_no_bounds(options, target, length, force, second, price):
    """Nothing in the statement but the model itself tells the sizes."""
    end, cost = {
        "constraint": ({"constraints": [dw.Final(lambda t, x, u, p: x, equals=length)]}, 1),
        "cost": ({"final_cost": lambda t, x, u, p: price * (x[0] / length - 1) ** 2}, 0.5),
        "reward": ({"final_cost": lambda t, x, u, p: -2 * price * x[0] / length}, -1),
    }[target]
    problem = dw.Problem(
        lambda t, x, u, p: [length / second * u[0] / force], [0], second, intervals=5, controls=[dw.Control()],
        running_cost=lambda t, x, u, p: price / second * (u[0] / force) ** 2, **end,
    )  # fmt: skip
    assert solved(problem, **options).cost / price == approx(cost, rel=1e-6)
