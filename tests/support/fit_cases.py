"""Models and data that the tests of fitting share."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import dynowrap as dw

PINENE_FILE = Path(__file__).parents[2] / "vendor" / "data" / "alpha_pinene.csv"
PINENE = np.loadtxt(PINENE_FILE, delimiter=",", skiprows=3)
TIMES = np.linspace(0.25, 5, 20)


def pinene_rates(t, x, u, p):
    return [
        -(p[0] + p[1]) * x[0],
        p[0] * x[0],
        p[1] * x[0] - (p[2] + p[3]) * x[2] + p[4] * x[4],
        p[2] * x[2],
        p[3] * x[2] - p[4] * x[4],
    ]


def pinene(guess=0.0, **bounds):
    unknown = dw.Free(guess, **(bounds or {"lower": 0}))
    return dw.Problem(pinene_rates, [100, 0, 0, 0, 0], 36420, parameters=[unknown] * 5)


def decay(rate=None, x0=2.0, **more):
    return dw.Problem(lambda t, x, u, p: -p[0] * x, [x0], 5, parameters={"k": rate or dw.Free(1.0)}, **more)


def decay_data(noise=0.0, seed=0, rate=0.7, x0=2.0, **more):
    return dw.Experiment(TIMES, noisy(x0 * np.exp(-rate * TIMES), noise, seed), **more)


def noisy(values, noise, seed=0):
    return values + noise * np.random.default_rng(seed).standard_normal(np.shape(values))


def reference(dynamics, x0, p, times, method="DOP853", rtol=1e-11, atol=1e-13):
    """SciPy's solution at `times`, as (len(times), n)."""
    span = (0, times[-1])
    return solve_ivp(lambda t, x: dynamics(t, x, (), p), span, x0, method, times, rtol=rtol, atol=atol).y.T


def ball_height(times, restitution, gravity=9.81, height=1.0):
    """The closed form for a ball dropped from rest."""
    speed = np.sqrt(2 * gravity * height)
    heights, landing = height - gravity * times**2 / 2, speed / gravity
    for _ in range(200):
        speed *= restitution
        since = times - landing
        heights = np.where(since > 0, speed * since - gravity * since**2 / 2, heights)
        landing += 2 * speed / gravity
    return heights
