"""A solution as text, HTML and CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.files import atomic_write
from dynowrap._results.data import SolutionData

_MOST_ROWS = 12
_COLUMNS = ("", "start", "end", "min", "max")


def _facts(solution: SolutionData) -> list[tuple[str, str]]:
    how = "compiled" if solution.compiled else "Python callbacks"
    if solution.method != "simulate":
        how = f"{solution.iterations} iteration{'s' * (solution.iterations != 1)}, {how}"
    intervals = len(solution.t) - 1
    facts = [
        ("status", solution.status.name.lower().replace("_", " ")),
        ("cost", f"{solution.cost:.8g}"),
        ("violation", f"{solution.violation:.1e}"),
        ("method", f"{solution.method} ({how})"),
        ("horizon", f"{solution.t[0]:.8g} to {solution.tf:.8g} in {intervals} interval{'s' * (intervals != 1)}"),
    ]
    parameters = [(name, f"{value:.8g}") for name, value in zip(solution.parameter_names, solution.p, strict=True)]
    if len(parameters) > _MOST_ROWS:
        parameters[_MOST_ROWS - 1 :] = [("...", f"{len(parameters) - _MOST_ROWS + 1} more parameters")]
    return facts + parameters


def _ranges(names: Sequence[str], values: Array) -> list[tuple[str, ...]]:
    shown = len(names) if len(names) <= _MOST_ROWS else _MOST_ROWS - 1
    rows: list[tuple[str, ...]] = []
    for name, column in zip(names[:shown], values.T, strict=False):
        figures = column[0], column[-1], np.fmin.reduce(column), np.fmax.reduce(column)
        rows.append((name, *(f"{figure:.6g}" for figure in figures)))
    return rows if shown == len(names) else [*rows, (f"... {len(names) - shown} more", "", "", "", "")]


def _table(solution: SolutionData) -> list[tuple[str, ...]]:
    return _ranges(solution.state_names, solution.x) + _ranges(solution.control_names, solution.control(solution.t))


def _printable(text: str) -> str:
    """Keeps a terminal's escape codes, which a name or a loaded file might hold, from acting."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def as_text(solution: SolutionData) -> str:
    facts = [(_printable(name), _printable(value)) for name, value in _facts(solution)]
    table = [(_printable(name), *figures) for name, *figures in (_COLUMNS, *_table(solution))]
    width = max(len(row[0]) for row in (*facts, *table))
    return "\n".join(
        [
            *textwrap.wrap(_printable(solution.message), 100, break_on_hyphens=False),
            *(f"  {name:{width}}  {value}" for name, value in facts),
            "",
            *(f"  {name:{width}}" + "".join(f"{figure:>14}" for figure in figures) for name, *figures in table),
        ]
    )


def _html_row(row: Sequence[str], tag: str = "td") -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
    return f'<tr><th style="text-align: left">{html.escape(row[0])}</th>{cells}</tr>'


def as_html(solution: SolutionData) -> str:
    # The classes keep a notebook from typesetting what lies between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(solution.message)}</p>'
        f"<table>{''.join(map(_html_row, _facts(solution)))}</table>"
        f"<table>{_html_row(_COLUMNS, 'th')}{''.join(map(_html_row, _table(solution)))}</table></div>"
    )


def _inert(name: str) -> str:
    """A heading that a spreadsheet will not run as a formula."""
    return "'" + name if name.startswith(("\t", "\r", "\n")) or name.lstrip().startswith(tuple("=+-@")) else name


def _on_grid(solution: SolutionData) -> Any:
    return np.hstack([solution.x, np.vstack([solution.u, solution.control(solution.tf)])])


def as_dataframe(solution: SolutionData) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_dataframe` needs pandas: run `pip install pandas`.") from error
    index = pandas.Index(solution.t, name="t", copy=True)
    return pandas.DataFrame(_on_grid(solution), index, [*solution.state_names, *solution.control_names])


def write_csv(solution: SolutionData, path: Any) -> None:
    names = [_inert(name) for name in ("t", *solution.state_names, *solution.control_names)]
    # Spreadsheets in some languages split at semicolons, so a name that holds one needs quotes too.
    quoting = csv.QUOTE_ALL if any(";" in name or "\t" in name or "\r" in name for name in names) else csv.QUOTE_MINIMAL
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(names)  # type: ignore[arg-type]
    csv.writer(text, lineterminator="\n").writerows(np.column_stack([solution.t, _on_grid(solution)]).tolist())
    if isinstance(path, io.TextIOBase):
        path.write(text.getvalue())
        return
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode("utf-8", "backslashreplace"))
