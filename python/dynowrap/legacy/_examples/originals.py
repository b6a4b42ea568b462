"""DVODE, DDASSL and SLSQP beside what the original codes gave."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynowrap.legacy._classic import ddassl, dvode, slsqp
from dynowrap.legacy._examples.check import Check, Publication
from dynowrap.legacy._examples.classic_problems import Figure, dvode_figures, slsqp_figures


def enzyme(t: float, y: Any, yp: Any, *_: Any) -> list[float]:
    binding = 2e4 * y[0] * y[2] - 1e4 * y[1]
    return [yp[0] + binding, yp[1] - binding + y[1], y[1] + y[2] - 1]


def rod(t: float, y: Any, yp: Any, *_: Any) -> list[float]:
    return [y[0] - 1 - t**3, *(yp[1:-1] - 5 * np.diff(y, 2)), 3 * y[6] - 4 * y[5] + y[4]]


def tank(t: float, y: Any, yp: Any, *_: Any) -> list[float]:
    return [yp[0] + y[0] * y[1], y[1] ** 2 - y[0]]


def _integrated(res: Any, y: list[float], yprime: list[float], tout: float, *switches: int) -> Any:
    """`switches` are the entries of INFO that are 1. A band has ML = 2 and MU = 1."""
    info, rwork, iwork, t = np.zeros(15, int), np.zeros(200), np.zeros(30, int), np.zeros(1)
    info[[k - 1 for k in switches]], iwork[:2], rwork[0] = 1, (2, 1), tout
    while (result := ddassl(res, len(y), t, y, yprime, tout, info, 1e-9, 1e-10, 0, rwork, 200, iwork, 30)).idid == -1:
        info[0] = 1
    return result


def _ddassl_figures() -> Iterator[Figure]:
    result = _integrated(enzyme, [3, 0, 1], [-6e4, 6e4, -6e4], 3)
    yield Figure("DDASSL, enzyme", "Y", result.y)
    yield Figure("DDASSL, enzyme", "YPRIME", result.yprime[:2])
    yield Figure("DDASSL, rod", "Y", _integrated(rod, [1] * 7, [0] * 7, 1.5, 4, 6).y)
    yield Figure("DDASSL, tank", "Y", _integrated(tank, [4, 2], [0, 0], 1, 11).y)


def checks() -> Iterator[Check]:
    data = Publication("originals")
    for figures in (dvode_figures(dvode), _ddassl_figures(), slsqp_figures(slsqp)):
        for figure in figures:
            yield data.check(figure.example, figure.quantity, figure.values)
