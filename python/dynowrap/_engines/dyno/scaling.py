"""Sizes of everything, found by trying the model out, so that no result depends on the units."""

import math

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._engines.dyno.layout import Coordinates
from dynowrap._engines.dyno.session import Pass
from dynowrap._engines.dyno.table import numbered_rows
from dynowrap._engines.dyno.transcription import Transcription
from dynowrap._trace.function import Function

ROUGH_RTOL = 1e-6
_NUDGE = 0.01
_SAMPLES = 5
_PLAIN_EFFECT = 0.5, 2.0
_VANISHED = 1e-5
_LEAST_CURVATURE = 0.01  # Of the scaled cost, along one whole group of variables.


def first_scales(task: Transcription, plan: Array, base: Pass) -> Array:
    """The scale of each variable. It also sets the task's sizes, from `base`, the surveyed pass of `plan`."""
    layout, f = task.layout, task.formulation
    values = plan[layout.entry]
    scale = np.ones(len(values))
    prober = _Prober(task, plan, base)
    for members in layout.groups():
        group = layout.group[members[0]]
        if group == 0:
            scale[members] = np.maximum(values[members], task.sizes[0] / f.intervals)
        elif layout.log[members[0]]:
            scale[members] = values[members]
        else:
            scale[members] = amplitude = prober.amplitude(members, warm=layout.start.states is not None)
            if group > f.n:
                task.sizes[group] = max(amplitude, np.abs(values[members]).max())
    moved = (prober.largest > 0) & (base.largest < 1e-3 * prober.largest)
    task.state_sizes[moved] = prober.largest[moved]
    scale[layout.is_node] = task.sizes[layout.group[layout.is_node]]
    measure_functions(task, plan, base)
    return scale


def plain_gaps(task: Transcription, plan: Array, base: Pass) -> Array:
    """The violation at the guess of each of the user's rows, where it is plain and not a path's; else infinity."""
    gaps = task.table.worst(base.values)
    paths = np.array([c.kind == "path" for c in task.formulation.constraints for _ in c.lower], np.bool_)
    if not gaps[~paths].any():
        return np.full(len(gaps), np.inf)
    sizes = _function_sizes(task, _magnitudes(task, plan, base), plan, base)[1:]
    return np.where((gaps > 0.01 * sizes) & ~paths, gaps, np.inf)


class _Prober:
    """Finds how far a group of variables must move to make a difference, judged by what is nonzero at the start."""

    def __init__(self, task: Transcription, plan: Array, base: Pass) -> None:
        self.task, self.plan, self.base, self.values = task, plan, base, plan[task.layout.entry]
        self.largest = np.zeros(task.formulation.n)
        self.states = (task.layout.start.x0.guess != 0) & (np.arange(task.formulation.n) < task.layout.differential)
        distance = task.table.excess(base.values)
        distance[0] = abs(base.values[0])
        self.row_sizes = _row_sizes(task, plan, base)  # What is zero at the start has none yet.
        broken = distance > 1e-6 * self.row_sizes
        # Room to spare says little about sizes, so it serves only when nothing else does.
        self.rows = broken if broken.any() or self.states.any() else np.isfinite(distance) & (distance < 0)
        farthest = np.zeros(task.table.kinds.max() + 1)  # Over all the sites of a path.
        np.maximum.at(farthest, task.table.kinds[self.rows], np.abs(distance[self.rows]))
        self.distance = farthest[task.table.kinds]

    def amplitude(self, members: NDArray[np.intp], warm: bool) -> float:
        """A first value comes from the bounds or the guess. It stands if its effect lies within wide limits."""
        layout = self.task.layout
        lower, upper = float(layout.lower[members[0]]), float(layout.upper[members[0]])
        guess, room = float(np.abs(self.values[members]).max()), upper / 2 - lower / 2
        floor = min(guess, room)
        if warm and guess > 0:  # An earlier solution shows the size, unless it holds only the noise around zero.
            shown = min(room, 100 * guess) if math.isfinite(room) else guess
            effect, _ = self._effect(members, shown, enlarged=False)
            if effect >= 1e-3:
                return shown
            guess = guess if effect else 0.0
        if math.isfinite(room):
            return self._search(members, room, (0.0, 1000.0), floor, room)
        if guess > 0:
            return self._search(members, guess, (1e-3, math.inf), floor, room)
        return self._search(members, 1.0, _PLAIN_EFFECT, floor, room)

    def _search(
        self, members: NDArray[np.intp], first: float, enough: tuple[float, float], floor: float, room: float
    ) -> float:
        """`first` if its effect is `enough` or nothing has any; else an amplitude that has a plain effect."""
        amplitude, (least, most) = first, enough
        too_small, too_large, largest, at_first = 0.0, math.inf, None, None
        for _ in range(16):
            effect, reached = self._effect(members, amplitude, enlarged=amplitude > 10 * first)
            largest = largest if reached is None else reached
            at_first = reached if amplitude == first else at_first
            if effect == 0 and too_large == math.inf and amplitude >= min(1e12 * first, room):
                amplitude, largest = first, at_first
                break
            if (least <= effect <= most and effect < math.inf) or (effect > most and amplitude <= floor):
                break
            too_small, too_large = (amplitude, too_large) if effect < least else (too_small, amplitude)
            if too_large < 2 * too_small:
                break
            least, most = _PLAIN_EFFECT
            amplitude *= 1e4 if effect == 0 else 0.03 if effect == math.inf else min(max(effect**-0.75, 1e-4), 1e4)
            if not too_small < amplitude < too_large:
                amplitude = math.sqrt(too_small * too_large)
            amplitude = min(max(amplitude, floor), room)
        if largest is not None:
            np.maximum(self.largest, largest, out=self.largest)
        return amplitude

    def _moved(self, members: NDArray[np.intp], amplitude: float) -> Pass:
        layout, values = self.task.layout, self.values.copy()
        upward = layout.upper[members] - values[members] >= np.minimum(
            amplitude, values[members] - layout.lower[members]
        )
        values[members] += np.where(upward, amplitude, -amplitude)
        return self.task.integrate(layout.plan(values), ROUGH_RTOL, steps=10 * self.base.steps + 2000)

    def _effect(self, members: NDArray[np.intp], amplitude: float, enlarged: bool) -> tuple[float, Array | None]:
        """The largest relative change that the move makes, and the magnitudes of the states after it."""
        base, moved = self.base, self._moved(members, amplitude)
        if moved.status != Status.SUCCESS:
            return math.inf, None
        change = np.abs(moved.values - base.values)
        if enlarged:  # What has no effect seems to have one once the states are large enough for their errors to show.
            change[change < 10 * ROUGH_RTOL * (_row_sizes(self.task, self.plan, moved) - self.row_sizes)] = 0
        change = change[self.rows] / self.distance[self.rows]
        drift = np.abs(moved.states - base.states).max(axis=0)[self.states] / self.task.state_sizes[self.states]
        effect = max(change.max(initial=0.0), drift.max(initial=0.0))
        if not (self.rows.any() or self.states.any()):
            # With nothing to compare to, the cost's own bend sets the scale.
            half = self._moved(members, amplitude / 2).values[0]
            bend, slope = 2 * moved.values[0] - 4 * half, 4 * half - moved.values[0]
            effect = abs(bend / slope) if abs(slope) > 1e-12 * abs(bend) > 0 else 1.0
        return (float(effect) if effect > 10 * ROUGH_RTOL else 0.0), moved.largest


def rescale(task: Transcription, plan: Array, result: Pass, scale: Array) -> Array | None:
    """New scales, and new sizes in the task, if those in use are far from what the point now shows."""
    layout, f = task.layout, task.formulation
    before = np.concatenate((task.sizes, task.function_sizes))
    now = _magnitudes(task, plan, result)
    vanished = _vanished(task, plan, result, now / task.sizes)
    task.sizes[:] = np.where(vanished, task.sizes, now)
    measure_functions(task, plan, result)
    values, new = np.abs(plan[layout.entry]), np.where(layout.is_node, task.sizes[layout.group], scale)
    for members in layout.groups():
        if not vanished[layout.group[members[0]]] and values[members].any():
            new[members] = min(values[members].max(), (layout.upper[members] / 2 - layout.lower[members] / 2).max())
    new[layout.log] = values[layout.log]
    ratio = np.concatenate((task.sizes, task.function_sizes)) / before
    ratio[1 + f.n : len(task.sizes)] = 1
    if ratio.min() > 1 / 30 and ratio.max() < 1000 and (np.abs(np.log10(new / scale)) < 3).all():
        task.sizes[:], task.function_sizes[:] = np.split(before, [len(task.sizes)])
        return None
    return new


def _magnitudes(task: Transcription, plan: Array, result: Pass) -> Array:
    inputs = task.control_magnitudes(plan), task.layout.parameters(plan)
    return np.abs(np.concatenate(([result.grid[-1] - result.grid[0]], result.largest, *inputs)))


def _row_sizes(task: Transcription, plan: Array, result: Pass) -> Array:
    """Of each functional, from this pass alone."""
    sizes = _magnitudes(task, plan, result)
    return np.concatenate((_function_sizes(task, sizes, plan, result), sizes))[task.table.kinds]


def _vanished(task: Transcription, plan: Array, result: Pass, ratio: Array) -> NDArray[np.bool_]:
    """Which of t, x, u and p were driven to zero. What is left of those is noise, and says nothing about size."""
    layout, n = task.layout, task.formulation.n
    anchored = np.zeros(len(ratio), np.bool_)
    anchored[1 : 1 + n] = (layout.start.x0.guess != 0) & ~layout.start.x0.free & (np.arange(n) < layout.differential)
    vanished = ~anchored & (ratio <= _VANISHED * ratio[anchored].min(initial=1.0))
    for members in layout.groups():
        group, values = layout.group[members[0]], plan[layout.entry]
        if group > n and vanished[group] and ratio[group] > 0:
            values[members] = 0
            change = np.abs(task.integrate(layout.plan(values)).states - result.states).max(axis=0)
            vanished[group] = not (change > 1e-3 * result.largest)[~vanished[1 : 1 + n]].any()
            if not vanished[group]:  # Its scale was wrong, and so were those of the states that it drives.
                vanished[1 : 1 + n] &= ratio[1 : 1 + n] <= _VANISHED * ratio[group]
    return vanished


def measure_functions(task: Transcription, plan: Array, result: Pass) -> None:
    sizes = _function_sizes(task, task.sizes, plan, result)
    task.function_sizes[:] = np.where((sizes > 0) & (sizes < np.inf), sizes, task.function_sizes)


def _function_sizes(task: Transcription, inputs: Array, plan: Array, result: Pass) -> Array:
    """How much the cost and each row change when t, x, u and p change by `inputs`."""
    f, sizes = task.formulation, np.zeros_like(task.function_sizes)
    along = np.unique(np.linspace(0, f.intervals, _SAMPLES).round().astype(np.intp))
    duration = f.intervals if f.discrete else inputs[0]
    if f.running_cost is not None:
        sizes[:1] += duration * _variation(task, inputs, f.running_cost, plan, result, along)
    if f.final_cost is not None:
        sizes[:1] += _variation(task, inputs, f.final_cost, plan, result, along[-1:])
    for first, constraint in numbered_rows(f):
        if constraint.function is None:
            size = inputs[1:][list(constraint.states)]
        else:
            places = along[-1:] if constraint.kind == "final" else along
            if constraint.time is not None:
                places = np.abs(result.grid - constraint.time).argmin(axis=0, keepdims=True)
            size = _variation(task, inputs, constraint.function, plan, result, places)
            size *= duration if constraint.kind == "integral" else 1
        nearest = np.minimum(np.abs(constraint.lower), np.abs(constraint.upper))
        sizes[1 + first : 1 + first + len(size)] = np.where(size > 0, size, nearest)
    return sizes


def _variation(
    task: Transcription, sizes: Array, function: Function, plan: Array, result: Pass, places: NDArray[np.intp]
) -> Array:
    """The median, over some grid points, of the summed changes of each output."""
    f, layout, model = task.formulation, task.layout, task.session.models[function]
    times = result.grid[places]
    controls = basis.evaluate(f.controls.degree, result.grid, layout.coefficients(plan), times)
    points = np.column_stack(
        (times, result.states[places], controls, np.tile(layout.parameters(plan), (len(times), 1)))
    )
    # Steps head for the middle of where the model has been, so that they stay in its domain.
    middle = np.concatenate(([result.grid.mean()], result.states.mean(axis=0), np.full(f.m + f.n_p, np.inf)))
    inputs = np.flatnonzero(np.concatenate(([f.grid.free], task.lower[1:] < task.upper[1:])))
    changes = np.zeros((len(points), function.n_out))
    for point, change in zip(points, changes, strict=True):
        steps = _NUDGE * np.minimum(sizes, task.upper - task.lower)
        steps[(point > middle) | (point + steps > task.upper)] *= -1
        centre, moved, outputs = model.evaluate(point), point.copy(), []
        for k in inputs:
            moved[k] += steps[k]
            outputs.append(model.evaluate(moved))
            moved[k] = point[k]
        differences = np.abs(np.reshape(outputs, (-1, len(centre))) - centre)
        change += differences.sum(axis=0, where=np.isfinite(differences))
    changes.sort(axis=0)
    median = changes[len(changes) // 2]
    return np.where(median > 1e-6 * changes[-1], median, changes[-1]) / _NUDGE


def first_hessian(task: Transcription, coordinates: Coordinates, y: Array) -> Array:
    """A diagonal start for the SQP, from the cost's curvature along a zigzag in each group of variables.

    The states smooth a zigzag away, so it shows the many small eigenvalues, which updates would be slow to find.
    """
    layout, f = task.layout, task.formulation
    diagonal = np.full(len(y), _LEAST_CURVATURE / f.intervals)
    has_cost = f.running_cost is not None or f.final_cost is not None
    for members in layout.groups():
        diagonal[members] = _LEAST_CURVATURE / len(members)
        if has_cost and layout.group[members[0]] != 0:
            diagonal[members] = max(diagonal[members[0]], _curvature(task, coordinates, y, members))
    diagonal[layout.log] = np.maximum(diagonal[layout.log], 1.0)  # Else the first step spans many orders of magnitude.
    return np.diag(diagonal)


def _curvature(task: Transcription, coordinates: Coordinates, y: Array, members: NDArray[np.intp]) -> float:
    step = 0.02
    centre, zigzag = y.copy(), np.zeros(len(y))
    centre[members] = np.clip(y[members], coordinates.lower[members] + step, coordinates.upper[members] - step)
    zigzag[members] = step * (-1.0) ** np.arange(len(members))
    costs = [task.integrate(coordinates.plan(centre + k * zigzag)).values[0] for k in (-1, 0, 1)]
    curvature = (costs[0] - 2 * costs[1] + costs[2]) / (task.function_sizes[0] * step**2 * len(members))
    return float(curvature) if math.isfinite(curvature) else 0.0
