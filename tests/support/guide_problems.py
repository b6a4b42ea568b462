"""A problem for `legacy.dyno` in which every flag matters, and shorthands for running it."""

import numpy as np

from dynowrap import legacy

TIGHT = (1e-10, 1e-10, 1e-9)
# Places in iw, as docs/legacy/dyno.md gives them.
COUNTERS = dict(
    passes=32, variables=33, forward_passes=34, backward_sweeps=35, reintegrations=36, forward_steps=37,
    backward_steps=38, adjoints=41, saved_on_interval=42, saved=43,
)  # fmt: skip


def process(t, x, u, p, flag):
    if flag == 0:
        return [x[1] + 0.3 * t * u[1], u[0] - p[0] * np.sin(x[0]) - 0.5 * x[1]]
    if flag == 1:
        return [[0, 1], [-p[0] * np.cos(x[0]), -0.5]]
    if flag == 2:
        return [[0, 0.3 * t], [1, 0]]
    if flag == 3:
        return [[0, 0], [-np.sin(x[0]), 0]]
    if flag == -1:
        return [1 + 0.2 * p[1], p[0] * p[1]]
    if flag == -2:
        return [[0, 0.2], [p[1], p[0]]]
    return " ".join(["=line", *map(str, [t, *x, *u])])


def costi(t, x, u, p, flag, xupt, nti):
    if flag == -1:
        return [x[0] ** 2 + 0.1 * nti * u[0] ** 2 + u[1] ** 2 + (p[0] - 1) ** 2, 0, 0.15 - x[1] ** 2]
    if flag == 0:
        return [2 * x[0], 0] if xupt == 1 else [0.2 * nti * u[0], 2 * u[1]] if xupt == 2 else [2 * (p[0] - 1), 0]
    return [0, -2 * x[1]] if (flag, xupt) == (2, 1) else None


def costni(ti, xi, ui, p, flag):
    if flag == 0:
        return [p[1] ** 2 + 0.1 * ui[0, 2] * xi[1, 1] + ((ti - 0.5) ** 2).sum(), xi[0, -1] - 0.2, 0]
    partials = np.zeros({3: (2, 3), 4: (len(ti), 3)}.get(flag, (2, len(ti), 3)))
    if flag == 1:
        partials[1, 1, 0], partials[0, -1, 1] = 0.1 * ui[0, 2], 1
    elif flag == 2:
        partials[0, 2, 0] = 0.1 * xi[1, 1]
    elif flag == 3:
        partials[1, 0] = 2 * p[1]
    else:
        partials[:, 0] = 2 * (ti - 0.5)
    return partials


def pendulum(ntime=4):
    return dict(
        process=process, costi=costi, costni=costni, nsta=2, ncst=2, ncste=1, info={7: 7},
        t=[2 / ntime] * ntime, tl=0.1, tu=2, u=np.full((2, ntime), 0.1), ul=-3, uu=3, p=[0.8, 0.3], pl=-2, pu=2,
    )  # fmt: skip


def run(problem, info=None, **changes):
    """Quietly, unless `info` says otherwise."""
    return legacy.dyno(**{**problem, **changes, "info": {3: 0, **problem["info"], **(info or {})}})


def counter(result, name):
    return result.iw[COUNTERS[name] - 1]


def altered(problem, name, flag, change, xupt=None):
    """The problem with `change(result)` in place of what one callback returns for one flag."""

    def routine(*arguments):
        result = problem[name](*arguments)
        return change(result) if arguments[4] == flag and xupt in (None, *arguments[5:6]) else result

    return {**problem, name: routine}
