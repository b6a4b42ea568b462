"""SciPy's ways of stating bounds and constraints, brought into one form."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from dynowrap._trace.model import Vector
from dynowrap._trace.results import checked, is_domain_error


@dataclass
class Block:
    """A vector function that must lie between `lower` and `upper`, or the cost."""

    name: str
    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    args: tuple[Any, ...] = ()
    lower: Any = 0.0
    upper: Any = 0.0
    size: int | None = None
    calls: int = 0

    def first_values(self, x: Vector) -> Vector:
        """The values at the start, where every exception reaches the caller. They fix the size."""
        self.calls += 1
        values = checked(self.function(x.copy(), *self.args), self.name, self.size)
        self.size = len(values)
        return values

    def values(self, x: Vector) -> Vector:
        try:
            return self.first_values(x)
        except Exception as error:
            if not is_domain_error(error):
                raise
            return np.full(self.size or 0, np.nan)

    def rows(self, x: Vector, *, at_start: bool) -> Vector:
        """The Jacobian, or zeros if it is left to differences."""
        shape = (self.size or 0, len(x))
        if self.jacobian is None:
            return np.zeros(shape)
        try:
            result = self.jacobian(x.copy(), *self.args)
        except Exception as error:
            if at_start or not is_domain_error(error):
                raise
            return np.full(shape, np.nan)
        matrix = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
        if matrix.dtype.kind not in "biuf":
            matrix = checked(None if result is None else matrix.ravel(), f"jac of {self.name}", None)
        if matrix.shape != shape and not (1 in shape and np.squeeze(matrix).shape == np.squeeze(np.empty(shape)).shape):
            wanted = shape[1:] if self.size == 1 else shape
            raise ValueError(f"The `jac` of `{self.name}` must return shape {wanted}; got shape {matrix.shape}.")
        return matrix.reshape(shape)


def limits(lower: Any, upper: Any, size: int, name: str) -> tuple[Vector, Vector]:
    """Two vectors of `size` entries between which some number lies."""
    try:
        low, high = (np.broadcast_to(np.asarray(side, dtype=float), size).copy() for side in (lower, upper))
    except (TypeError, ValueError):
        raise ValueError(f"The limits of `{name}` must be 1 or {size} numbers; got {lower} and {upper}.") from None
    for index in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(
            f"No number lies within `{name}` at entry {index}: the lower bound is {low[index]}, "
            f"the upper bound {high[index]}."
        )
    return low, high


def read_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    if isinstance(bounds, Bounds):
        return limits(bounds.lb, bounds.ub, size, "bounds")
    try:
        pairs = [(low, high) for low, high in (() if bounds is None else bounds)] or [(None, None)]
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be a `Bounds` or a list of (lower, upper) pairs; got {bounds!r}.") from None
    lower = [-np.inf if low is None else np.squeeze(low) for low, _ in pairs]
    upper = [np.inf if high is None else np.squeeze(high) for _, high in pairs]
    if len(pairs) not in (1, size):
        raise ValueError(f"`bounds` must have one pair for each of the {size} unknowns; got {len(pairs)}.")
    return limits(lower, upper, size, "bounds")


def read_constraints(constraints: Any, size: int) -> list[Block]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return [_block(constraint, f"constraints[{index}]", size) for index, constraint in enumerate(constraints)]


def _block(constraint: Any, name: str, size: int) -> Block:
    args: Any
    if isinstance(constraint, LinearConstraint):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape[1] != size:
            raise ValueError(f"The matrix of `{name}` must have {size} columns; got shape {matrix.shape}.")
        return Block(name, matrix.dot, lambda x: matrix, (), constraint.lb, constraint.ub)
    if isinstance(constraint, NonlinearConstraint):
        function, jacobian, args, lower, upper = constraint.fun, constraint.jac, (), constraint.lb, constraint.ub
    elif isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"The 'type' of `{name}` must be 'eq' or 'ineq'; got {constraint.get('type')!r}.")
        if "fun" not in constraint:
            raise ValueError(f"`{name}` has no 'fun'; its keys are {list(constraint)}.")
        function, jacobian, args = constraint["fun"], constraint.get("jac"), constraint.get("args", ())
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        raise TypeError(f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint; got {constraint!r}.")
    if not callable(function):
        raise TypeError(f"The function of `{name}` must be callable; got {function!r}.")
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    return Block(name, function, jacobian if callable(jacobian) else None, args, lower, upper)
