"""Runs of DVODE and SLSQP that take the routine as an argument, so that the same ones record the originals.

This file imports nothing of dynowrap: `tools/record_originals.py` runs it beside an old SciPy.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Routine = Callable[..., Any]
METHOD_FLAGS = (10, 11, 12, 13, 14, 15, 20, 21, 22, 23, 24, 25, -11, -14, -21, -22, -24, -25)
_CHAIN = 2 * np.eye(6, k=-1) - 4 * np.eye(6) + np.eye(6, k=-2) + np.eye(6, k=1) / 2  # ML = 2, MU = 1


class Figure(NamedTuple):
    example: str
    quantity: str
    values: Any
    tolerance: float = 0.0  # Absolute.


def chain(neq: int, t: float, y: Any, ydot: Any, *_: Any) -> None:
    ydot[:] = _CHAIN @ y - y**2 / 5 + np.cos(t)


def chain_jacobian(neq: int, t: float, y: Any, ml: int, mu: int, pd: Any, *_: Any) -> None:
    i, j = np.nonzero(_CHAIN)
    pd[i - j + mu if ml else i, j] = (_CHAIN - np.diag(2 * y / 5))[i, j]


def robertson(neq: int, t: float, y: Any, ydot: Any, *_: Any) -> None:
    slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
    ydot[:] = slow, -slow - fast, fast


class Integration:
    """The arguments of a program that calls DVODE. Slots are numbered from 1, as in Fortran."""

    def __init__(self, dvode: Routine, f: Routine, y: Any, mf: int, rtol: Any = 1e-9, atol: Any = 1e-11) -> None:
        self.dvode, self.f, self.mf, self.rtol, self.atol = dvode, f, mf, rtol, atol
        self.y, self.t, self.istate = np.array(y, dtype=float), 0.0, 1
        self.rwork, self.iwork = np.zeros(300), np.zeros(40, np.intc)
        self.iwork[:6] = 2, 1, 0, 0, 0, 100_000

    def to(self, tout: float, itask: int = 1, reals: Any = (), integers: Any = (), **changes: Any) -> "Integration":
        vars(self).update(changes)
        for work, slots in ((self.rwork, reals), (self.iwork, integers)):
            for slot, value in dict(slots).items():
                work[slot - 1] = value
        itol = 1 + np.ndim(self.atol) + 2 * np.ndim(self.rtol)
        result = self.dvode(
            self.f, len(self.y), self.y, self.t, tout, itol, self.rtol, self.atol, itask, self.istate, 1,
            self.rwork, len(self.rwork), self.iwork, len(self.iwork), chain_jacobian, self.mf,
        )  # fmt: skip
        self.y, self.t, self.istate = result.y, result.t, result.istate
        return self


def dvode_figures(dvode: Routine) -> Iterator[Figure]:
    def started(mf: int = 22, **tolerances: Any) -> Integration:
        return Integration(dvode, chain, np.arange(1, 7), mf, **tolerances)

    for mf in METHOD_FLAGS:
        run = started(mf).to(3)
        yield Figure("DVODE, chain", f"MF = {mf}: Y(6)", run.y[5], 1e-6)
        yield Figure("DVODE, chain", f"MF = {mf}: least LRW, LIW", run.iwork[16:18])
    run = Integration(dvode, robertson, [1, 0, 0], 22, np.full(3, 1e-9), np.array([1e-11, 1e-15, 1e-11]))
    for tout in (0.4, 40, 4e5):
        yield Figure("DVODE, Robertson", f"Y(1), 1e5 Y(2) at {tout:g}", run.to(tout).y[:2] * [1, 1e5], 1e-6)
    yield Figure("DVODE, tasks", "4: T, Y(1) at TCRIT", [(run := started().to(2, 4, {1: 2})).t, run.y[0]], 1e-6)
    while run.to(9, 5, {1: 2.5}).t < 2.5 and run.istate == 2:
        pass
    yield Figure("DVODE, tasks", "5: T, Y(1) at TCRIT", [run.t, run.y[0]], 1e-6)
    yield Figure("DVODE, tasks", "ISTATE = 3, MF = 10: Y(1)", run.to(4, istate=3, mf=10).y[0], 1e-6)
    yield Figure("DVODE, tasks", "backwards: Y(1)", started(10).to(-0.1).y[0], 1e-6)
    yield from _dvode_codes(started)


def _dvode_codes(started: Callable[..., Integration]) -> Iterator[Figure]:
    cases: dict[str, Callable[[], Integration]] = {
        "TOUT = T": lambda: started().to(0),
        "MXSTEP = 5": lambda: started().to(3, integers={6: 5}),
        "tolerances cut to 1e-20": lambda: started().to(1).to(3, rtol=1e-20, atol=1e-20),
        "1e-20 at the start": lambda: started(rtol=1e-20, atol=1e-20).to(1),
        "MF = 16": lambda: started(16).to(1),
        "ML = NEQ": lambda: started(25).to(1, integers={1: 6}),
        "H0 backwards": lambda: started().to(1, reals={5: -0.1}),
        "TCRIT before TOUT": lambda: started().to(2, 4, {1: 1}),
        "TOUT behind the last step": lambda: started().to(2).to(1),
        "HMIN = 0.1": lambda: started(21).to(3, reals={7: 0.1, 5: 0.1}),
        "HMIN = 1, MF = 10": lambda: started(10).to(30, reals={7: 1, 5: 1}),
        "tolerances cut to 0": lambda: started().to(1).to(3, rtol=0.0, atol=0.0),
    }
    for name, case in cases.items():
        yield Figure("DVODE, ISTATE", name, case().istate)


class Program(NamedTuple):
    """`values(x)` is the cost, then the constraints. It must take complex numbers, which give the gradients."""

    values: Callable[[Any], Any]
    start: Any
    equalities: int = 0
    lower: Any = -1e3
    upper: Any = 1e3


def least_lengths(m: int, meq: int, n: int) -> tuple[int, int]:
    n1, mineq = n + 1, m - meq + 2 * (n + 1)
    subproblem = (3 * n1 + m) * (n1 + 1) + (n1 - meq + 1) * (mineq + 2) + 2 * mineq + (n1 + mineq) * (n1 - meq)
    return subproblem + 2 * meq + n * n1 // 2 + 2 * m + 3 * n + 4 * n1 + 1, mineq


def minimise(slsqp: Routine, program: Program, acc: float = 1e-10, limit: int = 200, short: int = 0) -> Any:
    """The calling loop. The result gains `w` and the `multipliers` of the constraints."""
    x = np.array(program.start, dtype=float)
    n, m = len(x), len(program.values(x)) - 1
    la, (l_w, l_jw) = max(m, 1), least_lengths(m, program.equalities, n)
    c, g, a, w = np.zeros(la), np.zeros(n + 1), np.zeros((la, n + 1), order="F"), np.zeros(l_w - short)
    bounds, jw, mode = (np.full(n, program.lower, float), np.full(n, program.upper, float)), np.zeros(l_jw, np.intc), 0
    while True:
        if mode >= 0:
            f, *c[:m] = program.values(x)
        if mode <= 0:
            rows = np.imag([program.values(x + step) for step in 1e-30j * np.eye(n)]).T * 1e30
            g[:n], a[:m, :n] = rows[0], rows[1:]
        result = slsqp(m, program.equalities, la, n, x, *bounds, f, c, g, a, acc, limit, mode, w, len(w), jw, l_jw)
        acc, limit, mode = result.acc, result.iter, result.mode
        if abs(mode) != 1:
            result.w, result.multipliers = w, w[la + n * (n + 1) // 2 + n + 1 :][:m]
            return result


def _rosen_suzuki(x: Any) -> list[Any]:
    squares = x**2
    return [
        squares @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7],
        8 - squares.sum() - x @ [1, -1, 1, -1],
        10 - squares @ [1, 2, 1, 2] + x[0] + x[3],
        5 - squares @ [2, 1, 1, 0] - x @ [2, -1, 0, -1],
    ]


PROGRAMS = {  # By their numbers in Hock and Schittkowski's collection.
    "1": Program(lambda x: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2], [-2, 1], lower=[-1e3, -1.5]),
    "39": Program(lambda x: [-x[0], x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], [2, 2, 2, 2], 2),
    "43": Program(_rosen_suzuki, [0, 0, 0, 0]),
    "71": Program(lambda x: [x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, x.prod() - 25], [1, 5, 5, 1], 1, 1, 5),
}


def slsqp_figures(slsqp: Routine) -> Iterator[Figure]:
    for name, program in PROGRAMS.items():
        result = minimise(slsqp, program)
        yield Figure(f"SLSQP, problem {name}", "MODE, F", [result.mode, result.f], 1e-8)
        yield Figure(f"SLSQP, problem {name}", "X", result.x, 1e-4)
        if len(result.multipliers):
            yield Figure(f"SLSQP, problem {name}", "multipliers", result.multipliers, 1e-4)
    for name, program, options in (
        ("MEQ > N", Program(lambda x: [x @ x, x[0] - 1, x[0] - 2], [0], 2), {}),
        ("crossed bounds", Program(lambda x: [x @ x], [0], 0, 1, -1), {}),
        ("contradictory equalities", Program(lambda x: [x @ x, x[0] - 1, x[0] - 2], [0, 0, 0], 2), {}),
        ("3 iterations", PROGRAMS["1"], {"limit": 3}),
        ("W one short", PROGRAMS["71"], {"short": 1}),
    ):
        yield Figure("SLSQP, MODE", name, minimise(slsqp, program, **options).mode)
