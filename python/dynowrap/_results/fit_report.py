"""The unknowns of a fit as a table, in text and in HTML."""

import html
import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from dynowrap._base.basis import Array

HEADING = ["unknown", "value", "std. error", "95 % interval"]
_STRONG_CORRELATION = 0.9
_MOST_CORRELATIONS = 10


class Report(NamedTuple):
    message: str
    rows: list[list[str]]  # Under `HEADING`.
    remarks: list[str]

    def as_text(self) -> str:
        rows = [HEADING, *self.rows]
        widths = [max(len(row[j]) for row in rows) for j in range(3)]
        table = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in rows]
        return "\n".join([self.message, "", *table, "", *self.remarks])

    def as_html(self) -> str:
        def cells(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        table = cells(HEADING, "th") + "".join(cells(row, "td") for row in self.rows)
        remarks = "<br>".join(map(html.escape, self.remarks))
        return f"<p>{html.escape(self.message)}</p><table>{table}</table><p>{remarks}</p>"


def row_of(name: str, value: float, error: float, interval: Array, at_bound: bool) -> list[str]:
    if not math.isfinite(error):
        return [name, f"{value:.6g}", "-", "not identifiable" if error > 0 else "on its bound" if at_bound else "-"]
    digits = 5 if error == 0 else min(int(math.log10(max(abs(value) / error, 100))) + 3, 15)
    return [name, f"{value:.{digits + 1}g}", f"{error:.2g}", f"{interval[0]:.{digits}g} to {interval[1]:.{digits}g}"]


def strong_correlations(names: Sequence[str], correlation: Array) -> list[str]:
    pairs = [pair for pair in combinations(range(len(names)), 2) if abs(correlation[pair]) >= _STRONG_CORRELATION]
    strongest = sorted(pairs, key=lambda pair: -abs(correlation[pair]))[:_MOST_CORRELATIONS]
    return [f"The correlation of {names[i]} and {names[j]} is {correlation[i, j]:.4f}." for i, j in strongest]
