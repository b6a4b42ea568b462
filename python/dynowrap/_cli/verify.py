"""`dynowrap verify`: the worked examples of the five publications and recorded runs of the original solvers, again."""

import argparse
import sys
import textwrap
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dynowrap.legacy._examples.check import Check

PUBLICATIONS = ("fikar_latifi", "unruh", "persson", "axelsson", "bryson", "originals")
_COLUMNS = ("example", "quantity", "published", "expected", "computed", "verdict")
_WIDTH = 120
_INTRODUCTION = """\
# Verification

`dynowrap verify` computes every worked example of the five publications on the installed copy, repeats recorded runs of
the original DVODE, DDASSL and SLSQP, and exits with status 1 on a mismatch. `dynowrap verify unruh` does one
publication, `dynowrap verify originals` does those runs, and `dynowrap verify --markdown` writes this page.

*Published* is the figure as printed. *Expected* is an independent double-precision calculation or a closed form, with
its absolute tolerance, or a range. A result must match both, except where a note says why the printed figure is wrong
or cannot be reproduced. The figures, with the tolerances on the printed ones, are in `vendor/published/`."""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "verify",
        help="rerun the published examples and compare",
        description="Print published beside computed values. The exit status is 1 if any do not match.",
    )
    parser.add_argument(
        "publications", nargs="*", type=_publication, metavar="NAME", help=f"{', '.join(PUBLICATIONS)} (default: all)"
    )
    parser.add_argument("--markdown", action="store_true", help="write the tables as Markdown")
    parser.set_defaults(run=_verify)


def _publication(name: str) -> str:
    if name not in PUBLICATIONS:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(PUBLICATIONS)}")
    return name


def _figures(values: Any, index: int, digits: int = 10) -> str:
    if values is None:
        return ""
    return f"{values[index % len(values)] if isinstance(values, list) else values:.{digits}g}"


def _expected(check: "Check", index: int) -> str:
    tolerance = _figures(check.tolerance, index, 2)
    parts = [
        _figures(check.reference, index) + ("" if check.reference is None or tolerance == "0" else f" +- {tolerance}"),
        "" if check.lower is None else f">= {_figures(check.lower, index)}",
        "" if check.upper is None else f"<= {_figures(check.upper, index)}",
    ]
    return ", ".join(filter(None, parts))


def _rows(checks: Sequence["Check"], notes: list[str]) -> Iterator[tuple[str, ...]]:
    """A row for each component; only the first has the names and the verdict."""
    for check in checks:
        verdict = "ok" if check.passed else "MISMATCH"
        if check.misprint:
            verdict += f", known misprint [{notes.index(check.misprint) + 1}]"
        for i, computed in enumerate(check.computed.tolist() or [None]):
            figures = (_figures(check.published, i), _expected(check, i), _figures(computed, i, 8))
            yield ("", "", *figures, "") if i else (check.example, check.quantity, *figures, verdict)


def _section(citation: str, checks: Sequence["Check"], markdown: bool) -> Iterator[str]:
    notes = list(dict.fromkeys(check.misprint for check in checks if check.misprint))
    rows = [_COLUMNS, *_rows(checks, notes)]
    yield from (textwrap.fill(citation, _WIDTH), "")
    if markdown:
        rows.insert(1, ("---",) * len(_COLUMNS))
        yield from ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
    else:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    yield ""
    for number, note in enumerate(notes, 1):
        yield textwrap.fill(f"{number}. {note}" if markdown else f"[{number}] {note}", _WIDTH, subsequent_indent="   ")
    if notes:
        yield ""


def _verify(arguments: argparse.Namespace) -> int:
    from dynowrap.legacy._examples.check import Publication  # NumPy would slow every other command down.

    if arguments.markdown:
        print(_INTRODUCTION, end="\n\n")
    total = failures = misprints = 0
    for name in dict.fromkeys(arguments.publications or PUBLICATIONS):
        data, checks = Publication(name), []
        try:
            for check in import_module(f"dynowrap.legacy._examples.{name}").checks():
                checks.append(check)
        except Exception as error:  # The other publications are still worth running.
            print(f"dynowrap: the examples of {name} ended with {error!r}", file=sys.stderr)
            failures += 1
        done = {(check.example, check.quantity) for check in checks}
        checks += [
            data.check(example, quantity, [0.0], success=False)
            for example, entries in data.examples.items()
            for quantity in entries
            if (example, quantity) not in done
        ]
        if arguments.markdown:
            print(f"## {name.replace('_', ' and ').title().replace('And', 'and')}\n")
        print(*_section(data.citation, checks, arguments.markdown), sep="\n", flush=True)
        total += len(checks)
        failures += sum(not check.passed for check in checks)
        misprints += sum(bool(check.misprint) for check in checks)
    outcome = f"{failures} FAILED" if failures else "all passed"
    print(f"{total} checks, {outcome}; {misprints} printed figures are known misprints or cannot be reproduced.")
    return int(failures > 0)
