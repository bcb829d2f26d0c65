"""Time `rob_to_miss` and `windmeijer` beside the two-step fit that they correct.

python tests/benchmarks/corrections.py
"""

import time

import numpy as np
import pandas as pd

import momentfit as mf


def seconds(call):
    def once():
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return min(once() for _ in range(3))


def row(dummies, vcov, n=6000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["z1", "z2", "z3", "u", "v"])
    data["x"] = data.z1 + data.z2 + data.z3 + data.v
    data["y"] = data.x + data.u + data.v / 2
    data["level"], data["group"] = np.arange(n) % dummies, rng.integers(1000, size=n)
    model = mf.moment_model("y ~ C(level) + [x ~ z1 + z2 + z3]", data=data, vcov=vcov)
    fit, plain = mf.gmm_fit(model), seconds(lambda: mf.gmm_fit(model))
    ratios = [
        seconds(lambda name=name: mf.vcov(fit, **{name: True})) / plain
        for name in ("rob_to_miss", "windmeijer")
    ]
    name = type(model.vcov).__name__
    return f"| {dummies} | `{name}` | {plain:.3f} | {ratios[0]:.1f} | {ratios[1]:.1f} |"


if __name__ == "__main__":
    for dummies in (100, 300):
        for vcov in ("MDS", mf.Cluster("group"), "HAC"):
            print(row(dummies, vcov), flush=True)
