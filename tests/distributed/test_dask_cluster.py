"""Fits on two worker processes, one of which is lost in the middle of a pass."""

import os
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import momentfit as mf

G, H = "y ~ x + kind + poly(w, 2)", "~ z1 + z2 + kind + poly(w, 2)"


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 3000
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z1", "z2", "w", "v"])
    data["firm"] = rng.choice([f"f{j}" for j in range(60)], size=n)
    data["year"] = rng.integers(50, size=n)
    data["kind"] = np.repeat(["c", "a", "b"], n // 3)
    data["x"] = data.z1 + data.z2 + data.v
    return data.assign(y=data.x + data.v + rng.normal(size=n) * (1 + data.w.abs()))


def assert_same(lazy, eager):
    assert_allclose(lazy.theta, eager.theta, rtol=1e-8)
    assert_allclose(lazy.bse, eager.bse, rtol=1e-8)
    assert mf.spec_test(lazy).statistic == pytest.approx(mf.spec_test(eager).statistic, rel=1e-7)


def test_parquet_on_two_workers(client, data, tmp_path):
    dd.from_pandas(data, npartitions=6).to_parquet(tmp_path)
    lazy, eager = (
        mf.moment_model(G, H, data=each, vcov=mf.Cluster(["firm", "year"]))
        for each in (dd.read_parquet(tmp_path), data)
    )
    assert_same(mf.gmm_fit(lazy, "iter"), mf.gmm_fit(eager, "iter"))
    with pytest.raises(mf.DataError, match="kind must hold real numbers"):
        mf.moment_model("kind ~ x", data=dd.read_parquet(tmp_path))


def test_a_worker_is_lost_in_the_middle_of_a_fit(client, data, tmp_path):
    armed, fired, here = tmp_path / "armed", tmp_path / "fired", os.getpid()

    def read(part):
        # Once, the worker that has already read another partition of this pass dies with it.
        if armed.exists() and os.getpid() != here:
            visited = Path(tmp_path, str(os.getpid()))
            if visited.exists():
                try:
                    armed.rename(fired)
                except FileNotFoundError:
                    return part
                fired.write_text(str(os.getpid()))
                os._exit(1)
            visited.touch()
        return part

    frame = dd.from_pandas(data, npartitions=8)
    frame = frame.map_partitions(read, meta=frame)
    lazy, eager = (mf.moment_model(G, H, data=d, vcov=mf.Cluster("firm")) for d in (frame, data))
    workers = client.run(os.getpid).values()
    armed.touch()
    assert_same(mf.gmm_fit(lazy), mf.gmm_fit(eager))
    assert int(fired.read_text()) in workers
