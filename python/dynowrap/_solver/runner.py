"""Runs the engines on one formulation: the method asked for, or for "auto" a second after the first has failed."""

import math
from dataclasses import replace
from functools import partial

from dynowrap._base import checks
from dynowrap._base.failures import outside_stacklevel, surface_exception
from dynowrap._base.observer import Observer
from dynowrap._base.options import Settings
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import METHODS, Engine, Outcome, Start, engine_class
from dynowrap._formulation import Formulation
from dynowrap._problem import Problem
from dynowrap._results import Solution
from dynowrap._solver import endings
from dynowrap._solver.fallback import budget, fall_back, replayed
from dynowrap._solver.presenter import Presenter
from dynowrap._trace.function import warn_untraced

CHOICES = ("auto", *METHODS)
_AUTO = ("multiple-shooting", "dyno")
_INTERRUPTED = (Status.TIME_LIMIT, Status.STOPPED)


class Runner:
    """What `Solver` and `multistart` share. It serves any number of threads, and a failure gives no warning."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        checks.choice(settings.method, "method", CHOICES)
        self.settings = settings
        self.formulation = formulation = Formulation(problem, settings.compile)
        self.first_method = _first_method(formulation, settings.method)
        self.presenter = Presenter(formulation)
        self._success = endings.success_message(formulation)
        self._guarded = any([function.guarded for function in formulation.functions])
        self._idle: dict[str, list[Engine]] = {name: [] for name in (self.first_method, "dyno")}
        if not formulation.compiled:
            warn_untraced(formulation.functions, stacklevel=outside_stacklevel())

    def solve(self, start: Start, observer: Observer | None, watch: Watch) -> Solution:
        """Closes the observer."""
        try:
            if self._guarded:  # Another start might succeed, and hide what this one raises.
                endings.check_start(self.formulation, start)
            outcome = self._run(self.first_method, start, observer, watch)
            if outcome.status == Status.SUCCESS:
                return self.presenter.solution(outcome, self.first_method, self._success)
            return self._after_failure(outcome, start, observer, watch)
        finally:
            if observer is not None:
                observer.close()

    def _run(self, method: str, start: Start, observer: Observer | None, watch: Watch) -> Outcome:
        if start.warm_method not in (method, None):
            start = start._replace(warm=None)
        if observer is not None:
            observer.method = method
        idle = self._idle[method]
        try:
            engine = idle.pop()  # Atomic, so threads and nested solves each get their own.
        except IndexError:
            engine = engine_class(method)(self.formulation, self.settings.options)
        outcome = engine.solve(start, watch)
        idle.append(engine)  # Not after an exception, which may have left it half changed.
        return outcome

    def _after_failure(self, outcome: Outcome, start: Start, observer: Observer | None, watch: Watch) -> Solution:
        formulation, method, note = self.formulation, self.first_method, ""
        if outcome.status not in _INTERRUPTED and not math.isfinite(outcome.cost + outcome.violation):
            endings.check_start(formulation, start)
        options = self.settings.options
        if method in _AUTO:
            outcome = replayed(formulation, options, start, outcome, watch)
        if self._deserves_another_try(outcome):
            limited = watch.with_budget(budget(formulation, outcome))
            run = partial(self._run, "dyno", observer=observer, watch=limited)
            second = fall_back(formulation, options, start, outcome, limited, run)
            if second.status == Status.SUCCESS:
                return self.presenter.solution(second, "dyno", self._success)
            if second.status == Status.TIME_LIMIT and limited.polls < 0:
                note = " A short try with dyno found no solution either; method='dyno' has no such limit."
            else:
                second = replayed(formulation, options, start, second, watch)
                outcome, method, note = _more_telling(formulation, outcome, second)
        surface_exception(outcome.status, formulation.functions, lambda: self._solve_plainly(start, watch))
        return self.presenter.solution(outcome, method, endings.failure_message(formulation, outcome) + note)

    def _solve_plainly(self, start: Start, watch: Watch) -> None:
        plain, dyno = Formulation(self.formulation.problem, compile=False), engine_class("dyno")
        if dyno.refusal(plain) is None:
            dyno(plain, self.settings.options).solve(start._replace(warm=None), watch)

    def _deserves_another_try(self, outcome: Outcome) -> bool:
        as_asked = outcome.status == Status.MAX_ITERATIONS and self.settings.options.max_iterations is not None
        if self.settings.method != "auto" or self.first_method == "dyno" or as_asked or outcome.status in _INTERRUPTED:
            return False
        return engine_class("dyno").refusal(self.formulation) is None


def _more_telling(formulation: Formulation, first: Outcome, second: Outcome) -> tuple[Outcome, str, str]:
    """Of the failures of both engines: the one to report, its method, and a note."""
    is_second = endings.rank(formulation, second) < endings.rank(formulation, first)
    outcome, method = (second, "dyno") if is_second else (first, "multiple-shooting")
    if second.status in _INTERRUPTED:
        return replace(outcome, status=second.status, failed_at=None, not_finite_at=None, detail=""), method, ""
    return outcome, method, " Both multiple shooting and dyno were tried."


def _first_method(formulation: Formulation, method: str) -> str:
    reasons = []
    for name in _AUTO if method == "auto" else (method,):
        reason = engine_class(name).refusal(formulation)
        if reason is None:
            return name
        reasons.append(f"Method {name!r} cannot take this problem. {reason}")
    raise ValueError(" ".join(reasons))
