"""A problem as the Fortran core of multiple shooting holds it."""

from functools import partial

import numpy as np

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._engines.shooting import functions
from dynowrap._engines.shooting.kinks import Kinks
from dynowrap._engines.shooting.layout import Layout
from dynowrap._engines.shooting.node import model_of, record_of


class Program:
    """It owns the models that Fortran points to."""

    handle = 0

    def __init__(self, layout: Layout, kinks: Kinks | None = None) -> None:
        self._free = _core.shooting_free  # Still there when the interpreter shuts down.
        f, controls = layout.formulation, layout.formulation.controls
        needed = [rows.time for rows in f.constraints if rows.time is not None]
        pins = sorted({*needed, *[t for t in f.breakpoints if t < f.grid.tf_upper and not f.discrete]})
        groups = functions.groups(layout, pins)
        self.row_names = [name for group in groups for name in group.names]
        self._rates = model_of(record_of(layout, partial(functions.rates, layout)), range(layout.n))
        self._groups = [model_of(group.record, range(layout.n)) for group in groups]
        if f.algebraic:
            self._residuals = model_of(record_of(layout, partial(functions.residuals, layout)), layout.algebraic)
        limits = np.array([pair for group in groups for pair in group.limits]).reshape(-1, 2)
        self._rounder = _Rounder(layout, kinks) if kinks and kinks.count else None
        self.handle, status = _core.shooting_new(
            self._rates.handle, self._residuals.handle if f.algebraic else 0, [model.handle for model in self._groups],
            places=[int(group.place) for group in groups], lower=limits[:, 0], upper=limits[:, 1],
            n_states=layout.n_states, n_lasting=layout.n_lasting, n=layout.n,
            length_entry=0 if layout.length is None else layout.length + 1, discrete=f.discrete,
            pins=pins, last_needed_pin=pins.index(max(needed)) + 1 if needed else 0,
            degree=controls.degree, continuous=controls.continuous, entries=[i + 1 for i in layout.coefficients],
            state_bounds=np.transpose(layout.state_bounds), rounder=id(self._rounder) if self._rounder else 0,
        )  # fmt: skip
        if status != Status.SUCCESS:
            raise MemoryError("The constraints are too large to differentiate twice; use method='dyno'.")
        if self._rounder:
            self._rounder.sharp = self.handle

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)


class _Rounder:
    """States the rounded problem when Fortran first asks for it."""

    sharp = 0  # A handle, since a cycle of references would keep Fortran's memory until a collection.

    def __init__(self, layout: Layout, kinks: Kinks) -> None:
        self._layout, self._kinks = layout, kinks

    def __call__(self, *_: object) -> None:
        self._rounded = Program(Layout(self._layout.formulation, self._kinks))
        self._probe = model_of(record_of(self._layout, lambda node: self._kinks.probe(node.point)), range(0))
        _core.shooting_round(self.sharp, self._rounded.handle, self._probe.handle, self._kinks.is_branch)
