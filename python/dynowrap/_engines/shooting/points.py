"""The nodes that every control interval needs besides its start."""

import numpy as np

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._engines.shooting.functions import Group, Place
from dynowrap._engines.shooting.layout import Layout
from dynowrap._trace.record import Record, operands_of


def interval_points(layout: Layout, groups: list[Group]) -> Array:
    """Rising rows of a fraction of the interval, and whether the path equalities are imposed there."""
    f = layout.formulation
    points: dict[float, bool] = {}
    # One step is too coarse for a curve: its quadrature and the rows at its nodes would leave shapes unseen.
    degree = max(f.controls.degree, default=0)
    if degree > 1:
        points = dict.fromkeys([k / degree for k in range(1, degree)], False)
    for group in groups:
        if f.discrete or group.place not in (Place.PATH, Place.COLLOCATION):
            continue
        used = _inputs_used(group.record)
        jumps = not used.isdisjoint([*layout.algebraic, *layout.coefficients])
        varies = not used.isdisjoint([*range(layout.n_ode), layout.n])
        if group.place == Place.COLLOCATION:
            points |= dict.fromkeys(_collocation(layout, jumps) if varies else [0.0], True)
        elif jumps and varies:
            points.setdefault(1.0, False)
    return np.array(sorted(points.items()), np.float64).reshape(-1, 2)


def _inputs_used(record: Record) -> set[int]:
    used = set(record.outputs.tolist())
    for node, (op, *fields) in reversed(list(enumerate(record.code.tolist(), record.n_in))):
        if node in used:
            used.update(operands_of(op, fields))
    return {node for node in used if node < record.n_in}


def _collocation(layout: Layout, jumps: bool) -> list[float]:
    """As many points as a control has coefficients to meet them with."""
    controls = layout.formulation.controls
    shapes = zip(controls.degree, controls.continuous, strict=True)
    size = max([degree + (not joined) for degree, joined in shapes], default=1)
    if jumps and not any(controls.continuous):
        return (np.polynomial.legendre.leggauss(size)[0] / 2 + 0.5).tolist()
    return basis.nodes(size)[1:].tolist()  # Each interval's start is settled by the interval before.
