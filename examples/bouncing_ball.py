"""The restitution of a ball and the height it fell from, recovered from simulated, noisy measurements of its height."""

import numpy as np

import dynowrap as dw


def height(t, x, u, p):
    return x[0]


ball = dw.Problem(
    lambda t, x, u, p: [x[1], -9.81],
    x0={"height": dw.Free(1.0, lower=0), "speed": 0},
    tf=3,
    parameters={"restitution": dw.Free(0.5, lower=0, upper=1)},
    events=[dw.Event(height, jump=lambda t, x, u, p: [x[0], -p[0] * x[1]], direction=-1)],
)

times = np.linspace(0, 3, 90)
truth = dw.simulate(ball, x0=[1.2, 0], p=[0.8]).state(times)[:, 0]
measured = truth + np.random.default_rng(0).normal(0, 0.02, len(times))

result = dw.fit(ball, dw.Experiment(times, {"height": measured}, sigma=0.02))
print(result.summary())
result.plot("bouncing_ball.png")
