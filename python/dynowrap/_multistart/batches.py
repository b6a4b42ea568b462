"""Starts in batches, which run in this process or travel to another."""

import pickle
from typing import Any

from dynowrap._base.basis import Array
from dynowrap._multistart.jobs import Job


class Parcel:
    """An object that is packed by cloudpickle, which takes lambdas, but only if an executor sends it away."""

    def __init__(self, content: Any) -> None:
        self.content = content
        self._packed: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            self._packed = _pack(self.content)
        return _unpack, (self._packed,)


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


def _unpack(packed: bytes) -> Parcel:
    return Parcel(pickle.loads(packed))


class Batch:
    """Calling it gives, for each start, a result or the exception that ended it."""

    def __init__(self, parcel: Parcel, first: int, starts: Array) -> None:
        self.parcel, self.first, self.starts = parcel, first, starts

    def __call__(self) -> list[Any]:
        job: Job = self.parcel.content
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
