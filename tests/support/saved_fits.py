"""The fits whose results version 0.1.0 pickled, and what a user can see of one."""

import numpy as np

import dynowrap as dw

T = np.linspace(0.05, 1, 20)
WOBBLE = 0.02 * np.sin(1e3 * T)
DECAY = dw.Experiment(T, 2 * np.exp(-0.7 * T) + WOBBLE)
BOUNCE = dw.Event(lambda t, x, u, p: x[0] - 1, lambda t, x, u, p: [x[0] + p[1]], direction=-1)


def decline(t, x, u, p):
    return -p[0] * x


def dosed():
    """Two experiments with inputs, an event, `observe`, a gap, and x0 as an unknown and as a function."""
    problem = dw.Problem(
        lambda t, x, u, p: u - p[0] * x, [dw.Free(2)], 1, parameters={"k": dw.Free(1, log=True), "dose": 0.5},
        events=BOUNCE,
    )  # fmt: skip
    y = np.where(np.arange(20) == 3, np.nan, 2 * DECAY.y[:, 0])
    fed = dw.Experiment(T, y, sigma=0.1, inputs=dw.Signal([0, 1], [0, 0.1]))
    other = dw.Experiment(T, 3 * np.exp(-0.7 * (T % 0.58)), sigma=0.3, inputs=[0], x0=lambda p: [1 + p[1]])
    return dw.fit(problem, [fed, other], observe=lambda t, x, u, p: 2 * x, loss="soft_l1")


def unstable():
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 3600 * x[0] - (3600 + p[0] ** 2) * np.sin(p[0] * t)], [0, np.pi], 1,
        parameters=dw.Free(1),
    )  # fmt: skip
    return dw.fit(problem, (T, np.column_stack((np.sin(np.pi * T), np.pi * np.cos(np.pi * T))) + WOBBLE[:, None]))


def decay(dynamics=decline, **options):
    return dw.fit(dw.Problem(dynamics, {"c": dw.Free(1)}, 1, parameters={"k": dw.Free(1, 0)}), DECAY, **options)


FITS = {
    "traced": decay,
    "dosed": dosed,
    "segments": unstable,
    "callback": lambda: decay(compile=False),
    "lambda": lambda: decay(lambda t, x, u, p: -p[0] * x, compile=False),
    "failed": lambda: decay(max_iterations=1),
}
PROFILED = ("traced", "dosed", "segments", "callback")
_FIELDS = "success status message p x0 cost residuals names values stderr covariance correlation at_bound undetermined"


def figures(result):
    fields = {name: getattr(result, name) for name in [*_FIELDS.split(), "dof", "iterations", "method", "compiled"]}
    fields |= {"status": int(result.status), "experiments": [tuple(part) for part in result.experiments]}
    return fields | {"summary": result.summary(), "html": result._repr_html_(), "intervals": result.intervals(0.9)}


def curves(result):
    """The title of the plot, and each fitted line at the times T."""
    figure = result.plot()
    lines = [line for line in figure.axes[0].lines if line.get_label().startswith(("fit", "experiment"))]
    return figure.get_suptitle(), [np.interp(T, line.get_xdata(), line.get_ydata()) for line in lines]
