"""A problem's functions, restated for one shooting node: the rates, and the rows that apply at each kind of place."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from dynowrap._engines.shooting.layout import Layout
from dynowrap._engines.shooting.node import Node, record_of
from dynowrap._formulation import Rows
from dynowrap._trace import inline
from dynowrap._trace.record import Record

_INSIDE = 1e-11  # So far into its step, a node sees the right side of a limit that jumps with time.


class Place(IntEnum):
    """As in fortran/methods/shooting/point_rows.f90. A positive place is a pinned time, counted from 1."""

    START = -1
    PATH = -2
    COLLOCATION = -3
    JOINTS = -4
    END = -5
    FINAL_COST = -6


class Block(NamedTuple):
    place: int
    values: Callable[[Node], Sequence[Any]]
    limits: list[tuple[float, float]]
    names: Sequence[int | str]  # A position among the formulation's rows, or words for a limit of another kind.


class Group(NamedTuple):
    place: int
    record: Record
    limits: list[tuple[float, float]]
    names: list[int | str]


def rates(layout: Layout, node: Node) -> list[Any]:
    """In the order that fortran/integrate/lanes/step_graph.f90 describes."""
    f, w = layout.formulation, node.w
    step = node.step / node.length if f.discrete else node.step
    slopes = node.call(f.dynamics)
    if f.discrete:
        slopes = [after - before for after, before in zip(slopes, node.x, strict=True)]
    integrands = [value for rows in f.constraints if rows.kind == "integral" for value in node.call(rows.function)]
    differential = f.n - f.algebraic
    outputs = [step * slope for slope in integrands + slopes[:differential]] + slopes[differential:]
    if layout.start_time is not None:
        outputs.append(w[layout.start_time] + node.closes * node.length)
    remembered = {} if layout.last_length is None else {layout.last_length: node.length}
    remembered |= {entry: node.coefficients[k][-1] for k, entry in layout.last_value.items()}
    outputs += [(1 - node.closes) * w[entry] + node.closes * value for entry, value in remembered.items()]
    cost = 0.0 if f.running_cost is None else step * node.call(f.running_cost)[0]
    return [*outputs, -cost if f.maximize else cost]


def residuals(layout: Layout, node: Node) -> list[Any]:
    return node.call(layout.formulation.dynamics)[-layout.formulation.algebraic :]


def groups(layout: Layout, pins: list[float]) -> list[Group]:
    """One record for each place that has rows."""
    by_place: dict[int, list[Block]] = {}
    for block in (*_user_blocks(layout, pins), *_control_blocks(layout), *_boundary_blocks(layout)):
        by_place.setdefault(block.place, []).append(block)
    return [_joined(layout, place, blocks) for place, blocks in by_place.items()]


def _joined(layout: Layout, place: int, blocks: list[Block]) -> Group:
    def values(node: Node) -> list[Any]:
        if place in (Place.PATH, Place.COLLOCATION) and not layout.formulation.discrete:
            node.t += _INSIDE * node.step
        return [value for block in blocks for value in block.values(node)]

    record = record_of(layout, values, at_end=place in (Place.END, Place.FINAL_COST))
    return Group(place, record, [pair for b in blocks for pair in b.limits], [name for b in blocks for name in b.names])


def _user_blocks(layout: Layout, pins: list[float]) -> Iterator[Block]:
    position = integral = 0
    for rows in layout.formulation.constraints:
        size = len(rows.lower)
        if rows.kind == "path":
            equal = [k for k in range(size) if rows.lower[k] == rows.upper[k]]
            on_grid, bounds = layout.formulation.discrete, layout.rows_as_bounds
            unequal = [k for k in range(size) if (on_grid or k not in equal) and position + k not in bounds]
            chosen = {Place.PATH: unequal, Place.COLLOCATION: [] if on_grid else equal}
            yield from [_block(layout, rows, place, ks, position, 0) for place, ks in chosen.items() if ks]
        else:
            place = Place.END if rows.time is None else pins.index(rows.time) + 1
            yield _block(layout, rows, place, range(size), position, integral)
        position += size
        integral += size * (rows.kind == "integral")


def _block(layout: Layout, rows: Rows, place: int, chosen: Sequence[int], position: int, integral: int) -> Block:
    def values(node: Node) -> list[Any]:
        if rows.kind == "integral":
            return node.w[integral : integral + len(chosen)]
        if rows.kind == "periodic":
            return [node.x[state] - node.w[layout.first_value[state]] for state in rows.states]
        every = node.call(rows.function)
        return [every[k] for k in chosen]

    return Block(place, values, [(rows.lower[k], rows.upper[k]) for k in chosen], [position + k for k in chosen])


def _control_blocks(layout: Layout) -> Iterator[Block]:
    f, controls = layout.formulation, layout.formulation.controls
    if not controls.has_rate and not any(controls.degree):
        return

    def words(what: str, chosen: Iterable[int]) -> list[str]:
        return [f"the {what} of {f.control_names[k]}" for k in chosen]

    # Bounded coefficients keep a constant or a line within bounds, but not a curve.
    curved = [k for k in range(f.m) if controls.degree[k] > 1 and controls.lower[k] < controls.upper[k]]
    curved = [k for k in curved if controls.lower[k] > -math.inf or controls.upper[k] < math.inf]
    if curved:
        limits = [(controls.lower[k], controls.upper[k]) for k in curved]
        yield Block(Place.PATH, lambda node: [node.u[k] for k in curved], limits, words("bounds", curved))
    if sloped := layout.rated_curves:
        limits = [(controls.rate_lower[k], controls.rate_upper[k]) for k in sloped]
        yield Block(Place.PATH, lambda node: [node.rate_of(k) for k in sloped], limits, words("rate limit", sloped))
    for sign, rate in ((1, controls.rate_lower), (-1, controls.rate_upper)):
        if stepped := [k for k in layout.rated_steps if math.isfinite(rate[k])]:
            yield _step_limit(layout, {k: float(rate[k]) for k in stepped}, sign, words("rate limit", stepped))


def _step_limit(layout: Layout, limits: dict[int, float], sign: int, names: list[str]) -> Block:
    """Multiplied out, since the length may near zero."""

    def values(node: Node) -> list[Any]:
        length = node.length if layout.last_length is None else node.w[layout.last_length]
        return [sign * (node.u[k] - node.w[layout.last_value[k]] - limit * length) for k, limit in limits.items()]

    return Block(Place.JOINTS, values, [(0.0, math.inf)] * len(limits), names)


def _boundary_blocks(layout: Layout) -> Iterator[Block]:
    f, grid = layout.formulation, layout.formulation.grid

    def mismatches(node: Node) -> list[Any]:
        found = [node.x[state] - node.w[layout.first_value[state]] for state in copied]
        if derived:
            assert f.initial is not None and f.initial.record is not None
            found += [x - x0 for x, x0 in zip(node.x[:derived], inline(f.initial.record, node.p), strict=False)]
        return found

    copied = [state for state in layout.first_value if layout.starts_free(state)]
    derived = f.n - f.algebraic if layout.derived_start else 0
    if size := len(copied) + derived:
        yield Block(Place.START, mismatches, [(0.0, 0.0)] * size, [""] * size)
    if layout.start_time is not None and (grid.tf_lower > grid.t0 or grid.tf_upper < math.inf):
        yield Block(Place.END, lambda node: [node.t], [(grid.tf_lower, grid.tf_upper)], ["the limits of tf"])
    if f.final_cost is not None:
        sign = -1.0 if f.maximize else 1.0
        yield Block(Place.FINAL_COST, lambda node: [sign * node.call(f.final_cost)[0]], [(-math.inf, math.inf)], [""])
