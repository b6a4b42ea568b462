import numpy as np
import pytest
from fit_cases import TIMES, decay, decay_data

import dynowrap as dw
from dynowrap._base.watch import Watch
from dynowrap._fit import Fitter
from dynowrap._fit.search import FittedModel, Recipe, Search
from dynowrap._fit.study import Nodes

FEED = dw.Signal([0, 1.1, 2.3, 4], [0, 1, -1, 0.5])
P = [dw.Free(0.8), dw.Free(1.3), dw.Free(0.4)]


def swing(t, x, u, p):
    return [x[1], u[0] - p[1] * np.sin(x[0]) - p[0] * x[1]]


def held(t, x, u, p):
    return [p[1] * x[1] - p[0] * x[0] + u[0], x[1] ** 3 + x[1] - np.cos(2 * t) - p[2] * x[0]]


KICK = dw.Event(
    lambda t, x, u, p: x[0] - p[2] * (1 + 0.1 * t) + 0.1 * u[0],
    lambda t, x, u, p: [x[0] + p[0] * np.cos(0.1 * t) + 0.1 * x[1], p[1] * x[1] + 0.2 * u[0]],
    direction=-1,
)
PROBLEMS = {
    "free x0": dw.Problem(swing, [dw.Free(1), dw.Free(0.2)], 5, parameters=P),
    "x0 of p": dw.Problem(swing, lambda p: [p[0] * p[2], np.exp(p[1])], 5, parameters=P),
    "stiff": dw.Problem(lambda t, x, u, p: [u[0] - p[0] * x[1], 1e4 * p[1] * (x[0] - x[1])], [1, 0], 5, parameters=P),
    "dae": dw.Problem(held, [dw.Free(1), 0], 5, parameters=P, algebraic=1),
    "event": dw.Problem(swing, [dw.Free(1), 0], 5, parameters=P, events=KICK),
    "dae event": dw.Problem(held, [dw.Free(1), 0], 5, parameters=P, algebraic=1, events=KICK),
    "switch": dw.Problem(
        lambda t, x, u, p: [x[1], np.where(x[0] > p[2], -p[1], p[0])],
        [dw.Free(1), 0],
        5,
        parameters=P,
        events=dw.Event(lambda t, x, u, p: x[0] - p[2]),
    ),
}


@pytest.mark.parametrize(("name", "compile"), [(n, c) for n in PROBLEMS for c in (True, False) if c or n != "switch"])
def test_sensitivities_match_differences_of_the_residuals(name, compile):
    data = dw.Experiment(TIMES, np.ones((20, 2)), inputs=FEED)
    study = Fitter(
        PROBLEMS[name], data, observe=lambda t, x, u, p: [x[0] * p[2] + u[0], x[1] ** 2], compile=compile
    ).study
    x = study.unknowns.guess
    jacobian = Search(FittedModel(study, study.runs, x, Recipe())).evaluate(Watch(), differentiate=True).jacobian

    def residuals(at):
        return Search(FittedModel(study, study.runs, at, Recipe(rtol=1e-11))).evaluate(Watch()).residuals

    expected = np.array([residuals(x + step) - residuals(x - step) for step in 1e-4 * np.eye(len(x))]).T / 2e-4
    np.testing.assert_allclose(jacobian, expected, atol=3e-5 * np.abs(expected).max())


@pytest.mark.parametrize("by_differences", [False, True])
def test_segments_have_the_rows_of_the_closed_form(by_differences):
    """x' = -k x from a free x0, cut at t = 2 and t = 4. The unknowns are k, x0 and the two nodes."""
    k, starts, edges, stiffness = 0.7, np.array([2.0, 0.5, 0.25]), np.array([0.0, 2, 4]), 3.0
    study = Fitter(decay(dw.Free(k), dw.Free(2)), decay_data()).study
    run = study.runs[0]._replace(nodes=Nodes(edges[1:], starts[1:, None]))
    recipe = Recipe(rtol=1e-10, by_differences=by_differences, stiffness=stiffness)
    local = Search(FittedModel(study, [run], np.array([k, 2]), recipe)).evaluate(Watch(), differentiate=True)

    def row(segment, t):
        shape = np.exp(-k * (t - edges[segment]))
        return np.r_[(edges[segment] - t) * starts[segment] * shape, shape * np.eye(3)[segment]]

    segments, rows = np.searchsorted(edges, TIMES, "right") - 1, []
    for segment in range(3):
        rows += [row(segment, t) for t in TIMES[segments == segment]]
        if segment < 2:
            rows.append(stiffness / starts[1] * (row(segment, edges[segment + 1]) - np.eye(4)[segment + 2]))
    np.testing.assert_allclose(local.jacobian, rows, atol=1e-6)
    expected = starts[segments] * np.exp(-k * (TIMES - edges[segments]))
    np.testing.assert_allclose(local.responses[0].values[:, 0], expected, rtol=1e-8)
