"""Steps and errors on the classical test problems; benchmarks/integrators.py prints the same runs."""

import integrator_cases as bench
import pytest

import dynowrap as dw

cases = pytest.mark.parametrize("case", bench.CASES, ids=lambda case: case.name)


@cases
@pytest.mark.parametrize("automatic", [False, True])
def test_vode_takes_about_the_steps_of_the_original(case, automatic):
    assert bench.steps_at_equal_error(case, **({} if automatic else {"family": case.family})) <= 1.3


@cases
def test_ddassl_converges_to_the_reference(case):
    errors = [bench.ours(case, rtol, method=dw.DDASSL)[1] for rtol in (1e-4, 1e-6, 1e-8)]
    assert errors[2] < errors[1] / 20 < errors[0] / 400
    assert errors[2] < 1e-4


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_robertson_as_a_dae_is_as_good_as_the_ode(rtol):
    steps, error = bench.ours_as_dae(rtol)
    assert error < 20 * rtol
    assert steps < 1.3 * bench.ours(bench.CASES[0], rtol, method=dw.DDASSL)[0]
