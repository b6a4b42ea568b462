"""The adjoints' gradients agree with differences of the forward pass, for every kind of unknown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynowrap as dw
from dynowrap import _core
from dynowrap._engines import Start
from dynowrap._engines.packing import send_start
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description

MOST_UNKNOWNS, MOST_FUNCTIONALS = 30, 200

FEED = dw.Signal([0, 0.9, 1.1, 1.7], [0.2, 1.0, -0.5, 0.1], kind="hold")


def swing(t, x, u, p):
    return [x[1] + 0.1 * u[1] * x[0], u[0] * np.cos(t) - p[0] * np.sin(x[0]) - p[1] * x[1]]


def mixture(t, x, u, p):
    return np.sin(t) * x[0] + x[-1] ** 2 * u[0] + p[0] * u[1] ** 2


BASE = dw.Problem(
    swing, [dw.Free(0.8), dw.Free(0.3, log=True)], t0=0.2, intervals=[dw.Free(0.5), 0.4, dw.Free(0.7), dw.Free(0.6)],
    controls=[dw.Control(np.cos), dw.Control(np.sin, degree=2, continuous=True, rate=2)],
    parameters=[dw.Free(2), dw.Free(0.3, log=True)], running_cost=mixture, final_cost=mixture,
    constraints=[
        dw.Final(lambda *point: [mixture(*point), point[1][0]], equals=0),
        dw.At(1.37, mixture, lower=0),
        dw.Integral(lambda t, x, u, p: [x[0] * u[1], t * p[1]], upper=1),
        dw.Periodic([0]),
    ],
)  # fmt: skip
STOP = dw.Event(
    lambda t, x, u, p: x[0] - 0.1 * t * p[0] + 0.1 * u[1],
    lambda t, x, u, p: [x[0], -p[1] * x[1] + 0.5 * t + u[0] + u[1], *x[2:]],
    direction=-1,
)
DAE = BASE.replace(
    dynamics=lambda t, x, u, p: [x[1] + 0.1 * x[2], swing(t, x, u, p)[1], x[2] ** 3 + x[2] - x[0] * u[1] - t * p[0]],
    x0=[*BASE.x0, 0],
    algebraic=1,
)
PROBLEMS = {
    "lengths": BASE,
    "final time": BASE.replace(tf=dw.Free(2.3), intervals=3, maximize=True),
    "x0 of p": BASE.replace(x0=lambda p: [np.sin(p[0]), p[0] * p[1]]),
    "path": BASE.replace(constraints=[dw.Path(mixture, upper=1), dw.Integral(mixture, upper=1)]),
    "signal": BASE.replace(dynamics=lambda t, x, u, p: np.array(swing(t, x, u, p)) * (1 + FEED(t)), t0=0.23),
    "stiff": BASE.replace(dynamics=lambda t, x, u, p: [x[1] + u[1], 1e4 * (u[0] - p[0] * x[0] - x[1])]),
    "algebraic": DAE,
    "event": BASE.replace(events=[STOP]),
    "algebraic event": DAE.replace(events=[STOP]),
    "discrete": BASE.replace(
        discrete=True, intervals=4, t0=0, controls=[dw.Control(np.cos), dw.Control(0.3)],
        constraints=[dw.At(2, mixture, upper=0), dw.Path(mixture, upper=0), dw.Integral(mixture, upper=0)],
    ),
}  # fmt: skip


def check(problem, compile=True, lift_every=0):
    formulation = Formulation(problem, compile)
    description = Description(formulation)
    send_start(description, Start.of(formulation))

    def at(shift):
        scales = np.linspace(0.5, 2, MOST_UNKNOWNS)
        handle = description.handle
        values, slopes, n, m = _core.cvp_gradients(handle, 1e-12, lift_every, scales, shift, MOST_FUNCTIONALS)
        return values[:m], slopes[:n, :m]

    gradients = at(np.zeros(MOST_UNKNOWNS))[1]
    differences = [(at(step)[0] - at(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(gradients), MOST_UNKNOWNS)]
    assert np.abs(gradients).max(axis=1).min() > 0
    assert_allclose(gradients, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_traced(name):
    check(PROBLEMS[name])


@pytest.mark.parametrize("name", ["x0 of p", "event"])
def test_callbacks(name):
    check(PROBLEMS[name], compile=False)


@pytest.mark.parametrize("name", ["lengths", "algebraic", "discrete"])
def test_lifted(name):
    check(PROBLEMS[name], lift_every=2)


def test_the_event_fires():
    assert abs(dw.simulate(PROBLEMS["event"]).cost - dw.simulate(BASE).cost) > 0.1
