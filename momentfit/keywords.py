"""One rule for keywords: R's spelling is taken, and an unknown one is refused with advice."""

import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

import attrs

from momentfit.options import listing, plain, suggestion

P = ParamSpec("P")
T = TypeVar("T")

_COVARIANCE = " A covariance goes to moment_model or update, as in vcov=Cluster('firm')."


_FOREIGN = dict.fromkeys(("vcov", "cov_type", "cluster", "clusters"), _COVARIANCE) | {
    "alpha": " An interval's confidence is level=0.95.",
    "lags": " L Newey-West lags are HAC('bartlett', bw=L + 1, prewhite=0).",
}
"""Keywords that users bring from other packages, and where their meaning lives here."""


@attrs.frozen
class Keywords:
    """The keywords that a function takes, and the one rule for R's spelling of them."""

    owner: str
    names: Collection[str]
    open_ended: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], owner: str) -> "Keywords":
        parameters = inspect.signature(function).parameters.values()
        named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        return cls(owner, named, any(p.kind is p.VAR_KEYWORD for p in parameters))

    def match(self, key: str) -> str | None:
        """Find the keyword that differs from `key` only in case, dots and underscores."""
        if key in self.names:
            return key
        return next((name for name in self.names if plain(name) == plain(key)), None)

    def respell(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Rewrite `gelType` and `df.adj` as `gel_type` and `df_adj`; refuse the unknown."""
        spelt: dict[str, Any] = {}
        for key, value in given.items():
            name = self.match(key)
            if name is None and not self.open_ended:
                raise TypeError(
                    f"{self.owner}() has no keyword {key!r}.{suggestion(key, self.names)}"
                    f"{_FOREIGN.get(key, '')} "
                    f"It takes: {listing(self.names, 30)}."
                )
            name = name or re.sub(r"(?<=[a-z])[A-Z]", lambda m: "_" + m[0].lower(), key)
            if name in spelt:
                raise TypeError(f"{self.owner}() got {name!r} twice, in two spellings.")
            spelt[name] = value
        return spelt


def keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Give a plain function the keyword rule of the generics."""
    rule = Keywords.of(function, function.__name__)

    @functools.wraps(function)
    def respelling(*args: P.args, **kwargs: P.kwargs) -> T:
        return function(*args, **rule.respell(kwargs))

    return respelling


def init_keywords(cls: type[T]) -> type[T]:
    """Give a class's constructor the keyword rule of the generics."""
    rule, build = Keywords.of(cls, cls.__name__), cls.__init__

    @functools.wraps(build)
    def respelling(self: T, *args: Any, **kwargs: Any) -> None:
        build(self, *args, **rule.respell(kwargs))

    cls.__init__ = respelling  # type: ignore[method-assign, assignment]
    return cls
