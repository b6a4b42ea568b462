"""The Jacobians and Hessians of the steps and the constraints, against central differences."""

import numpy as np
import pytest

import dynowrap as dw
from dynowrap import _core
from dynowrap._engines import Start
from dynowrap._engines.shooting.layout import Layout
from dynowrap._engines.shooting.program import Program
from dynowrap._formulation import Formulation


def dynamics(t, x, u, p):
    return [x[1] * np.cos(p[0] * t) + u[0] ** 2, p[1] * np.sin(x[0] * u[1]) - p[2] * x[1]]


def mixed(t, x, u, p):
    return np.exp(0.3 * x[0] * u[0]) + t * p[0] * x[1] * u[1]


def rod(t, x, u, p):
    padded = [u[0], *x, u[1]]
    return [(padded[i] - 2 * x[i] + padded[i + 2]) - p[0] * x[i] ** 2 * padded[i] for i in range(len(x))]


BASE = dw.Problem(
    dynamics, [dw.Free(0.4), dw.Free(-0.7)], 1.5, intervals=3,
    controls=[dw.Control(0.3), dw.Control(0.8)],
    parameters=[dw.Free(0.9), dw.Free(1.2, 0.1, log=True), 0.5],
    running_cost=mixed, final_cost=mixed,
    constraints=[dw.Final(mixed, equals=1), dw.Path(mixed, upper=9), dw.At(0.7, mixed, lower=0),
                 dw.Integral(mixed, upper=5), dw.Periodic()],
)  # fmt: skip
LENGTHS = [dw.Free(0.4), dw.Free(0.5), dw.Free(0.6)]
CURVES = [dw.Control(0.3, -2, 2, degree=2, continuous=True, rate=3), dw.Control(0.8, rate=2)]
CHANGES = {
    "controls, parameters and initial states": {},
    "final time": {"tf": dw.Free(1.5, 1, 2)},
    "lengths": {"tf": None, "intervals": LENGTHS},
    "polynomials and rates": {"controls": CURVES, "tf": None, "intervals": LENGTHS},
    "x0 of p": {"x0": lambda p: [np.sin(p[0]) * p[1], p[0] ** 2]},
    "maximum": {"maximize": True},
    "discrete": {"discrete": True, "constraints": dw.Path(mixed, upper=9)},
    "algebraic": {
        "dynamics": lambda t, x, u, p: [x[1] * u[0], x[1] ** 3 + x[1] - np.cos(p[0] * x[0]) * u[1]],
        "algebraic": 1,
        "x0": [dw.Free(0.4), 0.5],
        "constraints": dw.Path(mixed, upper=9),
    },
    "full sensitivities": {"dynamics": rod, "x0": np.linspace(0.2, 1, 24), "constraints": ()},
}


@pytest.mark.parametrize("stiff", [False, True], ids=["explicit", "radau"])
@pytest.mark.parametrize("unknowns", CHANGES)
def test_gradient_and_hessian_of_the_lagrangian(unknowns, stiff):
    formulation = Formulation(BASE.replace(**CHANGES[unknowns]))
    layout, start = Layout(formulation), Start.of(formulation)
    program, tables = Program(layout), layout.tables(start)
    table = tables.guess + np.random.default_rng(0).uniform(0, 0.02, tables.guess.shape)

    def lagrangian(change):
        moved = table + change[:, None]
        *results, status = _core.shooting_lagrangian(program.handle, moved, start.grid, tables.parameters, stiff)
        assert status == 0
        return results

    step = 1e-5
    _, gradient, hessian = lagrangian(np.zeros(layout.n))
    pairs = [(lagrangian(change), lagrangian(-change)) for change in step * np.eye(layout.n)]
    slopes, bends = [np.array([(up[k] - down[k]) / (2 * step) for up, down in pairs]) for k in (0, 1)]
    assert np.abs(bends).max() > 0.1
    assert gradient == pytest.approx(slopes, abs=1e-7 * np.abs(slopes).max())
    assert np.tril(hessian) == pytest.approx(np.tril(bends), abs=1e-7 * np.abs(bends).max())
