"""What is public is promised for good: a line may be added to the pinned list, and none may go.

Run this file as a script to add what is new.
"""

import inspect
from pathlib import Path

import momentfit as mf

PINNED = Path(__file__).with_name("public_api.txt")

# The classes that users build themselves. The others' constructors are private.
BUILT_BY_USERS = (
    *(mf.IID, mf.MDS, mf.HAC, mf.Cluster, mf.FrequencyWeights, mf.SamplingWeights),
    *(mf.MultiStart, mf.LocalSearch, mf.Search, mf.CressieRead, mf.Smoothing),
    *(mf.MomentModel, mf.Fit, mf.Call, mf.Convergence, mf.Solution, mf.GelSolution, mf.TestResult),
)
INTERNAL_KEYWORDS = {"origin", "absorbed_effects"}


def signature(thing):
    """Names, order, kinds and defaults; annotations may be refined."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name not in INTERNAL_KEYWORDS
    ]
    return str(inspect.Signature(parameters))


def describe(thing):
    if inspect.ismodule(thing):
        return ": module"
    if not inspect.isclass(thing):
        return signature(thing)
    bases = [base.__name__ for base in thing.__mro__[1:-1] if base.__name__ in mf.__all__]
    bases += ["ValueError"] * issubclass(thing, ValueError)
    return (
        signature(thing)
        if thing in BUILT_BY_USERS
        else f": class of {', '.join(bases) or 'its own'}"
    )


def surface():
    return [
        f"{namespace.__name__}.{name}{describe(getattr(namespace, name))}"
        for namespace in (mf, mf.classic, mf.datasets)
        for name in sorted(namespace.__all__)
    ]


def holds(pinned, lines):
    """Whether a pinned line is still true. A class may gain bases, and a function keywords."""
    name, kind, bases = pinned.partition(": class of ")
    if kind:
        now = next((line for line in lines if line.startswith(name + kind)), "")
        return bool(now) and {*bases.split(", ")} - {"its own"} <= {*now.split(kind)[1].split(", ")}
    return any(line == pinned or line.startswith(pinned[:-1] + ", ") for line in lines)


def test_public_names_and_signatures_are_as_pinned():
    now, pinned = surface(), PINNED.read_text(encoding="utf-8").splitlines()
    assert [line for line in now if line not in pinned] == []
    assert [line for line in pinned if not holds(line, now)] == []


if __name__ == "__main__":
    old = PINNED.read_text(encoding="utf-8").splitlines()
    new = [line for line in surface() if line not in old]
    PINNED.write_text("\n".join(old + new) + "\n", encoding="utf-8")
