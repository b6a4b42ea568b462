"""The problem, normalised."""

from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dynowrap._base import checks, limits
from dynowrap._base.basis import Array
from dynowrap._base.checks import ModelFunction
from dynowrap._formulation import rows, states, unknowns
from dynowrap._formulation.events import EventFunctions
from dynowrap._formulation.rows import Rows
from dynowrap._problem import At, Periodic, Problem, State
from dynowrap._problem.problem import check_states
from dynowrap._problem.unknowns import start_of
from dynowrap._trace.function import Function
from dynowrap._trace.names import Naming
from dynowrap._trace.results import is_domain_error

Role = Literal["values", "rates", "jump"]
_OPEN_HORIZON = 100  # With no upper bound on tf, breakpoints are sought over so many times the guessed horizon.


class Formulation:
    """A problem as arrays and `Function`s. Nothing changes it once built, so threads share it.

    Every function takes t, x, u, p flattened in that order, but for `initial`, which takes p alone.
    In a discrete problem `dynamics` is the next state, `running_cost` and integrals are plain sums over the steps,
    and paths hold at the grid points. Wherever u is needed at tf, it is the end of the last interval's control.

    Attributes
    ----------
    n, m, n_p, intervals, algebraic : int
        Counts of states (the last `algebraic` ones included), controls, parameters and intervals.
    x0, p : Unknowns
        The algebraic entries of `x0` are marked fixed, but are only guesses. With `initial`, `x0` is its value
        at the guess of p, marked fixed.
    grid : Grid
    controls : Controls
    dynamics, running_cost, final_cost, initial : Function or None
        The costs have the user's sign; see `maximize`.
    constraints : tuple of Rows
        The user's, then those of the `State`s. Their rows, counted through all, are what `Outcome.conflict` refers to.
    course : ndarray or None
        The guess of the states on the grid, with NaN for those that have none.
    events : tuple of EventFunctions
    functions : list of Function
        All of the above.
    breakpoints : tuple of float
        Rising times after t0 at which some function is not smooth. They may lie past tf.
    compiled : bool
        Whether every function was traced.
    confines_controls : bool
        Whether callbacks see the controls only within their bounds. A simulation takes them as they are.
    """

    def __init__(self, problem: Problem, compile: bool = True, *, confines_controls: bool = True) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` must be a dynowrap Problem; got {checks.show(problem)}.")
        self.problem, self._compile, self.confines_controls = problem, compile, confines_controls
        self.maximize, self.discrete, self.algebraic = problem.maximize, problem.discrete, problem.algebraic
        self.functions: list[Function] = []
        self.grid = grid = unknowns.grid_of(problem)
        self.controls = unknowns.controls_of(problem.controls, grid.times, problem.discrete)
        self.p = unknowns.unknowns(problem.parameters)
        self.initial, self.x0 = self._initial_state()
        self.n, self.m, self.n_p = len(self.x0.guess), len(problem.controls), len(problem.parameters)
        self.intervals = len(grid.times) - 1

        self._u = self.first_controls(self.controls.guess[0])
        running, final = problem.running_cost, problem.final_cost
        self.dynamics = self._function(problem.dynamics, "dynamics", grid.t0, self.n, role="rates")
        self.running_cost = None if running is None else self._function(running, "running_cost", grid.t0, 1)
        self.final_cost = None if final is None else self._later(final, "final_cost", grid.tf, 1)
        self.constraints, self.course = self._constraints(), None
        if isinstance(problem.x0, tuple) and (rich := {k: s for k, s in enumerate(problem.x0) if type(s) is State}):
            added = tuple(states.rows_of(rich, self.state_names, self.dynamics))
            self.constraints += added
            self.course = states.guessed_course(rich, self.state_names, grid.times)
            self.functions += [each.function for each in added if each.function]
        self.events = tuple(
            [
                EventFunctions(
                    self._function(event.condition, f"events[{i}].condition", grid.t0, 1),
                    event.jump and self._later(event.jump, f"events[{i}].jump", grid.t0, self.n, "jump"),
                    event.direction,
                )
                for i, event in enumerate(problem.events)
            ]
        )
        self.compiled = all([function.record is not None for function in self.functions])
        timed = [function for function in self.functions if function is not self.initial]
        horizon = grid.tf_upper if grid.tf_upper < np.inf else grid.t0 + _OPEN_HORIZON * (grid.tf - grid.t0)
        self.breakpoints = tuple(sorted({t for f in timed for t in f.breakpoints_within(grid.t0, horizon).tolist()}))

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.problem.state_names or numbered("x", self.n)

    @cached_property
    def control_names(self) -> tuple[str, ...]:
        return self.problem.control_names or numbered("u", self.m)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return self.problem.parameter_names or numbered("p", self.n_p)

    @cached_property
    def row_names(self) -> tuple[str, ...]:
        return tuple(c.row_name(row) for c in self.constraints for row in range(len(c.lower)))

    def first_controls(self, coefficients: Array) -> Array:
        """The controls at the start of each interval whose coefficients are given."""
        offset = self.controls.offset
        return coefficients if offset[-1] == len(offset) - 1 else coefficients.take(offset[:-1], axis=-1)

    def _initial_state(self) -> tuple[Function | None, unknowns.Unknowns]:
        x0 = self.problem.x0
        if isinstance(x0, tuple):
            starts = [entry if type(entry) is float else start_of(entry) for entry in x0]
            if self.algebraic:
                starts[-self.algebraic :] = unknowns.unknowns(starts[-self.algebraic :]).guess.tolist()
            return None, unknowns.unknowns(starts)
        initial = initial_function(self.problem, x0, self.p.guess, None, self._compile)
        self.functions.append(initial)
        check_states(self.problem, initial.n_out)
        return initial, initial_at(initial, self.p.guess)

    def _function(
        self, f: ModelFunction, name: str, t: float, n_out: int | None, x: Array | None = None, role: Role = "values"
    ) -> Function:
        arguments: list[Any] = [t, self.x0.guess if x is None else x, self._u, self.p.guess]
        naming = naming_of(self.problem, role)
        function = Function(f, name=name, arguments=arguments, n_out=n_out, compile=self._compile, naming=naming)
        self.functions.append(function)
        return function

    def _later(self, f: ModelFunction, name: str, t: float, n_out: int | None, role: Role = "values") -> Function:
        """A function that is first needed after the start, so that x0 may lie outside its domain."""
        try:
            return self._function(f, name, t, n_out, None, role)
        except Exception as error:
            if not is_domain_error(error):
                raise
            for x in self._plausible_states():
                with suppress(ArithmeticError, ValueError):
                    return self._function(f, name, t, n_out, x, role)
            raise

    def _plausible_states(self) -> list[Array]:
        x0, slope = self.x0.guess, np.nan_to_num(self.dynamics.value, posinf=0, neginf=0)
        drift = (slope - x0) * self.intervals if self.discrete else slope * (self.grid.tf - self.grid.t0)
        uneven = np.where(x0 == 0, 1.0, np.abs(x0)) * np.linspace(1, 0.5, self.n)
        steps = [share * uneven for size in (0.1, 1, 10, 1000) for share in (size, -size)]
        return [x0 + step for step in (drift, 0.1 * drift, *steps)]

    def _constraints(self) -> tuple[Rows, ...]:
        found, total = [], 0
        for position, constraint in enumerate(self.problem.constraints):
            name = rows.name_of(constraint, position)
            if isinstance(constraint, Periodic):
                found.append(rows.periodic_rows(constraint, name, self.state_names, self.n - self.algebraic))
                continue
            time = rows.time_of(constraint, name, self.grid, self.discrete) if isinstance(constraint, At) else None
            if constraint.kind in ("path", "integral"):
                function = self._function(constraint.f, name, self.grid.t0, None)
            else:
                function = self._later(constraint.f, name, self.grid.tf if time is None else time, None)
            total += function.n_out
            limits.check_size("constraint rows", total, limits.MAX_CONSTRAINT_ROWS)
            if function.n_out:  # An empty list of obstacles, say, constrains nothing.
                found.append(rows.rows_of(constraint, function, name, time))
        return tuple(found)


def naming_of(problem: Problem, role: Role = "values") -> Naming | None:
    """For a function of (t, x, u, p). A jump that returns a dict may leave out the states that it does not change."""
    if not (problem.state_names or problem.control_names or problem.parameter_names):
        return None
    arguments = None, problem.state_names, problem.control_names, problem.parameter_names
    return Naming(arguments, None if role == "values" else problem.state_names, 1 if role == "jump" else None)


def initial_function(problem: Problem, rule: ModelFunction, p: Array, n: int | None, compile: bool) -> Function:
    naming = Naming((problem.parameter_names,), problem.state_names)
    named = problem.parameter_names or problem.state_names
    return Function(rule, name="x0", arguments=[p], n_out=n, compile=compile, naming=naming if named else None)


def initial_at(initial: Function, p: Array) -> unknowns.Unknowns:
    values = np.asarray(initial.plain(p))
    if not np.isfinite(values).all():
        raise ValueError(f"`x0` must return finite values; got {values} for p={p}.")
    return unknowns.fixed(values)


def numbered(letter: str, size: int) -> tuple[str, ...]:
    return tuple([f"{letter}[{i}]" for i in range(size)])
