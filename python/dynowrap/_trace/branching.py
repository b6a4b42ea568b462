"""The thorough way to trace: a twin of the function, run along each of its paths."""

import dis
import itertools
import math
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from dynowrap._trace.arrays import elementwise
from dynowrap._trace.elementary import select
from dynowrap._trace.origins import is_library
from dynowrap._trace.paths import HIDDEN_STATE, Explorer, Path
from dynowrap._trace.results import MissingResult, is_domain_error
from dynowrap._trace.symbol import Symbol, is_condition, node_of, symbol_at
from dynowrap._trace.tape import Tape
from dynowrap._trace.twins import ATOMS, Twins, contents

_MAX_PREDECESSORS = 8


class CannotJoin(BaseException):
    """A helper's paths must stay apart until the whole function returns. No `except Exception` may hide this."""

    def __init__(self, code: CodeType) -> None:
        self.code = code


class BranchingTrace:
    """One attempt. The paths of a helper without side effects are joined where it returns, so that the counts of
    helpers add instead of multiplying. `apart` lists the helpers for which that has failed, or is None for all.
    """

    def __init__(self, tape: Tape, *, writable_arrays: bool, converts: bool, apart: set[CodeType] | None) -> None:
        self._tape, self._apart = tape, apart
        self._explorer = Explorer(tape)
        self.twins = Twins(self._joining, writable_arrays=writable_arrays, converts=converts)
        tape.index_ends = set() if converts else None
        self.joined_helper = False
        self._depth = 0

    def outputs(self, function: Callable[..., Any], call: Callable[[Any], list[Any]]) -> list[int]:
        """The nodes of the results of `call(twin of function)` over all paths."""
        twin, tape = self.twins(function), self._tape
        leaves: list[tuple[Path, list[int] | None]] = []
        errors: list[Exception] = []
        keeps_state = False

        def run() -> list[Any] | None:
            nonlocal keeps_state
            tape.last_index = None
            try:
                values: list[Any] | None = call(twin)
            except Exception as error:
                if tape.obstacle or not (is_domain_error(error) or _ends_index(error, tape) or _is_guard(error)):
                    raise
                tape.guarded |= not is_domain_error(error)
                errors.append(error)
                values = None
            keeps_state = keeps_state or (bool(self._explorer.path()) and self.twins.changed())
            leaves.append((self._explorer.path(), values and [node_of(tape, value) for value in values]))
            return values

        values = self._explorer.explore(run, self._join_outputs)
        if values is None:
            raise errors[0]
        if keeps_state:
            # What one path leaves behind may change another, as in a relay with hysteresis.
            for before, after in itertools.product(leaves[:_MAX_PREDECESSORS], leaves[: 8 * _MAX_PREDECESSORS]):
                for leaf in before, after:
                    self._explorer.follow(run, list(leaf[0]))
                    if leaves.pop() != leaf:
                        raise tape.refuse(HIDDEN_STATE)
        return [node_of(tape, value) for value in values]

    def has_branched(self) -> bool:
        return self._explorer.runs > 0

    def _join_outputs(self, node: int, if_true: list[Any] | None, if_false: list[Any] | None) -> list[Any] | None:
        if if_true is None and if_false is None:
            return None
        pairs = itertools.zip_longest(if_true or (), if_false or (), fillvalue=math.nan)
        return [select(symbol_at(self._tape, node), a, b) for a, b in pairs]

    def _joining(self, helper: FunctionType) -> Callable[..., Any]:
        if self._apart is None or helper.__code__ in self._apart:
            return helper

        def joined(*arguments: Any, **options: Any) -> Any:
            self._depth += 1
            try:
                if self._depth == 1 or not self._is_watched((arguments, options)):
                    return helper(*arguments, **options)
                return self._explore_helper(helper, arguments, options)
            finally:
                self._depth -= 1

        joined.__name__ = helper.__name__
        return joined

    def _is_watched(self, value: Any) -> bool:
        """Whether a change that a helper makes to its argument `value` would be noticed."""
        if type(value) in ATOMS or isinstance(value, np.ndarray) or self.twins.knows(value):
            return True
        if type(value) in (tuple, list, dict):
            return all(map(self._is_watched, value.values() if type(value) is dict else value))
        return False

    def _explore_helper(self, helper: FunctionType, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        before = contents((arguments, options))

        def run() -> Any:
            try:
                result = helper(*arguments, **options)
            except Exception:
                if self._explorer.path() and not self._tape.obstacle:
                    raise CannotJoin(helper.__code__) from None
                raise
            if self._explorer.path() and (self.twins.changed() or contents((arguments, options)) != before):
                raise CannotJoin(helper.__code__)
            return result

        def join(condition: Symbol, a: Any, b: Any) -> Any:
            if type(a) is type(b) and type(a) in (tuple, list) and len(a) == len(b):
                return type(a)(join(condition, *pair) for pair in zip(a, b, strict=True))
            if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape:
                return elementwise(select, condition, a, b)
            if not all(isinstance(side, (Symbol, float, int, np.bool_)) for side in (a, b)):
                raise CannotJoin(helper.__code__)
            if is_condition(a) != is_condition(b):
                raise CannotJoin(helper.__code__)
            self.joined_helper = True
            return select(condition, a, b)

        return self._explorer.explore(run, lambda node, a, b: join(symbol_at(self._tape, node), a, b))


def _ends_index(error: Exception, tape: Tape) -> bool:
    """Whether `error` shows that a variable index has left its sequence, which the tape then remembers."""
    if not isinstance(error, IndexError) or tape.index_ends is None or tape.last_index is None:
        return False
    tape.index_ends.add(tape.last_index)
    return True


def _is_guard(error: Exception) -> bool:
    """Whether plain numbers on this path would raise `error` too: the function raises it, or left a case out."""
    if isinstance(error, (UnboundLocalError, MissingResult)):
        return True
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or isinstance(error, TypeError) or is_library(last.tb_frame.f_globals.get("__name__")):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
