"""The thesis's examples, by each route to their derivatives."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from dynowrap import Status, legacy
from dynowrap.legacy._examples import unruh
from dynowrap.legacy._examples.check import Publication

DATA = Publication("unruh")
ENTRIES = [(example, quantity) for example, entries in DATA.examples.items() for quantity in entries]


@pytest.fixture(scope="module")
def checks():
    return {(check.example, check.quantity): check for check in unruh.checks()}


@pytest.mark.parametrize(("example", "quantity"), ENTRIES)
def test_published_figure(checks, example, quantity):
    assert checks[example, quantity].passed, checks[example, quantity]


def test_supplied_derivatives_are_called_as_often_as_counted():
    values, gradients, hessians = [], [], []
    result = legacy.seek(
        lambda x: values.append(rosen(x)) or values[-1],
        [-1.2, 1],
        jac=lambda x: gradients.append(x) or rosen_der(x),
        hess=lambda x: hessians.append(x) or rosen_hess(x),
    )
    assert (result.nfev, result.njev, result.nhev) == (len(values), len(gradients), len(hessians)) == (48, 26, 20)
    assert values[43] == pytest.approx(4.243e-6, rel=1e-3)
    assert result.eigenvalues == pytest.approx(np.linalg.eigvalsh(rosen_hess(np.ones(2)))[::-1], rel=1e-3)


@pytest.mark.parametrize("name", ["singular system", "helical valley", "three equations"])
def test_minimum_by_differences(name):
    function, start = unruh.MINIMA[name]
    result = legacy.seek(function, start, compile=False)
    assert result.success
    assert result.x == pytest.approx(legacy.seek(function, start).x, abs=1e-6)


@pytest.mark.parametrize("name", ["linear", "drag racer", "Schlichting"])
def test_boundary_values_by_differences(name):
    f, ends, x0, nfree, tf, steps = unruh.BOUNDARY_VALUES[name]
    result = legacy.tpseek(f, unruh.squared_miss(ends), x0, nfree=nfree, tf=tf, steps=steps, compile=False)
    assert DATA.check(f"TPSEEK {name}", "unknowns", result.x0[-nfree:], success=result.success).passed


@pytest.mark.parametrize("name", ["first order", "second order"])
def test_identification_by_differences(name):
    f, desired, x0, p, nfree, tf, steps = unruh.IDENTIFICATIONS[name]
    result = legacy.prseek(f, unruh.squared_error(desired), x0, p, nfree=nfree, tf=tf, steps=steps, compile=False)
    assert DATA.check(f"PRSEEK {name}", "unknowns", result.x, success=result.success).passed


def test_the_misprinted_start_of_figure_40_overflows():
    result = legacy.tpseek(unruh.birta, unruh.squared_miss({2: 0, 3: 0}), [0, 1, 0, 0], nfree=2, tf=4, steps=40)
    assert result.status == Status.NOT_FINITE
    assert "at the start" in result.message


def test_appendix_a_is_undefined_for_a_negative_base():
    result = legacy.seek("3.2*X(1)**X(2)-4.2E02*X(2)", [-23, 7.2])
    assert not result.success
    assert "domain" in result.message
