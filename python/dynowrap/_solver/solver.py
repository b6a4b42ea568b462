"""`Solver` and `solve`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from dynowrap._base import checks
from dynowrap._base.failures import outside_stacklevel, surface_exception, warn_failed
from dynowrap._base.observer import Observer, Progress
from dynowrap._base.options import checked_settings
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import METHODS, Engine, Outcome, Start, engine_class
from dynowrap._formulation import Formulation
from dynowrap._problem import Problem
from dynowrap._results import Solution
from dynowrap._solver import endings, starts
from dynowrap._trace.function import warn_untraced

Override = ArrayLike | Mapping[str, float] | None
CHOICES = ("auto", *METHODS)
_AUTO = ("multiple-shooting", "dyno")
_INTERRUPTED = (Status.TIME_LIMIT, Status.STOPPED)


class Solver:
    """A problem, traced once and ready to be solved any number of times, from any number of threads.

    Parameters
    ----------
    problem : Problem
    method : {"auto", "multiple-shooting", "dyno", "seek", "ipf1"}
        "auto" takes multiple shooting where it can, and tries "dyno" before it reports failure.
    tol : float, optional
        Tolerance on optimality and feasibility. Each method has its own default, here and below.
    rtol, atol : float, optional
        Relative and absolute tolerance of the integration.
    max_iterations : int, optional
    time_limit : float, optional
        Seconds for each solve. Like `max_iterations`, it ends the solve with the best point so far.
    compile : bool, default True
        False calls the functions from Python instead of tracing them.
    callback : callable, optional
        Called after each iteration with one argument, which has the attributes `iteration`, `cost`, `violation`,
        `method` and `seconds`. Returning True, or raising StopIteration, stops the solve.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal or a notebook gets one after a second.
    verbose : bool, default False
        Print a line for each iteration.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: str = "auto",
        tol: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        compile: bool = True,
        callback: Callable[[Progress], object] | None = None,
        progress: bool | None = None,
        verbose: bool = False,
    ) -> None:
        checks.choice(method, "method", CHOICES)
        self._settings = checked_settings(
            method, tol, rtol, atol, max_iterations, time_limit, compile, callback, progress, verbose
        )
        self._formulation = formulation = Formulation(problem, self._settings.compile)
        self._first = _first_method(formulation, method)
        self._start = Start.of(formulation)
        self._success = endings.success_message(formulation)
        self._idle: dict[str, list[Engine]] = {name: [] for name in (self._first, "dyno")}
        if not formulation.compiled:
            warn_untraced(formulation.functions, stacklevel=outside_stacklevel())

    @property
    def problem(self) -> Problem:
        """The problem that this solver was built from."""
        return self._formulation.problem

    def __repr__(self) -> str:
        f = self._formulation
        return f"<Solver: {f.n} states, {f.m} controls, {f.intervals} intervals, method {self._settings.method!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Solver, **self._settings.keywords()), (self.problem,)

    def solve(
        self, *, x0: Override = None, p: Override = None, guess: Solution | None = None, shift: int = 0
    ) -> Solution:
        """Solve from the problem's own guess, or from `guess`. Nothing is kept from earlier calls.

        Parameters
        ----------
        x0, p : sequence or dict of float, optional
            New values for the fixed entries, and new guesses for the `Free` ones. A dict may name only some.
        guess : Solution, optional
            An earlier solution to start from; one on another grid is interpolated.
        shift : int, default 0
            Move `guess` so many intervals earlier, as model predictive control does at each step.

        Returns
        -------
        Solution
            After a failure, the best point, with `success` false and one `SolveWarning`.
        """
        solution = self._solve_quietly(x0, p, guess, shift)
        if not solution.success:
            warn_failed(solution.message)
        return solution

    def _solve_quietly(
        self, x0: Override = None, p: Override = None, guess: Solution | None = None, shift: int = 0
    ) -> Solution:
        start = self._start
        if guess is not None:
            start = starts.from_solution(self._formulation, guess, checks.count(shift, "shift"))
        elif shift != 0:
            raise ValueError(f"`shift`={shift!r} needs a `guess` to move.")
        if x0 is not None or p is not None or guess is not None:
            start = starts.with_overrides(self._formulation, start, x0, p)
        return self._solve_from(start, guess)

    def _solve_from(self, start: Start, guess: Solution | None = None) -> Solution:
        """Solve with no warning. `guess` is the solution that any warm data in `start` came from."""
        observer, watch = self._watch()
        try:
            method = self._first
            outcome = self._run(method, start, guess, observer, watch)
            if outcome.status == Status.SUCCESS:
                return Solution(self._formulation, outcome, method, self._success)
            return self._after_failure(outcome, start, guess, observer, watch)
        finally:
            if observer is not None:
                observer.close()

    def _watch(self) -> tuple[Observer | None, Watch]:
        return self._settings.watch(self._formulation.maximize)

    def _run(
        self, method: str, start: Start, guess: Solution | None, observer: Observer | None, watch: Watch
    ) -> Outcome:
        if guess is not None and guess.method != method:
            start = start._replace(warm=None)
        if observer is not None:
            observer.method = method
        idle = self._idle[method]
        try:
            engine = idle.pop()  # Atomic, so threads and nested solves each get their own.
        except IndexError:
            engine = engine_class(method)(self._formulation, self._settings.options)
        outcome = engine.solve(start, watch)
        idle.append(engine)  # Not after an exception, which may have left it half changed.
        return outcome

    def _after_failure(
        self, outcome: Outcome, start: Start, guess: Solution | None, observer: Observer | None, watch: Watch
    ) -> Solution:
        formulation, method, note = self._formulation, self._first, ""
        if outcome.status not in _INTERRUPTED and not math.isfinite(outcome.cost + outcome.violation):
            endings.check_start(formulation, start)
        if self._deserves_another_try(outcome):
            second = self._run("dyno", start, guess, observer, watch)
            if second.status == Status.SUCCESS:
                return Solution(formulation, second, "dyno", self._success)
            if endings.rank(formulation, second) < endings.rank(formulation, outcome):
                outcome, method = second, "dyno"
            if second.status in _INTERRUPTED:
                outcome = replace(outcome, status=second.status, failed_at=None, not_finite_at=None, detail="")
            else:
                note = " Both multiple shooting and dyno were tried."
        surface_exception(outcome.status, formulation.functions, lambda: self._solve_plainly(start, watch))
        return Solution(formulation, outcome, method, endings.failure_message(formulation, outcome) + note)

    def _solve_plainly(self, start: Start, watch: Watch) -> None:
        plain, dyno = Formulation(self.problem, compile=False), engine_class("dyno")
        if dyno.refusal(plain) is None:
            dyno(plain, self._settings.options).solve(start._replace(warm=None), watch)

    def _deserves_another_try(self, outcome: Outcome) -> bool:
        as_asked = outcome.status == Status.MAX_ITERATIONS and self._settings.options.max_iterations is not None
        if self._settings.method != "auto" or self._first == "dyno" or as_asked or outcome.status in _INTERRUPTED:
            return False
        return engine_class("dyno").refusal(self._formulation) is None


def solve(
    problem: Problem,
    *,
    x0: Override = None,
    p: Override = None,
    guess: Solution | None = None,
    shift: int = 0,
    **options: Any,
) -> Solution:
    """Solve a problem once. It takes the arguments of `Solver` and of `Solver.solve`."""
    return Solver(problem, **options).solve(x0=x0, p=p, guess=guess, shift=shift)


def _first_method(formulation: Formulation, method: str) -> str:
    reasons = []
    for name in _AUTO if method == "auto" else (method,):
        reason = engine_class(name).refusal(formulation)
        if reason is None:
            return name
        reasons.append(f"Method {name!r} cannot take this problem. {reason}")
    raise ValueError(" ".join(reasons))
