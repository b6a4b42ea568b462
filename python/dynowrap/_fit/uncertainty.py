"""The covariance of a fit's unknowns, and which of them it cannot be given for."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap import _core
from dynowrap._fit.search import Finding
from dynowrap._fit.study import Study
from dynowrap._trace.model import Vector

Mask = NDArray[np.bool_]
_LEAST_EFFECT = 1e-8  # Of an unknown on the data, when it changes by its own size.
_WELL_CONDITIONED = 1e5  # The normal equations then keep six digits.
_LEAST_SHARE = 1e-3  # Of an unknown in a direction along which the fit does not change.
_ACCURACY_TRACED, _ACCURACY_CALLBACK, _ACCURACY_DIFFERENCED = 1e-7, 1e-6, 1e-4  # Of a Jacobian's columns, at best.
_SLOPE_STEP = 1e-4  # Of `f_scale`: a central difference is then good to eight digits.
_NEAR_BOUND = 1e-6  # As a share of the unknown's size, if the rest of the way would hardly change the fit either.


class Uncertainty(NamedTuple):
    covariance: Vector
    variance: float  # Of a weighted residual.
    curvature: float  # Of the loss, on average and relative to a square.
    dof: int
    at_bound: Mask
    inert: Mask  # No effect on the fit.
    tangled: list[list[int]]  # Groups that the data determine only in combination.

    @classmethod
    def unknown(cls, size: int, count: int) -> "Uncertainty":
        never = np.zeros(size, np.bool_)
        return cls(np.full((size, size), np.nan), math.nan, 1.0, max(count - size, 0), never, never, [])


def uncertainty_of(study: Study, finding: Finding, guess: Vector, absolute_sigma: bool) -> Uncertainty:
    x, recipe, jacobian = finding.model.x, finding.model.recipe, finding.local.jacobian
    if nodes := jacobian.shape[1] - len(x):  # Keep the part that moving the nodes of segments cannot make up for.
        jacobian = np.asarray(np.linalg.qr(np.roll(jacobian, nodes, axis=1), mode="r"))[nodes:, nodes:]
    lengths = np.sqrt(np.square(jacobian).sum(axis=0))
    inert, at_bound = _without_errors(study, x, guess, lengths)
    accuracy = _ACCURACY_TRACED if study.compiled else _ACCURACY_CALLBACK
    resolution = _ACCURACY_DIFFERENCED if recipe.by_differences else max(accuracy, recipe.rtol)

    scaled = jacobian / np.where(lengths > 0, lengths, 1.0)
    columns = (~inert & (lengths > 0)).nonzero()[0]
    inverse, flat = _invert(scaled.take(columns, axis=1), resolution)
    tangled = [columns[group].tolist() for group in _groups(flat)]
    if at_bound.any():
        columns = np.flatnonzero(~inert & ~at_bound)
        inverse, flat = _invert(scaled[:, columns], resolution)
    dof = study.count - len(columns) + len(flat)
    variance, curvature = _variance(finding, dof, absolute_sigma)

    if len(columns) == len(x) and not tangled:
        return Uncertainty(
            variance * inverse / lengths / lengths[:, None], variance, curvature, dof, at_bound, inert, []
        )
    covariance = np.full((len(x), len(x)), np.nan)
    covariance[columns[:, None], columns] = variance * inverse / lengths[columns] / lengths[columns, None]
    for j in [*np.flatnonzero(inert), *(j for group in tangled for j in group)]:
        covariance[j, :] = covariance[:, j] = np.nan
        covariance[j, j] = np.inf
    return Uncertainty(covariance, variance, curvature, dof, at_bound, inert, tangled)


def _without_errors(study: Study, x: Vector, guess: Vector, lengths: Vector) -> tuple[Mask, Mask]:
    """Which unknowns have no effect, and which are on a bound. `lengths` are the norms of the Jacobian's columns."""
    _, lowers, uppers, logs, _ = study.unknowns
    marks = []
    for value, start, length, lower, upper, log in zip(
        *[array.tolist() for array in (x, guess, lengths, lowers, uppers, logs)], strict=True
    ):
        size, room = value if log else max(abs(value), abs(start) or 1.0), min(value - lower, upper - value)
        if length * size <= _LEAST_EFFECT * study.signal:
            at_bound = room == 0 or (log and value < _NEAR_BOUND * start)  # A logarithm cannot reach zero.
            marks.append((length == 0 or not at_bound, at_bound))
        else:
            marks.append((False, room <= _NEAR_BOUND * size and room * length <= 10 * _LEAST_EFFECT * study.signal))
    table = np.array(marks)
    return table[:, 0], table[:, 1]


def _invert(jacobian: Vector, resolution: float) -> tuple[Vector, Vector]:
    """The pseudo-inverse of J'J, and as rows the directions that it leaves out."""
    with suppress(np.linalg.LinAlgError):
        # The columns have unit length, so a small inverse shows that none is near the others, and spares the SVD.
        inverse = np.linalg.inv(jacobian.T @ jacobian).astype(np.float64, copy=False)
        if np.vdot(inverse, inverse) < _WELL_CONDITIONED**2:
            return (inverse + inverse.T) / 2, inverse[:0]
    rows, columns = jacobian.shape
    padded = jacobian if rows >= columns else np.vstack((jacobian, np.zeros((columns - rows, columns))))
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    kept = values > resolution
    root = directions[kept] / values[kept, None]
    return root.T @ root, directions[~kept]


def _groups(flat: Vector) -> list[list[int]]:
    if not len(flat):
        return []
    linked = np.abs(flat.T @ flat) > _LEAST_SHARE**2
    groups: list[set[int]] = []
    for j in np.flatnonzero(linked.diagonal()):
        members = set(np.flatnonzero(linked[j] & linked.diagonal()).tolist())
        groups = [group for group in groups if not group & members] + [
            members.union(*(g for g in groups if g & members))
        ]
    return sorted(sorted(group) for group in groups)


def _variance(finding: Finding, dof: int, absolute_sigma: bool) -> tuple[float, float]:
    """With a robust loss, Huber's estimate from the influence function and its mean slope."""
    residuals, recipe = finding.local.residuals, finding.model.recipe
    if not recipe.loss and absolute_sigma:
        return 1.0, 1.0
    if dof <= 0:
        return math.nan, 1.0
    if not recipe.loss:
        return float(residuals @ residuals) / dof, 1.0
    step = _SLOPE_STEP * recipe.f_scale
    below, influence, above = [
        _core.fit_influence(recipe.loss, recipe.f_scale, residuals + shift) for shift in (-step, 0.0, step)
    ]
    slope = float(np.mean(above - below)) / (2 * step)
    return float(influence @ influence) / dof / slope**2 if slope > 0 else math.nan, slope
