"""The three tests, the Van der Pol oscillator and the crane of Persson (1974)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynowrap.legacy._examples.check import Check, Publication
from dynowrap.legacy._ipf1 import ipf1

PENALTIES = (1, 10, 100, 1e3, 1e4, 1e5)


def _crane(t: Any, x: Any, u: Any) -> list[Any]:
    swing = -(9.81 * np.sin(x[2]) + 2 * x[3] * x[5] + u[0] * np.cos(x[2])) / x[4]
    return [x[1], u[0], x[3], swing, x[5], u[1]]


PROBLEMS: dict[str, dict[str, Any]] = {
    "test 1": {
        "f": lambda t, x, u: [x[1], u[0]],
        "running": lambda t, x, u: u[0] ** 2,
        "final": lambda x: 12 * x[0] - 10 * x[1],
        "x0": [2, 2],
        "ncont": 1,
        "tf": 2,
    },
    "test 2": {
        "f": lambda t, x, u: [-x[0] + u[0] + u[1], x[0] - 2 * x[1] + u[0]],
        "running": lambda t, x, u: 4 * x[0] ** 2 + 5 * x[1] ** 2 + u @ u,
        "final": lambda x: x @ x,
        "x0": [1, 1],
        "ncont": 2,
        "tf": 1,
    },
    "test 3": {
        "f": lambda t, x, u: [u[0], x[0] ** 2 + 2 * x[0] * np.exp(t)],
        "running": lambda t, x, u: u[0] ** 2,
        "final": lambda x: x[1],
        "x0": [-1, 0],
        "ncont": 1,
        "tf": 1,
    },
    "Van der Pol": {
        "f": lambda t, x, u: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
        "running": lambda t, x, u: x @ x + u[0] ** 2,
        "final": None,
        "x0": [0, 1],
        "ncont": 1,
        "tf": 5,
    },
    "crane": {
        "f": _crane,
        "running": lambda t, x, u: u @ u,
        "final": lambda x: 10 * np.sum((x - [12, 0, 0, 0, 6, 0]) ** 2),
        "x0": [0, 0, 0, 0, 12, 0],
        "ncont": 2,
        "tf": 20,
    },
}


def checks() -> Iterator[Check]:
    data = Publication("persson")
    for name, problem in PROBLEMS.items():
        result = ipf1(**problem, steps=100 if name == "crane" else 500, penalties=PENALTIES, eps1=1e-8)
        minima = np.full((len(PENALTIES), 4), np.nan)
        minima[: len(result.history)] = result.history
        computed = {f"P, C = {c:g}": row[1] for c, row in zip(PENALTIES, minima, strict=True)}
        computed["D, C = 100"] = minima[2, 2]
        # P = J - a/C and D = a/C^2 for large C.
        computed["optimal J"] = result.fun + result.penalty * result.defect
        computed["u(0)"], computed["x(tf)"] = result.u[0], result.x[-1]
        for quantity in data.examples[name]:
            yield data.check(name, quantity, computed[quantity], success=result.success)
