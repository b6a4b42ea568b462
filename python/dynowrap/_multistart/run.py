"""`multistart`."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing
from time import monotonic
from typing import Any

from dynowrap._base import checks, limits
from dynowrap._base.failures import warn_failed
from dynowrap._base.progress import QUIET_SECONDS, open_bar, someone_is_watching
from dynowrap._multistart.batches import Batch, Parcel, Raised
from dynowrap._multistart.jobs import FitJob, Job, SolveJob
from dynowrap._multistart.results import Results
from dynowrap._problem import Problem

MAX_STARTS = 1_000_000
_LEAST_BATCHES = 32
_LARGEST_BATCH = 16

Finished = Iterator[tuple[Batch, list[Any]]]


def multistart(
    problem: Problem,
    starts: int = 16,
    *,
    data: Any = None,
    seed: int | None = 0,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Results:
    """Solve or fit from many starting points: the problem's own guess, then Sobol points within the bounds.

    Parameters
    ----------
    problem : Problem
    starts : int, default 16
    data : Experiment or list of Experiment, optional
        With it each start is a `fit`, and without it a `solve`.
    seed : int or None, default 0
        The same seed gives the same results, on any executor.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the starts run; it is left open. Lambdas need cloudpickle to reach other processes.
    workers : int, optional
        Threads to use when there is no `executor`. By default one per core for a traced model, and one otherwise.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal or a notebook gets one after a second.
    **options
        Those of `Solver` or of `fit`. Limits apply to each start.

    Returns
    -------
    list of Solution or FitResult
        One for each start, best first and failures last. Its attribute `optima` counts the distinct optima.
        A start that raises counts as failed, unless all do: then the first exception is raised.
        One `SolveWarning` is issued if no start succeeds.
    """
    starts = checks.count(starts, "starts", 1)
    limits.check_size("`starts`", starts, MAX_STARTS)
    seed = None if seed is None else checks.count(seed, "seed")
    workers = None if workers is None else checks.count(workers, "workers", 1)
    progress = None if progress is None else checks.flag(progress, "progress")
    executor = _as_executor(executor, workers)
    job: Job = SolveJob(problem, options) if data is None else FitJob(problem, data, options)
    limits.check_size("starting values (starts times unknowns)", starts * job.starts_width, limits.MAX_GRID_VALUES)
    points, parcel = job.starts(starts, seed), Parcel(job)
    size = min(max(starts // _LEAST_BATCHES, 1), _LARGEST_BATCH)
    batches = [Batch(parcel, first, points[first : first + size]) for first in range(0, starts, size)]
    outcomes: list[Any] = [None] * starts
    with closing(_Bar(starts, progress)) as bar, closing(_finished(job, batches, executor, workers)) as finished:
        for batch, done in finished:
            outcomes[batch.first : batch.first + len(done)] = done
            bar.advance(len(done))
    return _ranked(job, outcomes, lambda index: job.aborted(points[index]))


def _as_executor(executor: Any, workers: int | None) -> Executor | None:
    if executor is None:
        return None
    if workers is not None:
        raise ValueError("Pass `executor` or `workers`, not both.")
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client; got {checks.show(executor)}."
        )
    return executor


def _finished(job: Job, batches: list[Batch], executor: Executor | None, workers: int | None) -> Any:
    if executor is not None:
        yield from _submitted(job, batches, executor)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(workers or (cores if job.compiled else 1), len(batches))
    if threads == 1:
        yield from ((batch, batch()) for batch in batches)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="dynowrap")
    try:
        yield from _submitted(job, batches, pool)
    finally:
        pool.shutdown(wait=not job.cancelled)


def _submitted(job: Job, batches: list[Batch], executor: Executor) -> Finished:
    futures = {}
    try:
        for batch in batches:
            futures[executor.submit(_call, batch)] = batch
        for future in as_completed(futures):
            batch, error = futures[future], future.exception()
            if error is not None and not isinstance(error, Exception):
                raise error
            yield batch, future.result() if error is None else [Raised(error)] * len(batch.starts)
    except BaseException:
        job.cancelled = True
        for future in futures:
            future.cancel()
        raise


def _call(batch: Batch) -> list[Any]:
    return batch()


def _ranked(job: Job, outcomes: list[Any], aborted: Callable[[int], Any]) -> Results:
    if all(isinstance(outcome, Raised) for outcome in outcomes):
        raise outcomes[0].error
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, Raised):
            outcomes[index] = aborted(index)
            outcomes[index].message = f"This start raised {type(outcome.error).__name__}: {outcome.error}"

    def rank(result: Any) -> tuple[bool, float, float]:
        if not math.isfinite(result.cost):
            return True, math.inf, math.inf
        violation = 0.0 if result.success else getattr(result, "violation", 0.0)
        return not result.success, max(1e-6, violation), job.sign * result.cost

    results = Results(sorted(outcomes, key=rank))
    results.data_size = job.data_size
    if not results[0].success:
        warn_failed(f"None of the {len(results)} starts succeeded. The best ended thus: {results[0].message}")
    return results


class _Bar:
    def __init__(self, total: int, wanted: bool | None) -> None:
        shown = someone_is_watching() if wanted is None else wanted
        self._opens = math.inf if not shown else monotonic() + (0.0 if wanted else QUIET_SECONDS)
        self._total, self._done = total, 0
        self._bar: Any = None
        self.advance(0)

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif monotonic() >= self._opens:
            self._bar = open_bar("multistart", total=self._total, initial=self._done, unit="start")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
