"""Sending a task to other processes, together with the methods that the user has registered."""

import io
import pickle
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from momentfit.dispatch import added_methods, adopt, importable
from momentfit.errors import SpecificationError

Parcel = NDArray[np.uint8]
"""Pickled bytes as an array, which joblib hands over once: by a memory map, or Dask's scatter."""


def pack(task: object) -> Parcel:
    """Pickle the task, and then the methods that it can come to need."""
    import cloudpickle

    met: set[type] = set()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, obj: object) -> Any:
            if isinstance(obj, type):
                met.add(obj)
            return super().reducer_override(obj)

    stream = io.BytesIO()
    pickler = Pickler(stream)

    def dump(thing: object, what: str) -> None:
        try:
            pickler.dump(thing)
        except Exception as error:
            raise SpecificationError(
                f"{what} cannot be sent to other processes: {error}. Keep open files, locks and "
                "connections out of it, or use n_jobs=1 or joblib's 'threading' backend."
            ) from error

    dump(task, "The work")
    # A script's class exists in a worker only if it is sent, and a method may bring in more.
    waiting = added_methods()
    while ready := [
        pair for pair in waiting if all(c in met or importable(c) for c in pair[1].signature)
    ]:
        for function, method in ready:
            classes = ", ".join(cls.__name__ for cls in method.signature)
            dump((function, method), f"The method of {function.__name__} for {classes}")
        waiting = [pair for pair in waiting if pair not in ready]
    pickler.dump(None)
    return np.frombuffer(stream.getbuffer(), dtype=np.uint8)


class Inbox:
    """A worker's latest task. Workers outlive a call, so the next one's methods replace these."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._key: str | None = None
        self._task: Any = None
        self._take_back: Callable[[], None] | None = None

    def open(self, key: str, parcel: Parcel) -> Any:
        """Return the task in `parcel`, unpacking it only when `key` is new."""
        with self._lock:
            if key != self._key:
                if self._take_back is not None:
                    self._take_back()
                self._key = self._task = self._take_back = None
                unpickler = pickle.Unpickler(io.BytesIO(parcel.data))
                task, methods = unpickler.load(), list(iter(unpickler.load, None))
                self._take_back = adopt(sorted(methods, key=lambda pair: pair[1].order))
                self._key, self._task = key, task
            return self._task
