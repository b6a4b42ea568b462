"""A seeded generator of problems with known answers, for hunting answers that are wrong and marked as a success.

Each family is stated for a horizon from 0 to 1 and quantities near 1. A draw then gives it other units, offsets and a
shifted time, and most families a disturbance or a kink too.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import dynowrap as dw

TOLERANCE = 1e-3  # Relative, on the figures that each family knows.
SECONDS = 5  # A solve that takes longer counts as a failure.
SHOOTING, DYNO, CALLBACKS = ("multiple-shooting", True), ("dyno", True), ("dyno", False)
SEEK, SEEK_CALLBACKS = ("seek", True), ("seek", False)


class Units(NamedTuple):
    """t = start + span*s, x = offset + size*y and u = push*v; the cost is counted in `price`."""

    start: float
    span: float
    offset: float
    size: float
    push: float
    price: float

    @classmethod
    def draw(cls, rng, offsets=True):
        span, size, push, price = (10 ** rng.uniform(-reach, reach) if rng.random() < 0.6 else 1.0
                                   for reach in (4, 7, 5, 6))  # fmt: skip
        start = span * rng.choice([0, 0, -1, 1]) * 10 ** rng.uniform(-1, 4)
        offset = size * rng.choice([0, 0, -1, 1]) * 10 ** rng.uniform(0, 7) if offsets else 0.0
        return cls(start, span, offset, size, push, price)

    def t(self, s):
        return self.start + self.span * s

    def x(self, y):
        return self.offset + self.size * y

    def y(self, x):
        return (x - self.offset) / self.size

    def plain(self, function):
        """A function of (s, y, v, p) as one of the user's (t, x, u, p)."""
        return lambda t, x, u, p: function((t - self.start) / self.span, self.y(x), u / self.push, p)

    def problem(self, rates, y0, *, controls=(), running=None, final=None, end=1.0, **more):
        rates, running, final = (f and self.plain(f) for f in (rates, running, final))
        return dw.Problem(
            lambda t, x, u, p: [rate * (self.size / self.span) for rate in rates(t, x, u, p)],
            [dw.Free(self.x(y.guess)) if isinstance(y, dw.Free) else self.x(y) for y in y0],
            dw.Free(self.t(end.guess), self.start) if isinstance(end, dw.Free) else self.t(end),
            t0=self.start,
            controls=[dw.Control(*[self.push * value for value in control]) for control in controls],
            running_cost=running and (lambda *point: running(*point) * (self.price / self.span)),
            final_cost=final and (lambda *point: final(*point) * self.price),
            **more,
        )


class Disturbance(NamedTuple):
    name: str
    rate: Callable  # Of s, and of p, whose first entry is `when`.
    total: float
    when: float

    @classmethod
    def draw(cls, rng, compile):
        """Callbacks get none narrower than the manual says that they catch."""
        when, total = rng.uniform(0.1, 0.85), rng.choice([-1, 1]) * 10 ** rng.uniform(-1.5, 0)
        width, waves = 10 ** rng.uniform(-5 if compile else -3, -2), int(rng.choice([20, 40, 60, 100]))
        height, level = total / width, math.cos(3 * math.pi * width)
        rates = {
            "none": lambda s, p: total,
            "bell": lambda s, p: height / math.sqrt(math.pi) * np.exp(-(((s - when) / width) ** 2)),
            "box": lambda s, p: height if when <= s < when + width else 0.0,
            "timed box": lambda s, p: height if p[0] <= s < p[0] + width else 0.0,
            "timed tent": lambda s, p: height * max(0.0, 1 - abs(s - p[0]) / width),
            "windows": lambda s, p: height / 3 if np.sin(6 * np.pi * s + 0.4) > level else 0.0,
            "waves": lambda s, p: 2 * total * np.sin(2 * np.pi * waves * s) ** 2,
        }
        name = str(rng.choice(list(rates)))
        return cls(name, rates[name], total, when)


class Task(NamedTuple):
    run: Callable  # Takes the options.
    found: Callable  # Takes the result.
    known: object
    about: str


def _solving(problem, found, known, about):
    return Task(lambda **options: dw.solve(problem, **options), found, known, about)


def _first(t, x, u, p):
    return x[0]


def _effort(s, y, v, p):
    return v[0] ** 2


def _intervals(rng):
    return int(rng.choice([1, 4, 10, 20]))


def transfer(rng, compile):
    """The least effort that makes up a distance is constant. A heater only pushes; a toll adds |v|."""
    units, load, kink = Units.draw(rng), Disturbance.draw(rng, compile), rng.choice(["", "", "heater", "toll"])
    problem = units.problem(
        lambda s, y, v, p: [(max(0.0, v[0]) if kink == "heater" else v[0]) + load.rate(s, p)],
        [0],
        controls=[(0, -3, 3)],
        running=lambda s, y, v, p: v[0] ** 2 + (abs(v[0]) if kink == "toll" else 0),
        constraints=[dw.Final(_first, equals=units.x(1 + load.total))],
        parameters=[load.when],
        intervals=_intervals(rng),
    )
    return _solving(problem, lambda s: s.cost / units.price, 1 + (kink == "toll"), f"{load.name} {kink} {units}")


def tracking(rng, compile):
    """A priced miss at the end, in place of a constraint."""
    units, load, weight = Units.draw(rng), Disturbance.draw(rng, compile), 10 ** rng.uniform(-1, 2)
    problem = units.problem(
        lambda s, y, v, p: [v[0] + load.rate(s, p)],
        [0],
        controls=[(0,)],
        running=_effort,
        final=lambda s, y, v, p: weight * (y[0] - 2) ** 2,
        parameters=[load.when],
        intervals=_intervals(rng),
    )
    known = weight * (2 - load.total) ** 2 / (1 + weight)
    return _solving(problem, lambda s: s.cost / units.price, known, f"{load.name} {units}")


def steriliser(rng, compile):
    """A decay to a limit far below the start."""
    units, rate = Units.draw(rng, offsets=False), rng.uniform(1, 35)
    problem = units.problem(
        lambda s, y, v, p: [-v[0] * y[0]],
        [1],
        controls=[(rng.uniform(0, 40), 0, 100)],
        running=_effort,
        constraints=[dw.Final(_first, upper=units.x(math.exp(-rate)))],
        intervals=_intervals(rng),
    )
    return _solving(problem, lambda s: s.cost / units.price, rate**2, f"{rate=} {units}")


def least_time(rng, compile):
    """A lag at full power reaches a half at log 2, whatever the guess of that time."""
    units, guess = Units.draw(rng), 10 ** rng.uniform(-1, 3)
    problem = units.problem(
        lambda s, y, v, p: [v[0] - y[0]],
        [0],
        controls=[(0.5, 0, 1)],
        end=dw.Free(guess),
        final=lambda s, y, v, p: s,
        constraints=[dw.Final(_first, equals=units.x(0.5))],
        intervals=_intervals(rng),
    )
    return _solving(problem, lambda s: s.cost / units.price, math.log(2), f"{guess=} {units}")


def notch(rng, compile):
    """A ceiling dips for a moment at a grid point, so the best path is two straight lines."""
    units, when = Units.draw(rng), rng.integers(2, 9) / 10
    width, low = 10 ** rng.uniform(-5 if compile else -3, -2.7), when * rng.uniform(0.2, 0.8)
    gap = units.plain(lambda s, y, v, p: y[0] - 2 + (2 - low) * np.exp(-(((s - when) / width) ** 2)))
    problem = units.problem(
        lambda s, y, v, p: [v[0]],
        [0],
        controls=[(1,)],
        running=_effort,
        constraints=[dw.Final(_first, equals=units.x(1)), dw.Path(gap, upper=0)],
        intervals=10,
    )
    known = low**2 / when + (1 - low) ** 2 / (1 - when)
    return _solving(problem, lambda s: s.cost / units.price, known, f"{when=} {width=} {units}")


def two_parts(rng, compile):
    """Two regulators side by side, of which one hardly shows in the cost."""
    units, weight = Units.draw(rng), 10 ** rng.uniform(-10, 0)
    problem = units.problem(
        lambda s, y, v, p: [v[0], v[1]],
        [1, 1],
        controls=[(0, -2, 2), (0, -2, 2)],
        running=lambda s, y, v, p: v[0] ** 2 + weight * v[1] ** 2,
        final=lambda s, y, v, p: y[0] ** 2 + weight * y[1] ** 2,
        intervals=_intervals(rng),
    )
    return _solving(problem, lambda s: units.y(s.x[-1]), [0.5, 0.5], f"{weight=} {units}")


def boundary_layer(rng, compile):
    """y'' = k y' from 0 to 1."""
    units, k = Units.draw(rng), 10 ** rng.uniform(0, 2)
    problem = units.problem(
        lambda s, y, v, p: [y[1], k * y[1]], [0, dw.Free(1)], constraints=[dw.Final(_first, equals=units.x(1))]
    )
    known = [math.expm1(k * 0.99) / math.expm1(k), 1]
    times = units.t(np.array([0.99, 1]))
    return _solving(problem, lambda s: units.y(s.state(times)[:, 0]), known, f"{k=} {units}")


def gain(rng, compile):
    """The constant rate that, with a disturbance, reaches a given end."""
    units, load = Units.draw(rng), Disturbance.draw(rng, compile)
    problem = units.problem(
        lambda s, y, v, p: [p[1] + load.rate(s, p)],
        [0],
        parameters=[load.when, dw.Free(0.3)],
        constraints=[dw.Final(_first, equals=units.x(1 + load.total))],
    )
    return _solving(problem, lambda s: s.p[1], 1, f"{load.name} {units}")


def _simulating(problem, found, known, about):
    return Task(lambda method, **options: dw.simulate(problem, **options), found, known, about)


def filling(rng, compile):
    """A tank under a disturbance, beside a state that may make the system stiff."""
    units, load, speed = Units.draw(rng), Disturbance.draw(rng, compile), 10 ** rng.uniform(0, 6)
    problem = units.problem(
        lambda s, y, v, p: [2 + load.rate(s, p), speed * (y[0] - y[1])],
        [0, 0],
        parameters=[load.when],
        intervals=_intervals(rng),
    )
    return _simulating(problem, lambda s: units.y(s.x[-1, 0]), 2 + load.total, f"{load.name} {speed=} {units}")


def comeback(rng, compile):
    """A wave that decays by up to e**40 and grows back."""
    units, depth, turns = Units.draw(rng, offsets=False), rng.uniform(1, 40), int(rng.integers(0, 4))

    def rates(s, y, v, p):
        decay = depth * np.pi * np.cos(np.pi * s)
        return [2 * np.pi * turns * y[1] - decay * y[0], -2 * np.pi * turns * y[0] - decay * y[1]]

    problem = units.problem(rates, [1, 0], intervals=_intervals(rng))
    return _simulating(problem, lambda s: units.y(s.x[-1, 0]), 1, f"{depth=} {turns=} {units}")


def elimination(rng, compile):
    """The rate of a decay, fitted to exact data after a short infusion whose start is a fixed parameter."""
    units, rate = Units.draw(rng), rng.uniform(1, 5)
    when, width = rng.uniform(0.05, 0.3), 10 ** rng.uniform(-4 if compile else -3, -1.5)
    problem = units.problem(
        lambda s, y, v, p: [(1 / width if p[0] <= s < p[0] + width else 0.0) - p[1] * y[0]],
        [0],
        parameters=[when, dw.Free(2, 0.1, 20)],
    )
    s = np.linspace(0.4, 1, 8)
    y = -np.expm1(-rate * width) / (rate * width) * np.exp(-rate * (s - when - width))
    data = dw.Experiment(units.t(s), units.x(y))
    return Task(lambda method, **options: dw.fit(problem, data, **options), lambda r: r.p[1], rate, f"{width=} {units}")


FAMILIES = {
    **dict.fromkeys([transfer, steriliser, least_time, notch, two_parts], (SHOOTING, DYNO, CALLBACKS)),
    tracking: (SHOOTING, DYNO, CALLBACKS, ("ipf1", True)),
    **dict.fromkeys([boundary_layer, gain], (SHOOTING, DYNO, CALLBACKS, SEEK, SEEK_CALLBACKS)),
    **dict.fromkeys([filling, comeback], (("simulate", True), ("simulate", False))),
    elimination: (("fit", True), ("fit", False)),
}
PAIRS = [(family, engine) for family, engines in FAMILIES.items() for engine in engines]


class Trial(NamedTuple):
    seed: int
    family: str
    engine: str
    verdict: str  # "right", "failed" for a failure that says so, or "false success"
    remark: str


def trial(seed, seconds=SECONDS):
    """Seeds go through the pairs of family and engine in turn."""
    family, (method, compile) = PAIRS[seed % len(PAIRS)]
    task = family(np.random.default_rng(seed), compile)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dw.SolveWarning)
        result = task.run(method=method, compile=compile, time_limit=seconds)
    verdict, remark = "failed", result.status.name
    if result.success:
        found = task.found(result)
        verdict = "right" if np.allclose(found, task.known, rtol=TOLERANCE, atol=0) else "false success"
        remark = f"{found} for {task.known}"
    return Trial(seed, family.__name__, method + ("" if compile else ", callbacks"), verdict, f"{remark}; {task.about}")
