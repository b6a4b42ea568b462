"""From a guess to a checked minimum: single shooting, then fallbacks if the fit looks wrong."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._fit import fallbacks, segments
from dynowrap._fit.diagnosis import POOR_SHARE, looks_wrong, unexplained_share
from dynowrap._fit.objective import Chain, Descent, Goal, Linearisation, Models, Objective, Recipe, limits_of
from dynowrap._fit.study import Run
from dynowrap._trace.model import Vector

METHODS = ("auto", "single-shooting", "multiple-shooting")
_ITERATIONS_PER_DESCENT = 80
_ITERATIONS_FOR_THE_BEST = 1500
_SECONDS_OF_GRACE = 0.25
_DEEP_FLOOR = 1e-24  # For data that give weight to a state after it has decayed, as a logarithm does.
_FINAL = (Status.TIME_LIMIT, Status.STOPPED, Status.TOO_LARGE)


class Settings(NamedTuple):
    method: str
    tol: float
    max_iterations: int | None
    recipe: Recipe


class Finding(NamedTuple):
    x: Vector
    status: Status
    iterations: int
    method: str
    local: Linearisation
    recipe: Recipe
    detail: str = ""
    chain: Chain | None = None  # If the model is too unstable to be integrated in one go.


class Interrupted(Exception):
    """A limit or the user's callback ended the search."""


class Search:
    def __init__(self, models: Models, settings: Settings, guess: Vector, watch: Watch, content: bool = False) -> None:
        self.study = study = models.study
        self.settings, self.guess, self.watch, self._content = settings, guess, watch, content
        self.objective = Objective(models, study.runs, limits_of(study, guess), settings.recipe)
        # At a kink the slope promises a gain that no step delivers; half a standard error is then near enough.
        slack = 1e-6 if study.smooth and not study.events else 0.25 / max(study.count - len(guess), 10)
        self.goal = Goal(settings.tol, max(slack, settings.tol), 10 * settings.recipe.rtol * study.signal)
        self.iterations = 0
        self.best = Descent(guess, math.inf, 0, Status.STALLED)
        self.method = "single-shooting"
        self._local: Linearisation | None = None
        self._satisfied = False

    def run(self) -> Finding:
        try:
            if self.settings.method != "multiple-shooting":
                self._offer(self.guess, "single-shooting")
                self._check_derivatives()
            if self.settings.method != "single-shooting":
                self._fall_back()
            if self.best.status == Status.MAX_ITERATIONS:
                self._resume(_ITERATIONS_FOR_THE_BEST)
            finding = self._verified()
            return self._in_segments(finding) or finding
        except Interrupted as interruption:
            local = self.objective.linearise(self.best.x, Watch(_SECONDS_OF_GRACE), differentiate=False)
            return self._finding(interruption.args[0], local)

    def descend(
        self, objective: Objective, x: Vector, most: int, method: str | None = None, roughly: float = 0.0
    ) -> Descent:
        """With `method`, the objective is the fit's own, and the result is kept if it is the best.

        `roughly` is the tolerance of a cheap descent, whose end is only a start for the next.
        """
        recipe = objective.recipe.rough() if roughly else objective.recipe
        goal = Goal(roughly, 1.0, 10 * recipe.rtol * self.study.signal) if roughly else self.goal
        limit = self.settings.max_iterations
        stop = self.iterations + most if limit is None else min(self.iterations + most, limit)
        descent = objective.minimise(x, goal, (self.iterations, min(stop, 2**31 - 1)), self.watch, recipe)
        self.iterations = descent.iterations
        last = descent.status in _FINAL or (descent.status == Status.MAX_ITERATIONS and self.iterations == limit)
        if method is not None and (last or not roughly) and self._is_better(descent):
            self.best, self.method, self._local = descent, method, None
        if last:
            raise Interrupted(descent.status)
        return descent

    def sibling(self, runs: list[Run], limits: Vector | None = None) -> Objective:
        """A rough objective for other runs."""
        own = self.objective
        return Objective(own.models, runs, own.limits if limits is None else limits, own.recipe.rough())

    @cached_property
    def loose_chain(self) -> tuple[Chain, float] | None:
        return segments.loosely_joined(self)

    def heed(self, status: Status) -> None:
        if status in _FINAL:
            raise Interrupted(status)

    def _is_better(self, descent: Descent) -> bool:
        if self.best.cost == math.inf:
            return True
        margin = 1e-6 * self.best.cost + self.goal.noise**2
        return descent.cost < self.best.cost + (margin if self.best.status and not descent.status else -margin)

    def _offer(self, x: Vector, method: str) -> Descent:
        x = self.descend(self.objective, x, _ITERATIONS_PER_DESCENT, method, max(self.goal.tolerance, 1e-10)).x
        return self.descend(self.objective, x, _ITERATIONS_PER_DESCENT, method)

    def _resume(self, most: int = _ITERATIONS_PER_DESCENT) -> None:
        self.best = self.best._replace(cost=math.inf)
        self.descend(self.objective, self.best.x, max(most, self.settings.max_iterations or 0), self.method)

    def _linearise(self, differentiate: bool, recipe: Recipe | None = None) -> Linearisation:
        local = self.objective.linearise(self.best.x, self.watch, differentiate, recipe)
        self.heed(local.status)
        return local

    @property
    def local(self) -> Linearisation:
        if self._local is None:
            self._local = self._linearise(True)
        return self._local

    def _check_derivatives(self) -> None:
        """Sensitivities miss a switch that moves with the unknowns and has no Event; differences do not."""
        recipe = self.objective.recipe
        if self.study.smooth or recipe.by_differences or self.best.cost == math.inf:
            return
        recipe = recipe._replace(by_differences=True, rtol=min(recipe.rtol, 1e-10))
        exact, differenced = self.local.jacobian, self._linearise(True, recipe).jacobian
        assert exact is not None and differenced is not None
        size = np.where(self.best.x != 0, np.maximum(np.abs(self.best.x), 1e-3 * np.abs(self.guess)), 1.0)
        noise = 1e-4 * self.study.signal / size
        if (np.linalg.norm(exact - differenced, axis=0) > 1e-2 * np.linalg.norm(differenced, axis=0) + noise).any():
            self.objective.recipe = recipe
            self._resume()

    def _fall_back(self) -> None:
        if self._is_satisfied():
            return
        flat = self.best.cost < math.inf and self._is_on_a_plateau()
        for method, fallback in fallbacks.in_order(self.study, self.settings.method == "multiple-shooting", flat):
            before = self.best
            start = fallback(self)
            if start is None:
                continue
            descent = self._offer(start, method)
            if self.best is not before:
                self._check_derivatives()
                if self._is_satisfied():
                    return
            elif not before.status and descent.cost <= (1 + 1e-6) * before.cost and self._explains_the_most():
                return  # Two routes led to one minimum, so the model is at fault, not the search.
        if self.best.cost == math.inf and self.settings.method == "multiple-shooting":
            self._offer(self.guess, "single-shooting")

    def _is_satisfied(self) -> bool:
        self._satisfied = not self.best.status and (
            self._content or not looks_wrong(self.study, self.local, self.objective.recipe)
        )
        return self._satisfied

    def _explains_the_most(self) -> bool:
        return unexplained_share(self.study, self.local.residuals, self.objective.recipe) < POOR_SHARE

    def _is_on_a_plateau(self) -> bool:
        """Whether no parameter has a say, as when the model is far faster than the data."""
        assert self.local.jacobian is not None
        effects = np.abs(self.local.jacobian * self.best.x)[:, self.study.is_parameter]
        return bool(effects.max(initial=0.0) <= 1e-4 * self.study.signal)

    def _verified(self) -> Finding:
        """Integrate again more tightly, and go on from there if that changes the residuals or the search stalled."""
        allowed = 100 * self.settings.recipe.rtol * self.study.signal
        first = self.objective.recipe
        deep = first._replace(floor=_DEEP_FLOOR)
        for attempt in range(3 if first.atol else 5):
            if attempt > 0:
                self.objective.recipe = deep if attempt == 3 else self.objective.recipe.tighter()
                self._resume()
            if self.best.status not in (Status.SUCCESS, Status.STALLED) or self.local.status:
                return self._finding(self.best.status or self.local.status, self.local)
            recipe = self.objective.recipe
            check = self._linearise(False, recipe.tighter())
            local = check._replace(jacobian=self.local.jacobian)
            if check.status or recipe.tighter().rtol == recipe.rtol:
                # Rounding forbids a tighter tolerance; a looser one bounds the error too.
                check = self._linearise(False, recipe._replace(rtol=5 * recipe.rtol, atol=5 * recipe.atol))
                local = self.local
            error = math.dist(check.residuals.tolist(), self.local.residuals.tolist())
            accurate = error <= max(allowed, 0.01 * math.sqrt(self.best.cost / self.study.count))
            if accurate and (not self.best.status or attempt > 0):
                return self._finding(self.best.status, local)
        detail = "The residuals still change with the tolerance at its tightest, as they do in a chaotic model."
        return self._finding(Status.INTEGRATION_FAILED, self.local, detail)

    def _in_segments(self, whole: Finding) -> Finding | None:
        """An unstable or chaotic model may meet the data although no single integration can follow it that far."""
        if self.settings.method == "single-shooting" or self._content or whole.recipe.by_differences:
            return None
        if not whole.status and self._satisfied:
            return None
        to_beat = 1.01 * self.best.cost if whole.status else self.best.cost / 2
        if self.loose_chain is None or self.loose_chain[1] > to_beat:
            return None
        recipe = self.settings.recipe.tighter()
        if (found := segments.joined(self, *self.loose_chain, recipe)) is None:
            return None
        chain, local = found
        if recipe.cost(local.residuals) > to_beat:
            return None
        x = chain.x[: len(self.guess)]
        return Finding(x, Status.SUCCESS, self.iterations, "multiple-shooting", local, recipe, chain=chain)

    def _finding(self, status: Status, local: Linearisation, detail: str = "") -> Finding:
        return Finding(self.best.x, status, self.iterations, self.method, local, self.objective.recipe, detail)
