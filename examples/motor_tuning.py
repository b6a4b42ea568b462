"""Tune the gain of a motor's position loop by Fibonacci search, and plot every step response tried."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import dynowrap as dw

responses = []


def loss(gain, best):
    """The time-weighted error of a step response, abandoned once it is a quarter above the best so far."""

    def motor(t, state):
        speed, position, _ = state
        drive = gain * (1 - position)
        return [drive - speed, speed, t * abs(drive)]

    def hopeless(t, state):
        return state[2] - 1.25 * best

    hopeless.terminal = True
    run = solve_ivp(motor, (0, 20), [0, 0, 0], t_eval=np.linspace(0, 20, 401), events=hopeless, rtol=1e-9, atol=1e-12)
    responses.append((gain, run.t, run.y[1]))
    return run.y[2, -1] if run.status == 0 else 1.25 * best


result = dw.legacy.search(loss, (-1, 2), evaluations=14)
print(f"gain {result.x:.4f} within [{result.interval[0]:.4f}, {result.interval[1]:.4f}], loss {result.fun:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for number, (gain, t, position) in enumerate(responses, 1):
    if gain == result.x:
        left.plot(t, position, color="black", linewidth=2, zorder=3, label=f"k = {gain:.3f} (best)")
    elif number <= 6:
        left.plot(t, position, label=f"k = {gain:.3f}" + (" (abandoned)" if t[-1] < 20 else ""))
    else:
        left.plot(t, position, color="0.75", linewidth=0.8)
left.set(xlabel="time", ylabel="position", title="Step responses")
left.legend(loc="lower right", fontsize="small")
right.plot(np.arange(1, result.nfev + 1), result.history[:, 0], "o-")
right.axhline(result.x, color="black", linewidth=0.8)
right.set(xlabel="test", ylabel="gain k", title="Gains tried")
figure.savefig("motor_tuning.png", dpi=120)
print("Saved the plot as motor_tuning.png.")
