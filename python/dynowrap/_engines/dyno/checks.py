"""Tests of a point that do not rest on the SQP's own word: gradients, integration error and stationarity."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._engines.dyno.layout import Coordinates
from dynowrap._engines.dyno.session import Optimum, Pass
from dynowrap._engines.dyno.transcription import Transcription, unless_interrupted
from dynowrap._trace.function import Function
from dynowrap._trace.record import Op

_JUMPS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.FLOOR, Op.LOOKUP)
_KINKS = (*_JUMPS, Op.ABS, Op.MINIMUM, Op.MAXIMUM, Op.SQRT)
_KINK_RADIUS = 1e-5
_MOST_SAMPLES = 300


def _may_use(functions: Iterable[Function], operations: tuple[Op, ...]) -> bool:
    return any(f.record is None or f.record.uses_any(operations) for f in functions)


def _gradients(
    task: Transcription, coordinates: Coordinates, y: Array, rtol: float | None = None
) -> tuple[Array, Array]:
    """The functionals and their gradients; NaN if there are none."""
    task.send_sizes(rtol)
    status, values, gradients = task.session.gradients(coordinates.plan(y), y)
    if unless_interrupted(status) != Status.SUCCESS:
        gradients[:] = np.nan
    return values, gradients


def _uneven_direction(coordinates: Coordinates, y: Array, reach: float) -> Array:
    """Entries of size about one and no pattern, turned away from upper bounds within `reach` of y."""
    direction = 1 + 0.5 * np.sin(np.arange(1.0, len(y) + 1) ** 2)
    return np.where(y + reach * direction > coordinates.upper, -direction, direction)


def invariants(task: Transcription, coordinates: Coordinates, plan: Array, allowed: float) -> NDArray[np.bool_]:
    """The user's equalities that the dynamics keep by themselves, such as a mass balance.

    Their gradients are noise, and as equalities they would block directions that are free.
    """
    y, kept = coordinates.of_plan(plan), task.equalities.copy()
    for reach in (0.0, 0.1, -0.1):
        if kept.any():
            moved = coordinates.plan(y + reach * _uneven_direction(coordinates, y, abs(reach)))
            kept &= task.table.worst(task.integrate(moved).values) <= allowed * task.function_sizes[1:]
    return kept


def adjoints_fail(task: Transcription, coordinates: Coordinates, y: Array) -> bool:
    """Whether they disagree with a difference. They miss the shift of a jump in the rates that no event declares."""
    f = task.formulation
    if f.discrete or not _may_use([f.dynamics, *task.session.integrands], _JUMPS):
        return False
    direction = _uneven_direction(coordinates, y, 3e-3)
    # A true error stays when the step and the tolerance shrink; truncation and noise do not.
    for step, rtol in (1e-3 * direction, task.rtol), (3e-5 * direction, task.finer_rtol()):
        # One step from y, which may sit on a kink: there the gradient belongs to one side only.
        values, gradients = _gradients(task, coordinates, y + step, rtol)
        near, far = (task.integrate(coordinates.plan(y + k * step), rtol).values for k in (2, 3))
        error = np.abs((4 * near - far - 3 * values) / 2 - step @ gradients)
        doubt = 1e-3 * (np.abs(step) @ np.abs(gradients)) + 0.1 * np.abs(far - 2 * near + values)
        if not (error > doubt + 100 * rtol * task.row_sizes()).any():
            return False
    return True


def agree(task: Transcription, result: Pass, finer: Pass, allowed: float) -> bool:
    """Whether two integrations give the same cost, constraints and states, relative to their sizes."""
    return bool(
        (np.abs(finer.values - result.values) <= allowed * task.row_sizes()).all()
        and (np.abs(finer.states - result.states) <= 100 * allowed * task.state_sizes).all()
    )


class Stationarity:
    """The Lagrangian's gradient at the SQP's last point, as far as the bounds let it act, for a cost of size one."""

    def __init__(self, task: Transcription, coordinates: Coordinates, found: Optimum) -> None:
        self._task, self._coordinates, self._y = task, coordinates, found.y
        self._weights = np.concatenate(([1.0], -found.multipliers[1:])) / task.function_sizes[0]
        self._values, self._gradients = _gradients(task, coordinates, found.y)
        slope = self._gradients @ self._weights
        self._residual = np.abs(np.clip(slope, found.y - coordinates.upper, found.y - coordinates.lower))

    def is_within(self, limit: float) -> bool:
        terms = np.abs(self._gradients) @ np.abs(self._weights)
        return bool((self._residual <= limit * np.maximum(terms, 1)).all())

    def gain_left(self, curvature: Array) -> float:
        """What a step could still gain if the Hessian were this diagonal, as a share of the cost."""
        share = min(max(abs(self._values[0]) / self._task.function_sizes[0], 0.01), 1)
        return float(np.sum(self._residual**2 / curvature) / 2 / share)

    def holds_at_a_kink(self, limit: float) -> bool:
        """Whether some mean of the gradients close by is stationary, as at the minimum of abs(u).

        This is the stopping test of gradient sampling: each new gradient comes from where the last mean points down.
        """
        task, coordinates, y = self._task, self._coordinates, self._y
        f = task.formulation
        # A moving grid point makes a kink where it passes the time of an At.
        kinked = _may_use(f.functions, _KINKS) or (f.grid.free and any(c.kind == "at" for c in f.constraints))
        if not (kinked and np.isfinite(self._gradients).all()):
            return False
        from scipy.optimize import nnls

        cone = self._normal_cone()
        slopes = [self._gradients[:, 0] * self._weights[0]]
        unit = max(np.abs(slopes[0]).max(), 1 / len(y))
        for _ in range(min(5 * len(y) + 10, _MOST_SAMPLES)):
            # The last row asks that the weights of the slopes add up to one.
            columns = np.column_stack((*slopes, cone)) / unit
            matrix = np.vstack((columns, np.arange(columns.shape[1]) < len(slopes)))
            try:
                weights, _ = nnls(matrix, np.arange(len(matrix)) == len(y), maxiter=30 * matrix.shape[1])
            except RuntimeError:
                return False
            mean = unit * (columns @ weights) / weights[: len(slopes)].sum()
            if np.abs(mean).sum() <= limit:
                return True
            near = np.clip(y - _KINK_RADIUS * mean / np.abs(mean).max(), coordinates.lower, coordinates.upper)
            _, gradients = _gradients(task, coordinates, near)
            slope = slopes[0] + (gradients - self._gradients) @ self._weights
            if not slope @ mean < 0.999 * mean @ mean:  # It still goes down there.
                return False
            slopes.append(slope)
        return False

    def _normal_cone(self) -> Array:
        """As columns, the outward normals of the active constraints and bounds."""
        table, y, room = self._task.table, self._y, _KINK_RADIUS * np.abs(self._gradients).max(axis=0)
        normals = self._gradients / np.where(room > 0, room / _KINK_RADIUS, 1.0)
        axes = np.eye(len(y))
        return np.column_stack(
            (
                normals[:, table.upper - self._values <= room],
                -normals[:, self._values - table.lower <= room],
                axes[:, self._coordinates.upper - y <= _KINK_RADIUS],
                -axes[:, y - self._coordinates.lower <= _KINK_RADIUS],
            )
        )
