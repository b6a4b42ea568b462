"""The data, the fit and the residuals, as a picture."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from dynowrap._base.basis import Array
from dynowrap._base.plotting import literal, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class Measured(NamedTuple):
    t: Array
    y: Array
    sigma: Array | None
    columns: list[int]  # The output that each column of `y` measures.


class Curves(NamedTuple):
    t: Array
    y: Array  # (len(t), outputs)


def draw(
    title: str, labels: Sequence[str], data: Sequence[Measured], residuals: Sequence[Array], curves: Sequence[Curves]
) -> "Figure":
    """One panel for each measured quantity, above its residuals. Each experiment has a colour."""
    outputs = sorted({output for measured in data for output in measured.columns})
    shown = outputs[:_MOST_PANELS]
    across = 2 if len(shown) == 4 else min(len(shown), 3)
    down = -(-len(shown) // across)
    figure = pyplot().figure(figsize=(max(4.0 * across, 6.4), 3.8 * down + 0.4), layout="constrained")
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for panel, output in enumerate(shown):
        row, column = divmod(panel, across)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        _draw_output(output, data, residuals, curves, top, bottom)
        top.set_ylabel(literal(labels[output]))
    figure.axes[0].legend(fontsize="small")
    figure.suptitle(title + (f"; the first {len(shown)} of {len(outputs)} outputs" if shown != outputs else ""))
    return figure


def _draw_output(
    output: int, tables: Sequence[Measured], residuals: Sequence[Array], curves: Sequence[Curves], top: Any, bottom: Any
) -> None:
    several = len(tables) > 1
    for i, data in enumerate(tables):
        if output not in data.columns:
            continue
        j, colour = data.columns.index(output), f"C{i % 10}"
        marks = {"color": colour, "marker": "o", "markersize": 4 if len(data.t) < 100 else 2, "linestyle": ""}
        sigma = None if data.sigma is None or len(data.t) >= 100 else data.sigma[:, j].clip(min=0)
        top.errorbar(data.t, data.y[:, j], sigma, elinewidth=0.8, label=None if several else "data", **marks)
        if curves:
            label = f"experiment {i}" if several else "fit"
            top.plot(curves[i].t, curves[i].y[:, output], color=colour if several else "C1", label=label)
        bottom.plot(data.t, residuals[i][:, j], **marks)
    top.tick_params(labelbottom=False)
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.set_xlabel("t")
    bottom.set_ylabel("residual" if tables[0].sigma is None else "residual / sigma")
