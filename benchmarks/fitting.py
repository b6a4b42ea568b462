"""The alpha-pinene fit against SciPy's least_squares around solve_ivp, at equal accuracy.

SciPy gets the fastest set-up that meets the accuracy, once among all and once with solve_ivp's default method.
dynowrap gets its defaults, and its time includes stating the problem, tracing, the final checks and the covariance.
"""

import itertools
import time

import _support  # noqa: F401
import numpy as np
from fit_cases import PINENE, pinene_rates
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import least_squares

import dynowrap as dw

T, Y, X0 = PINENE[:, 0], PINENE[:, 1:], np.array([100.0, 0, 0, 0, 0])
ACCURACY = 1e-4  # Of each parameter, relative to the fit of the matrix exponential.


def exact_fit():
    def residuals(scaled):
        matrix = np.array(pinene_rates(0, np.eye(5), (), 1e-5 * scaled))
        return np.ravel([expm(matrix * t) @ X0 for t in T] - Y)

    return 1e-5 * least_squares(residuals, np.ones(5), "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x


def with_dynowrap(guess):
    problem = dw.Problem(pinene_rates, X0, T[-1], parameters=[dw.Free(guess, lower=0)] * 5)
    return dw.fit(problem, dw.Experiment(T, Y)).p


def with_scipy(guess, method, rtol, x_scale):
    def residuals(p):
        path = solve_ivp(pinene_rates, (0, T[-1]), X0, method, T, args=((), p), rtol=rtol, atol=rtol)
        return (path.y.T - Y).ravel()

    return least_squares(residuals, np.full(5, guess), bounds=(0, np.inf), x_scale=x_scale).x


def seconds(fit, arguments, repeats):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        fit(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def main():
    exact = exact_fit()

    def error(p):
        return np.abs(p / exact - 1).max()

    for guess in (0.0, 1e-3):
        setups = itertools.product([guess], ["RK45", "DOP853", "LSODA"], [1e-5, 1e-6, 1e-8], [1.0, "jac"])
        accurate = [setup for setup in setups if error(with_scipy(*setup)) <= ACCURACY]
        accurate.sort(key=lambda setup: seconds(with_scipy, setup, 2))
        print(f"from p = {guess:g}: dynowrap's error {error(with_dynowrap(guess)):.0e}")
        for setup in (accurate[0], next(setup for setup in accurate if setup[1] == "RK45")):
            rounds = [(seconds(with_scipy, setup, 1), seconds(with_dynowrap, [guess], 20)) for _ in range(5)]
            theirs, ours = np.min(rounds, axis=0)
            print(
                f"  dynowrap {1e3 * ours:.2f} ms, SciPy {1e3 * theirs:.0f} ms ({setup[1]}, rtol {setup[2]:g}, "
                f"x_scale {setup[3]}, error {error(with_scipy(*setup)):.0e}), ratio {theirs / ours:.0f}"
            )


if __name__ == "__main__":
    main()
