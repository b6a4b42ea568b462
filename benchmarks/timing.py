"""Measurements in a process of their own, on one core, because a peer may hang or crash."""

import multiprocessing
import os
import tempfile
import time
import warnings


def use_one_core():
    """Call it before NumPy is imported."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def isolated(action, seconds):
    """The result of action(), or a string that says why there is none."""

    def child(pipe):
        warnings.simplefilter("ignore")
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            try:
                result = action()
            except Exception as error:
                result = f"{type(error).__name__}: {error}"[:100]
        pipe.send(result)

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(sender,))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else f"no answer in {seconds} s"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()


def best(action, repeats, budget=1.0):
    """The least of up to `repeats` times, in seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)
