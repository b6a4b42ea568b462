import _thread
import multiprocessing
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import entrant
import numpy as np
import pytest
from cases import CASES
from fit_cases import TIMES, decay, decay_data

import dynowrap as dw

REACTOR = entrant.problem(next(case for case in CASES if case.name == "cstr"))
WAVE = dw.Problem(lambda t, x, u, p: [x[1], -(p[0] ** 2) * x[0]], [1, 0], 5, parameters=[dw.Free(1, 0.5, 8)])
WAVE_DATA = dw.Experiment(TIMES, np.column_stack((np.cos(4 * TIMES), -4 * np.sin(4 * TIMES))))
FAST = {"method": "multiple-shooting"}


def wells(cost=lambda t, x, u, p: (x[0] ** 2 - 1) ** 2, **more):
    return dw.Problem(
        lambda t, x, u, p: p, [0], 1, intervals=2, parameters=[dw.Free(0.5, -2, 2)], final_cost=cost, **more
    )


def figures(results):
    return [(result.cost, result.p.tolist(), result.iterations, result.message) for result in results]


def studies(**options):
    return dw.multistart(REACTOR, 6, **FAST, **options), dw.multistart(WAVE, 6, data=WAVE_DATA, **options)


def assert_same_as_serial(executor):
    (solutions, fits), serial = studies(executor=executor), studies(workers=1)
    assert (figures(solutions), figures(fits)) == tuple(map(figures, serial))
    np.testing.assert_array_equal(solutions[0].state(0.1), serial[0][0].state(0.1))
    assert fits[0].summary() == serial[1][0].summary()


def test_both_maxima_of_the_reactor_are_found():
    results = dw.multistart(REACTOR, 128, **FAST)
    assert len(results) == 128 and all(result.success for result in results)
    assert [result.cost for result in results] == sorted(result.cost for result in results)
    maxima = [-optimum.cost for optimum in results.optima]
    assert maxima[0] == pytest.approx(21.7575, abs=1e-4) and maxima.count(pytest.approx(21.5118, abs=1e-4)) == 1
    assert sum(optimum.starts for optimum in results.optima) == 128


def test_optima_of_equal_cost_are_told_apart(method):
    results = dw.multistart(wells(), 8, method=method)
    assert sorted(optimum.result.p[0] for optimum in results.optima) == pytest.approx([-1, 1], abs=1e-3)
    assert "8 starts: 2 distinct optima, 0 failed" in repr(pickle.loads(pickle.dumps(results)))


def test_a_maximum_comes_first_when_maximising(method):
    results = dw.multistart(wells(lambda t, x, u, p: x[0] ** 2 + x[0], maximize=True), 8, method=method)
    assert [optimum.cost for optimum in results.optima] == pytest.approx([6, 2], abs=1e-4)


@pytest.mark.parametrize("intervals", [6, [dw.Free(1, 0.01)] * 3])
def test_free_times_and_polynomial_controls_are_varied(method, intervals):
    problem = dw.Problem(
        lambda t, x, u, p: u,
        [dw.Free(0, -1, 0.5)],
        dw.Free(3, 0.1, 10),
        intervals=intervals,
        controls=[dw.Control(0.1, -1, 1, degree=1, continuous=True)],
        final_cost=lambda t, x, u, p: t,
        constraints=[dw.Final(lambda t, x, u, p: x, equals=2)],
    )
    results = dw.multistart(problem, 4, method=method)
    assert [result.tf for result in results] == pytest.approx([1.5] * 4, abs=1e-4)


def test_a_fit_has_its_false_minima_counted():
    results = dw.multistart(WAVE, 8, data=WAVE_DATA)
    assert results[0].p == pytest.approx([4]) and results.optima[0].starts > 1 and results.optima[1].cost > 1


def test_starts_are_seeded_and_within_the_bounds():
    def starts(seed):
        with pytest.warns(dw.SolveWarning, match="None of the 17 starts") as caught:
            results = dw.multistart(
                decay(dw.Free(1, 1e-4, 1e4, log=True)), 17, data=decay_data(), seed=seed, max_iterations=0
            )
        assert len(caught) == 1
        return sorted(result.p[0] for result in results if result.p[0] != 1)

    assert starts(1) == starts(1) != starts(2)
    assert np.histogram(np.log10(starts(1)), np.arange(-4, 5))[0].tolist() == [2] * 8


@pytest.mark.parametrize(("method", "compile"), [("multiple-shooting", True), ("dyno", False)])
def test_one_start_that_raises_does_not_end_the_rest(method, compile):
    def picky(t, x, u, p):
        if p[0] < -1.5:
            raise KeyError("out of range")
        return p

    results = dw.multistart(wells().replace(dynamics=picky), 9, method=method, compile=compile)
    assert results[0].success and not results[-1].success and "KeyError: 'out of range'" in results[-1].message
    data = (TIMES, TIMES)
    results = dw.multistart(wells().replace(dynamics=picky), 9, data=data, compile=compile, method="single-shooting")
    assert results[0].p == pytest.approx([1]) and "KeyError" in results[-1].summary()


def test_an_exception_in_every_start_reaches_the_caller(method):
    with pytest.raises(ZeroDivisionError):
        dw.multistart(REACTOR, 2, method=method, callback=lambda progress: 1 / 0)


def test_threads_match_a_serial_run():
    with ThreadPoolExecutor(3) as pool:
        assert_same_as_serial(pool)
    assert_same_as_serial(None)


def test_processes_match_a_serial_run():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_serial(pool)
        callbacks = {"data": decay_data(0.05), "compile": False}
        there = dw.multistart(decay(), 2, executor=pool, **callbacks)
        assert figures(there) == figures(dw.multistart(decay(), 2, **callbacks))


def test_a_dask_cluster_matches_a_serial_run():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same_as_serial(client)
        assert sum(client.run(lambda: "dynowrap._multistart" in __import__("sys").modules).values()) == 2


def test_lambdas_without_cloudpickle_get_a_clear_message(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(ImportError, match="cloudpickle"),
    ):
        dw.multistart(wells(), 2, **FAST, executor=pool)


def test_ctrl_c_ends_the_threads_too():
    dw.multistart(REACTOR, 2, **FAST)
    threading.Timer(0.2, _thread.interrupt_main).start()
    began = time.process_time()
    with pytest.raises(KeyboardInterrupt):
        dw.multistart(REACTOR, 5000, **FAST, workers=2)
    for thread in threading.enumerate():
        if thread.name.startswith("dynowrap"):
            thread.join()
    assert time.process_time() - began < 2


def test_ctrl_c_ends_a_start_within_a_long_integration():
    t = np.linspace(0, 100, 50)
    spinning = dw.Problem(lambda t, x, u, p: p[0] * x[::-1] * [1, -1], [1, 0], 100, parameters=[dw.Free(1e5, 1e4, 1e6)])
    dw.multistart(wells(), 2, **FAST)
    threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        dw.multistart(spinning, 4, data=dw.Experiment(t, np.c_[np.cos(t), np.sin(t)]), workers=2)
    began = time.process_time()
    for thread in threading.enumerate():
        if thread.name.startswith("dynowrap"):
            thread.join()
    assert time.process_time() - began < 1


def test_a_scheduler_that_passes_tasks_on_runs_no_model(tmp_path):
    marker, marked = tmp_path / "traced", []

    class Scheduler(ThreadPoolExecutor):
        def submit(self, *task):
            marker.unlink(missing_ok=True)
            task = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))))
            marked.append(marker.exists())
            future = super().submit(*task)
            future.result()
            return future

    problem = wells()
    dynamics = problem.dynamics
    with Scheduler(1) as scheduler:
        noisy = problem.replace(dynamics=lambda t, x, u, p: marker.touch() or dynamics(t, x, u, p))
        results = dw.multistart(noisy, 2, executor=scheduler, **FAST)
    assert marked == [False, False] and marker.exists() and all(result.success for result in results)


def test_the_progress_bar_shows_only_when_asked(capsys):
    dw.multistart(wells(), 3, **FAST)
    assert capsys.readouterr().err == ""
    dw.multistart(wells(), 3, **FAST, progress=True)
    assert "0/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"starts": 0}, ValueError),
        ({"starts": 10**9}, ValueError),
        ({"executor": 2}, TypeError),
        ({"tl": 1}, TypeError),
    ],
)
def test_bad_arguments_are_refused(options, error):
    with pytest.raises(error, match=next(iter(options))):
        dw.multistart(wells(), **options)
