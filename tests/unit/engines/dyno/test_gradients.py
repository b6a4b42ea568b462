"""The adjoints' gradients agree with differences of the forward pass, for every kind of unknown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynowrap as dw
from dynowrap._engines import Options, Start
from dynowrap._engines.dyno.layout import Coordinates, Layout
from dynowrap._engines.dyno.session import Session
from dynowrap._engines.dyno.sites import first_sites
from dynowrap._engines.dyno.transcription import Transcription
from dynowrap._formulation import Formulation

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
    session, start = Session(formulation), Start.of(formulation)
    with np.errstate(all="ignore"):
        layout = Layout(formulation, start, lift_every)
        task = Transcription(session, layout, Options(rtol=1e-12), 0, first_sites(session, start))
        coordinates = Coordinates(layout, np.linspace(0.5, 2, len(layout.entry)))
        y = coordinates.of_plan(layout.guess)
    session.set_variables(coordinates)
    task.survey(layout.guess)
    task.send_sizes()
    status, _, gradients = session.gradients(layout.guess, y)
    assert status == dw.Status.SUCCESS
    differences = [
        (task.integrate(coordinates.plan(y + step)).values - task.integrate(coordinates.plan(y - step)).values) / 2e-5
        for step in 1e-5 * np.eye(len(y))
    ]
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
