"""A fit in words and tables."""

import html
import math
from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING

from dynowrap._base.messages import ENDINGS
from dynowrap._base.status import Status
from dynowrap._fit.diagnosis import is_within_noise, unexplained_share
from dynowrap._fit.search import Finding
from dynowrap._fit.study import Study
from dynowrap._fit.uncertainty import Uncertainty

if TYPE_CHECKING:
    from dynowrap._fit.result import FitResult

_STRONG_CORRELATION = 0.9
_MOST_CORRELATIONS = 10
_REMEDIES = {
    Status.MAX_ITERATIONS: "Raise `max_iterations`, or start from these values.",
    Status.TIME_LIMIT: "Raise `time_limit`, or start from these values.",
    Status.STOPPED: "To continue, start from these values.",
    Status.NOT_FINITE: "Keep the model within its domain with bounds or log=True, or start from another guess.",
    Status.SINGULAR: "Check that the functions use the unknowns, and try other guesses.",
    Status.TOO_LARGE: "Use fewer unknowns or measurements.",
}


def message(study: Study, finding: Finding, uncertainty: Uncertainty) -> str:
    if finding.status:
        cause, remedy = ENDINGS[finding.status]
        if finding.status == Status.SINGULAR:
            cause = f"At these values the model does not respond to {_listed(study.names)}"
        for i, sweep in enumerate(finding.local.sweeps):
            if sweep.status == finding.status != Status.TIME_LIMIT:
                cause += f" at t = {sweep.reached:.6g}" + (f" in experiment {i}" if len(study.runs) > 1 else "")
                break
        return " ".join(filter(None, [cause + ".", finding.detail, _REMEDIES.get(finding.status, remedy)]))
    return " ".join(["Found a local minimum of the cost.", *_caveats(study, finding, uncertainty)])


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _caveats(study: Study, finding: Finding, uncertainty: Uncertainty) -> Iterable[str]:
    names, unknowns, residuals = study.names, study.unknowns, finding.local.residuals
    for group in uncertainty.tangled:
        yield f"{_listed(names[j] for j in group)} cannot be told apart: the data identify only a combination of them."
    for j in uncertainty.inert.nonzero()[0]:
        yield f"{names[j]} is not identifiable: it has no effect on the fit at its value."
    for j in uncertainty.at_bound.nonzero()[0]:
        low = finding.x[j] - unknowns.lower[j] <= unknowns.upper[j] - finding.x[j]
        yield f"{names[j]} is on its {'lower' if low else 'upper'} bound."
    if math.isnan(uncertainty.variance):
        yield "There are too few measurements to estimate the noise; pass `sigma`."
    share = unexplained_share(study, residuals, finding.recipe)
    if share > 0.5 and study.count > 2 * len(names) and not is_within_noise(study, residuals):
        yield "The fit explains less than half of the variation in the data: check the model, or try `multistart`."
    elif uncertainty.variance == 1 and residuals @ residuals > 2 * uncertainty.dof + 20:
        yield "The residuals are much larger than `sigma`, so the errors are too small; see `absolute_sigma`."
    if finding.chain:
        yield "The model is too unstable for one integration, so the curve is made of segments that meet to 1e-6."
    if finding.recipe.by_differences:
        yield "Derivatives came from differences, since the model seems to switch where no Event says so."


def _rows(result: "FitResult") -> list[list[str]]:
    rows = [["unknown", "value", "std. error", "95 % interval"]]
    for name, value, error, (low, high) in zip(
        result.names, result.values, result.stderr, result.intervals(), strict=True
    ):
        if math.isfinite(error):
            digits = 5 if error == 0 else min(int(math.log10(max(abs(value) / error, 100))) + 3, 15)
            rows.append([name, f"{value:.{digits + 1}g}", f"{error:.2g}", f"{low:.{digits}g} to {high:.{digits}g}"])
        else:
            reason = "not identifiable" if error > 0 else "on its bound" if name in result.at_bound else ""
            rows.append([name, f"{value:.6g}", "-", reason or "-"])
    return rows


def _figures(result: "FitResult") -> list[str]:
    lines = [
        f"Cost {result.cost:.6g} from {result._count} measurements, with {result.dof} degrees of freedom; "
        f"{result.iterations} iterations, {result.method}."
    ]
    correlation = result.correlation
    pairs = [
        pair for pair in combinations(range(len(result.names)), 2) if abs(correlation[pair]) >= _STRONG_CORRELATION
    ]
    for i, j in sorted(pairs, key=lambda pair: -abs(correlation[pair]))[:_MOST_CORRELATIONS]:
        lines.append(f"The correlation of {result.names[i]} and {result.names[j]} is {correlation[i, j]:.4f}.")
    return lines


def summary(result: "FitResult") -> str:
    rows = _rows(result)
    widths = [max(len(row[j]) for row in rows) for j in range(3)]
    table = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in rows]
    return "\n".join([result.message, "", *table, "", *_figures(result)])


def as_html(result: "FitResult") -> str:
    def cells(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    head, *body = _rows(result)
    table = cells(head, "th") + "".join(cells(row, "td") for row in body)
    figures = "<br>".join(map(html.escape, _figures(result)))
    return f"<p>{html.escape(result.message)}</p><table>{table}</table><p>{figures}</p>"
