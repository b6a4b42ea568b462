"""A failure tells its true cause, and the second engine of "auto" is given only so much work."""

import numpy as np
import pytest
from feature_checks import effort

import dynowrap as dw

pytestmark = pytest.mark.filterwarnings("ignore::dynowrap.SolveWarning")


def drained(dynamics=lambda t, x, u, p: u - 1, running_cost=effort, **more):
    """The state turns negative at about t = 1, whatever the control."""
    controls = [dw.Control(0, -0.1, 0.1)]
    return dw.Problem(dynamics, [1], 2, controls=controls, running_cost=running_cost, **more)


ROOTS = {
    "`dynamics`": drained(lambda t, x, u, p: u - 1 - np.sqrt(x)),
    "`running_cost`": drained(running_cost=lambda t, x, u, p: np.log(x[0]) ** 2),
    "`final_cost`": drained(final_cost=lambda t, x, u, p: np.log(x[0]) ** 2),
    "`depth`": drained(constraints=[dw.Path(lambda t, x, u, p: np.sqrt(x), upper=3, name="depth")]),
}


@pytest.mark.parametrize("name", ROOTS)
def test_not_finite_names_function_component_and_time(name):
    solution = dw.solve(ROOTS[name], method="multiple-shooting")
    assert solution.status == dw.Status.NOT_FINITE
    assert f"{name} returned NaN in component 0 at t = " in solution.message


@pytest.mark.parametrize(
    ("rate", "blows_up"),
    [(lambda t, x: x**2, True), (lambda t, x: 900 * x, True), (lambda t, x: np.sin(1 / (1 - t) ** 2) + 0 * x, False)],
    ids=["in finite time", "overflow", "ever faster"],
)
def test_only_a_blow_up_is_called_one(rate, blows_up):
    solution = dw.simulate(dw.Problem(lambda t, x, u, p: rate(t, x), [1], 2, intervals=1))
    assert solution.status == dw.Status.INTEGRATION_FAILED
    assert ("may blow up" in solution.message) == blows_up


@pytest.mark.auto
def test_the_fallback_ends_by_its_work_and_repeats():
    runs = [dw.solve(ROOTS["`running_cost`"]) for _ in range(2)]
    assert runs[0].status == dw.Status.NOT_FINITE and "A short try with dyno" in runs[0].message
    assert runs[0].message == runs[1].message and np.array_equal(runs[0].u, runs[1].u)
