"""Runs a function once for each way through its branches, and joins the results with selections."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dynowrap._trace.definedness import is_finite
from dynowrap._trace.record import Op
from dynowrap._trace.tape import Tape, Untraceable

MAX_PATHS = 1024
MAX_DEPTH = 256  # Branches along one path.
_MAX_RUNS = 20 * MAX_PATHS  # Of a function and all its helpers together.

HIDDEN_STATE = "its result depends on earlier calls or on chance"

Path = list[tuple[int, bool]]


class TooManyPaths(Untraceable):
    """No other way of running the function will help."""


@dataclass
class _Walk:
    """One run. It repeats the choices of `path`, then takes the true side of each new branch."""

    path: Path
    answers: dict[int, bool]
    ranges: dict[int, tuple[float, float]]  # What comparisons with constants have shown of a node.
    numbers: set[int]  # The nodes that they have shown not to be NaN.
    position: int = 0


class Explorer:
    """Decides the branches on one tape. Explorations nest, so a helper's paths can be joined where it returns."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self._walk, self.runs = tape, _Walk([], {}, {}, set()), 0
        tape.decide = self._decide

    def follow(self, run: Callable[[], Any], path: Path) -> Any:
        """Run along `path`, and extend it by the branches met after its end."""
        outer = self._walk
        self._walk = walk = _Walk(path, dict(outer.answers), dict(outer.ranges), set(outer.numbers))
        try:
            result = run()
        finally:
            self._walk = outer
        if self.tape.obstacle:
            raise self.tape.obstacle
        if walk.position < len(path):
            raise self.tape.refuse(HIDDEN_STATE)
        return result

    def explore(self, run: Callable[[], Any], join: Callable[[int, Any, Any], Any]) -> Any:
        """The results of all paths, as `join(condition, if_true, if_false)` combines them."""
        path: Path = []
        true_sides: list[Any] = []
        for _ in range(MAX_PATHS):
            result = self.follow(run, path)
            while path and not path[-1][1]:
                result = join(path.pop()[0], true_sides.pop(), result)
            if not path:
                return result
            true_sides.append(result)
            path[-1] = (path[-1][0], False)
            self.runs += 1
            if self.runs > _MAX_RUNS:
                break
        raise self.tape.stop(TooManyPaths(f"it has more than {MAX_PATHS} paths through its branches"))

    def path(self) -> Path:
        return self._walk.path[: self._walk.position]

    def _decide(self, node: int) -> bool:
        walk = self._walk
        if node in walk.answers:
            return walk.answers[node]
        subject, if_true, if_false = self._ranges(node)
        if if_true[0] > if_true[1]:
            return False
        # NaN fails every comparison, so the false side stays open until one has held.
        if if_false[0] > if_false[1] and (subject in walk.numbers or is_finite(self.tape, subject)):
            return True
        if walk.position == len(walk.path):
            if len(walk.answers) >= MAX_DEPTH:
                reason = f"one path has more than {MAX_DEPTH} branches, as when a loop ends on a variable"
                raise self.tape.stop(TooManyPaths(reason))
            walk.path.append((node, True))
        expected, answer = walk.path[walk.position]
        if expected != node:
            raise self.tape.refuse(HIDDEN_STATE)
        walk.position += 1
        walk.answers[node], walk.ranges[subject] = answer, if_true if answer else if_false
        if answer:
            walk.numbers.add(subject)
        return answer

    def _ranges(self, node: int) -> tuple[int, tuple[float, float], tuple[float, float]]:
        """The node that a condition compares with a constant, and its closed range on the true and the false side."""
        op, a, b, _ = self.tape.row(node)
        if op in (Op.LESS, Op.LESS_EQUAL):
            for subject, bound, is_upper in (a, self.tape.number(b), True), (b, self.tape.number(a), False):
                if bound is not None and math.isfinite(bound):
                    low, high = self._walk.ranges.get(subject, (-math.inf, math.inf))
                    if is_upper == (op == Op.LESS):  # The bound itself belongs to the upper side.
                        bound = math.nextafter(bound, -math.inf)
                    below, above = (low, min(high, bound)), (max(low, math.nextafter(bound, math.inf)), high)
                    return (subject, below, above) if is_upper else (subject, above, below)
        return -1, (0, 0), (0, 0)
