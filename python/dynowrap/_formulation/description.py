"""A formulation as Fortran holds it: `description_t`, which every method works from."""

import math

import numpy as np

from dynowrap import _core
from dynowrap._base import basis
from dynowrap._formulation.formulation import Formulation
from dynowrap._formulation.rows import bare_states
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model, Vector

_KINDS = ("final", "at", "path", "integral", "periodic")  # In the order of the `constraint_` numbers.


class Description:
    """It owns the functions' models, which hold scratch space, so one thread uses it at a time."""

    handle = 0

    def __init__(self, formulation: Formulation) -> None:
        f = self.formulation = formulation
        functions = [f.dynamics, *[function for function in f.functions if function is not f.dynamics]]
        self.models = {function: _model(f, function) for function in functions}
        number: dict[Function | None, int] = {None: 0} | {function: k + 1 for k, function in enumerate(functions)}
        self._free = _core.problem_free  # Still there when the interpreter shuts down.
        self.handle = handle = _core.problem_new(
            [model.handle for model in self.models.values()], f.n - f.algebraic, f.algebraic, f.n_p, f.discrete,
            f.maximize, number[f.running_cost], number[f.final_cost], number[f.initial],
        )  # fmt: skip
        u, grid = f.controls, f.grid
        for k, degree in enumerate(u.degree):
            _core.problem_add_control(
                handle, basis.nodes(degree), u.continuous[k], u.lower[k], u.upper[k], u.rate_lower[k], u.rate_upper[k]
            )
        for rows in f.constraints:
            time = math.nan if rows.time is None else rows.time
            bare = bare_states(rows.function, f.n) if rows.kind == "path" else rows.states
            states = [] if None in bare else [state for state in bare if state is not None]
            _core.problem_add_constraint(
                handle, _KINDS.index(rows.kind), number[rows.function], rows.lower, rows.upper, time, states
            )
        for event in f.events:
            _core.problem_add_event(handle, number[event.condition], number[event.jump], event.direction)
        lengths = grid.lengths.guess, grid.lengths.lower, grid.lengths.upper
        _core.problem_set_grid(handle, grid.t0, grid.tf, grid.tf_lower, grid.tf_upper, grid.equal, grid.free, *lengths)
        if f.breakpoints:
            _core.problem_set_breakpoints(handle, f.breakpoints)

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)


def _model(f: Formulation, function: Function) -> Model:
    """A polynomial control may leave its bounds between its nodes, by rounding or in an early iterate."""
    varies, u = _varies(f, function), f.controls
    if function.record or function is f.initial or not (f.confines_controls and any(u.degree)):
        return function.model(varies)
    callback, controls = function.callback(), slice(1 + f.n, 1 + f.n + f.m)

    def confined(request: int, point: Vector) -> Vector:
        point[controls] = np.minimum(np.maximum(point[controls], u.lower), u.upper)
        return callback(request, point)

    return Model(confined, varies, function.n_out)


def _varies(f: Formulation, function: Function) -> list[bool]:
    """The inputs by which derivatives are needed. What is only integrated needs none by time."""
    if function is f.initial:
        return f.p.free.tolist()
    integrands = [f.running_cost, *[rows.function for rows in f.constraints if rows.kind == "integral"]]
    integrated = function in integrands or (function is f.dynamics and not f.algebraic)
    timed = (f.grid.free or bool(f.events)) and not integrated
    return [timed, *[True] * f.n, *(f.controls.lower < f.controls.upper).tolist(), *f.p.free.tolist()]
