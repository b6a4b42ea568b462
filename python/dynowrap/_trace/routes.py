"""The ways to trace a user's function, from the cheapest to the most thorough."""

import traceback
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

from dynowrap._trace.arrays import InputArray, SymbolArray
from dynowrap._trace.origins import is_library
from dynowrap._trace.symbol import node_of
from dynowrap._trace.tape import RUNNING, Conversion, Tape, TooManyOperations

# Calls a function on the inputs of a tape, in arrays of the given class, and returns its checked results.
Caller = Callable[[Callable[..., Any], Tape, type[InputArray]], list[Any]]
Outcome = tuple[Tape, list[int] | Exception]


def attempts(function: Callable[..., Any], call: Caller, n_in: int) -> Iterator[Outcome]:
    """Yield closed tapes with their output nodes, or with what stopped them, for as long as another try may help."""
    tape = Tape(n_in)
    outcome = _finish(tape, lambda: [node_of(tape, value) for value in call(function, tape, InputArray)])
    if isinstance(outcome, TooManyOperations):
        raise outcome
    yield tape, outcome
    yield from _thorough_attempts(function, call, n_in)


def _thorough_attempts(function: Callable[..., Any], call: Caller, n_in: int) -> Iterator[Outcome]:
    # Loaded late: most functions never need it, and the first solve should not wait for it.
    from dynowrap._trace.branching import BranchingTrace, CannotJoin
    from dynowrap._trace.paths import TooManyPaths

    def attempt(tape: Tape, trace: BranchingTrace) -> list[int] | Exception:
        return _finish(tape, lambda: trace.outputs(function, lambda twin: call(twin, tape, SymbolArray)))

    writable_arrays = converts = False
    apart: set[CodeType] | None = set()
    while True:
        tape = Tape(n_in, share=True)
        trace = BranchingTrace(tape, writable_arrays=writable_arrays, converts=converts, apart=apart)
        try:
            outcome = attempt(tape, trace)
        except CannotJoin as failure:
            apart = {*(apart or ()), failure.code}
            continue
        if isinstance(outcome, TooManyOperations) and not trace.has_branched():
            raise outcome
        yield tape, outcome
        if isinstance(outcome, (TooManyPaths, TooManyOperations)):
            return
        if trace.twins.saw_array and not writable_arrays:
            writable_arrays = True
        elif isinstance(outcome, Conversion) and not converts:
            converts = True
        elif trace.joined_helper:
            apart = None
        else:
            return


def _finish(tape: Tape, run: Callable[[], list[int]]) -> list[int] | Exception:
    outer = RUNNING.set(tape)
    try:
        outputs = run()
        return tape.obstacle or outputs
    except Exception as error:
        if tape.obstacle is None:
            return error
        # NumPy often raises an error of its own in place of ours, which says more.
        return tape.obstacle if tape.obstacle.__traceback__ else tape.obstacle.with_traceback(error.__traceback__)
    finally:
        RUNNING.reset(outer)
        tape.close()


def describe(error: Exception, function: Callable[..., Any]) -> str:
    """Why tracing stopped, and at which line of the user's code."""
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not is_library(frame.f_globals.get("__name__"))
    ]
    reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
    if not lines and hasattr(function, "__code__"):
        lines = [(function.__code__.co_filename, function.__code__.co_firstlineno)]
    if not lines:
        return reason
    summary = traceback.FrameSummary(*lines[-1], "")
    return f"{reason} ({summary.filename}:{summary.lineno}{f', line `{summary.line}`' if summary.line else ''})"
