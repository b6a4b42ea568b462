"""Starts in batches, which run in this process or travel to another."""

import pickle
from typing import Any

from dynowrap._base.basis import Array
from dynowrap._multistart.jobs import Job


class Parcel:
    """A job that is packed by cloudpickle, which takes lambdas, but only if an executor sends it away.

    It is unpacked only when it is opened. That traces the model, which a scheduler in between must not do.
    """

    def __init__(self, job: Job | None, packed: bytes | None = None) -> None:
        self._job, self._packed = job, packed

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            self._packed = _pack(self._job)
        return Parcel, (None, self._packed)

    def open(self) -> Job:
        if self._job is None:
            self._job = pickle.loads(self._packed or b"")
        return self._job


def _pack(content: Any) -> bytes:
    try:
        import cloudpickle
    except ImportError:
        try:
            return pickle.dumps(content)
        except (pickle.PicklingError, AttributeError) as error:
            raise ImportError(
                f"Sending this problem to other processes needs cloudpickle ({error}). "
                "Install it with `pip install cloudpickle`."
            ) from None
    return cloudpickle.dumps(content)


class Batch:
    """Calling it gives, for each start, a result or the exception that ended it."""

    def __init__(self, parcel: Parcel, first: int, starts: Array) -> None:
        self.parcel, self.first, self.starts = parcel, first, starts

    def __call__(self) -> list[Any]:
        job = self.parcel.open()
        outcomes: list[Any] = []
        for index, start in enumerate(self.starts, self.first):
            if job.cancelled:
                break
            try:
                outcomes.append(job.run(index, start))
            except Exception as error:
                outcomes.append(Raised(error))
        return outcomes


class Raised:
    """An exception on its way back. One that does not survive pickling travels as its text."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return Raised, (pickle.loads(pickle.dumps(self.error)),)
        except Exception:
            return Raised, (RuntimeError(f"{type(self.error).__name__}: {self.error}"),)
