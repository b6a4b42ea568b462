"""The problems behind tests/reference/saved. Pickles name these functions and this module, so keep their names."""

import numpy as np

import dynowrap as dw

FEED = dw.Signal([0, 0.4, 1], [1, 3, 2], kind="hold")


def double_integrator(t, x, u, p):
    return [x[1], u[0]]


def lander(t, x, u, p):
    return [x[1], u[0] - p[0]]


def growth(t, x, u, p):
    return [1.1 * x[0] + u[0]]


def tank(t, x, u, p):
    """The outflow x[1] is algebraic."""
    return [u[0] - x[1], x[1] - 0.5 * x[0]]


def driven(t, x, u, p):
    return [FEED(t) - p[0] * x[0]]


def exploding(t, x, u, p):
    return [x[0] ** 2 + u[0]]


def effort(t, x, u, p):
    return u[0] ** 2


def states(t, x, u, p):
    return x


def first(t, x, u, p):
    return x[0]


def fare(t, x, u, p):
    return t + (p[1] - 2) ** 2


def is_full(t, x, u, p):
    return x[0] - 1


def drained(t, x, u, p):
    return [x[0] - 0.6, x[1]]


def shortfall(t, x, u, p):
    return (u[0] - 1.5) ** 2


def two_wells(t, x, u, p):
    return (p[0] ** 2 - 1) ** 2 + 0.3 * p[0]


def from_parameters(p):
    return [p[0]]


# fmt: off
SOLVES = {  # A problem and its method.
    "polynomials_with_paths": (dw.Problem(
        double_integrator, [0, 1], 1, intervals=6, controls=[dw.Control(0, -9, 1, degree=2)], running_cost=effort,
        constraints=[dw.Final(states, equals=[0, -1]), dw.Path(states, lower=[-1, -2], upper=[1 / 9, 2], name="box")],
    ), "multiple-shooting"),
    "free_time_with_names": (dw.Problem(
        lander, {"height": 10, "speed": -2}, dw.Free(5, 1, 20), intervals=8, controls={"thrust": dw.Control(1, 0, 3)},
        parameters={"gravity": 1.6, "toll": dw.Free(1)}, final_cost=fare, constraints=[dw.Final(states, equals=0)],
    ), "multiple-shooting"),
    "discrete": (dw.Problem(
        growth, [1], intervals=5, discrete=True, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.Final(first, equals=0), dw.Path(first, upper=2)],
    ), "multiple-shooting"),
    "algebraic_with_events": (dw.Problem(
        tank, [0, 0], 2, algebraic=1, intervals=3, controls=[dw.Control(1.2, 1, 2)], running_cost=shortfall,
        events=[dw.Event(is_full, drained, direction=1)],
    ), "dyno"),
    "failed": (dw.Problem(
        exploding, [1], 2, intervals=4, controls=[dw.Control(0, 0, 1)], running_cost=effort,
    ), "dyno"),
}
WELLS = dw.Problem(driven, [0], 1, intervals=2, parameters=[dw.Free(0.5, -2, 2)], final_cost=two_wells)
EVERY_PART = dw.Problem(
    driven, from_parameters, 1, intervals=[dw.Free(0.5, 0.1)] * 2, parameters={"k": dw.Free(1, 0.1, 9, log=True)},
    controls={"idle": dw.Control(0, -1, 1, degree=1, continuous=True, rate=2)}, running_cost=effort,
    constraints=[dw.At(0.5, first, lower=0), dw.Integral(effort, upper=1), dw.Periodic()],
)
# fmt: on


def experiment():
    t = np.linspace(0.1, 1, 10)
    return dw.Experiment(t, 2 * np.exp(-0.7 * t), sigma=0.1, x0=[2.0], parameters={"k": dw.Free(1.0)})


def observed(solution):
    """All that a user can see of a solution, as JSON can hold it."""
    times = np.linspace(solution.t[0], solution.tf, 23)
    names = "success status message cost violation iterations method compiled tf t x u p".split()  # noqa: SIM905
    names += ["state_names", "control_names", "parameter_names"]
    panels = {
        axes.get_ylabel(): [np.array(line.get_data(), float)[:, :: max(len(line.get_xdata()) // 9, 1)].tolist()
                            for line in axes.lines]
        for axes in solution.plot().axes
    }  # fmt: skip
    return {
        "fields": {name: np.asarray(getattr(solution, name)).tolist() for name in names},
        "state": solution.state(times).tolist(),
        "control": solution.control(times).tolist(),
        "report": str(solution),
        "html": solution._repr_html_(),
        "panels": panels,
    }
