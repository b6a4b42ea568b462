"""Where path constraints are enforced: at first on a plain pattern, then wherever they are found broken."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._engines.dyno.session import Session
from dynowrap._engines.dyno.table import PINNED, Site, numbered_rows
from dynowrap._engines.protocol import Start
from dynowrap._formulation import Controls, Formulation, Rows

_FEWEST = 24  # On the whole horizon, so that a coarse grid does not hide the constraint from the first solve.
_FEWEST_WITH_FREE_LENGTHS = 120  # Else the optimiser stretches an interval to slip between its sites.


def first_sites(session: Session, start: Start) -> set[Site]:
    f = session.formulation
    sites: set[Site] = set()
    for first, constraint in numbered_rows(f):
        if constraint.kind != "path":
            continue
        for output, reads in enumerate(_controls_read(session, start, constraint)):
            if f.discrete:
                places = [*[(j, 0.0) for j in range(f.intervals)], (f.intervals - 1, 1.0)]
            else:
                equality = constraint.lower[output] == constraint.upper[output]
                fractions = _collocation(f.controls, reads) if equality else _pattern(f, reads)
                places = [(j, fraction) for j in range(f.intervals) for fraction in fractions]
                places += [] if equality and fractions[-1] < 1 else [(0, 0.0)]
            sites.update(Site(first + output, *place) for place in places)
    return sites


def _controls_read(session: Session, start: Start, constraint: Rows) -> list[list[int]]:
    """For each output, the controls that it is seen to depend on, at the start and at a point beside it."""
    f = session.formulation
    assert constraint.function is not None
    u, lower, upper = f.first_controls(start.coefficients[0]), f.controls.lower, f.controls.upper
    x = start.x0.guess
    beside = np.clip(u + np.where(u < upper, 1e-3, -1e-3) * np.where(u, np.abs(u), 1.0), lower, upper)
    points = [f.grid.t0, *x, *u], [0.37 * f.grid.t0 + 0.63 * f.grid.tf, *np.where(x, x, 1e-3), *beside]
    model = session.models[constraint.function]
    slopes = sum(np.abs(model.jacobian([*point, *start.p.guess])[:, 1 + f.n : 1 + f.n + f.m]) for point in points)
    through_algebraic = np.full(f.m, f.algebraic > 0)
    return [np.flatnonzero((row != 0) | through_algebraic).tolist() for row in np.asarray(slopes)]


def _pattern(formulation: Formulation, reads: list[int]) -> list[float]:
    controls, grid = formulation.controls, formulation.grid
    fewest = _FEWEST_WITH_FREE_LENGTHS if grid.free and not grid.equal else _FEWEST
    parts = max(math.ceil(fewest / formulation.intervals), *controls.degree, 1)
    jumps = not all(controls.continuous[k] for k in reads)
    return [part / parts for part in range(0 if jumps else 1, parts + 1)]


def _collocation(controls: Controls, reads: list[int]) -> list[float]:
    """An equality gets as many sites on an interval as a control has free values there, since more cannot be met."""
    freedom = [degree + 1 - joined for degree, joined in zip(controls.degree, controls.continuous, strict=True)]
    if not reads:
        movable = [count for k, count in enumerate(freedom) if controls.lower[k] < controls.upper[k]]
        return basis.nodes(min(movable, default=1))[1:].tolist()
    k = max(reads, key=freedom.__getitem__)
    if controls.continuous[k]:
        return basis.nodes(freedom[k])[1:].tolist()
    return (0.5 + 0.5 * np.polynomial.legendre.leggauss(freedom[k])[0]).tolist()


def pinned_at_breakpoints(peaks: Array, grid: Array, breakpoints: Array) -> tuple[set[Site], Array]:
    """Sites on both sides of each breakpoint that has a peak, and the other peaks. A moving site would slip off it."""
    if not len(breakpoints):
        return set(), peaks
    times = np.interp(peaks[:, 1] + peaks[:, 2], np.arange(len(grid)), grid)
    beside = 1e-12 * (abs(grid[0]) + grid[-1] - grid[0])
    nearest = basis.nearest(breakpoints, times)
    pinned = np.abs(times - nearest) <= beside
    pairs = zip(peaks[pinned, 0].tolist(), nearest[pinned].tolist(), strict=True)
    return {Site(int(row), PINNED, t + side) for row, t in pairs for side in (-beside, beside)}, peaks[~pinned]


def around_peaks(sites: Iterable[Site], peaks: Array) -> set[Site]:
    """New sites at each peak (row, interval, fraction, excess), and halfway to its neighbours, where it goes next."""
    fractions = defaultdict(list)
    for site in sorted(sites):
        fractions[site.row, site.interval].append(site.place)
    new = set()
    for row, interval, fraction, _ in peaks.tolist():
        key = int(row), int(interval)
        known = [0.0, *fractions[key], 1.0]
        k = bisect(known, fraction, 1, len(known) - 1)
        new.add(Site(*key, fraction))
        if min(fraction - known[k - 1], known[k] - fraction) > 1e-9:
            new.update(Site(*key, (fraction + neighbour) / 2) for neighbour in known[k - 1 : k + 1])
    return new
