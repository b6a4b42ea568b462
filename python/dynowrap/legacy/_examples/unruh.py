"""The worked examples of Unruh's thesis: chapters II to IV and appendix A."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dynowrap._trace.function import Function
from dynowrap._trace.model import Model
from dynowrap.legacy._examples.check import Check, Publication
from dynowrap.legacy._seek import prseek, seek, tpseek
from dynowrap.legacy._seek.expression import parse_text


def singular_system(x: Any) -> Any:
    residuals = np.arange(1.0, 17.0).reshape(4, 4) @ x - np.arange(1.0, 5.0)
    return residuals @ residuals


def helical_valley(x: Any) -> Any:
    turns = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return 100 * (x[2] - 10 * turns) ** 2 + 100 * (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1) ** 2 + x[2] ** 2


def three_equations(x: Any) -> list[Any]:
    return [x[0] ** 2 + x[1] ** 2 + 0.8786271, 0.25 * x[0] ** 2 + x[1] ** 2 + 0.8786271, x[0] - x[1] + 0.6207711]


def birta(t: Any, x: Any) -> list[Any]:
    return [
        (1 - x[1] ** 2) * x[0] - x[1] - x[2] / 2,
        x[0],
        -2 * x[0] - x[2] + x[2] * x[1] ** 2 - x[3],
        -2 * x[1] + 2 * x[0] * x[1] * x[2] + x[2],
    ]


def schlichting(t: Any, x: Any) -> list[Any]:
    return [x[1], x[3], x[4], -3 * x[0] * x[3] + 2 * x[1] ** 2 - x[2], -3 * x[0] * x[4]]


def orbit_transfer(t: Any, x: Any) -> list[Any]:
    radial, tangential, radius, radius_costate, radial_costate, tangential_costate, duration = x
    thrust = 0.1405 / ((1 - 0.07487 * t * duration) * np.sqrt(radial_costate**2 + tangential_costate**2))
    turning = tangential / radius
    rates = [
        tangential * turning - 1 / radius**2 - thrust * radial_costate,
        -radial * turning - thrust * tangential_costate,
        radial,
        (turning**2 - 2 / radius**3) * radial_costate - radial * turning * tangential_costate / radius,
        turning * tangential_costate - radius_costate,
        radial * tangential_costate / radius - 2 * turning * radial_costate,
    ]
    return [*(duration * rate for rate in rates), 0.0]


def second_order(t: Any, x: Any, p: Any) -> list[Any]:
    return [x[1], 1 - p[0] * x[0] - p[1] * x[1]]


def spool_valve(t: Any, x: Any, p: Any) -> list[Any]:
    return [x[1], 1 - 0.36 * x[1] - 0.24 * x[0] - p[0] * x[0] ** 3 - p[1] * x[0] * x[1]]


# The function and the start.
MINIMA: dict[str, tuple[Any, list[float]]] = {
    "singular system": (singular_system, [0, 0, 0, 0]),
    "Rosenbrock": ("100.0*(X(2)-X(1)**2)**2+(1.0-X(1))**2", [-1.2, 1]),
    "helical valley": (helical_valley, [-1, 0, 0]),
    "Powell": ("(X(1)+10.*X(2))**2+5.*(X(3)-X(4))**2+(X(2)-2.*X(3))**4+10.*(X(1)-X(4))**4", [3, -1, 0, 1]),
    "three equations": (lambda x: sum(g**2 for g in three_equations(x)), [-0.1, 0.05]),
}
_SNAPSHOTS = {"Rosenbrock": 44, "helical valley": 37}

# The dynamics, the final values by state, x0, nfree, tf and steps.
BOUNDARY_VALUES: dict[str, tuple[Any, dict[int, float], list[float], int, float, int]] = {
    "linear": (lambda t, x: [x[1], 1 - x[0] - x[1]], {0: 1.2, 1: 0}, [0, 0], 2, 4, 8),
    "drag racer": (
        lambda t, x: [x[1], x[2] + x[3] * x[1] ** 2, 0, 0],
        {0: 1.32, 1: 3.1},
        [0, 0, 6, -0.05],
        2,
        0.69,
        10,
    ),
    "Birta": (birta, {2: 0, 3: 0}, [0, 0.1, 0, 0], 2, 4, 40),
    "Schlichting": (schlichting, {1: 0, 2: 0}, [0, 0, 1, 0.6, -0.6], 2, 10, 20),
    "Lewallen": (orbit_transfer, {0: 0, 1: 0.8098, 2: 1.525}, [0, 1, 1, -1, -0.988, -2.16, 3.32], 3, 1, 20),
}

# The dynamics, the desired response, x0, p, nfree, tf and steps.
IDENTIFICATIONS: dict[str, tuple[Any, Any, list[float], list[float], int, float, int]] = {
    "first order": (lambda t, x, p: [-p[0] * x[0]], lambda t: 1 - t, [1], [1], 1, 1, 5),
    "second order": (second_order, lambda t: np.minimum(t, 2), [0, 0], [1, 2], 0, 10, 20),
    "second order, free start": (second_order, lambda t: np.minimum(t, 2), [0, 0], [1, 2], 2, 10, 20),
    "spool valve": (spool_valve, lambda t: 1, [0, 0], [0, 0], 0, 5, 20),
}


def squared_miss(ends: dict[int, float]) -> Callable[..., Any]:
    return lambda t, x: sum((x[state] - end) ** 2 for state, end in ends.items())


def squared_error(desired: Callable[..., Any]) -> Callable[..., Any]:
    return lambda t, x, p: (x[0] - desired(t)) ** 2


def checks() -> Iterator[Check]:
    data = Publication("unruh")
    for examples in (_minima, _boundary_values, _identifications, _derivatives):
        for example, figures, success in examples():
            for quantity in figures:
                if quantity in data.examples[example]:
                    yield data.check(example, quantity, figures[quantity], success=success)


Results = Iterator[tuple[str, dict[str, Any], bool]]


def _counts(result: Any) -> list[int]:
    return [result.nfev, result.njev, result.nhev]


def _minima() -> Results:
    for name, (function, start) in MINIMA.items():
        result = seek(function, start)
        figures = {
            "x": result.x,
            "minimum": result.fun,
            "counts": _counts(result),
            "eigenvalues": result.eigenvalues[:2],
        }
        if name in _SNAPSHOTS:
            snapshot = seek(function, start, maxfev=_SNAPSHOTS[name])
            figures |= {"Table I counts": _counts(snapshot), "Table I value": snapshot.fun}
        if name == "three equations":
            figures["eigenvalues of Q'Q"] = _gauss_newton_growth(result.x)
        yield f"SEEK {name}", figures, result.success


def _gauss_newton_growth(x: Any) -> Any:
    """Appendix C's measure: above 1, Gauss-Newton steps lead away from the minimum."""
    model = Function(three_equations, name="G", arguments=[x]).model()
    jacobian = model.jacobian(x)
    q = np.linalg.solve(jacobian.T @ jacobian, model.hessian(x, model.evaluate(x)))
    return np.linalg.eigvalsh(q.T @ q)[::-1]


def _boundary_values() -> Results:
    for name, (f, ends, x0, nfree, tf, steps) in BOUNDARY_VALUES.items():
        own = tpseek(f, squared_miss(ends), x0, nfree=nfree, tf=tf, steps=steps)
        fine = tpseek(f, squared_miss(ends), own.x0, nfree=nfree, tf=tf, steps=25 * steps)
        figures = {"unknowns": own.x, "counts": _counts(own), "converged unknowns": fine.x}
        yield f"TPSEEK {name}", figures, own.success and fine.success


def _identifications() -> Results:
    for name, (f, desired, x0, p, nfree, tf, steps) in IDENTIFICATIONS.items():
        own = prseek(f, squared_error(desired), x0, p, nfree=nfree, tf=tf, steps=steps)
        fine = prseek(f, squared_error(desired), own.x0, own.p, nfree=nfree, tf=tf, steps=5000)
        figures = {"unknowns": own.x, "index": own.fun, "counts": _counts(own)}
        figures |= {"converged unknowns": fine.x, "converged index": fine.fun}
        yield f"PRSEEK {name}", figures, own.success and fine.success


def _derivatives() -> Results:
    model = Model(parse_text("3.2*X(1)**X(2)-4.2E02*X(2)", 2), [True, True], 1)
    for figure, x in (("35", [1.5, -0.72]), ("36", [1.0, 2.0])):
        hessian = model.hessian(x, [1.0])[np.triu_indices(2)]
        figures = {"value": model.evaluate(x), "gradient": model.jacobian(x), "Hessian": hessian}
        figures["defined at x1 = -23"] = np.array([np.isfinite(model.jacobian([-23, x2])[0, 1]) for x2 in (7.2, -0.72)])
        yield f"Appendix A, figure {figure}", figures, True
