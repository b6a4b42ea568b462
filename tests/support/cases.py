"""Optimal control problems from the literature, in a form that every solver can be given.

Controls are piecewise constant on equal intervals. `optimum` is the best cost known for that
grid, found by IPOPT on a fine collocation mesh and confirmed by replay (see judge.py).
"""
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

Range = tuple[float, float, float]  # guess, lower, upper
INF = np.inf


@dataclass(frozen=True)
class ControlCase:
    name: str
    dynamics: Callable
    x0: Sequence[float]
    controls: Sequence[Range]
    tf: float | Range
    intervals: int
    optimum: float
    running_cost: Callable | None = None
    final_cost: Callable | None = None
    final_zero: Callable | None = None
    final_nonpositive: Callable | None = None
    path_nonpositive: Callable | None = None
    parameters: Sequence[Range] = ()
    stiff: bool = False


def _cstr(t, x, u, p):
    q = u[0] + u[1] + u[3]
    r1, r2, r3, r4 = 17.6 * x[0] * x[1], 73 * x[1] * x[2], 51.3 * x[3] * x[4], 23 * x[0] * x[5] * u[2]
    profit = (5.8 * (q * x[0] - u[3]) - 3.7 * u[0] - 4.1 * u[1]
              + q * (23 * x[3] + 11 * x[4] + 28 * x[5] + 35 * x[6]) - 5 * u[2] ** 2 - 0.099)
    return [u[3] - q * x[0] - r1 - r4, u[0] - q * x[1] - r1 - 2 * r2, u[1] - q * x[2] - r2,
            -q * x[3] + 2 * r1 - r3, -q * x[4] + 3 * r2 - r3, -q * x[5] + 2 * r3 - r4,
            -q * x[6] + 2 * r4, profit]


def _crane(t, x, u, p):
    swing = -(9.81 * np.sin(x[2]) + 2 * x[3] * x[5] + u[0] * np.cos(x[2])) / x[4]
    return [x[1], u[0], x[3], swing, x[5], u[1]]


def _cart_pole(t, x, u, p):
    cart, pole, length, g = 1.0, 0.3, 0.5, 9.81
    s, c = np.sin(x[1]), np.cos(x[1])
    mass = cart + pole * s**2
    return [x[2], x[3], (length * pole * s * x[3] ** 2 + u[0] + pole * g * c * s) / mass,
            -(length * pole * c * s * x[3] ** 2 + u[0] * c + (cart + pole) * g * s) / (length * mass)]


def _goddard(t, x, u, p):
    drag = 310 * x[1] ** 2 * np.exp(-500 * (x[0] - 1))
    return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -u[0] / 0.5]


def _enzyme(t, x, u, p):
    """Fed substrate, fast binding to an enzyme, slow conversion: time scales 1e4 apart."""
    binding = 2e4 * x[0] * (0.1 - x[1]) - 1e4 * x[1]
    return [u[0] - binding - 0.2 * x[0], binding - 8 * x[1], 8 * x[1] - 0.1 * x[2]]


def _spring_chain(t, x, u, p):
    """Masses joined by hardening springs, pushed at both ends."""
    n = len(x) // 2
    position = [0.0, *x[:n], 0.0]
    force = [(b - a) + 0.5 * (b - a) ** 3 for a, b in pairwise(position)]
    push = [u[0], *[0.0] * (n - 2), u[1]]
    return [*x[n:], *(force[i + 1] - force[i] - 0.05 * x[n + i] + push[i] for i in range(n))]


def _heated_rod(t, x, u, p):
    """The heat equation on a grid, with radiation, a heater at one end and insulation at the other."""
    padded, conduction = [u[0], *x, x[-1]], 0.5 * len(x) ** 2
    return [conduction * (padded[i] - 2 * x[i] + padded[i + 2]) - 0.5 * x[i] ** 4 for i in range(len(x))]


CASES = [
    ControlCase("cstr", _cstr, [0.1883, 0.2507, 0.0467, 0.0899, 0.1804, 0.1394, 0.1046, 0.0],
                [(10, 0, 20), (3, 0, 6), (2, 0, 4), (10, 0, 20)], 0.2, 11, -21.757523,
                final_cost=lambda t, x, u, p: -x[7]),
    ControlCase("van_der_pol", lambda t, x, u, p: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]], [0.0, 1.0],
                [(0, -0.3, 1)], 5.0, 50, 2.8693657,
                running_cost=lambda t, x, u, p: x[0] ** 2 + x[1] ** 2 + u[0] ** 2),
    ControlCase("jacobson_lele", lambda t, x, u, p: [x[1], -x[1] + u[0]], [0.0, -1.0],
                [(0, -20, 20)], 1.0, 40, 0.1705340,
                running_cost=lambda t, x, u, p: x[0] ** 2 + x[1] ** 2 + 0.005 * u[0] ** 2,
                path_nonpositive=lambda t, x, u, p: [x[1] - 8 * (t - 0.5) ** 2 + 0.5]),
    ControlCase("minimum_time", lambda t, x, u, p: [x[1], u[0] - x[0] - 2 * x[1]], [0.0, 0.0],
                [(1, -0.5, 1.5)], (3.0, 0.5, 10.0), 40, 2.3954905,
                final_cost=lambda t, x, u, p: t, final_zero=lambda t, x, u, p: [x[0] - 1, x[1]]),
    ControlCase("crane", _crane, [0.0, 0.0, 0.0, 0.0, 12.0, 0.0], [(0, -INF, INF)] * 2, 20.0, 50, 0.2672082,
                running_cost=lambda t, x, u, p: u[0] ** 2 + u[1] ** 2,
                final_cost=lambda t, x, u, p: 10 * ((x[0] - 12) ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2
                                                    + (x[4] - 6) ** 2 + x[5] ** 2)),
    ControlCase("cart_pole", _cart_pole, [0.0] * 4, [(0, -20, 20)], 2.0, 50, 58.339477,
                running_cost=lambda t, x, u, p: u[0] ** 2,
                final_zero=lambda t, x, u, p: [x[0] - 1, x[1] - np.pi, x[2], x[3]]),
    ControlCase("goddard", _goddard, [1.0, 0.0, 1.0], [(1.75, 0, 3.5)], (0.1, 0.01, 1.0), 100, -1.2836857,
                final_cost=lambda t, x, u, p: -100 * (x[0] - 1), final_zero=lambda t, x, u, p: [x[2] - 0.6]),
    ControlCase("stiff_enzyme", _enzyme, [1.0, 0.0, 0.0], [(0.5, 0, 2)], 5.0, 30, 2.3349272,
                running_cost=lambda t, x, u, p: (x[2] - 1.5) ** 2 + 0.1 * u[0] ** 2, stiff=True),
    ControlCase("spring_chain", _spring_chain, [*np.sin(np.arange(1, 13) * np.pi / 13), *[0.0] * 12],
                [(0, -0.5, 0.5)] * 2, 15.0, 40, 27.389444,
                running_cost=lambda t, x, u, p: sum(v**2 for v in x) + u[0] ** 2 + u[1] ** 2),
]

LARGE_CASES = [
    ControlCase("chain_100", _spring_chain, [*np.sin(np.arange(1, 51) * np.pi / 51), *[0.0] * 50],
                [(0, -0.5, 0.5)] * 2, 15.0, 40, 291.17586,
                running_cost=lambda t, x, u, p: sum(v**2 for v in x) + u[0] ** 2 + u[1] ** 2),
    ControlCase("heat_100", _heated_rod, [0.0] * 100, [(0.5, 0, 1.5)], 2.0, 20, 0.15386612,
                running_cost=lambda t, x, u, p: sum((v - 0.8) ** 2 for v in x) / 100 + 0.01 * u[0] ** 2, stiff=True),
]
