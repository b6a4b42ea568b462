"""Swing a pole up on a cart and hold it there, by solving again from the measured state at every step."""

import time

import numpy as np

import dynowrap as dw

STEP, HORIZON, STEPS = 0.04, 50, 120
UPRIGHT = np.array([1.0, np.pi, 0.0, 0.0])


def cart_pole(t, x, u, p):
    cart, pole, length, g = 1.0, 0.3, 0.5, 9.81
    s, c = np.sin(x[1]), np.cos(x[1])
    mass = cart + pole * s**2
    swing = length * pole * s * x[3] ** 2
    return [
        x[2],
        x[3],
        (swing + u[0] + pole * g * c * s) / mass,
        -(swing * c + u[0] * c + (cart + pole) * g * s) / (length * mass),
    ]


def distance(t, x, u, p):
    return [10, 10, 0.1, 0.1] @ (x - UPRIGHT) ** 2


controller = dw.Solver(
    dw.Problem(
        dynamics=cart_pole,
        x0={"position": 0, "angle": 0, "speed": 0, "spin": 0},
        tf=HORIZON * STEP,
        intervals=HORIZON,
        controls={"force": dw.Control(0, lower=-20, upper=20)},
        running_cost=lambda t, x, u, p: distance(t, x, u, p) + 0.1 * u[0] ** 2,
        final_cost=distance,
    )
)

noise = np.random.default_rng(0)
plan, seconds = controller.solve(), []
for step in range(1, STEPS + 1):
    measured = plan.x[1] + noise.normal(0, 0.005, 4)  # The plant follows the model, and is disturbed.
    began = time.perf_counter()
    plan = controller.solve(x0=measured, guess=plan, shift=1)
    seconds.append(time.perf_counter() - began)
    if step % 20 == 0:
        print(f"t = {step * STEP:.1f} s: position {measured[0]:5.2f}, angle {measured[1]:5.2f}")
print(f"The median step took {1e3 * np.median(seconds):.2f} ms.")
