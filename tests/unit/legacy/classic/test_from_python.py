"""`legacy.dvode`, `legacy.ddassl` and `legacy.slsqp`. The Fortran 77 programs cover the options one by one."""

import gc
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hock_schittkowski import EXAMPLES
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import minimize

import dynowrap as dw
from dynowrap import legacy
from dynowrap.legacy._classic import vode
from dynowrap.legacy._examples import originals
from dynowrap.legacy._examples.classic_problems import (
    METHOD_FLAGS,
    PROGRAMS,
    Integration,
    Program,
    chain,
    least_lengths,
    minimise,
)


def test_the_recorded_runs_of_the_originals_are_repeated():
    checks = list(originals.checks())
    assert len(checks) > 70 and [(c.example, c.quantity, c.computed) for c in checks if not c.passed] == []


def integration(mf=22, f=chain):
    return Integration(legacy.dvode, f, np.arange(1, 7), mf)


@pytest.mark.parametrize("mf", METHOD_FLAGS)
def test_dvode_loses_nothing_between_calls(mf):
    whole, stepwise, other = integration(mf).to(2, 3), integration(mf), integration(mf)
    while stepwise.t < 2:
        other.to(9, 2)
        assert stepwise.to(2, 2).istate == 2
    assert_array_equal(stepwise.y, whole.y)
    assert_array_equal(stepwise.iwork[10:22], whole.iwork[10:22])


def test_dvode_goes_on_in_another_thread_and_after_an_exception():
    calls = itertools.count()
    run = integration(f=lambda *arguments: chain(*arguments) if next(calls) != 60 else 1 / 0).to(1e-6)
    with pytest.raises(ZeroDivisionError):
        run.to(3)
    with ThreadPoolExecutor(1) as pool:
        assert_allclose(pool.submit(run.to, 3).result().y, integration().to(3).y, atol=1e-7)


def test_the_memory_of_dvode_ends_with_its_array():
    gc.collect()
    before, run = len(vode._MEMORIES), integration().to(1)
    assert len(vode._MEMORIES) == before + 1
    assert run.to(2, rwork=run.rwork.copy()).istate == -3
    del run
    assert len(vode._MEMORIES) == before


def dassl(res, y, yprime, touts, switches=(), band=(0, 0), jac=None, tolerance=1e-8):
    """The last result, with `iwork`. Scalars go by reference."""
    n, info, t, idid = len(y), [int(k in switches) for k in range(1, 16)], np.zeros(()), [0]
    rwork, iwork = np.full(50 + 13 * n + 2 * n * sum(band) + n * n * (6 not in switches), np.nan), np.zeros(20 + n, int)
    iwork[:2] = band
    for tout in touts:
        result = legacy.ddassl(
            res, n, t, y, yprime, tout, info, tolerance, tolerance, idid, rwork, len(rwork), iwork, 20 + n, jac=jac
        )
        assert (t, idid, info[0]) == (result.t, [result.idid], np.sign(result.idid))
        rwork, iwork = rwork.copy(), iwork.copy()
    result.iwork = iwork
    return result


def test_ddassl_loses_nothing_between_calls():
    whole, pieces = (dassl(originals.tank, [4, 2], [-8, -2], [0.5, *touts]) for touts in ([3], np.arange(6, 31) / 10))
    assert_array_equal(pieces.y, whole.y)
    assert_array_equal(pieces.iwork[10:15], whole.iwork[10:15])
    assert_allclose([whole.y[0], whole.yprime[0]], [4 / 4**2, -8 / 4**3], atol=1e-6)


@pytest.mark.parametrize(("ml", "mu"), [(0, 0), (0, 2), (3, 0), (1, 2), (5, 5)])
@pytest.mark.parametrize("supplied", [False, True])
def test_bands_that_need_row_exchanges(ml, mu, supplied):
    mass = np.triu(np.tril(np.random.default_rng(0).uniform(1, 2, (6, 6)), mu), -ml) + 3 * np.eye(6, k=-1) * (ml > 0)
    i, j = np.nonzero(mass)

    def jac(t, y, yprime, pd, cj, rpar, ipar):
        pd[0] = np.nan if ml else 0
        pd[i - j + ml + mu, j] = (cj * mass + np.eye(6) / 10)[i, j]

    result = dassl(
        lambda t, y, yp, *_: mass @ yp + y / 10, np.ones(6), np.zeros(6), [1], (6, 11, 5 * supplied), (ml, mu), jac
    )
    assert_allclose(result.y, expm(-np.linalg.inv(mass) / 10).sum(axis=1), rtol=1e-5)
    assert result.iwork[14] == 0


def test_bands_take_more_equations_than_a_full_matrix_could():
    n = 12_000
    wave = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))

    def heat(y):
        return np.diff(y, 2, prepend=0, append=0) * ((n + 1) / np.pi) ** 2

    rwork, iwork = np.zeros(22 + 16 * n), np.ones(30 + n, np.intc)
    work = dict(rwork=rwork, lrw=len(rwork), iwork=iwork, liw=len(iwork))
    by_vode = vode_call(f=lambda n, t, y, *_: heat(y), neq=n, y=wave.copy(), rtol=1e-7, atol=1e-7, mf=25, **work)
    by_dassl = dassl(lambda t, y, yp, *_: yp - heat(y), wave.copy(), -wave, [1], (6,), (1, 1), tolerance=1e-7)
    assert_allclose([by_vode.y, by_dassl.y], [wave / np.e] * 2, atol=1e-5)


def test_differences_survive_a_sum_of_large_and_tiny_entries():
    def robertson(t, y, yp, *_):
        slow = 0.04 * y[0] - 1e4 * y[1] * y[2]
        return [yp[0] + slow, yp[1] - slow + 3e7 * y[1] ** 2, y.sum() - 1]

    result = dassl(robertson, [1, 0, 0], [0, 0, 0], [0.4, 4, 40], (11,), tolerance=1e-11)
    assert result.y[0] == pytest.approx(0.7158270687, abs=1e-8)


def test_ires_and_the_blame_for_mixed_failures():
    def refusing(t, y, yp, delta, ires, rpar, ipar):
        delta[:], ires[0] = yp + y, -2 * (t > 1)

    result = dassl(refusing, [1], [-1], [2])
    assert (result.idid, result.success) == (-11, False) and "IRES = -2" in result.message
    assert result.y[0] == pytest.approx(np.exp(-result.t), abs=1e-6)
    # Long steps have a root far from the prediction, and short ones have none.
    assert dassl(lambda t, y, yp, *_: y - 5 if t > 1e-12 else y**2 + 1, [1], [0], [1], tolerance=1e-3).idid == -9


def program_of(example):
    def values(x):
        parts = [function(*x) for function in (example.cost, example.equal, example.above) if function]
        return np.concatenate([np.ravel(part) for part in parts])

    lower, upper = np.array(example.bounds or [(None, None)], dtype=float).T  # NaN is no bound.
    return Program(values, example.start, np.size(example.equal(*example.start)) if example.equal else 0, lower, upper)


@pytest.mark.parametrize("acc", [1e-8, -1e-8])
def test_slsqp_solves_the_problems_of_hock_and_schittkowski(acc):
    with np.errstate(all="ignore"):
        results = {number: minimise(legacy.slsqp, program_of(example), acc) for number, example in EXAMPLES.items()}
    assert [number for number, result in results.items() if not EXAMPLES[number].solved_by(result)] == []


@pytest.mark.parametrize("number", [1, 26, 43, 71, 100, 106, 113])
def test_slsqp_loses_nothing_between_calls(number):
    example = EXAMPLES[number]
    called_back = minimize(**example.arguments(gradients=True), method=dw.slsqp, tol=1e-9)
    result = minimise(legacy.slsqp, program_of(example), 1e-9)
    assert result.iter == called_back.nit + 1
    assert_array_equal(result.x, called_back.x)


def differenced(program, step, factor=1):
    """`minimise` asks for gradients by a complex step; these answers are forward differences."""

    def values(x):
        here = program.values(x.real)
        return here + 1e-30j * factor * (program.values(x.real + step * 1e30 * x.imag) - here) / step

    return program._replace(values=lambda x: values(x) if np.iscomplexobj(x) else program.values(x))


@pytest.mark.parametrize("number", [7, 10, 11, 12, 14, 38])
def test_coarse_differences_converge_and_wrong_gradients_do_not(number):
    result = minimise(legacy.slsqp, differenced(program_of(EXAMPLES[number]), 1e-4), 1e-6)
    assert result.mode == 0 and result.f == pytest.approx(EXAMPLES[number].optimum, abs=1e-4)
    assert minimise(legacy.slsqp, differenced(program_of(EXAMPLES[number]), 1e-4, -1), 1e-6).mode > 1


def test_an_exact_line_search_finds_the_minimum_along_the_step():
    program = Program(lambda x: [np.cosh(3 * x[0] - 1)], [0], lower=0, upper=1)
    exact, plain = (minimise(legacy.slsqp, program, acc, limit=1) for acc in (-1e-12, 1e-12))
    assert abs(exact.x[0] - 1 / 3) < 1e-3 < abs(plain.x[0] - 1 / 3) and exact.acc == 1e-12


def test_the_hessian_comes_in_the_order_of_the_unknowns():
    """Exact line searches on a quadratic teach BFGS its Hessian; the bound has the first unknown left out at times."""
    hessian = np.diag([1.0, 4, 9]) + 0.5
    program = Program(lambda x: [x @ hessian @ x / 2 - x @ [-1, 4, 9]], [0, 3, -2], lower=[0, -9, -9])
    result, factor = minimise(legacy.slsqp, program, -1e-12), np.zeros((3, 3))
    factor.T[np.triu_indices(3)] = result.w[1:7]
    unit = np.tril(factor, -1) + np.eye(3)
    assert_allclose((unit * np.diag(factor) @ unit.T)[1:, 1:], hessian[1:, 1:], atol=0.3)


def test_the_state_of_slsqp_fits_the_least_length():
    for n, m in itertools.product(range(1, 6), [0, 1, 2, 3, 5, 40]):
        for meq in range(min(m, n) + 1):
            (l_w, l_jw), la = least_lengths(m, meq, n), max(m, 1)
            w, x, ones = np.full(l_w + 50, 7.0), np.zeros(n), np.ones(n)
            arguments = x, -ones, ones, 0.0, np.full(la, 0.1), ones, np.eye(la, n), 1e-6, 9
            assert legacy.slsqp(m, meq, la, n, *arguments, 0, w, l_w, [0] * l_jw, l_jw).mode == 1
            assert legacy.slsqp(m, meq, la, n, *arguments, 1, w, l_w, [0] * l_jw, l_jw).mode != 2
            assert np.all(w[l_w:] == 7)


def test_solves_by_slsqp_nest():
    def outer(x):
        return [(x[0] - minimise(legacy.slsqp, PROGRAMS["43"]).f) ** 2]

    assert minimise(legacy.slsqp, Program(outer, [0])).x[0] == pytest.approx(-44)


def vode_call(**changes):
    arguments = dict(f=chain, neq=6, y=np.ones(6), t=0, tout=1, itol=1, rtol=1e-6, atol=1e-6, itask=1, istate=1, iopt=0)
    arguments |= dict(rwork=np.zeros(200), lrw=200, iwork=np.zeros(40, int), liw=40, jac=None, mf=22)
    return legacy.dvode(**arguments | changes)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        (dict(lrw=201), ValueError, "`rwork` must have at least 201"),
        (dict(liw=41), ValueError, "`iwork` must have at least 41"),
        (dict(y=np.ones(5)), ValueError, "`y` must have at least 6"),
        (dict(itol=2), ValueError, "`atol` must have at least 6"),
        (dict(y=np.ones(6, int)), TypeError, "float64"),
        (dict(rwork=np.zeros(400)[::2]), TypeError, "contiguous"),
        (dict(iwork=np.zeros(40)), TypeError, "integers"),
        (dict(mf=2**40), ValueError, "Fortran integer"),
        (dict(istate=-1), ValueError, "still -1"),
        (dict(f=lambda t, y: y), TypeError, "neq, t, y, ydot, rpar, ipar"),
        (dict(f=lambda *_: [1]), ValueError, "`f` must return 6"),
        (dict(mf=21), TypeError, "`jac` must be a function"),
        (dict(mf=21, jac=lambda *_: np.eye(2)), ValueError, r"shape, \(6, 6\)"),
    ],
)
def test_what_fortran_would_trust_is_checked(changes, error, words):
    with pytest.raises(error, match=words):
        vode_call(**changes)


@pytest.mark.parametrize(
    ("changes", "istate", "words"),
    [
        (dict(rwork=np.zeros(3), lrw=3, iwork=[0], liw=1), -3, "at least 148 and 36"),
        (dict(neq=-1), -3, "NEQ must be positive"),
        (dict(tout=np.nan), -3, "NaN"),
        (dict(f=lambda *_: None), -5, "NaN or infinity at the start"),
        (dict(f=lambda n, t, y, *_: y if t < 0.5 else y * np.nan), -5, "just past T = 0.5"),
    ],
)
def test_the_code_of_a_failure_comes_with_its_message(changes, istate, words):
    result = vode_call(**changes)
    assert (result.istate, result.success) == (istate, False) and words in result.message


def test_dvindy_reads_only_the_array_of_its_problem():
    run = integration().to(1)
    chain(6, 1, run.y, slope := np.zeros(6))
    assert_allclose(legacy.dvindy(1, 1, run.rwork[20:], 6).dky, slope, atol=1e-6)
    assert legacy.dvindy(5, 0, run.rwork[20:], 6).iflag == -2
    for yh, nyh in ((run.rwork[20:].copy(), 6), (run.rwork[20:30], 6), (run.rwork[20:], 5), (run.rwork[20:], 600)):
        with pytest.raises(ValueError, match="yh`"):
            legacy.dvindy(1, 0, yh, nyh)
