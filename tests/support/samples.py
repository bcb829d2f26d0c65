"""Small seeded samples."""

import numpy as np
import pandas as pd

EQUATION, INSTRUMENTS = "y ~ x + w", "~ w + z1 + z2 + z3"


def instrumented(n=120, seed=0, flaw=0.0):
    """x is endogenous and the errors are heteroskedastic. `flaw` makes z3 invalid."""
    rng = np.random.default_rng(seed)
    z1, z2, z3, w, u, v, e = rng.standard_normal((7, n))
    x = 0.8 * z1 + 0.6 * z2 + 0.5 * z3 + 0.6 * v
    error = 0.3 * (u + 0.5 * v) * np.sqrt(0.5 + 0.5 * z1**2) + flaw * z3
    index = 1 + 0.5 * x + 0.25 * w
    columns = {"x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "y": index + error}
    return pd.DataFrame(columns).assign(
        level=np.exp(index / 2) + error,
        other=0.5 * x - 0.2 + 0.3 * (e + 0.5 * u),
        group=rng.permutation(n) % 40,
        count=rng.integers(0, 4, n),
        share=rng.uniform(0.5, 2, n),
    )


def careers(seed=0, workers=70):
    """`instrumented`, as short careers in two separate markets, with some singletons."""
    rng = np.random.default_rng(seed)
    years = rng.integers(1, 7, workers)
    worker = np.repeat(np.arange(workers), years)
    firm, year = 100 * (worker % 2) + rng.geometric(0.2, len(worker)), np.r_[*map(np.arange, years)]
    data, effect = instrumented(len(worker), seed), np.cos(worker) + np.sin(firm)
    return data.assign(worker=worker, firm=firm, year=year, x=data.x + effect, y=data.y + effect)
