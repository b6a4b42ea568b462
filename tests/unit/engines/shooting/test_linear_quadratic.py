"""Random linear-quadratic problems against the Riccati recursion."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm

import dynowrap as dw

INTERVALS, STEP = 12, 0.2


def riccati(transition, weights, final, x0):
    """The cost and the controls, for x+ = transition (x, u) and a cost (x, u)' weights (x, u) at each step."""
    n, to_go, gains = len(x0), final, []
    for _ in range(INTERVALS):
        both = weights + transition.T @ to_go @ transition
        gains.insert(0, -np.linalg.solve(both[n:, n:], both[n:, :n]))
        to_go = both[:n, :n] + both[:n, n:] @ gains[0]
    x, controls = x0, []
    for gain in gains:
        controls.append(gain @ x)
        x = transition @ np.append(x, controls[-1])
    return x0 @ to_go @ x0, np.array(controls)


@pytest.mark.parametrize("kind", ["discrete", "continuous", "stiff"])
@pytest.mark.parametrize("seed", range(12))
def test_random_problem(seed, kind):
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 13), random.integers(1, 4)
    a, b, x0 = random.normal(size=(n, n)) / n**0.5, random.normal(size=(n, m)), random.normal(size=n)
    q, r, final = [root @ root.T + 0.1 * np.eye(len(root)) for root in (random.normal(size=(k, k)) for k in (n, m, n))]
    if kind == "stiff":
        a[0, 0], b[0] = -2000, 2000 * b[0]
    transition, weights = np.hstack([a, b]), block_diag(q, r)
    if kind != "discrete":
        held = np.vstack([transition, np.zeros((m, n + m))])
        transition = expm(STEP * held)[:n]
        weights = quad_vec(lambda t: (flow := expm(t * held)).T @ block_diag(q, r) @ flow, 0, STEP, points=[0.005])[0]
    problem = dw.Problem(
        lambda t, x, u, p: a @ x + b @ u, x0, INTERVALS * STEP, intervals=INTERVALS, controls=[dw.Control()] * m,
        running_cost=lambda t, x, u, p: x @ q @ x + u @ r @ u, final_cost=lambda t, x, u, p: x @ final @ x,
        discrete=kind == "discrete",
    )  # fmt: skip
    solution = dw.solve(problem, method="multiple-shooting")
    cost, controls = riccati(transition, weights, final, x0)
    assert solution.success
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    assert solution.u == pytest.approx(controls, abs=1e-5 * np.abs(controls).max())
