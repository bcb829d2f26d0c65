"""Generics: choosing a method, keywords, and fast paths that step aside."""

import inspect
import pickle
import subprocess
import sys

import pytest

import momentfit as mf


class Base:
    pass


class Child(Base):
    pass


class Grandchild(Child):
    pass


@pytest.fixture
def pair():
    @mf.generic
    def pair(left, right=None, *, df_adj=False):
        """Name the method."""

    pair.register(Base)(lambda left, right=None, df_adj=False: ("base", df_adj))
    pair.register(Base, Child)(lambda left, right: "right")
    pair.register(Child, Base)(lambda left, right: "left")
    return pair


def test_a_generic_keeps_its_name_signature_and_docstring(pair):
    assert (pair.__name__, pair.__doc__) == ("pair", "Name the method.")
    assert list(inspect.signature(pair).parameters) == ["left", "right", "df_adj"]
    assert pair.methods() == [(Base,), (Base, Child), (Child, Base)]


def test_the_first_argument_decides_before_the_second(pair):
    assert pair(Child(), Child()) == "left"
    assert pair(Base(), Grandchild()) == "right"
    assert pair(Child()) == ("base", False)


def test_keywords_dispatch_too(pair):
    assert pair(right=Child(), left=Base()) == pair(Base(), right=Child()) == "right"


def test_a_later_method_is_seen_and_can_call_its_parents(pair):
    assert pair(Grandchild(), Base()) == "left"

    @pair.register(Grandchild, Base)
    def _(left, right):
        return pair.dispatch(Child, Base)(left, right) + "most"

    assert pair(Grandchild(), Base()) == "leftmost"


@pytest.mark.parametrize("spelling", ["df_adj", "dfAdj", "df.adj"])
def test_keywords_may_be_spelt_as_in_r(pair, spelling):
    assert pair(Base(), **{spelling: True}) == ("base", True)


def test_slips_are_named(pair):
    with pytest.raises(TypeError, match="Did you mean 'df_adj'"):
        pair(Base(), df_ajd=True)
    with pytest.raises(TypeError, match="twice"):
        pair(Base(), df_adj=True, dfAdj=False)
    with pytest.raises(TypeError, match="needs its argument 'left'"):
        pair()
    with pytest.raises(mf.MissingMethodError, match="pair has no method for int"):
        pair(1)
    with pytest.raises(TypeError, match="takes one or more classes"):
        pair.register(Base())


def test_a_fast_path_steps_aside_for_what_it_relies_on():
    @mf.generic
    def rows(thing): ...

    @mf.generic
    def total(thing): ...

    rows.register(Base)(lambda thing: [1, 2])
    total.register(Base)(lambda thing: sum(rows(thing)))
    total.register(Child, relies_on=[rows])(lambda thing: "fast")
    assert total(Grandchild()) == "fast"
    rows.register(Grandchild)(lambda thing: [3, 4])
    assert (total(Child()), total(Grandchild())) == ("fast", 7)


def test_r_names_and_pickles_are_the_same_object():
    assert mf.gmmFit is mf.gmm_fit is pickle.loads(pickle.dumps(mf.gmm_fit))
    assert mf.momentModel is mf.moment_model


def test_importing_loads_no_heavy_library():
    script = "import sys, momentfit; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    heavy = {"joblib", "tqdm", "matplotlib", "dask", "distributed"}
    assert "momentfit" in loaded
    assert not loaded & heavy
    assert not loaded & {"scipy.stats", "scipy.optimize", "scipy.signal", "scipy.integrate"}
