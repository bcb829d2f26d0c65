"""Generic functions: one typed declaration, and methods chosen by the arguments' classes."""

import functools
import inspect
import itertools
import sys
import typing
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import attrs
from multipledispatch import Dispatcher

from momentfit.errors import MissingMethodError
from momentfit.keywords import Keywords
from momentfit.options import listing

P = ParamSpec("P")
R = TypeVar("R", covariant=True)
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


_clock = itertools.count()
_packaged_classes: set[type] = {object}
_generics: "weakref.WeakSet[Generic[..., Any]]" = weakref.WeakSet()
_remembering: "weakref.WeakSet[Generic[..., Any]]" = weakref.WeakSet()


@attrs.define(eq=False)
class Method:
    """One registration: a function, the classes it serves, and the generics it shortcuts."""

    signature: tuple[type, ...]
    function: Callable[..., Any]
    relies_on: tuple["Generic[..., Any]", ...]
    owner: str
    replaces: bool = False
    """Whether it took the place of an earlier method for the same classes."""
    packaged: bool = False
    """Whether it comes with `import momentfit`. Any other method is a user's."""
    order: int = attrs.field(factory=lambda: next(_clock))

    @functools.cached_property
    def keywords(self) -> Keywords:
        return Keywords.of(self.function, self.owner)


@attrs.frozen(eq=False)
class _Branch:
    """The methods that share their first few classes, with a dispatcher on the next argument.

    One argument at a time, no call is ambiguous, and the first argument counts most.
    """

    cls: type
    members: list[Method]
    dispatcher: Dispatcher

    @classmethod
    def of(cls, head: type, members: list[Method], depth: int, arity: int) -> "_Branch":
        groups: dict[type, list[Method]] = {}
        for method in members if depth < arity else ():
            groups.setdefault((*method.signature, *[object] * arity)[depth], []).append(method)
        dispatcher = Dispatcher(head.__name__)
        for key, group in groups.items():
            dispatcher.add((key,), cls.of(key, group, depth + 1, arity))
        return cls(head, members, dispatcher)

    def applicable(self, types: tuple[type, ...]) -> Iterator[Method]:
        """The methods that accept `types`, the most specific first."""
        if not types:
            yield self.members[-1]
            return
        branches = list(self.dispatcher.dispatch_iter(types[0]))
        if not all(issubclass(a.cls, b.cls) for a, b in itertools.pairwise(branches)):
            # The dispatcher does not rank unrelated bases. Python does, and abstract ones are last.
            bases = types[0].__mro__
            branches.sort(key=lambda b: bases.index(b.cls) if b.cls in bases else len(bases) - 1.5)
        for branch in branches:
            yield from branch.applicable(types[1:])


class Generic(typing.Generic[P, R]):
    """A function that picks its method by the classes of its leading arguments.

    Declare one with `generic`. Of the methods that apply, the one most specific in the first
    argument wins, then in the second, and so on: no call is ambiguous.
    """

    __name__: str
    __qualname__: str

    def __init__(self, declaration: Callable[P, R]) -> None:
        functools.update_wrapper(self, declaration)
        parameters = inspect.signature(declaration).parameters.values()
        leading = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self._leading: list[tuple[str, ...]] = [(p.name,) for p in leading]
        self._required = sum(p.default is p.empty for p in leading)
        self._keywords = Keywords.of(declaration, self.__name__)
        self._methods: dict[tuple[type, ...], Method] = {}
        self._tree: _Branch | None = None
        self._chosen: dict[tuple[type, ...], Method] = {}
        self._arity = 1
        self._door: Callable[..., Any] | None = None
        _generics.add(self)

    def register(
        self, *types: type | tuple[type, ...], relies_on: Sequence["Generic[..., Any]"] = ()
    ) -> Callable[[F], F]:
        """Add a method for arguments of these classes; a tuple stands for each of its members.

        A fast path lists in `relies_on` the generics whose work it does by other means. It is
        passed over for any class that has a method of its own for one of them.
        """
        choices = [item if isinstance(item, tuple) else (item,) for item in types]
        if not types or not all(isinstance(c, type) for choice in choices for c in choice):
            raise TypeError(f"{self.__name__}.register takes one or more classes, not {types!r}.")

        def add(function: F) -> F:
            for signature in itertools.product(*choices):
                replaces = signature in self._methods
                self._add(Method(signature, function, tuple(relies_on), self.__name__, replaces))
            return function

        return add

    def methods(self) -> list[tuple[type, ...]]:
        """List the signatures that have a method."""
        return list(self._methods)

    def dispatch(self, *types: type) -> Callable[..., Any]:
        """Return the method for arguments of these classes: how a method calls its parent's."""
        return self._method_of(types).function

    def raw(self, *args: Any, **kwargs: Any) -> Any:
        """Call the method directly: arguments are not converted, nor results labelled."""
        types = tuple(map(type, args[: self._arity]))
        return (self._chosen.get(types) or self._method_of(types)).function(*args, **kwargs)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        ordered, named = self._bind(args, kwargs)
        method = self._method_for(ordered)
        if named:
            named = method.keywords.respell(named)
        if self._door is None:
            return cast(R, method.function(*ordered, **named))
        return cast(R, self._door(method.function, *ordered, **named))

    def __repr__(self) -> str:
        return f"<generic {self.__name__} with {len(self._methods)} methods>"

    def __reduce_ex__(self, protocol: object) -> Any:
        if importable(self):
            return self.__qualname__
        # Another process cannot import a generic declared in a script, so it travels whole.
        declaration = _copy_function(inspect.unwrap(self))
        return Generic, (declaration,), list(self._methods.values())

    def __setstate__(self, methods: list[Method]) -> None:
        for method in methods:
            self._add(method)

    def _add(self, method: Method) -> None:
        self._methods.pop(method.signature, None)
        self._methods[method.signature] = method
        self._arity = max(self._arity, len(method.signature))
        self._changed()

    def _changed(self) -> None:
        self._tree = None
        _forget()

    def _bind(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Move leading arguments given by keyword to their places, where dispatch sees them."""
        if kwargs:
            kwargs = self._keywords.respell(kwargs)
            for names in self._leading[len(args) : max(self._arity, self._required)]:
                name = next((name for name in names if name in kwargs), None)
                if name is None:
                    break
                args = (*args, kwargs.pop(name))
        if len(args) < self._required:
            raise TypeError(
                f"{self.__name__}() needs its argument {self._leading[len(args)][0]!r}."
            )
        return args, kwargs

    def _padded(self, types: tuple[type, ...]) -> tuple[type, ...]:
        return (*types, *(object,) * (self._arity - len(types)))[: self._arity]

    def _method_for(self, args: tuple[Any, ...]) -> Method:
        return self._method_of(tuple(map(type, args[: self._arity])))

    def _method_of(self, types: tuple[type, ...]) -> Method:
        method = self._chosen.get(types)
        if method is None:
            method = self._chosen[types] = self._resolve(self._padded(types))
            _remembering.add(self)
        return method

    def _resolve(self, types: tuple[type, ...]) -> Method:
        if self._tree is None:
            self._tree = _Branch.of(object, list(self._methods.values()), 0, self._arity)
        for method in self._tree.applicable(types):
            if not any(other._overrides(method, types) for other in method.relies_on):
                return method
        classes = ", ".join(cls.__name__ for cls in types if cls is not object)
        known = listing(" and ".join(c.__name__ for c in s) for s in self._methods) or "none"
        raise MissingMethodError(
            f"{self.__name__} has no method for {classes}.{self._slip(types[0])} "
            f"Its methods are for: {known}. "
            f"Add one with @{self.__name__}.register({classes})."
        )

    def _slip(self, given: type) -> str:
        """Name the commonest cause of a missing method: a fit for a model, or the reverse."""
        have = {cls.__name__ for cls in given.__mro__}
        want = {cls.__name__ for signature in self._methods for cls in signature[0].__mro__}
        if "Fit" in have - want and "MomentModel" in want:
            return " It takes a model: pass fit.model."
        if "MomentModel" in have - want and "Fit" in want:
            return " It takes a fit: fit the model first."
        return ""

    def _overrides(self, shortcut: Method, types: tuple[type, ...]) -> bool:
        """Whether `types` get a method of this generic that `shortcut` was not written for."""
        for method in self._methods.values():
            for start in range(len(types)):
                # Line the two signatures up: a model may be first in one and second in the other.
                trios = list(
                    zip(types[start:], shortcut.signature[start:], method.signature, strict=False)
                )
                if not trios or not all(issubclass(actual, cls) for actual, _, cls in trios):
                    continue
                if not all(issubclass(expected, cls) for _, expected, cls in trios):
                    return True
                same = all(expected is cls for _, expected, cls in trios)
                unforeseen = not method.packaged and (method.replaces or shortcut.packaged)
                if same and unforeseen and method.order > shortcut.order:
                    return True
        return False


def _forget() -> None:
    """Drop every choice of method: any generic's fast path may rely on the one that changed."""
    while _remembering:
        _remembering.pop()._chosen.clear()


def _copy_function(function: Any) -> Any:
    """Copy a function, so that pickle does not confuse it with the generic that has its name."""
    copy = type(function)(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def importable(thing: Any) -> bool:
    """Whether another process can import this class, function or generic by its name."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", "<locals>")
    return module != "__main__" and module in sys.modules and "<locals>" not in name


Registration = tuple[Generic[..., Any], Method]


def seal() -> None:
    """Mark every method so far as the package's own. The end of its import calls this."""
    for function in _generics:
        for method in function._methods.values():
            method.packaged = True
            _packaged_classes.update(method.signature)
    _forget()


def packaged_base(cls: type) -> type:
    """The nearest base of `cls`, itself included, for which the package has methods."""
    return next(base for base in cls.__mro__ if base in _packaged_classes)


def added_methods() -> list[Registration]:
    """The users' methods, which a new process may lack after its imports, the oldest first."""
    found = [
        (function, method)
        for function in list(_generics)
        if importable(function)
        for method in function._methods.values()
        if not method.packaged
    ]
    return sorted(found, key=lambda pair: pair[1].order)


def adopt(methods: Sequence[Registration]) -> Callable[[], None]:
    """Register another process's methods in their order. Calling the result takes them back."""
    displaced = []
    for function, method in methods:
        displaced.append((function, method.signature, function._methods.get(method.signature)))
        function._add(attrs.evolve(method, order=next(_clock)))

    def take_back() -> None:
        for function, signature, earlier in reversed(displaced):
            del function._methods[signature]
            function._changed()
            if earlier is not None:
                function._add(earlier)

    return take_back


def generic(declaration: Callable[P, R]) -> Generic[P, R]:
    """Declare a generic function. Its signature and docstring are kept; its body is not run.

    Examples
    --------
    >>> @mf.generic
    ... def label(model: mf.MomentModel) -> str:
    ...     '''Say what kind of model this is.'''
    >>> @label.register(mf.LinearModel)
    ... def _(model):
    ...     return f"linear, with {model.q} moments"
    >>> label(model=mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]}))
    'linear, with 2 moments'
    """
    return Generic(declaration)


def door(wrapper: Callable[..., Any]) -> Callable[[Generic[P, T]], Generic[P, T]]:
    """Route a generic's public calls through `wrapper(method, *args, **kwargs)`.

    The door converts what users pass and labels what they get, so methods deal in arrays.
    """

    def attach(function: Generic[P, T]) -> Generic[P, T]:
        function._door = wrapper
        return function

    return attach


def also_named(*names: tuple[str, ...]) -> Callable[[Generic[P, T]], Generic[P, T]]:
    """Let each leading argument of a generic go by further keywords."""

    def attach(function: Generic[P, T]) -> Generic[P, T]:
        for j, others in enumerate(names):
            function._leading[j] += others
        known = (*function._keywords.names, *itertools.chain(*names))
        function._keywords = attrs.evolve(function._keywords, names=tuple(dict.fromkeys(known)))
        return function

    return attach


def typed_as(calls: type[T]) -> Callable[[Generic[..., Any]], T]:
    """Give a generic the overloaded signatures of `calls`, for type checkers only."""
    return lambda function: cast(T, function)
