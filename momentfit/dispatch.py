"""Generic functions: one typed declaration, and methods chosen by the arguments' classes."""

import abc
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

from momentfit.errors import MissingMethodError, PassedOverWarning, warn
from momentfit.keywords import Keywords
from momentfit.options import flag, listing

P = ParamSpec("P")
R = TypeVar("R", covariant=True)
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


_clock = itertools.count()
_epoch = [object()]
_packaged_classes: set[type] = {object}
registrars: dict[str, None] = {}
"""The modules whose import has registered a method, in order."""
_generics: "weakref.WeakSet[Generic[..., Any]]" = weakref.WeakSet()
_remembering: "weakref.WeakSet[Generic[..., Any]]" = weakref.WeakSet()


class Composite:
    """An argument that is made from others. It keeps their methods, or says which it loses."""

    __slots__ = ()

    @property
    def made_from(self) -> tuple[object, ...]:
        raise NotImplementedError


def _shape(arg: object) -> Any:
    """The class of `arg`; for a composite, with the shapes of what it is made from."""
    return (type(arg), *map(_shape, arg.made_from)) if isinstance(arg, Composite) else type(arg)


def _head(shape: Any) -> type:
    return shape[0] if isinstance(shape, tuple) else shape


def _beneath(shape: Any, alone: bool = True) -> Iterator[tuple[type, bool]]:
    """The classes inside a shape, outermost first, and whether each is all that it is made from."""
    for part in shape[1:] if isinstance(shape, tuple) else ():
        yield _head(part), alone and len(shape) == 2
        yield from _beneath(part, alone and len(shape) == 2)


@attrs.define(eq=False)
class Method:
    """One registration: a function, the classes it serves, and the generics it shortcuts."""

    signature: tuple[type, ...]
    function: Callable[..., Any]
    relies_on: tuple["Generic[..., Any]", ...]
    owner: str
    remodelled: bool = False
    replaces: bool = False
    """Whether it took the place of an earlier method for the same classes."""
    packaged: bool = False
    """Whether it comes with `import momentfit`. Any other method is a user's."""
    order: int = attrs.field(factory=lambda: next(_clock))

    @functools.cached_property
    def keywords(self) -> Keywords:
        return Keywords.of(self.function, self.owner)

    @property
    def is_own(self) -> bool:
        """Whether it is a user's, or an application's that stands in for one."""
        return self.remodelled or not self.packaged

    def cls(self, j: int) -> type:
        """The class that it asks of argument j."""
        return self.signature[j] if j < len(self.signature) else object


@attrs.frozen(eq=False)
class Route:
    """Where a call goes, and what becomes of the methods that its arguments have of their own."""

    method: Method | None
    own: Method | None = None
    """A user's method for the arguments, or for what one of them is made from."""
    passed_over: Method | None = None
    """That method, if it is for an inner class and cannot serve the composite."""
    loss: str = ""

    def warn(self) -> None:
        """Say that the method is lost. A fast path, by its own account, may go in silence."""
        if self.passed_over is not None and not self.passed_over.relies_on:
            warn(self.loss, PassedOverWarning)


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
            groups.setdefault(method.cls(depth), []).append(method)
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
        self._routes: dict[tuple[Any, ...], Route] = {}
        self._abstract, self._token = False, abc.get_cache_token()
        self._arity = 1
        self._has_own = False
        self._defines = False
        self._door: Callable[..., Any] | None = None
        self._door_keywords: tuple[str, ...] = ()
        _generics.add(self)

    def register(
        self,
        *types: type | tuple[type, ...],
        relies_on: Sequence["Generic[..., Any]"] = (),
        remodelled: bool = False,
    ) -> Callable[[F], F]:
        """Add a method for arguments of these classes; a tuple stands for each of its members.

        Parameters
        ----------
        relies_on
            For a fast path, the generics whose work it does by other means. It is passed over
            for any class that has a method of its own for one of them.
        remodelled
            The method reaches its model only through generics, and its own fields through
            `original`. It then serves every re-modelling of its class too, and receives the
            re-modelled model. Otherwise it is passed over there, with a warning.
        """
        how = tuple(relies_on), self.__name__, flag("remodelled", remodelled)
        choices = [item if isinstance(item, tuple) else (item,) for item in types]
        if not types or not all(isinstance(c, type) for choice in choices for c in choice):
            raise TypeError(f"{self.__name__}.register takes one or more classes, not {types!r}.")

        def add(function: F) -> F:
            frame = sys._getframe()
            while frame.f_back is not None and frame.f_code.co_name != "<module>":
                frame = frame.f_back
            registrars[frame.f_globals.get("__name__", "__main__")] = None
            for signature in itertools.product(*choices):
                self._add(Method(signature, function, *how, signature in self._methods))
            return function

        return add

    def methods(self) -> list[tuple[type, ...]]:
        """List the signatures that have a method."""
        return list(self._methods)

    def dispatch(self, *types: type) -> Callable[..., Any]:
        """Return the method for arguments of these classes: how a method calls its parent's."""
        return self._method_of(types[: self._arity]).function

    def route(self, *args: object) -> Route:
        """Find where a call with these leading arguments goes (private)."""
        return self._route(tuple(map(_shape, args[: self._arity])))

    def own(self, *args: object) -> Method | None:
        """The method that these arguments, or their originals, have of their own (private)."""
        return self.route(*args).own if self._has_own else None

    def raw(self, *args: Any, **kwargs: Any) -> Any:
        """Call the method directly: arguments are not converted, nor results labelled."""
        method = self._chosen.get(tuple(map(type, args[: self._arity])))
        return (method or self._method_for(args)).function(*args, **kwargs)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        ordered, named = self._bind(args, kwargs)
        method = self._method_for(ordered)
        if named:
            rule = method.keywords
            if self._door_keywords:
                rule = attrs.evolve(rule, names=[*rule.names, *self._door_keywords])
            named = rule.respell(named)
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
        _forget(self)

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

    def _method_for(self, args: tuple[Any, ...]) -> Method:
        head = args[: self._arity]
        types = tuple(map(type, head))
        if (method := self._chosen.get(types)) is not None:
            return method
        if self._has_own and any(isinstance(arg, Composite) for arg in head):
            return self._method_of(tuple(map(_shape, head)))
        method = self._method_of(types)
        if not self._abstract:
            self._chosen[types] = method
        return method

    def _method_of(self, shapes: tuple[Any, ...]) -> Method:
        route = self._route(shapes)
        if route.method is not None:
            return route.method
        classes = ", ".join(_head(shape).__name__ for shape in shapes if shape is not object)
        known = listing(" and ".join(c.__name__ for c in s) for s in self._methods) or "none"
        advice = f"Add one with @{self.__name__}.register({classes})."
        raise MissingMethodError(
            f"{self.__name__} has no method for {classes}.{self._slip(_head(shapes[0]))} "
            f"Its methods are for: {known}. {route.loss or advice}"
        )

    def _route(self, shapes: tuple[Any, ...]) -> Route:
        if self._abstract and self._token != abc.get_cache_token():
            self._token = abc.get_cache_token()  # Some class has joined an abstract base.
            self._routes.clear()
        if (route := self._routes.get(shapes)) is None:
            route = self._routes[shapes] = self._find_route(shapes)
            _remembering.add(self)
        return route

    def _find_route(self, shapes: tuple[Any, ...]) -> Route:
        """Apply the law: a composite keeps the methods of what it is made from, or says so."""
        types = (*map(_head, shapes), *(object,) * (self._arity - len(shapes)))
        chosen = self._resolve(types)
        own = chosen if chosen is not None and chosen.is_own else None
        j = next((j for j, shape in enumerate(shapes) if isinstance(shape, tuple)), None)
        # A method for the composite's own class is a rule, which answers for what lies beneath.
        ruled = j is not None and chosen is not None and issubclass(chosen.cls(j), Composite)
        if j is None or (ruled and own):
            return Route(chosen, own)
        inner = [
            (method, alone)
            for cls, alone in _beneath(shapes[j])
            if (method := self._resolve((*types[:j], cls, *types[j + 1 :]))) is not None
            and method.is_own
            and not issubclass(types[j], method.cls(j))
        ]
        if not inner:
            return Route(chosen, own)
        first, alone = inner[0]
        # The applications' methods are written to cope with a system of several models.
        if first.remodelled and not self._defines and (alone or first.packaged):
            chosen, ruled, inner = first, False, [] if alone else inner
        lost = next((method for method, _ in inner if not method.packaged), None)
        if lost is None:
            return Route(chosen, first)
        route = Route(chosen, first, lost, _loss(lost, j, alone))
        return route if ruled or chosen is None else _announced(route, chosen)

    def _resolve(self, types: tuple[type, ...]) -> Method | None:
        if self._tree is None:
            self._tree = _Branch.of(object, list(self._methods.values()), 0, self._arity)
        for method in self._tree.applicable(types):
            if not any(other._overrides(method, types) for other in method.relies_on):
                return method
        return None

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


def _loss(method: Method, j: int, alone: bool) -> str:
    owner = f"The method of {method.owner} for {method.cls(j).__name__} is passed over"
    if not alone:
        return (
            f"{owner} in a system of several models, even with remodelled=True. To keep it, "
            "convert the system to a subclass of SystemModel that has such a method."
        )
    return (
        f"{owner} on a re-modelling of that class, such as a restriction, a subset or GEL's "
        "cluster sums. If it reaches its model only through generics and mf.original(model), "
        "register it with remodelled=True."
    )


def _announced(route: Route, method: Method) -> Route:
    """The route, with a method that first says which one it stands in for."""

    @functools.wraps(method.function)
    def announcing(*args: Any, **kwargs: Any) -> Any:
        route.warn()
        return method.function(*args, **kwargs)

    return attrs.evolve(route, method=attrs.evolve(method, function=announcing))


def _forget(*changed: Generic[..., Any]) -> None:
    """Drop every choice of method: any generic's fast path may rely on one that changed."""
    _epoch[0] = object()
    for function in changed:
        function._has_own = any(method.is_own for method in function._methods.values())
        classes = (cls for signature in function._methods for cls in signature)
        function._abstract = any(isinstance(cls, abc.ABCMeta) for cls in classes)
    while _remembering:
        function = _remembering.pop()
        function._chosen.clear()
        function._routes.clear()


def cached(compute: Callable[[Any], T]) -> "functools.cached_property[T]":
    """A cached property whose value rests on methods, and so is dropped when any is added.

    Its owner keeps the values in a dict `_cached`.
    """

    @functools.wraps(compute)
    def get(owner: Any) -> T:
        epoch, value = owner._cached.get(compute.__name__, (None, None))
        if epoch is not _epoch[0]:
            epoch, value = owner._cached[compute.__name__] = _epoch[0], compute(owner)
        return cast(T, value)

    return cast(Any, property(get))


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
    registrars.clear()
    _forget(*_generics)


def packaged_base(cls: type) -> type:
    """The nearest base of `cls`, itself included, for which the package has methods."""
    return next(base for base in cls.__mro__ if base in _packaged_classes)


def added_methods() -> list[Registration]:
    """The users' methods, which a new process may lack after its imports, the oldest first."""
    found = [
        (function, method)
        for function in list(_generics)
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


def door(
    wrapper: Callable[..., Any], takes: tuple[str, ...] = ()
) -> Callable[[Generic[P, T]], Generic[P, T]]:
    """Route a generic's public calls through `wrapper(method, *args, **kwargs)`.

    The door converts what users pass and labels what they get, so methods deal in arrays. It
    `takes` some keywords itself, which no method need know.
    """

    def attach(function: Generic[P, T]) -> Generic[P, T]:
        function._door, function._door_keywords = wrapper, takes
        return function

    return attach


def defining(function: Generic[P, T]) -> Generic[P, T]:
    """Mark a generic that defines a model. Re-modellings reach its methods by their own algebra."""
    function._defines = True
    return function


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
