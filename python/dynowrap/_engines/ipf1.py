"""Persson's penalty method as an engine. Its controls are judged by integrating the true equations."""

import math
from dataclasses import replace

import numpy as np

from dynowrap._base import basis, limits
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.dyno import DynoEngine
from dynowrap._engines.penalty import ControlMap, Mesh, Minimum, PenaltyProblem
from dynowrap._engines.protocol import Options, Outcome, Start
from dynowrap._formulation import Formulation
from dynowrap._trace.model import Vector

FIRST_CELLS = 50
MOST_CELLS = 3000
MOST_ROUNDS = 24
GRACE_SECONDS = 0.3  # For integrating the last controls after an interruption.
_INTERRUPTED = (Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED, Status.TOO_LARGE)


class _Plan:
    """Raises the penalty C, or refines the mesh, until the penalised problem predicts the true cost of its controls.

    The minimum of P is J - a/C + O(1/C^2) and the defect D is a/C^2, so P + C D estimates the optimal cost J.
    Once the two agree, a last minimisation to a tight tolerance must confirm it.
    """

    def __init__(self, tol: float, first_cost: float) -> None:
        self._tol = tol
        self._largest = abs(first_cost) if abs(first_cost) > 1e-14 else 1.0
        self.first_size = max(1.0, self._largest)
        self._size = self.penalty = min(1.0, self._largest)
        self._gap = math.inf
        self._polishing = self.refining = False

    def tolerance(self, coefficients: Vector) -> float:
        # A cost may be large through a constant, and then says little about the gradient.
        tightening = max(self._tol / 100, 1e-12) / max(1.0, self._size) if self._polishing else 1.0
        return tightening * self._flat_gradient(coefficients)

    def _flat_gradient(self, coefficients: Vector) -> float:
        """The squared gradient at which changing the controls by their own size gains sqrt(tol) of the cost."""
        return self._tol * (self._size / np.abs(coefficients).max(initial=1.0)) ** 2

    def is_finished_by(self, found: Minimum, true_cost: float, can_refine: bool) -> bool:
        """If not, `penalty` and `refining` say what to do next: more of what narrowed the gap, or else the other."""
        if math.isfinite(true_cost):
            self._largest = max(self._largest, abs(true_cost))
            self._size = max(abs(true_cost), min(1.0, self._largest))
        shortfall = self.penalty * found.defect
        last_gap, self._gap = self._gap, abs(true_cost - found.value - shortfall)
        is_firm = shortfall <= math.sqrt(self._tol) * self._size
        is_flat = found.squared_gradient <= self._flat_gradient(found.coefficients)
        if is_firm and is_flat and self._gap <= self._tol * self._size:
            finished = self._polishing
            self._polishing, self.refining, self._gap = True, False, math.inf
            return finished
        self.refining = can_refine and is_firm and self.refining == (self._gap < last_gap / 3)
        if not self.refining:
            self.penalty *= 10
        return False


class Ipf1Engine:
    """Takes problems without constraints or bounds, whose only unknowns are the controls."""

    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._formulation = formulation
        self._tol = options.tol or 1e-6
        self._most_iterations = min(100_000 if options.max_iterations is None else options.max_iterations, 2**31 - 1)
        self._sense = -1.0 if formulation.maximize else 1.0
        accuracy = max(self._tol / 1000, 1e-13)
        self._simulator = DynoEngine(formulation, Options(rtol=options.rtol or accuracy, atol=options.atol or accuracy))
        varies = [False] + [True] * (formulation.n + formulation.m) + [False] * formulation.n_p
        functions = formulation.dynamics, formulation.running_cost, formulation.final_cost
        self._models = [model for f in functions for model in (f.model(varies) if f else None, None)]
        self._numbers = _number_coefficients(formulation)

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        controls = formulation.controls
        obstacles = {
            "constraints": bool(formulation.constraints),
            "bounds on the controls": np.isfinite([controls.lower, controls.upper]).any(),
            "limits on the controls' rates": controls.has_rate,
            "free times": formulation.grid.free,
            "free parameters": formulation.p.free.any(),
            "free initial states": formulation.x0.free.any(),
            "algebraic states": formulation.algebraic > 0,
            "discrete time": formulation.discrete,
            "events": bool(formulation.events),
        }
        found = [name for name, present in obstacles.items() if present]
        if not found:
            return None
        able = "dyno" if DynoEngine.refusal(formulation) is None else "multiple-shooting"
        return f"It does not handle {' or '.join(found)}; use method={able!r}, or 'auto'."

    def solve(self, start: Start, watch: Watch) -> Outcome:
        best = self._simulator.simulate(start, watch)
        if best.status in _INTERRUPTED:
            return best
        plan = _Plan(self._tol, best.cost if best.status == Status.SUCCESS else 0.0)
        cuts = math.ceil(FIRST_CELLS / self._formulation.intervals)
        problem = self._problem(start, cuts)
        rates, coefficients = self._guess(start, problem.mesh)
        iterations, step = 0, 0.1
        for _ in range(MOST_ROUNDS):
            tolerance, allowed = plan.tolerance(coefficients), (iterations, self._most_iterations)
            found = problem.minimise(
                plan.penalty, rates, coefficients, watch, tolerance=tolerance, step=step, iterations=allowed
            )
            iterations = found.iterations
            if found.value < -1e15 * plan.first_size:
                found = found._replace(status=Status.UNBOUNDED)
            if found.status in (Status.UNBOUNDED, Status.NOT_FINITE):  # A weak penalty may let x stray too far.
                if plan.penalty >= 1e4 * plan.first_size:
                    break
                plan.penalty *= 10
                continue
            outcome = self._simulate(start, found, Watch(GRACE_SECONDS) if found.status in _INTERRUPTED else watch)
            best = min(outcome, best, key=self._rank)
            for status in (found.status, outcome.status):
                if status in _INTERRUPTED:
                    return replace(best, status=status, iterations=iterations)
            if plan.is_finished_by(found, self._rank(outcome), self._can_refine(problem)):
                return replace(outcome, iterations=iterations)
            rates, coefficients, step = found.rates, found.coefficients, found.step
            if plan.refining:
                cuts, coarse = 2 * cuts, problem.mesh
                problem = self._problem(start, cuts)
                rates = np.column_stack([np.interp(problem.mesh.times, coarse.times, rate) for rate in rates.T])
        return self._failure(best, found, iterations)

    def _failure(self, best: Outcome, found: Minimum, iterations: int) -> Outcome:
        if best.status != Status.SUCCESS:
            return replace(best, iterations=iterations)
        if found.status in (Status.UNBOUNDED, Status.NOT_FINITE):
            return replace(best, status=found.status, iterations=iterations)
        detail = "The penalised problem did not come to agree with the true equations; method='auto' may do better."
        return replace(best, status=Status.STALLED, iterations=iterations, detail=detail)

    def _rank(self, outcome: Outcome) -> float:
        return self._sense * outcome.cost if outcome.status == Status.SUCCESS else math.inf

    def _simulate(self, start: Start, found: Minimum, watch: Watch) -> Outcome:
        return self._simulator.simulate(start._replace(coefficients=found.coefficients[self._numbers]), watch)

    def _can_refine(self, problem: PenaltyProblem) -> bool:
        values = 2 * len(problem.mesh.times) * (self._formulation.n + self._numbers.shape[1])
        most_cells = max(MOST_CELLS, 8 * self._formulation.intervals)
        return len(problem.mesh.nodes) < most_cells and values <= limits.MAX_GRID_VALUES

    def _guess(self, start: Start, mesh: Mesh) -> tuple[Vector, Vector]:
        coefficients = np.zeros(self._numbers.max(initial=-1) + 1)
        coefficients[self._numbers] = start.coefficients
        if start.states_at is None:
            return np.zeros((len(mesh.times), self._formulation.n)), coefficients
        return np.nan_to_num(mesh.chords(start.states_at(mesh.nodes))), coefficients

    def _problem(self, start: Start, cuts: int) -> PenaltyProblem:
        """With each interval cut into equal cells, and also wherever a function is not smooth."""
        grid, controls = start.grid, self._formulation.controls
        nodes = (grid[:-1, None] + np.diff(grid)[:, None] * np.arange(cuts) / cuts).ravel()
        kinks = [t for t in self._formulation.breakpoints if grid[0] < t < grid[-1]]
        terms = max(controls.degree, default=0) + 1
        mesh = Mesh(np.unique([*nodes, *kinks, grid[-1]]), max(3, terms))
        interval, fraction = basis.locate(grid, np.append(mesh.times, grid[-1]))
        shapes = np.zeros((len(interval), len(controls.degree), terms))
        sources = np.zeros(shapes.shape, np.intp)
        for k, degree in enumerate(controls.degree):
            shapes[:, k, : degree + 1] = basis.weights(degree, fraction)
            sources[:, k, : degree + 1] = self._numbers[interval, controls.offset[k] : controls.offset[k + 1]]
        return PenaltyProblem(
            self._models, start.x0.guess, start.p.guess, mesh, ControlMap(shapes, sources), self._sense
        )


def _number_coefficients(formulation: Formulation) -> np.ndarray:
    """The unknown behind each coefficient. A continuous control shares one between neighbouring intervals."""
    controls = formulation.controls
    numbers = np.arange(controls.guess.size).reshape(controls.guess.shape)
    for k in np.flatnonzero(controls.continuous):
        numbers[1:, controls.offset[k]] = numbers[:-1, controls.offset[k + 1] - 1]
    return np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
