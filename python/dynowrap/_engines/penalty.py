"""Persson's penalty method on a mesh: what `legacy.ipf1` and the engine have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._trace.model import Model, Vector


class Mesh:
    """Cells with a Gauss rule. `times` and `weights` have one entry for each point of each cell."""

    def __init__(self, nodes: Vector, points_per_cell: int) -> None:
        roots, weights = np.polynomial.legendre.leggauss(points_per_cell)
        points, shares = (roots + 1) / 2, weights / 2
        powers = np.arange(1, points_per_cell + 1)
        integrals = np.linalg.solve(np.vander(points, increasing=True).T, (points[:, None] ** powers / powers).T).T
        self.nodes, self.rule = nodes, np.column_stack([points, shares, integrals])
        self.times = (nodes[:-1, None] + np.diff(nodes)[:, None] * points).ravel()
        self.weights = (np.diff(nodes)[:, None] * shares).ravel()

    def chords(self, states: Vector) -> Vector:
        """The x' at each point that joins `states`, given on the nodes, by straight lines."""
        return np.repeat(np.diff(states, axis=0) / np.diff(self.nodes)[:, None], len(self.rule), axis=0)


class ControlMap(NamedTuple):
    """A control is the sum of `basis * coefficients[sources]`; both are (point, control, term), and tf comes last."""

    basis: Vector
    sources: NDArray[np.intp]


class Minimum(NamedTuple):
    """Where the descent for one penalty ended. `iterations` counts on from earlier penalties."""

    status: Status
    rates: Vector  # (points, n)
    coefficients: Vector
    states: Vector  # (nodes, n)
    value: float
    defect: float
    squared_gradient: float
    step: float
    iterations: int
    evaluations: int


class PenaltyProblem(NamedTuple):
    models: Sequence[Model | None]  # Dynamics, running cost and final cost, each followed by its Jacobian.
    x0: Vector
    p: Vector
    mesh: Mesh
    controls: ControlMap
    sense: float = 1.0

    def minimise(
        self,
        penalty: float,
        rates: Vector,
        coefficients: Vector,
        watch: Watch,
        *,
        tolerance: float,
        step: float,
        iterations: tuple[int, int],
    ) -> Minimum:
        """`iterations` are those made so far, and the most allowed in all."""
        basis, sources = self.controls
        masses = self.mesh.weights[:, None, None] * basis[:-1] ** 2
        weights = np.repeat(self.mesh.weights, len(self.x0)), np.bincount(sources[:-1].ravel(), masses.ravel())
        unknowns, states, figures, (status, *counts) = _core.ipf1_descend(
            [model.handle if model else 0 for model in self.models],
            (len(self.x0), len(self.p), *basis.shape[1:]),
            np.concatenate([self.x0, self.p]),
            self.mesh.nodes,
            self.mesh.rule,
            np.append(basis, 0),  # f2py takes no empty array.
            np.append(sources + 1, 0),
            np.concatenate(weights),
            np.concatenate([rates.ravel(), coefficients]),
            (penalty, self.sense, tolerance, step),
            iterations,
            *watch.arguments(),
        )
        value, defect, squared_gradient, step = figures.tolist()
        found = unknowns[: rates.size].reshape(rates.shape), unknowns[rates.size :], states.T
        return Minimum(Status(status), *found, value, defect, squared_gradient, step, int(counts[0]), int(counts[1]))
