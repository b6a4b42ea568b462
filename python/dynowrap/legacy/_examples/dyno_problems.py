"""The problems of the DYNO guide with derivatives written by hand, each as the keyword arguments of `dyno`."""

import math
from typing import Any

import numpy as np

from dynowrap._trace.model import Vector

Arguments = dict[str, Any]


def _entries(shape: tuple[int, ...], *places: tuple[int, ...]) -> Vector:
    array = np.zeros(shape)
    for place in places:
        array[place] = 1
    return array


def minimum_time() -> Arguments:
    """Example 1."""

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [x[1], u[0] - x[0] - 2 * x[1]]
        return {-1: [0.0, 0.0], 1: [[0.0, 1.0], [-1.0, -2.0]], 2: [[0.0], [1.0]]}.get(flag)

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [ti.sum(), xi[0, -1] - 1, xi[1, -1]]
        if flag == 1:
            return _entries((2, len(ti), 3), (0, -1, 1), (1, -1, 2))
        return np.tile([1.0, 0.0, 0.0], (len(ti), 1)) if flag == 4 else None

    return dict(
        process=process, costi=None, costni=costni, nsta=2, ncst=2, ncste=2, ista=[0, 1, 1],
        t=[1.0] * 3, tl=0.01, tu=10, u=[[1.0] * 3], ul=-0.5, uu=1.5, info={7: 3},
    )  # fmt: skip


def terminal_constraints(linear: bool = False) -> Arguments:
    """Section 5.1, or with a control a + b t on two intervals section 5.2."""
    lengths, interior = ([0.6, 0.4], 0) if linear else ([0.1] * 10, 5)

    def control(t: float, u: Vector) -> Any:
        return u[0] + t * u[1] if linear else u[0]

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [control(t, u)]
        return {-1: [1.0], 2: [[1.0, t][: len(u)]]}.get(flag)

    def costi(t: float, x: Vector, u: Vector, p: Vector, flag: int, xupt: int, nti: int) -> Any:
        if flag == -1:
            return [x[0] ** 2 + control(t, u) ** 2, 0.0, 0.0]
        if flag == 0:
            return 2 * x if xupt == 1 else [2 * control(t, u), 2 * t * control(t, u)][: len(u)]
        return None

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [0.0, xi[0, -1] - 0.5, xi[0, interior] - 0.8]
        return _entries((1, len(ti), 3), (0, -1, 1), (0, interior, 2)) if flag == 1 else None

    return dict(
        process=process, costi=costi, costni=costni, nsta=1, ncst=2, ncste=2,
        t=lengths, u=np.zeros((1 + linear, len(lengths))), **({} if linear else dict(ul=-1, uu=1)), info={},
    )  # fmt: skip


def _total_time(total: float, rows: int) -> Any:
    """The `costni` whose only term makes the lengths add up, as the first constraint."""

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [0.0, ti.sum() - total, 0.0][:rows]
        return np.tile(np.arange(rows) == 1, (len(ti), 1)) if flag == 4 else None

    return costni


def path_by_integral() -> Arguments:
    """Section 5.3, with the path constraint as a small bound on the integral of its squared violation."""

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [x[1], u[0] + t * u[1] - x[1]]
        return {-1: [0.0, -1.0], 1: [[0.0, 1.0], [0.0, -1.0]], 2: [[0.0, 0.0], [1.0, t]]}.get(flag)

    def costi(t: float, x: Vector, u: Vector, p: Vector, flag: int, xupt: int, nti: int) -> Any:
        if flag == 1 or (flag, xupt) == (2, 2):
            return None
        control, excess = u[0] + t * u[1], max(x[1] - 8 * (t - 0.5) ** 2 + 0.5, 0.0)
        if flag == -1:
            return [x[0] ** 2 + x[1] ** 2 + 0.005 * control**2, 0.0, 1e-5 - excess**2]
        if flag == 2:
            return [0.0, -2 * excess]
        return 2 * x if xupt == 1 else [0.01 * control, 0.01 * control * t]

    return dict(
        process=process, costi=costi, costni=_total_time(1, 3), nsta=2, ncst=2, ncste=1, ista=[1, 0, 3],
        t=[0.1] * 10, tl=0.01, tu=1, u=np.zeros((2, 10)), info={7: 3},
    )  # fmt: skip


def path_by_slack() -> Arguments:
    """Section 5.3, with a slack state whose slope is the new control."""

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        v = u[0] + t * u[1]
        if flag == 0:
            return [x[1], 16 * (t - 0.5) - x[2] * v, v]
        if flag == 1:
            return [[0.0, 1.0, 0.0], [0.0, 0.0, -v], [0.0, 0.0, 0.0]]
        if flag == 2:
            return [[0.0, 0.0], [-x[2], -x[2] * t], [1.0, t]]
        return [0.0, -1.0, math.sqrt(5)] if flag == -1 else None

    def costi(t: float, x: Vector, u: Vector, p: Vector, flag: int, xupt: int, nti: int) -> Any:
        if flag == 1:
            return None
        v = u[0] + t * u[1]
        control = x[1] + 16 * (t - 0.5) - x[2] * v
        if flag == -1:
            return [x[0] ** 2 + x[1] ** 2 + 0.005 * control**2, 0.0]
        if xupt == 1:
            return [2 * x[0], 2 * x[1] + 0.01 * control, -0.01 * control * v]
        return [-0.01 * control * x[2], -0.01 * control * x[2] * t]

    return dict(
        process=process, costi=costi, costni=_total_time(1, 2), nsta=3, ncst=1, ncste=1, ista=[1, 0],
        t=[0.1] * 10, tl=0.01, tu=1, u=np.zeros((2, 10)), info={7: 3},
    )  # fmt: skip


def batch_reactor(ntime: int = 6) -> Arguments:
    """Section 5.4."""
    power = 30000 / 18000
    c = 0.461e18 / 0.535e11**power
    total_time = _total_time(8, 2)

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        decay = c * u[0] ** power
        if flag == 0:
            return [-u[0] * x[0], u[0] * x[0] - decay * x[1]]
        if flag == 1:
            return [[-u[0], 0.0], [u[0], -decay]]
        if flag == 2:
            return [[-x[0]], [x[0] - power * decay / u[0] * x[1]]]
        return [0.53, 0.43] if flag == -1 else None

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [-xi[1, -1], ti.sum() - 8]
        return -_entries((2, ntime, 2), (1, -1, 0)) if flag == 1 else total_time(ti, xi, ui, p, flag)

    return dict(
        process=process, costi=None, costni=costni, nsta=2, ncst=1, ncste=1, ista=[1, 0],
        t=[8 / ntime] * ntime, tl=0.001, tu=8, u=[[0.15] * ntime], ul=0.001, uu=1.5, info={7: 3},
    )  # fmt: skip


def stirred_tank() -> Arguments:
    """Section 5.5. Its rates are linear in the controls, the outflows q x, and five products, which `gains` weigh."""
    gains = np.array([
        # x1 x2, x2 x3, x4 x5, x1 x6 u3, u3^2
        [-17.6, 0, 0, -23, 0], [-17.6, -146, 0, 0, 0], [0, -73, 0, 0, 0], [35.2, 0, -51.3, 0, 0],
        [0, 219, -51.3, 0, 0], [0, 0, 102.6, -23, 0], [0, 0, 0, 46, 0], [0, 0, 0, 0, -5],
    ])  # fmt: skip
    feeds = np.zeros((8, 4))
    feeds[[0, 1, 2], [3, 0, 1]] = 1
    feeds[7] = [-3.7, -4.1, 0, -5.8]
    outflows = -np.eye(8)
    outflows[7] = [5.8, 0, 0, 23, 11, 28, 35, 0]
    in_flow, fixed_cost = np.array([1.0, 1, 0, 1]), -0.099 * np.eye(8)[7]

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        x1, x2, x3, x4, x5, x6 = x[:6]
        if flag == 0:
            products = np.array([x1 * x2, x2 * x3, x4 * x5, x1 * x6 * u[2], u[2] ** 2])
            return gains @ products + feeds @ u + (in_flow @ u) * (outflows @ x) + fixed_cost
        if flag == 1:
            slopes = np.zeros((5, 8))
            slopes[[0, 0, 1, 1, 2, 2, 3, 3], [0, 1, 1, 2, 3, 4, 0, 5]] = x2, x1, x3, x2, x5, x4, x6 * u[2], x1 * u[2]
            return gains @ slopes + (in_flow @ u) * outflows
        if flag == 2:
            by_controls = feeds + np.outer(outflows @ x, in_flow)
            by_controls[:, 2] = gains[:, 3] * x1 * x6 + gains[:, 4] * 2 * u[2]
            return by_controls
        return [0.1883, 0.2507, 0.0467, 0.0899, 0.1804, 0.1394, 0.1046, 0.0] if flag == -1 else None

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [-xi[7, -1]]
        return -_entries((8, len(ti), 1), (7, -1, 0)) if flag == 1 else None

    upper = np.array([20.0, 6, 4, 20])
    return dict(
        process=process, costi=None, costni=costni, nsta=8,
        t=[0.2 / 11] * 11, u=np.tile(upper[:, None] / 2, 11), ul=0, uu=upper, info={},
    )  # fmt: skip


def initial_state_fit() -> Arguments:
    """Section 5.6."""
    ends, measured = [0, 1, 2, 4], np.array([0.264, 0.594, 0.801, 0.959])

    def process(t: float, x: Vector, u: Vector, p: Vector, flag: int) -> Any:
        if flag == 0:
            return [x[1], 1 - 2 * x[1] - x[0]]
        return {-1: p, -2: np.eye(2), 1: [[0.0, 1.0], [-1.0, -2.0]]}.get(flag)

    def costni(ti: Vector, xi: Vector, ui: Vector, p: Vector, flag: int) -> Any:
        residuals = xi[0, ends] - measured
        if flag == 0:
            return [residuals @ residuals]
        if flag != 1:
            return None
        by_states = np.zeros((2, len(ti), 1))
        by_states[0, ends, 0] = 2 * residuals
        return by_states

    return dict(process=process, costi=None, costni=costni, nsta=2, t=[1.0] * 6, p=[0, 0], pl=-1.5, pu=1.5, info={7: 4})
