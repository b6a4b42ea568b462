"""The data, the fit and the residuals, as a picture."""

from typing import TYPE_CHECKING, Any

from dynowrap._base.plotting import literal, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dynowrap._fit.result import FitResult

_MOST_PANELS = 12


def draw(result: "FitResult") -> "Figure":
    """One panel for each measured quantity, above its residuals. Each experiment has a colour."""
    outputs = sorted({output for columns in result._columns for output in columns})
    shown = outputs[:_MOST_PANELS]
    across = 2 if len(shown) == 4 else min(len(shown), 3)
    down = -(-len(shown) // across)
    figure = pyplot().figure(figsize=(max(4.0 * across, 6.4), 3.8 * down + 0.4), layout="constrained")
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for panel, output in enumerate(shown):
        row, column = divmod(panel, across)
        top = figure.add_subplot(grid[2 * row, column])
        _draw_output(result, output, top, figure.add_subplot(grid[2 * row + 1, column], sharex=top))
    figure.axes[0].legend(fontsize="small")
    title = f"Cost {result.cost:.6g}" + ("" if result.success else f" (failed: {result.status.name.lower()})")
    figure.suptitle(title + (f"; the first {len(shown)} of {len(outputs)} outputs" if shown != outputs else ""))
    return figure


def _draw_output(result: "FitResult", output: int, top: Any, bottom: Any) -> None:
    curves, several = result._dense(), len(result._data) > 1
    for i, (data, columns, part) in enumerate(zip(result._data, result._columns, result.experiments, strict=True)):
        if output not in columns:
            continue
        j, colour = columns.index(output), f"C{i % 10}"
        marks = {"color": colour, "marker": "o", "markersize": 4 if len(data.t) < 100 else 2, "linestyle": ""}
        sigma = None if data.sigma is None or len(data.t) >= 100 else data.sigma[:, j].clip(min=0)
        top.errorbar(data.t, data.y[:, j], sigma, elinewidth=0.8, label=None if several else "data", **marks)
        if curves:
            label = f"experiment {i}" if several else "fit"
            top.plot(curves[i].t, curves[i].y[:, output], color=colour if several else "C1", label=label)
        bottom.plot(data.t, part.residuals[:, j], **marks)
    top.set_ylabel(literal(result._labels[output]))
    top.tick_params(labelbottom=False)
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.set_xlabel("t")
    bottom.set_ylabel("residual" if result._data[0].sigma is None else "residual / sigma")
