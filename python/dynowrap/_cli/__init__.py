"""The `dynowrap` command. Each module named here adds its subcommands with `register(subparsers)`."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from dynowrap import __version__

_MODULES = ("decks", "fortran77", "verify")
_INTERRUPTED = 130  # As shells report Ctrl-C,
_PIPE_CLOSED = 141  # and a reader that has gone.


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dynowrap",
        description="Run the historical codes in dynowrap, a library for optimal control and model fitting.",
        epilog="Run `dynowrap COMMAND --help` for the arguments of a command.",
    )
    parser.add_argument("--version", action="version", version=f"dynowrap {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _MODULES:
        import_module(f"{__name__}.{name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help()
        return 0
    try:
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again as it exits.
        return _PIPE_CLOSED
    return status
