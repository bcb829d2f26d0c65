"""`monte_carlo`, and the engine that it shares with `bootstrap`: seeds, workers and Ctrl-C."""

import io
import os
import signal
import subprocess
import sys
import threading
import types

import attrs
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest

import momentfit as mf
from momentfit.errors import warn
from momentfit.inference.resampling.shipping import Inbox, pack


def uniform(rng):
    return {"u": rng.uniform()}


def test_each_call_has_a_stream_of_its_own():
    streams = np.random.SeedSequence(2**70 + 1).spawn(5)
    expected = [np.random.default_rng(stream).uniform() for stream in streams]
    assert mf.monte_carlo(uniform, 5, seed=2**70 + 1).u.tolist() == expected
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert mf.monte_carlo(uniform, 3, seed=2**70 + 1).u.tolist() == expected[:3]
    table = mf.monte_carlo(uniform, 3, seed=np.random.default_rng(0))
    assert table.equals(mf.monte_carlo(uniform, 3, seed=table.attrs["seed"]))


def test_parallel_config_sets_the_workers_unless_n_jobs_does():
    def where(rng):
        inner = mf.monte_carlo(lambda rng: {"id": threading.get_ident()}, 2, n_jobs=2)
        here = threading.current_thread() is threading.main_thread()
        return {"main": here, "nested stays": (inner.id == threading.get_ident()).all()}

    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert mf.monte_carlo(where, 4).all().tolist() == [False, True]
        assert mf.monte_carlo(where, 4, n_jobs=1).all().tolist() == [True, True]


def test_failures_keep_their_rows_and_are_reported():
    def experiment(rng):
        if (u := rng.uniform()) < 0.3:
            raise ValueError(f"{u} is too small")
        return {"u": u, "large": u > 0.6}

    small = mf.monte_carlo(uniform, 20, seed=0).u < 0.3
    with pytest.warns(mf.MomentfitWarning, match=f"{small.sum()} × ValueError: .* is too small"):
        table = mf.monte_carlo(experiment, 20, seed=0)
    assert table.u.isna().equals(small)
    assert list(table.attrs["failures"]) == list(np.flatnonzero(small))
    assert (~table.large).mean() == (table.u.dropna() <= 0.6).mean()


def test_warnings_of_the_calls_are_gathered_into_one():
    def experiment(rng):
        warn("Something was repaired.")
        return pd.Series({"a": 1})

    with pytest.warns(mf.MomentfitWarning, match="5 × Something was repaired") as caught:
        assert mf.monte_carlo(experiment, 5).a.tolist() == [1] * 5
    assert len(caught) == 1


def test_an_experiment_that_always_fails_shows_its_own_error():
    with pytest.raises(mf.SpecificationError, match="3 × ZeroDivisionError") as caught:
        mf.monte_carlo(lambda rng: {"a": 1 / 0}, 3)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiment": 3}, "must be a function"),
        ({"experiment": lambda rng: 1.0}, "must return a dict"),
        ({"reps": 0}, "reps must be"),
        ({"seed": -1}, "seed must be"),
        ({"n_jobs": 0}, "cannot be 0"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(mf.SpecificationError, match=message):
        mf.monte_carlo(**{"experiment": uniform, "reps": 2} | changes)


@pytest.mark.parametrize(("terminal", "patience"), [(True, 0), (False, 0), (True, 1e6)])
def test_a_bar_shows_only_on_long_work_at_a_terminal(monkeypatch, terminal, patience):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("momentfit.progress.PATIENCE", patience)
    mf.monte_carlo(uniform, 3)
    assert ("monte_carlo" in screen.getvalue()) == (terminal and not patience)


@mf.generic
def label(thing):
    """Name a thing."""


def test_only_methods_that_the_task_can_reach_are_sent():
    class Local:
        pass

    lock = threading.Lock()
    label.register(Local)(lambda thing: lock)
    assert pack(uniform).size
    with pytest.raises(mf.SpecificationError, match="method of label for Local cannot be sent"):
        pack(Local())


def test_a_worker_unpacks_once_and_forgets_an_earlier_calls_methods(monkeypatch):
    monkeypatch.setattr("momentfit.inference.resampling.shipping.added_methods", list)
    bare, inbox = pack([1]), Inbox()
    label.register(int)(lambda thing: "sent")
    sent = [(label, label._methods[int,])]
    monkeypatch.setattr("momentfit.inference.resampling.shipping.added_methods", lambda: sent)
    loaded = pack([2])
    label.register(int)(lambda thing: "own")
    assert inbox.open("a", loaded) is inbox.open("a", loaded)
    assert label(1) == "sent"
    assert (inbox.open("b", bare), label(1)) == ([1], "own")


def test_a_module_that_workers_cannot_import_matters_only_where_it_is_needed(monkeypatch):
    module = types.ModuleType("loaded_by_path")
    exec("class Own: ...\ndef named(thing): return 'own'", vars(module))
    parcels = []
    with monkeypatch.context() as sender:
        sender.setitem(sys.modules, module.__name__, module)
        label.register(int)(lambda thing: "sent")
        for cls in (module.Own, int):
            method = attrs.evolve(label._methods[int,], signature=(cls,), function=module.named)
            name = "momentfit.inference.resampling.shipping.added_methods"
            sender.setattr(name, lambda method=method: [(label, method)])
            parcels.append(pack([1]))
    assert Inbox().open("unrelated", parcels[0]) == [1]
    with pytest.raises(mf.SpecificationError, match="cannot import the module of a method of"):
        Inbox().open("needed", parcels[1])


SCRIPT = """
import functools, os, signal, sys, time
import attrs, joblib, numpy as np, pandas as pd
import momentfit as mf

@attrs.frozen(kw_only=True)
class Scaled(mf.MomentModel):
    x: np.ndarray

    @functools.cached_property
    def squares(self):
        return self.x**2

@mf.generic
def factor(model):
    "What the mean is multiplied by."

@mf.eval_moment.register(Scaled)
def _(model, theta):
    return np.c_[factor(model) * model.x - theta[0], model.squares - 2]

def build(rng):
    x = rng.normal(1, size=60)
    return Scaled(x=x, n=60, par_names=["mu"], mom_names=["a", "b"], theta0=[0], vcov="MDS")

LARGE = np.ones(200_000)

def experiment(rng):
    line = mf.moment_model("y ~ 1", data={"y": [1.0, 2.0]})
    mu = mf.gmm_fit(build(rng)).theta.iloc[0]
    return {"mu": mu, "dims": mf.model_dims(line), "pid": os.getpid(), "copy": id(LARGE)}

def check():
    pids = []
    for value in (1, 5):
        factor.register(Scaled)(lambda model, value=value: value)
        mf.model_dims.register(mf.LinearModel)(lambda model, value=value: value)
        there, here = (mf.monte_carlo(experiment, 6, seed=1, n_jobs=n) for n in (None, 1))
        assert there.mu.equals(here.mu) and (there.dims == value).all()
        assert abs(there.mu.mean() / value - 1) < 0.2
        assert (there.groupby("pid")["copy"].nunique() == 1).all()
        pids.append(set(there.pid))
        fit = mf.gmm_fit(build(np.random.default_rng(0)))
        there, here = (mf.bootstrap(fit, 4, seed=1, n_jobs=n) for n in (None, 1))
        assert there.draws.equals(here.draws) and there.spec_pvalue == here.spec_pvalue
    assert os.getpid() not in pids[0] and len(pids[0] | pids[1]) <= 2

def stall(rng):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)

if __name__ == "__main__":
    if sys.argv[1] == "dask":
        from distributed import Client, LocalCluster
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
            check()
    else:
        with joblib.parallel_config(n_jobs=2):
            check()
    print("agreed", flush=True)
    if sys.argv[1] == "interrupted":
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            mf.monte_carlo(stall, 100, n_jobs=2)
        except KeyboardInterrupt:
            print("stopped", flush=True)
            sys.stdin.read()
"""
POSIX = os.name == "posix"


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT)
    return path


# Workers are slow to start, so where there are signals, the test of Ctrl-C covers joblib's own.
@pytest.mark.parametrize("backend", ["dask"] if POSIX else ["dask", "loky"])
def test_a_scripts_methods_reach_reused_workers(script, backend):
    command = [sys.executable, script, backend]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=script.parent)
    assert done.stdout.strip() == "agreed", done.stderr


@pytest.mark.skipif(not POSIX, reason="sends a POSIX signal")
def test_a_scripts_methods_reach_local_workers_and_ctrl_c_stops_them(script):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, script, "interrupted"], text=True, **pipes) as run:
        assert run.stdout.readline() == "agreed\n", run.communicate(timeout=60)[1]
        workers = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        run.send_signal(signal.SIGINT)
        assert run.stdout.readline() == "stopped\n"
        alive = psutil.wait_procs(workers, timeout=30)[1]
        for worker in alive:
            worker.kill()
        errors = run.communicate(timeout=60)[1]
    assert (alive, errors, run.returncode) == ([], "", 0)


MODULES = {
    "extras": """
import momentfit as mf

def make():
    @mf.generic
    def inner(thing):
        "A generic that has no name of its own."
    inner.register(object)(lambda thing: 0)
    class Inner: pass
    return inner, Inner

@mf.generic
def score(thing):
    "A generic of the module."

score.register(object)(lambda thing: 0)
made, Made = make()
class A: pass
class B: pass
class C: pass
""",
    "late": "import extras\nextras.score.register(extras.C)(lambda thing: 0)",
    "study": """
import abc, collections.abc, typing, extras, late, momentfit as mf

class Marked(abc.ABC): pass

@typing.runtime_checkable
class HasHex(typing.Protocol):
    def hex(self): ...

Marked.register(extras.A)
collections.abc.Container.register(extras.B)
for cls in (Marked, collections.abc.Container, HasHex, extras.Made, extras.C):
    extras.score.register(cls)(lambda thing: 1)
extras.made.register(int)(lambda thing: 1)

def experiment(rng):
    import late
    things = {"a": extras.A(), "b": extras.B(), "c": extras.C(), "hex": 1.5, "made": extras.Made()}
    return {name: extras.score(thing) for name, thing in things.items()} | {"own": extras.made(1)}

print(mf.monte_carlo(experiment, 2, seed=1, n_jobs=2).min().tolist())
""",
}


def test_workers_get_methods_that_the_task_does_not_bring_along(tmp_path):
    for name, text in MODULES.items():
        (tmp_path / f"{name}.py").write_text(text)
    command = [sys.executable, "study.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=tmp_path)
    assert done.stdout.strip() == str([1] * 6), done.stderr
