"""`dynowrap seek`, `dynowrap tpseek` and `dynowrap prseek`: run a data deck."""

import argparse
import json
import math
import sys
from typing import Any

_PROGRAMS = {
    "seek": "minimise the function in a SEEK deck",
    "tpseek": "solve the boundary value problem in a TPSEEK deck",
    "prseek": "identify the parameters in a PRSEEK deck",
}
_VECTORS = {"x0": "initial state", "p": "parameters", "jac": "gradient", "eigenvalues": "eigenvalues"}


def register(subparsers: Any) -> None:
    for program, purpose in _PROGRAMS.items():
        parser = subparsers.add_parser(
            program,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog="The exit status is 0 at a minimum, 1 if none was found, and 2 for a bad deck.",
        )
        parser.add_argument("deck", metavar="DECK", help="the deck's file, or - for standard input")
        parser.add_argument("--json", action="store_true", help="print one JSON object instead of a report")
        parser.add_argument("--max-iterations", type=int, metavar="N", help="stop after so many cycles")
        parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after so long")
        parser.set_defaults(run=run, program=program)


def run(arguments: argparse.Namespace) -> int:
    # Imported here, so that `dynowrap --help` does not wait for SciPy.
    from dynowrap._base.options import budget, seconds
    from dynowrap._base.watch import Watch
    from dynowrap.legacy._seek.cards import MAX_BYTES
    from dynowrap.legacy._seek.decks import read_deck, run_deck
    from dynowrap.legacy._seek.source import DeckError

    try:
        iterations = None if arguments.max_iterations is None else budget(arguments.max_iterations, "--max-iterations")
        deck = read_deck(arguments.program, _contents(arguments.deck, MAX_BYTES + 1))
        watch = Watch(seconds(arguments.time_limit))
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        source = f"{arguments.deck}: " if isinstance(error, OSError | DeckError) else ""
        print(f"dynowrap {arguments.program}: {source}{cause}", file=sys.stderr)
        return 2
    result = run_deck(deck, watch, iterations)
    if deck.layout is not None:
        rows = [*range(0, deck.layout.steps, deck.stride), deck.layout.steps]
        result.t, result.response = result.t[rows], result.response[rows]
    print(json.dumps({name: _plain(value) for name, value in result.items()}) if arguments.json else _report(result))
    return 0 if result.success else 1


def _contents(path: str, most: int) -> bytes:
    if path == "-":
        return sys.stdin.buffer.read(most)
    with open(path, "rb") as file:
        return file.read(most)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _row(values: Any) -> str:
    return "".join(f"{value:17.9g}" for value in values)


def _report(result: Any) -> str:
    dynamic = "response" in result
    vectors = _VECTORS if dynamic else {"x": "x", **_VECTORS}
    lines = [
        result.message,
        f"{result.nit} cycles; {result.nfev} values, {result.njev} gradients and {result.nhev} Hessians",
        "",
        f"{'index' if dynamic else 'function':<14}{_row([result.fun])}",
        *(f"{label:<14}{_row(result[name])}" for name, label in vectors.items() if len(result.get(name, ()))),
    ]
    if dynamic:
        heads = "".join(f"{f'X({k})':>17}" for k in range(1, len(result.x0) + 1))
        lines += ["", f"{'time':>14}{heads}"]
        lines += [f"{t:14.7g}{_row(states)}" for t, states in zip(result.t, result.response, strict=True)]
    return "\n".join(lines)
