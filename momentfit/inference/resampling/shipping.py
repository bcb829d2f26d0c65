"""Sending a task to other processes, together with the methods that the user has registered."""

import abc
import functools
import importlib
import io
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from momentfit.dispatch import Method, added_methods, adopt, importable, registrars
from momentfit.errors import SpecificationError

Parcel = NDArray[np.uint8]
"""Pickled bytes as an array, which joblib hands over once: by a memory map, or Dask's scatter."""

_SCRIPT = ("__main__", "__mp_main__")


@attrs.frozen
class _Global:
    """Is unpickled as what a module has under this name in the worker, or as None."""

    module: str
    name: str

    def __reduce__(self) -> Any:
        return _look_up, (self.module, self.name)


def _look_up(module: str, name: str) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):  # Then the task cannot come by it there either.
        return None


def _has_name(thing: Any) -> bool:
    return isinstance(thing, _Global) or importable(thing)


def _homes(things: Iterable[Any]) -> dict[int, _Global]:
    """By id, where modules keep the classes and generics that their functions have made.

    Pickle would send a copy of these, while the module makes its own in each worker.
    """
    wanted = {id(t) for t in things if not importable(t) and t.__module__ not in _SCRIPT}
    return {
        id(value): _Global(module, name)
        for module, loaded in (list(sys.modules.items()) if wanted else ())
        if module not in _SCRIPT and type(loaded) is types.ModuleType
        for name, value in list(vars(loaded).items())
        if id(value) in wanted
    }


def _virtual_subclasses(cls: type) -> list[type]:
    """The classes given to `cls.register`. Python lists them only in private."""
    dump = abc._get_dump(cls) if isinstance(cls, abc.ABCMeta) else [()]  # type: ignore[attr-defined]
    return [member for reference in dump[0] if (member := reference()) is not None]


def _is_open(cls: type) -> bool:
    """Whether it has members that do not inherit from it, and so do not bring it along."""
    return "__subclasshook__" in vars(cls) or bool(_virtual_subclasses(cls))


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
    methods = added_methods()
    classes = {cls for _, method in methods for cls in method.signature}
    homes = _homes([*classes, *(function for function, _ in methods)])

    # A script's generic travels with its methods. What has a home gets them there too.
    waiting: list[tuple[Any, Method, tuple[Any, ...]]]
    waiting = [(f, method, method.signature) for f, method in methods if importable(f)]
    for function, method in methods:
        there = [homes.get(id(thing), thing) for thing in (function, *method.signature)]
        if any(isinstance(thing, _Global) for thing in there) and _has_name(there[0]):
            waiting.append((there[0], method, tuple(there[1:])))

    def is_there(cls: Any) -> bool:
        return _has_name(cls) or cls in met or _is_open(cls)

    # A script's class exists in a worker only if it is sent, and a method may bring in more.
    while ready := [entry for entry in waiting if all(map(is_there, entry[2]))]:
        for function, method, signature in ready:
            names = ", ".join(cls.__name__ for cls in method.signature)
            sent = function, attrs.evolve(method, signature=signature)
            dump(sent, f"The method of {method.owner} for {names}")
        waiting = [entry for entry in waiting if entry not in ready]
    pickler.dump(None)
    members = [
        (base, cls if cls in met else _Global(cls.__module__, cls.__qualname__))
        for base in filter(importable, classes)
        for cls in _virtual_subclasses(base)
        if cls in met or importable(cls)
    ]
    dump(members, "A class that is registered with an abstract base")
    # A module that a worker imported later would put its methods over those that replaced them.
    modules = (name for name in registrars if name in sys.modules and name not in _SCRIPT)
    pickler.dump([_Global(name, "__name__") for name in modules])
    return np.frombuffer(stream.getbuffer(), dtype=np.uint8)


class _Unpickler(pickle.Unpickler):
    """Once `lenient`, reads as None what the sender loaded from a path unknown to this worker."""

    lenient = False

    def find_class(self, module: str, name: str) -> Any:
        return _look_up(module, name) if self.lenient else super().find_class(module, name)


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
                unpickler = _Unpickler(io.BytesIO(parcel.data))
                task = unpickler.load()
                unpickler.lenient = True
                methods = list(iter(unpickler.load, None))
                members, _ = unpickler.load(), unpickler.load()
                for base, cls in members:
                    if isinstance(cls, type) and base is not None:
                        base.register(cls)
                found = [(f, m) for f, m in methods if None not in (f, *m.signature)]
                for _, method in found:
                    if not callable(method.function):
                        raise SpecificationError(
                            f"A worker cannot import the module of a method of {method.owner}. "
                            "Put that module on the path, or use n_jobs=1."
                        )
                self._take_back = adopt(sorted(found, key=lambda pair: pair[1].order))
                self._key, self._task = key, task
            return self._task
