"""`Solver` and `solve`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from dynowrap._base import checks
from dynowrap._base.failures import warn_failed
from dynowrap._base.observer import Progress
from dynowrap._base.options import checked_settings
from dynowrap._engines import Start
from dynowrap._problem import Problem
from dynowrap._results import Solution
from dynowrap._solver import starts
from dynowrap._solver.runner import Runner

Override = ArrayLike | Mapping[str, float] | None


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
    max_step : float, optional
        The longest integration step. A function that is not traced needs it for a pulse under 1/2000 of the horizon.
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
        max_step: float | None = None,
    ) -> None:
        settings = checked_settings(
            method, tol, rtol, atol, max_iterations, time_limit, compile, callback, progress, verbose, max_step
        )
        self._runner = Runner(problem, settings)
        self._start = Start.of(self._runner.formulation)

    @property
    def problem(self) -> Problem:
        """The problem that this solver was built from."""
        return self._runner.formulation.problem

    def __repr__(self) -> str:
        f, method = self._runner.formulation, self._runner.settings.method
        return f"<Solver: {f.n} states, {f.m} controls, {f.intervals} intervals, method {method!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Solver, **self._runner.settings.keywords()), (self.problem,)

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
        formulation, start = self._runner.formulation, self._start
        if guess is not None:
            start = starts.from_solution(formulation, guess, checks.count(shift, "shift"))
        elif shift != 0:
            raise ValueError(f"`shift`={shift!r} needs a `guess` to move.")
        if x0 is not None or p is not None or guess is not None:
            start = starts.with_overrides(formulation, start, x0, p)
        if formulation.events:
            starts.check_events(formulation, start)
        solution = self._runner.solve(start, *self._runner.settings.watch(formulation.maximize))
        if not solution.success:
            warn_failed(solution.message)
        return solution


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
