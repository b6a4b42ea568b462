"""dynowrap beside the best set-up of CasADi on each case, at equal accuracy.

first: from Python functions to the answer. again: the built solver, rerun from the same guess.
A ratio is the best peer's time over ours.
"""

import json
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import _support  # noqa: F401
import entrant
from judge import accurate
from peers import PEERS
from timing import best, isolated

TUNED = json.loads(Path(__file__).with_name("tuned.json").read_text())


class Times(NamedTuple):
    first: float
    again: float


class Row(NamedTuple):
    name: str
    peer: Times
    own: Times

    def ratios(self):
        return Times(self.peer.first / self.own.first, self.peer.again / self.own.again)


def measure(case, build):
    start = time.perf_counter()
    solve = build(case)
    answer = solve()
    first = time.perf_counter() - start
    if not accurate(case, answer):
        return "inaccurate"
    return Times(min(first, best(lambda: build(case)(), 3)), best(solve, 15))


def least(results):
    return Times(*map(min, zip(*results, strict=True)))


def compare(case, compiled, rounds):
    """The entrants take turns, so that a busy spell of the machine hits them alike."""
    settings = {(name, m) for name, m in TUNED[case.name]}
    if compiled:
        settings |= {(name.rsplit("-", 1)[0] + "-compiled", m) for name, m in settings}
    peers, own = [], []
    for _ in range(rounds):
        peers += [isolated(partial(measure, case, partial(PEERS[name], m=m)), 300) for name, m in sorted(settings)]
        own.append(isolated(partial(measure, case, entrant.build), 60))
        if isinstance(own[-1], str):
            raise SystemExit(f"dynowrap failed on {case.name}: {own[-1]}")
    return Row(case.name, least([times for times in peers if not isinstance(times, str)]), least(own))


def race(cases, compiled=False, rounds=3):
    print(f"{'ms':16}{'peer first':>11}{'again':>9}{'ours first':>12}{'again':>9}{'ratio first':>13}{'again':>8}")
    rows = []
    for case in cases:
        rows.append(row := compare(case, compiled, rounds))
        peer, own, ratio = [1e3 * t for t in row.peer], [1e3 * t for t in row.own], row.ratios()
        print(f"{case.name:16}{peer[0]:11.1f}{peer[1]:9.2f}{own[0]:12.2f}{own[1]:9.2f}{ratio[0]:13.1f}{ratio[1]:8.1f}")
    first, again = map(geometric_mean, zip(*[row.ratios() for row in rows], strict=True))
    print(f"{'geometric mean':57}{first:13.1f}{again:8.1f}")
    return rows


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = "From Python functions to the answer", "Solving again"
    for k, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        places = range(len(rows), 0, -1)
        peer, own = [1e3 * row.peer[k] for row in rows], [1e3 * row.own[k] for row in rows]
        axes.hlines(places, own, peer, color="0.8", zorder=0)
        axes.plot(own, places, "o", label="dynowrap")
        axes.plot(peer, places, "s", label="best CasADi set-up")
        for place, ours, theirs in zip(places, own, peer, strict=True):
            axes.text((ours * theirs) ** 0.5, place + 0.1, f"{theirs / ours:.1f}x", ha="center", fontsize="small")
        axes.set(xscale="log", xlabel="milliseconds", title=titles[k], ylim=(0.4, len(rows) + 0.7))
        axes.set_yticks(places, [row.name for row in rows])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)
