"""Awkward optimal control problems from the literature, in the solver-neutral form of cases.py.

Every guess is a constant. Controls are piecewise constant on equal intervals, and each `optimum` is for that grid;
`tools/literature_references.py` finds them with other solvers. A name in a comment is the one the problem is known by.
"""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from cases import INF, ControlCase

REFERENCE_FILE = Path(__file__).parents[1] / "reference/literature/references.json"
DEGREE, FOOT, SLUG = np.pi / 180, 0.3048, 14.593903
SUN, AU, DAY = 1.32712e20, 1.495979e11, 86400.0


@dataclasses.dataclass(frozen=True)
class LiteratureCase(ControlCase):
    """These fields serve only the reference solver and the judge. dynowrap gets the problem in its own units."""

    state_sizes: Sequence[float] = ()
    final_sizes: Sequence[float] = ()
    path_sizes: Sequence[float] = ()
    unstable: bool = False
    concentrations: bool = False  # No state can be negative, and the rate laws have poles there.

    def with_relative_constraints(self):
        def divided(function, sizes):
            if not (function and sizes):
                return function
            return lambda *point: [value / size for value, size in zip(function(*point), sizes, strict=True)]

        return dataclasses.replace(
            self,
            final_zero=divided(self.final_zero, self.final_sizes),
            final_nonpositive=divided(self.final_nonpositive, self.final_sizes),
            path_nonpositive=divided(self.path_nonpositive, self.path_sizes),
        )


def _integrators(t, x, u, p):
    return [*x[1:], u[0]]


def _reaching(*targets):
    """Final conditions on the states whose target is not None."""
    return lambda t, x, u, p: [x[i] - target for i, target in enumerate(targets) if target is not None]


def _catalyst(t, x, u, p):
    exchange = u[0] * (10 * x[1] - x[0])
    return [exchange, -exchange - (1 - u[0]) * x[1]]


def _protein(t, x, u, p):
    secreted, total, cells, glucose, volume = x
    growth = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5))
    expression = glucose * np.exp(-5 * glucose) / (0.1 + glucose)
    dilution = u[0] / volume
    return [
        4.75 * growth / (0.12 + growth) * (total - secreted) - dilution * secreted,
        expression * cells - dilution * total,
        (growth - dilution) * cells,
        -7.3 * growth * cells + dilution * (20 - glucose),
        u[0],
    ]


def _ethanol(t, x, u, p):
    cells, sugar, ethanol, volume = x
    growth = 0.408 / (1 + ethanol / 16) * sugar / (0.22 + sugar)
    production = 1 / (1 + ethanol / 71.5) * sugar / (0.44 + sugar)
    dilution = u[0] / volume
    return [
        (growth - dilution) * cells,
        -10 * growth * cells + dilution * (150 - sugar),
        production * cells - dilution * ethanol,
        u[0],
    ]


def _penicillin(t, x, u, p):
    cells, product, sugar, volume = x
    growth = 0.11 * sugar / (0.006 * cells + sugar)
    production = 0.0055 * sugar / (0.0001 + sugar * (1 + 10 * sugar))
    uptake = growth / 0.47 + production / 1.2 + 0.029 * sugar / (0.0001 + sugar)
    dilution = u[0] / (500 * volume)
    return [
        (growth - dilution) * cells,
        production * cells - (0.01 + dilution) * product,
        -uptake * cells + dilution * (500 - sugar),
        u[0] / 500,
    ]


def _orbit(t, x, u, p):
    radius, outward, along = x
    push = 3.781 / (4535.9 - 5.85 * t / DAY)
    return [
        outward,
        along**2 / radius - SUN / radius**2 + push * np.sin(u[0]),
        -outward * along / radius + push * np.cos(u[0]),
    ]


def _shuttle(t, x, u, p):
    height, latitude, speed, climb, heading = x
    attack, bank = u[0] / DEGREE, u[1]
    radius = 20902900 * FOOT + height
    gravity = 0.14076539e17 * FOOT**3 / radius**2
    density = 0.002378 * SLUG / FOOT**3 * np.exp(-height / (23800 * FOOT))
    loading = 0.5 * density * speed**2 * 2690 * FOOT**2 / (203000 / 32.174 * SLUG)
    lift = loading * (-0.20704 + 0.029244 * attack)
    drag = loading * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    turn = speed / radius * np.cos(climb)
    return [
        speed * np.sin(climb),
        turn * np.cos(heading),
        -drag - gravity * np.sin(climb),
        lift * np.cos(bank) / speed + turn - gravity * np.cos(climb) / speed,
        lift * np.sin(bank) / (speed * np.cos(climb)) + turn * np.sin(heading) * np.tan(latitude),
    ]


def _glider(t, x, u, p):
    distance, _, forward, upward = x
    offset = (distance / 100 - 2.5) ** 2
    rising = upward - 2.5 * (1 - offset) * np.exp(-offset)
    loading = 0.5 * 1.13 * 14 * np.sqrt(forward**2 + rising**2) / 100
    lift, drag = loading * u[0], loading * (0.034 + 0.069662 * u[0] ** 2)
    return [forward, upward, -lift * rising - drag * forward, lift * forward - drag * rising - 9.80665]


def _robot_arm(t, x, u, p):
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * np.sin(x[2]) ** 2), u[2] / inertia]


_REFERENCES = json.loads(REFERENCE_FILE.read_text()) if REFERENCE_FILE.exists() else {}


def _case(name, dynamics, x0, controls, tf, intervals, **parts):
    optimum = _REFERENCES.get(name, {}).get("cost", np.nan)
    return LiteratureCase(name, dynamics, x0, controls, tf, intervals, optimum, **parts)


FREE = (0, -INF, INF)

# fmt: off
PROBLEMS = [
    # State constraints of order two (Bryson and Denham), three (Robbins) and four, and a mixed one (Rayleigh).
    _case("bryson_denham", _integrators, [0.0, 1.0], [FREE], 1.0, 30,
          running_cost=lambda t, x, u, p: u[0] ** 2 / 2, final_zero=_reaching(0, -1),
          path_nonpositive=lambda t, x, u, p: [x[0] - 1 / 9]),
    _case("robbins", _integrators, [1.0, -2.0, 0.0], [FREE], 10.0, 50,
          running_cost=lambda t, x, u, p: 3 * x[0] + u[0] ** 2 / 2, path_nonpositive=lambda t, x, u, p: [-x[0]]),
    _case("fourth_order", _integrators, [0.0, 1.25, -1.25, 0.9375], [FREE], 10.0, 40,
          running_cost=lambda t, x, u, p: u[0] ** 2 / 2, final_zero=_reaching(0, -1.25, -1.25, -0.9375),
          path_nonpositive=lambda t, x, u, p: [x[0] - 1]),
    _case("rayleigh", lambda t, x, u, p: [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]], [-5.0, -5.0],
          [FREE], 4.5, 45, running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
          path_nonpositive=lambda t, x, u, p: [u[0] + x[0] / 6]),

    # Singular arcs: Fuller's chattering junction, catalyst mixing, a problem of Luus, Lotka-Volterra fishing.
    _case("fuller", _integrators, [0.0, 1.0], [(0, -1, 1)], 5.0, 50, running_cost=lambda t, x, u, p: x[0] ** 2),
    _case("catalyst_mixing", _catalyst, [1.0, 0.0], [(0.5, 0, 1)], 1.0, 50,
          final_cost=lambda t, x, u, p: x[0] + x[1] - 1),
    _case("luus_singular", lambda t, x, u, p: [x[1], -x[2] * u[0] + 16 * t - 8, u[0]], [0.0, -1.0, -(5**0.5)],
          [(3, -4, 10)], 1.0, 40,
          running_cost=lambda t, x, u, p:
          x[0] ** 2 + x[1] ** 2 + 0.0005 * (x[1] + 16 * t - 8 - 0.1 * x[2] * u[0] ** 2) ** 2),
    _case("fishing", lambda t, x, u, p: [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])], [0.5, 0.7],
          [(0.5, 0, 1)], 12.0, 48, running_cost=lambda t, x, u, p: (x[0] - 1) ** 2 + (x[1] - 1) ** 2),

    # Free final time: a bang-bang landing, a bang-bang robot arm, and the brachistochrone, which starts at rest.
    _case("moon_landing", lambda t, x, u, p: [x[1], u[0] - 1.5], [10.0, -2.0], [(1.5, 0, 3)], (5.0, 1.0, 20.0), 30,
          running_cost=lambda t, x, u, p: u[0], final_zero=_reaching(0, 0)),
    _case("robot_arm", _robot_arm, [4.5, 0.0, np.pi / 4, 0.0, 0.0, 0.0], [(0, -1, 1)] * 3, (10.0, 1.0, 30.0), 30,
          final_cost=lambda t, x, u, p: t, final_zero=_reaching(4.5, 2 * np.pi / 3, np.pi / 4, 0, 0, 0)),
    _case("brachistochrone", lambda t, x, u, p: [x[2] * np.sin(u[0]), x[2] * np.cos(u[0]), 9.80665 * np.cos(u[0])],
          [0.0, 0.0, 0.0], [(1, 0, np.pi)], (2.0, 0.5, 10.0), 30,
          final_cost=lambda t, x, u, p: t, final_zero=_reaching(10, 5)),

    # Unstable dynamics: a guess that reaches infinity at t = 0.98, and a pendulum held upright.
    _case("blow_up", lambda t, x, u, p: [(1 + x[0]) * x[0] + u[0]], [0.6], [(0, -1, 1)], 3.0, 30,
          running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, final_zero=_reaching(0), unstable=True),
    _case("upright_pendulum", lambda t, x, u, p: [x[1], 9.81 * np.sin(x[0]) - u[0] * np.cos(x[0])], [0.3, 0.0],
          [(0, -5, 5)], 2.5, 40, running_cost=lambda t, x, u, p: 10 * x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2,
          final_zero=_reaching(0, 0), unstable=True),

    # A horizon a hundred times the time constant: the hypersensitive problem of Rao and Mease.
    _case("hypersensitive", lambda t, x, u, p: [-x[0] ** 3 + u[0]], [1.0], [FREE], 100.0, 100,
          running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2, final_zero=_reaching(1.5)),

    # Fed-batch reactors: secreted protein (Park and Ramirez), ethanol, and penicillin, which is stiff.
    # On finer grids penicillin has several local optima within 0.1%, which differ in the time of the feed's peak.
    _case("protein", _protein, [0.0, 0.0, 1.0, 5.0, 1.0], [(0.5, 0, 2)], 15.0, 30,
          final_cost=lambda t, x, u, p: -x[0] * x[4]),
    _case("ethanol", _ethanol, [1.0, 150.0, 0.0, 10.0], [(3, 0, 12)], 54.0, 27,
          final_cost=lambda t, x, u, p: -x[2] * x[3], final_nonpositive=_reaching(None, None, None, 200),
          state_sizes=[10, 100, 100, 100], final_sizes=[200], concentrations=True),
    _case("penicillin", _penicillin, [1.5, 0.0, 0.0, 7.0], [(10, 0, 50)], 132.0, 10, stiff=True,
          final_cost=lambda t, x, u, p: -x[1] * x[3], final_nonpositive=_reaching(None, None, None, 10),
          path_nonpositive=lambda t, x, u, p: [x[0] - 40, x[2] - 25], final_sizes=[10], path_sizes=[40, 25],
          state_sizes=[30, 8, 1, 10], concentrations=True),

    # Aerospace in SI units: the largest orbit in 193 days (Bryson and Ho), the shuttle's largest crossrange (Betts),
    # and a hang glider's range through a thermal.
    _case("orbit_raising", _orbit, [AU, 0.0, (SUN / AU) ** 0.5], [(1, -INF, INF)], 193 * DAY, 40,
          final_cost=lambda t, x, u, p: -x[0], final_zero=lambda t, x, u, p: [x[1], x[2] - np.sqrt(SUN / x[0])],
          state_sizes=[AU, 3e4, 3e4], final_sizes=[3e4, 3e4]),
    _case("shuttle_reentry", _shuttle, [260000 * FOOT, 0.0, 25600 * FOOT, -DEGREE, 90 * DEGREE],
          [(0.3, 0, 90 * DEGREE), (-0.7, -89 * DEGREE, DEGREE)], (2000.0, 500.0, 4000.0), 50,
          final_cost=lambda t, x, u, p: -x[1], final_zero=_reaching(80000 * FOOT, None, 2500 * FOOT, -5 * DEGREE),
          state_sizes=[5e4, 1, 5e3, 0.1, 1], final_sizes=[24384, 762, 1]),
    _case("hang_glider", _glider, [0.0, 1000.0, 13.227567, -1.2875], [(1, 0, 1.4)], (100.0, 50.0, 200.0), 50,
          final_cost=lambda t, x, u, p: -x[0], final_zero=_reaching(None, 900, 13.227567, -1.2875),
          state_sizes=[1000, 1000, 10, 1], final_sizes=[100, 10, 1]),
]
# fmt: on
