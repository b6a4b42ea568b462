"""Other places to start from, for when the user's guess blows up or leads nowhere."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.basis import Array
from dynowrap._engines.dyno.layout import Layout
from dynowrap._engines.protocol import Start


def other_starts(layout: Layout) -> Iterator[Start]:
    """Starts ever farther from the layout's own, with no repeats."""
    guess = layout.guess[layout.entry]
    if not len(guess):
        return
    seen = {guess.tobytes()}
    for values in _candidates(layout, guess):
        plan = layout.plan(np.where(layout.log & (values <= 0), guess, values))
        key = plan[layout.entry].tobytes()
        if key not in seen:
            seen.add(key)
            yield _start_at(layout, plan)


def nudged(layout: Layout, plan: Array, chosen: NDArray[np.bool_]) -> Start | None:
    """`plan` with the chosen variables moved a little; None if that changes nothing."""
    values = plan[layout.entry]
    moved = np.where(chosen & ~layout.is_node, next(_candidates(layout, values)), values)
    return None if (moved == values).all() else _start_at(layout, layout.plan(moved))


def _start_at(layout: Layout, plan: Array) -> Start:
    start, lengths = layout.start, plan[: layout.intervals]
    x0 = start.x0.guess.copy()
    x0[layout.free_x0] = plan[len(plan) - len(layout.free_x0) :]
    return Start(
        start.x0._replace(guess=x0),
        start.p._replace(guess=layout.parameters(plan)),
        lengths,
        start.grid[0] + np.concatenate(([0.0], np.cumsum(lengths))),
        layout.coefficients(plan),
    )


def _candidates(layout: Layout, guess: Array) -> Iterator[Array]:
    lower, upper, is_length = layout.lower, layout.upper, layout.group == 0
    bounded = np.isfinite(upper - lower)
    size = np.where(bounded, upper / 2 - lower / 2, np.where(guess != 0, np.abs(guess), 1.0))
    uneven = 1 + 0.5 * np.sin(np.arange(1.0, len(guess) + 1))  # No symmetry survives it.
    inward = np.where(guess + 0.2 * size > upper, -1.0, 1.0)
    moves = [guess + 0.1 * size * uneven * inward, np.where(bounded, lower + size, guess - 0.1 * size * uneven)]
    moves += [guess * shrink for shrink in (0.1, 1e-2, 1e-4, 0.0)]
    moves += [guess + sign * reach * size for reach in (1.0, 3.0, 10.0, 1e2, 1e-2, 1e4, 1e6) for sign in (-1, 1)]
    for values in moves:
        yield np.where(is_length, guess, values)
    for factor in (0.3, 3.0, 0.03):
        yield np.where(is_length, factor * guess, guess)
    for members in layout.groups()[:8]:
        for sign in (-1, 1):
            values = guess.copy()
            values[members] += sign * (0.9 if is_length[members[0]] else 2.0) * size[members]
            yield values
