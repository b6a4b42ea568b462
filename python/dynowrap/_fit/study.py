"""A problem and its experiments, traced and laid out for Fortran."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import checks, limits
from dynowrap._fit.experiment import Experiment
from dynowrap._fit.ledger import Group, Ledger, Slots
from dynowrap._fit.schedule import Schedule, on_steps, schedule_of
from dynowrap._formulation.events import warn_of_events_at_start
from dynowrap._formulation.formulation import Formulation, initial_function, naming_of, numbered
from dynowrap._formulation.unknowns import unknowns
from dynowrap._io.table.cells import fold, without_unit
from dynowrap._problem import Problem, State
from dynowrap._problem.problem import check_states, has_horizon
from dynowrap._problem.unknowns import start_of
from dynowrap._trace.function import Function
from dynowrap._trace.model import Vector
from dynowrap._trace.record import JUMPS, Record

MAX_UNKNOWNS = 2_000
MAX_SENSITIVITIES = 100_000_000  # Measurements times unknowns.
_STEPPER_COPIES = 30  # Of the states and their derivatives, as stages and dense output.
_MANY_DIGITS = 1e-4  # A motion below this share of its offset would lose half of the default tolerance's digits.
_OFFSET_NOISE = 1e-8  # The share of an offset that stays in the signal, so that the noise is no less than its rounding.

Source = Record | Function  # A traced function is kept as its record alone, which pickles.


class Nodes(NamedTuple):
    """Where multiple shooting cuts a run, and the differential states there."""

    times: Vector
    states: Vector


class Run(NamedTuple):
    """One experiment; `experiment_t` in Fortran."""

    x0: Slots
    p: Slots
    initial: Source | None
    sizes: Vector
    schedule: Schedule
    times: Vector
    measured: Vector  # (times, outputs); 0 in a gap
    weights: Vector  # 0 in a gap
    nodes: Nodes | None = None


class Layout(NamedTuple):
    """Where the rows and columns of an experiment stand in its run."""

    rows: NDArray[np.intp]
    columns: list[int]


class Study:
    """Nothing changes it once built, so threads share it."""

    def __init__(
        self,
        problem: Problem,
        experiments: Sequence[Experiment],
        observe: Callable[..., Any] | None,
        compile: bool,
        functions: list[Function],
    ) -> None:
        """Each of the user's functions is added to `functions`."""
        _check(problem, experiments)
        if not has_horizon(problem):
            problem = problem.replace(tf=math.nextafter(max([e.t.max() for e in experiments]), math.inf))
        self.algebraic, self.discrete = problem.algebraic, problem.discrete
        starts, initials = self._enter_unknowns(problem, experiments, compile, functions)
        ends = [on_steps(problem, e.t).max() if problem.discrete else e.t.max() for e in experiments]
        u0 = schedule_of(problem, experiments[0].inputs, problem.t0, np.empty(0)).powers[0, 0]
        self.m = len(u0)
        breakpoints = self._trace(problem, observe, starts, u0, max(ends), compile, functions)
        entries = max(self.outputs * sum([len(e.t) for e in experiments]), _STEPPER_COPIES * self.n) * len(self.names)
        limits.check_size("sensitivities (measurements times unknowns)", entries, MAX_SENSITIVITIES)
        self.compiled = all([function.record is not None for function in functions])
        self.smooth = all([f.record is not None and not f.record.uses_any(JUMPS) for f in functions])
        self.layouts = [Layout(np.argsort(e.t, kind="stable"), self._columns(e, experiments[0])) for e in experiments]
        self.runs = []
        for experiment, layout, (x0, p), initial, end in zip(
            experiments, self.layouts, starts, initials, ends, strict=True
        ):
            schedule = schedule_of(problem, experiment.inputs, end, breakpoints)
            times = on_steps(problem, experiment.t) if problem.discrete else experiment.t
            measured, weights = self._table(experiment, layout)
            sizes = _sizes(measured, self.n - self.algebraic) if observe is None else np.zeros(self.n)
            self.runs.append(Run(x0, p, initial, sizes, schedule, times[layout.rows], measured, weights))
        self.count = sum([int(np.count_nonzero(run.weights)) for run in self.runs])
        offsets = [_offsets(run) for run in self.runs]
        self.has_offset = any([offset.any() for offset in offsets])
        moving = [(run.measured - offset) * run.weights for run, offset in zip(self.runs, offsets, strict=True)]
        self.signal = float(np.sqrt(sum([np.square(part).sum() for part in moving])))
        self.has_sigma = all([experiment.sigma is not None for experiment in experiments])
        named = (problem.state_names if observe is None else None) or self._column_names(experiments[0])
        self.output_names = named or numbered("x" if observe is None else "y", self.outputs)

    def _enter_unknowns(
        self, problem: Problem, experiments: Sequence[Experiment], compile: bool, functions: list[Function]
    ) -> tuple[list[tuple[Slots, Slots]], list[Source | None]]:
        self.n_p = len(problem.parameters)
        names = problem.parameter_names or numbered("p", self.n_p)
        parameters = Group("parameters", problem.parameters, names, [e.parameters for e in experiments])
        rules = [problem.x0 if experiment.x0 is None else experiment.x0 for experiment in experiments]
        size = None if callable(problem.x0) else len(problem.x0)
        initials: dict[int, Function] = {}
        for i, rule in enumerate([*rules, problem.x0]):
            if callable(rule) and (i < len(rules) or size is None):
                p = parameters.guesses(i % len(rules))
                same = [initials[j] for j in initials if rules[j] is rule]
                initials[i] = same[0] if same else initial_function(problem, rule, p, size, compile)
                functions += [] if same else [_finite_at_start(initials[i])]
                size = initials[i].n_out
        self.n = size or 0
        check_states(problem, self.n)
        self.state_names = problem.state_names or numbered("x", self.n)
        changes = [None if callable(e.x0) else e.x0 for e in experiments]
        entries = (0.0,) * self.n if callable(problem.x0) else tuple(map(start_of, problem.x0))
        states = Group("x0", entries, self.state_names, changes, problem.algebraic)
        for change in changes if callable(problem.x0) else ():
            if change is not None and (len(change) < self.n or None in change):
                raise ValueError("The problem's `x0` is a function, so an experiment's `x0` must give every state.")

        ledger = Ledger()
        parameters.enter_shared(ledger, range(len(rules)))
        states.enter_shared(ledger, [i for i in range(len(rules)) if i not in initials])
        starts = []
        for i in range(len(rules)):
            p_slots, x0 = parameters.enter_own(ledger, i), states.enter_own(ledger, i)
            starts.append((Slots(initials[i].value, 0 * x0.unknown) if i in initials else x0, p_slots))
        if not ledger.names:
            raise ValueError("There is nothing to fit: make an entry of `parameters` or `x0` a Free.")
        limits.check_size("unknowns in a fit", len(ledger.names), MAX_UNKNOWNS)
        self.names, self.unknowns = tuple(ledger.names), unknowns(ledger.entries)
        self.is_parameter = np.array(ledger.is_parameter)
        self.common_p = starts[0][1] if len(starts) == 1 else parameters.common()
        return starts, [_source(initials[i]) if i in initials else None for i in range(len(rules))]

    def _trace(
        self,
        problem: Problem,
        observe: Any,
        starts: Sequence[tuple[Slots, Slots]],
        u0: Vector,
        end: float,
        compile: bool,
        functions: list[Function],
    ) -> Vector:
        """Formulate the problem as the first experiment begins it, and return its breakpoints up to the end."""
        x0, p = starts[0][0].values, starts[0][1].values
        horizon = {"tf": math.nextafter(end, math.inf), "intervals": 1} if not problem.discrete else {}
        begun = problem.replace(
            x0=_entries(x0, problem.state_names), controls=_entries(u0, problem.control_names),
            parameters=_entries(p, problem.parameter_names), running_cost=None, final_cost=None, **horizon,
        )  # fmt: skip
        f = Formulation(begun, compile)
        functions += f.functions
        for states, parameters in starts:
            warn_of_events_at_start(f.events, np.array([problem.t0, end]), states.values, u0, parameters.values)
        self.dynamics, self.observe, self.outputs = _source(_finite_at_start(f.dynamics)), None, self.n
        self.events = [(_source(when), jump and _source(jump), direction) for when, jump, direction in f.events]
        if observe is not None:
            observe, point = checks.function(observe, "observe"), [problem.t0, x0, u0, p]
            naming = naming_of(begun)
            functions.append(Function(observe, name="observe", arguments=point, compile=compile, naming=naming))
            self.observe, self.outputs = _source(functions[-1]), functions[-1].n_out
        return np.array(f.breakpoints)

    def _columns(self, experiment: Experiment, first: Experiment) -> list[int]:
        """Columns go by name if all their names are known, and otherwise by position."""
        width, by_state = experiment.y.shape[1], self.observe is None
        known = self.state_names if by_state and self.state_names[0] != "x[0]" else self._column_names(first)
        found = [_position(name, known) for name in experiment.names or ()] if len(known) == self.outputs else []
        if found and None not in found and len(set(found)) == width:
            return [position or 0 for position in found]
        if width != self.outputs and not (by_state and width == self.n - self.algebraic):
            what = f"the problem has {self.n} states" if by_state else f"`observe` returns {self.outputs} values"
            remedy = " Pass observe=, or give the columns the names of their states." if by_state else ""
            raise ValueError(f"The data have {width} column{'s' * (width != 1)}, but {what}.{remedy}")
        if any(position not in (None, j) for j, position in enumerate(found)):
            raise ValueError(f"The columns {experiment.names} match {known} neither all by name nor by position.")
        return list(range(width))

    def _column_names(self, first: Experiment) -> tuple[str, ...]:
        """The first experiment's, if it names every output. Names such as x1, x2 and x3 are put in their order."""
        names = first.names if first.names and len(first.names) == self.outputs else ()
        numbers = [re.fullmatch(r"x\[?(\d{1,5})]?", fold(without_unit(name))) for name in names]
        if self.observe is not None or not all(numbers):
            return names
        return tuple(name for _, name in sorted((int(m[1]), name) for m, name in zip(numbers, names, strict=True) if m))

    def _table(self, experiment: Experiment, layout: Layout) -> tuple[Vector, Vector]:
        y = experiment.y[layout.rows]
        gaps = np.isnan(y)
        measured, weights = np.zeros((2, len(y), self.outputs))
        measured[:, layout.columns] = np.where(gaps, 0.0, y)
        sigma = 1.0 if experiment.sigma is None else experiment.sigma[layout.rows]
        weights[:, layout.columns] = 1 / np.where(gaps, np.inf, sigma)
        return measured, weights


def _check(problem: Problem, experiments: Sequence[Experiment]) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a dynowrap Problem; got {checks.show(problem)}.")
    if problem.constraints:
        raise ValueError("A fit keeps bounds but no `constraints`. Pass problem.replace(constraints=()).")
    if not callable(problem.x0) and any(isinstance(state, State) and state.end is not None for state in problem.x0):
        raise ValueError("A fit cannot hold a State to its `end`. Leave that out, or add it to the data.")
    wanted = len(problem.controls) or len(experiments[0].inputs)
    for experiment in experiments:
        if experiment.t.min() < problem.t0:
            raise ValueError(f"A measurement at t = {experiment.t.min()} comes before the problem's t0 = {problem.t0}.")
        if len(experiment.inputs) != wanted and (experiment.inputs or not problem.controls):
            other = "the problem's `controls` are" if problem.controls else "the first experiment has"
            raise ValueError(f"An experiment has {len(experiment.inputs)} `inputs`, but {other} {wanted}.")


def _entries(values: Vector, names: tuple[str, ...] | None) -> Any:
    return dict(zip(names, values.tolist(), strict=True)) if names else values.tolist()


def _sizes(measured: Vector, differential: int) -> Vector:
    """The earliest of each differential state, and the largest of each algebraic one."""
    sizes = np.abs(measured)
    rows = (sizes > 0).argmax(axis=0)
    rows[differential:] = sizes[:, differential:].argmax(axis=0)
    return sizes[rows, np.arange(len(rows))]


def _offsets(run: Run) -> Vector:
    """The part of each column that is no signal: nothing, unless its values differ only in their late digits."""
    seen = run.weights != 0
    low = np.min(run.measured, axis=0, where=seen, initial=np.inf)
    high = np.max(run.measured, axis=0, where=seen, initial=-np.inf)
    base = np.where(high > low, np.clip(0.0, low, high), 0.0)
    return np.where(high - low < _MANY_DIGITS * np.abs(base), (1 - _OFFSET_NOISE) * base, 0.0)


def _position(name: str, known: Sequence[str]) -> int | None:
    for form in (str, fold, lambda text: fold(without_unit(text))):
        if len(found := [j for j, candidate in enumerate(known) if form(candidate) == form(name)]) == 1:
            return found[0]
    return None


def _source(function: Function) -> Source:
    return function.record or function


def _finite_at_start(function: Function) -> Function:
    if not np.isfinite(function.value).all():
        raise ValueError(f"`{function.name}` must be finite at the initial guess; got {function.value}.")
    return function
