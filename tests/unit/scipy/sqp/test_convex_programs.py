"""Seeded random convex programs. Their optimality conditions are sufficient, and are checked from the data alone."""

import numpy as np
import pytest
from scipy.optimize import Bounds, linprog, lsq_linear


def random_program(seed, *, degenerate=False, linear=False):
    """A convex cost, planes, half-spaces, balls and bounds around a point that meets them all."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 13)
    inside = rng.normal(size=n)
    root, tilt = rng.normal(size=(n, n)) * (not linear), 3 * rng.normal(size=n)
    planes = rng.normal(size=(rng.integers(0, n // 2 + 1), n))
    walls = rng.normal(size=(rng.integers(1, 2 * n), n))
    gaps = rng.uniform(0, 1, len(walls))
    centres = inside + rng.normal(size=(0 if linear else rng.integers(0, 3), n))
    radii = ((centres - inside) ** 2).sum(axis=1) + 0.5
    lower, upper = inside - rng.uniform(0.1, 2, n), inside + rng.uniform(0.1, 2, n)
    if degenerate:
        planes = np.vstack([planes, rng.normal(size=(2, len(planes))) @ planes])
        walls = np.vstack([walls, 3 * walls[:2], -walls[:1], np.eye(n)[:1]])
        gaps = np.concatenate([[0], gaps[1:], [0], 3 * gaps[1:2], [0, inside[0] - lower[0]]])
        lower[-1] = upper[-1] = inside[-1]
    return {
        "fun": lambda x: np.sum((root @ x) ** 2) / 2 + tilt @ x + (not linear) * np.logaddexp(0, x).sum(),
        "jac": lambda x: root.T @ root @ x + tilt + (not linear) / (1 + np.exp(-x)),
        "x0": 3 * rng.normal(size=n),
        "bounds": Bounds(lower, upper),
        "constraints": [
            {"type": "eq", "fun": lambda x: planes @ (x - inside), "jac": lambda x: planes},
            {
                "type": "ineq",
                "fun": lambda x: np.append(walls @ (x - inside) + gaps, radii - ((x - centres) ** 2).sum(axis=1)),
                "jac": lambda x: np.vstack([walls, 2 * (centres - x)]),
            },
        ],
    }


def assert_optimal(program, result):
    x, bounds, (equal, above) = result.x, program["bounds"], program["constraints"]
    assert result.success, result.message
    assert np.all((bounds.lb <= x) & (x <= bounds.ub))
    assert np.abs(equal["fun"](x)).max(initial=0) <= 1e-8
    assert above["fun"](x).min() >= -1e-8
    axes = np.eye(len(x))
    cone = [equal["jac"](x), -equal["jac"](x), above["jac"](x)[above["fun"](x) < 1e-6]]
    cone += [axes[x - bounds.lb < 1e-7], -axes[bounds.ub - x < 1e-7], np.zeros((1, len(x)))]
    gradient = program["jac"](x)
    # The ridge keeps opposite normals from making the least-squares problem singular.
    normals = np.vstack(cone).T
    ridged = np.vstack([normals, 1e-7 * np.eye(normals.shape[1])])
    fit = lsq_linear(ridged, np.append(gradient, np.zeros(normals.shape[1])), (0, np.inf), "bvls", max_iter=10_000)
    assert np.linalg.norm(fit.fun) <= 1e-4


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("gradients", [True, False])
def test_optimality_conditions(solve, degenerate, gradients):
    for seed in range(40):
        program = given = random_program(seed, degenerate=degenerate)
        if not gradients:
            given = {**program, "jac": None, "constraints": [{**c, "jac": None} for c in program["constraints"]]}
        assert_optimal(program, solve(**given, tol=1e-9))


def test_multipliers_balance_the_gradient(solve):
    for seed in range(20):
        program = {**random_program(seed), "bounds": None}
        result = solve(**program, tol=1e-10)
        equal, above = program["constraints"]
        normals = np.vstack([equal["jac"](result.x), above["jac"](result.x)])
        of_inequalities = result.multipliers[len(equal["fun"](result.x)) :]
        np.testing.assert_allclose(result.multipliers @ normals, program["jac"](result.x), atol=1e-5)
        assert of_inequalities.min() >= 0
        assert np.abs(of_inequalities * above["fun"](result.x)).max() <= 1e-8


@pytest.mark.parametrize("degenerate", [False, True])
def test_linear_programs_against_the_simplex_method(solve, degenerate):
    for seed in range(25):
        program = random_program(seed, linear=True, degenerate=degenerate)
        origin, (equal, above) = np.zeros(len(program["x0"])), program["constraints"]
        reference = linprog(
            program["jac"](origin),
            *(-above["jac"](origin), above["fun"](origin), -equal["jac"](origin), equal["fun"](origin)),
            bounds=np.column_stack([program["bounds"].lb, program["bounds"].ub]),
        )
        result = solve(**program, tol=1e-9)
        assert result.success
        assert result.fun == pytest.approx(reference.fun, abs=1e-7)


def test_a_ball_out_of_reach_is_found_infeasible(solve):
    for seed in range(8):
        program = random_program(seed)
        centre = program["bounds"].ub + 1
        program["constraints"].append({"type": "ineq", "fun": lambda x, c=centre: 0.5 - np.sum((x - c) ** 2)})
        result = solve(**program)
        assert (result.success, result.status) == (False, 4), seed
        assert 2 in result.conflicting
