"""The picture of a solution: one panel for each state, control and path constraint, while there are few."""

import math
from typing import Any, NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.plotting import literal, pyplot
from dynowrap._results.data import SolutionData, legend_of, paths_of, samples, trajectory_of

_MOST_PANELS = 12  # Of one kind; more curves than this share a panel.
_MOST_KNOTS = 5000
_LIMIT_REACH = 3  # A limit further from the curve than so many times its range would flatten it, so it is not in view.


class _Curves(NamedTuple):
    kind: str
    colour: str
    names: tuple[str, ...]
    t: Array
    values: Array
    limits: Array  # (2, curves)


def draw(solution: SolutionData) -> Any:
    panels = [panel for curves in _curves(solution) for panel in _split(curves)]
    columns = 1 if len(panels) <= 3 else 2 if len(panels) <= 8 else 3
    rows = math.ceil(len(panels) / columns)
    size = (max(6.4, 3.8 * columns), 0.9 + 1.7 * rows)
    figure = pyplot().figure(figsize=size, layout="constrained")
    discrete = legend_of(solution).discrete
    first = None
    for i, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=first)
        first = first or axes
        _draw_panel(axes, panel, discrete)
        if i + columns >= len(panels):
            axes.set_xlabel("t")
        else:
            axes.tick_params(labelbottom=False)
    title = [] if solution.success else [solution.status.name.lower().replace("_", " ")]
    title += [f"cost {solution.cost:.6g}"] if abs(solution.cost) > 0 else []
    figure.suptitle(literal(", ".join([*title, solution.method])), fontsize="medium")
    return figure


def _curves(solution: SolutionData) -> list[_Curves]:
    legend, paths = legend_of(solution), paths_of(solution)
    t, u = samples(solution)
    no_limits = np.full((2, solution.x.shape[1]), np.nan)
    return [
        _Curves("states", "C0", legend.state_names, *_states(solution, t), no_limits),
        _Curves("controls", "C1", legend.control_names, t, u, legend.control_bounds),
        _Curves("path constraints", "C2", paths.names, paths.t, paths.values, paths.limits),
    ]


def _states(solution: SolutionData, t: Array) -> tuple[Array, Array]:
    """The states at `t` and at the integrator's own knots, which show fast transients and both sides of a jump."""
    if legend_of(solution).discrete:
        return solution.t, solution.x
    dense = trajectory_of(solution)
    knots = slice(None, None, -(-len(dense.t) // _MOST_KNOTS))
    times, values = np.concatenate([dense.t[knots], t]), np.vstack([dense.x[knots], solution.state(t)])
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def _split(curves: _Curves) -> list[_Curves]:
    if len(curves.names) > _MOST_PANELS:
        return [curves]
    return [
        curves._replace(names=(name,), values=curves.values[:, [i]], limits=curves.limits[:, [i]])
        for i, name in enumerate(curves.names)
    ]


def _draw_panel(axes: Any, panel: _Curves, discrete: bool) -> None:
    style: dict[str, Any] = {"linewidth": 1.6, "color": panel.colour}
    label = panel.names[0]
    if len(panel.names) > 1:
        style, label = {"linewidth": 0.9}, f"{panel.kind}\n{literal(panel.names[0])} ... {literal(panel.names[-1])}"
    else:
        label = literal(label).replace(" (constraints[", "\n(constraints[")
    if discrete:
        style |= {"drawstyle": "steps-post"} if panel.kind == "controls" else {"marker": "."}
    with np.errstate(invalid="ignore"):
        values = np.where(np.abs(panel.values) < 1e300, panel.values, np.nan)  # Larger ones overflow the tick finder.
    axes.plot(panel.t, values, **style)
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    axes.margins(x=0, y=0.08)
    _draw_limits(axes, values[np.isfinite(values)], np.unique(panel.limits[np.isfinite(panel.limits)]))


def _draw_limits(axes: Any, values: Array, limits: Array) -> None:
    for limit in limits:
        axes.axhline(limit, color="0.35", linestyle="--", linewidth=1, zorder=1.5)
    if not len(values) or not len(limits):
        return
    low, high = values.min(), values.max()
    reach = _LIMIT_REACH * max(high - low, abs(low), abs(high))
    near = limits[(low - reach <= limits) & (limits <= high + reach)]
    low, high = min([low, *near]), max([high, *near])
    if len(near) < len(limits) and high > low:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
