"""Functions whose derivatives the user may supply, and what else `ipf1` and `dop0` share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynowrap._base.checks import require_callable
from dynowrap._base.failures import hides_exception as hides_exception
from dynowrap._base.options import seconds
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model

INTERRUPTIONS = {
    Status.MAX_ITERATIONS: "The limit on iterations was reached; raise `max_iterations`.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.STOPPED: "The callback stopped the solve.",
    Status.TOO_LARGE: "The problem is too large for the memory at hand.",
}


def require_callables(**functions: Any) -> None:
    for name, function in functions.items():
        require_callable(function, name, optional=True)


def watch_for(callback: Callable[[int, float], Any] | None, time_limit: Any) -> Watch:
    """`callback(iteration, cost)` stops the solve by returning True or raising `StopIteration`."""
    require_callables(callback=callback)
    if callback is None:
        return Watch(seconds(time_limit))

    def observe(iteration: int, cost: float, violation: float) -> bool:
        try:
            return bool(callback(iteration, cost))
        except StopIteration:
            return True

    return Watch(seconds(time_limit), observe)


def with_jacobian(
    function: Function | None, jacobian: Any, arguments: Sequence[Any], widths: Sequence[int], compile: bool
) -> list[Function | None]:
    """`function`, and its Jacobian by columns. That returns one matrix for each of `widths`, in a tuple if several."""
    if function is None or jacobian is None:
        return [function, None]
    name, rows = f"{function.name}_jac", function.n_out

    def columns(*point: Any) -> Any:
        result = jacobian(*point)
        if result is None:
            return None
        blocks = [result] if len(widths) == 1 else result
        if not isinstance(blocks, (tuple, list)) or len(blocks) != len(widths):
            raise ValueError(f"`{name}` must return a pair: the derivatives by x and by u; got {result!r}.")
        entries: list[Any] = []
        for block, width in zip(blocks, widths, strict=True):
            matrix = np.asarray(block, dtype=object)
            if matrix.shape != (rows, width) and (min(rows, width) > 1 or matrix.size != rows * width):
                raise ValueError(f"`{name}` must return a matrix of shape {(rows, width)}; got shape {matrix.shape}.")
            entries += matrix.reshape(rows, width).T.ravel().tolist()
        return entries

    return [function, Function(columns, name=name, arguments=arguments, n_out=rows * sum(widths), compile=compile)]


def models_of(pair: Sequence[Function | None], varies: Sequence[bool]) -> list[Model | None]:
    function, jacobian = pair
    return [function.model(varies) if function else None, jacobian.model([False] * len(varies)) if jacobian else None]


def needing_traces(functions: Sequence[Function | None]) -> list[Function | None]:
    """Of pairs from `with_jacobian`, the functions that fall back on differences if they do not trace."""
    return [function for function, jacobian in zip(functions[::2], functions[1::2], strict=True) if jacobian is None]
