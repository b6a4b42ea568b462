"""Solve the problems of tests/reference/literature with CasADi and IPOPT, and store their optima.

Usage: python tools/literature_references.py [NAME ...]

Radau collocation is refined until SciPy's replay of the answer is feasible and its cost has settled. The stiff
problem goes to CVODES and SciPy's SLSQP instead. The stored cost is that of the replay. dynowrap takes no part.
"""

import dataclasses
import functools
import json
import sys
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))

from judge import replay
from literature_problems import PROBLEMS, REFERENCE_FILE

SETTLED, FEASIBLE = 1e-5, 1e-5
IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-4, "bound_relax_factor": 0, "max_iter": 500}
NODES = ca.collocation_points(3, "radau")


@dataclasses.dataclass
class Answer:
    u: np.ndarray  # (controls, intervals)
    tf: float
    shares: np.ndarray  # Times as shares of tf.
    x: np.ndarray  # (states, times)


def first_guess(case):
    """The constant controls, with their trajectory; for unstable dynamics, with the initial state throughout."""
    u, tf = np.array(case.controls)[:, 0], np.ravel(case.tf)[0]
    shares, x = np.zeros(1), np.c_[case.x0]
    if not case.unstable:
        run = solve_ivp(lambda t, x: case.dynamics(t, x, u, ()), (0, tf), case.x0, method="Radau", rtol=1e-6, atol=1e-9)
        shares, x = run.t / tf, run.y
    return Answer(np.tile(u[:, None], case.intervals), tf, shares, x)


def collocate(case, steps, guess):
    """Solve with `steps` collocation steps in each interval."""
    n, count = len(case.x0), case.intervals * steps
    sizes = np.array(case.state_sizes or np.ones(n), float)
    shares = np.append(0, (np.arange(count)[:, None] + NODES).ravel() / count)
    opti = ca.Opti()
    scaled, u, stretch = opti.variable(n, len(shares)), opti.variable(*guess.u.shape), opti.variable()
    x, tf = ca.diag(sizes) @ scaled, stretch * guess.tf

    def at(function, points, intervals):
        symbols = [ca.SX.sym("s", size) for size in (1, n, u.shape[0])]
        value = function(symbols[0], *map(ca.vertsplit, symbols[1:]), ())
        mapped = ca.Function("f", symbols, [ca.vertcat(*value) if isinstance(value, list) else value]).map(len(points))
        return mapped(tf * ca.DM(shares[points]).T, x[:, points], u[:, intervals])

    inner = list(range(1, len(shares)))
    owners, end = [(k - 1) // (3 * steps) for k in inner], ([inner[-1]], [case.intervals - 1])
    slopes, _, weights = ca.collocation_coeff(NODES)
    rates = ca.diag(1 / sizes) @ at(case.dynamics, inner, owners) * tf / count
    for i in range(3):
        differences = sum(slopes[j, i] * scaled[:, j : j + 3 * count - 2 : 3] for j in range(4))
        opti.subject_to(differences == rates[:, i::3])
    opti.subject_to(scaled[:, 0] == np.array(case.x0) / sizes)
    if case.concentrations:
        opti.subject_to(ca.vec(scaled[:, 1:]) >= 0)
    for i, (_, lower, upper) in enumerate(case.controls):
        if np.isfinite(lower):
            opti.subject_to(opti.bounded(lower, u[i, :], upper))
    opti.subject_to(opti.bounded(case.tf[1], tf, case.tf[2]) if isinstance(case.tf, tuple) else stretch == 1)
    if case.final_zero:
        opti.subject_to(at(case.final_zero, *end) == 0)
    if case.final_nonpositive:
        opti.subject_to(at(case.final_nonpositive, *end) <= 0)
    if case.path_nonpositive:
        starts = list(range(0, 3 * count, 3 * steps))
        opti.subject_to(ca.vec(at(case.path_nonpositive, inner + starts, owners + list(range(case.intervals)))) <= 0)
    cost = at(case.final_cost, *end) if case.final_cost else 0
    if case.running_cost:
        cost += at(case.running_cost, inner, owners) @ ca.repmat(weights, count) * tf / count

    opti.set_initial(scaled, np.array([np.interp(shares, guess.shares, row) for row in guess.x]) / sizes[:, None])
    opti.set_initial(u, guess.u)
    opti.set_initial(stretch, 1)
    opti.minimize(cost / max(1, abs(opti.value(cost, opti.initial()))))
    opti.solver("ipopt", {"print_time": False, "expand": True, "detect_simple_bounds": True}, IPOPT)
    value = opti.solve().value
    return Answer(np.reshape(value(u), u.shape), value(tf), shares, np.reshape(value(x), x.shape))


def shoot(case, steps, guess):
    """For a stiff fed-batch, whose thin layers no fixed mesh resolves. Paths hold at `steps` points an interval."""
    x, u = ca.SX.sym("x", len(case.x0)), ca.SX.sym("u", len(case.controls))
    rates = ca.vertcat(*case.dynamics(0, ca.vertsplit(x), ca.vertsplit(u), ()))
    times = np.linspace(0, case.tf / case.intervals, steps + 1)[1:]
    accuracy = {"reltol": 1e-11, "abstol": 1e-13, "max_num_steps": 10**5}
    advance = ca.integrator("advance", "cvodes", {"x": x, "p": u, "ode": rates}, 0, times, accuracy)

    @functools.cache
    def cost_and_limits(unknowns):
        state, limits = case.x0, []
        for control in np.reshape(unknowns, guess.u.shape).T:
            states = advance(x0=state, p=control)["xf"].full()
            limits += np.ravel(case.path_nonpositive(0, states, control, ())).tolist()
            state = states[:, -1]
        end = (case.tf, state, control, ())
        return case.final_cost(*end), np.array([*limits, *case.final_nonpositive(*end)])

    result = minimize(
        lambda y: cost_and_limits(tuple(y))[0],
        guess.u.ravel(),
        method="SLSQP",
        bounds=np.repeat(np.array(case.controls)[:, 1:], case.intervals, axis=0),
        constraints={"type": "ineq", "fun": lambda y: -cost_and_limits(tuple(y))[1]},
        options={"eps": 1e-4, "ftol": 1e-7, "maxiter": 200},
    )
    if not result.success:
        raise RuntimeError(result.message)
    return dataclasses.replace(guess, u=result.x.reshape(guess.u.shape))


def reference(case):
    answer, previous = first_guess(case), np.inf
    for steps in (2, 4, 8, 16, 32, 64)[case.concentrations :]:
        answer = (shoot if case.stiff else collocate)(case, steps, answer)
        cost, violation = replay(case, answer.u.T, (), answer.tf)
        if abs(cost - previous) <= SETTLED * abs(cost) and violation <= FEASIBLE:
            return {"cost": float(f"{cost:.9g}"), "tf": float(f"{answer.tf:.7g}"), "steps": steps}
        previous = cost
    raise RuntimeError(f"{case.name} has not settled: cost {cost}, violation {violation}")


def main(names):
    stored = json.loads(REFERENCE_FILE.read_text()) if REFERENCE_FILE.exists() else {}
    for case in PROBLEMS:
        if case.name in names or not names:
            stored[case.name] = reference(case.with_relative_constraints())
            print(case.name, stored[case.name], flush=True)
            REFERENCE_FILE.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
