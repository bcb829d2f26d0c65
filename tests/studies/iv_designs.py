"""Designs on one linear equation, y = 1 + x + u, whose regressor is endogenous."""

import functools

import numpy as np
from scipy import signal

import momentfit as mf
from tests.studies import measures as m
from tests.studies import pseudo_true

TRUTH = {"x": 1.0, "Intercept": 1.0}
GMM = {"one-step": "onestep", "two-step": "twostep", "iterated": "iter", "CUE": "cue"}
BASIC = m.J | m.WALD
TESTS = BASIC | m.RESTRICTION
EVERYTHING = TESTS | m.c_test(["z1"]) | m.delta("x/Intercept - 1") | m.REGION
WINDMEIJER, ROBUST = m.interval(windmeijer=True), m.interval(rob_to_miss=True)
GEL_BASIC = m.GEL_SPEC | m.WALD
GEL_TESTS = GEL_BASIC | m.RESTRICTION | m.INVERTED


def sample(rng, n, errors, *, instruments=3, slope=0.4, endogeneity=0.5):
    """Draw the data. Beside y and x there are the variables on which other nulls are true."""
    shocks = rng.normal(size=(instruments + 4, n))
    data = {}
    if errors == "clustered":
        data["group"] = group = rng.integers(n // 5, size=n)
        shocks = (shocks + rng.normal(size=(len(shocks), n // 5))[:, group]) / 2**0.5
    elif errors == "serial":
        shocks[:, 1:] *= 0.75**0.5
        shocks = signal.lfilter([1], [1, -0.5], shocks)
    z, noise = shocks[:instruments], shocks[instruments:]
    if errors == "heteroskedastic":
        noise = noise * np.sqrt((1 + z[0] ** 2) / 2)
    u, other, apart, irrelevant = noise
    v = endogeneity * u + np.sqrt(1 - endogeneity**2) * other
    x = slope * z.sum(axis=0) + v
    data |= {f"z{j + 1}": column for j, column in enumerate(z)}
    return data | {
        "y": 1 + x + u,
        "x": x,
        "y_exogenous": 1 + x + apart,
        "x_collinear": slope * z.sum(axis=0) + apart,
        "x_irrelevant": irrelevant,
        "x_borderline": np.sqrt(10 / n) * z.sum(axis=0) + v,
    }


class Equation:
    """A sample, with shorthands that put a family of rows on the sheet."""

    def __init__(self, sheet, rng, n, errors, vcov, **options):
        self.sheet, self.vcov = sheet, vcov
        self.data = sample(rng, n, errors, **options)
        self.seed = int(rng.integers(2**32))
        self.z = " + ".join(name for name in self.data if name.startswith("z"))
        self.model = self.build()

    def build(self, y="y", x="x", more=""):
        return mf.moment_model(f"{y} ~ {x}", f"~ {more}{self.z}", data=self.data, vcov=self.vcov)

    def add(self, name, make, measures):
        self.sheet.add(name, make, TRUTH, measures)

    def gmm(self, name, measures):
        self.add(name, lambda: mf.gmm_fit(self.model, GMM[name]), measures)

    def tsls(self, measures=BASIC):
        self.add("2SLS", lambda: mf.tsls(self.model), measures)

    def gel(self, name, measures):
        self.add(name, lambda: mf.gel_fit(self.model, name), measures)

    def kclass(self, name, measures=m.WALD):
        self.add(name, lambda: mf.kclass_fit(self.model, type=name), measures)

    def weak_tests(self, values=None):
        name = "weak-instrument tests"
        self.add(name, lambda: self.model, m.AR_CLR)
        self.add(name, lambda: mf.k_test(self.model, values or {"x": 1.0}), m.KLEIBERGEN)

    def wild(self):
        return m.wild("AR", 999, self.seed) | m.wild("score", 999, self.seed)

    def exogeneity(self):
        suspect = functools.cache(lambda: mf.gmm_fit(self.build("y_exogenous")))
        trusting = m.hausman(lambda: mf.gmm_fit(self.build("y_exogenous", more="x + ")))
        self.add("dwh", suspect, m.DWH | trusting)

    def rank(self):
        self.add("underidentification", lambda: self.build(x="x + x_collinear"), m.RANK)
        self.add("underidentification", lambda: self.build(x="x_irrelevant"), m.FIRST_STAGE)

    def bootstrap(self, scheme):
        def draw():
            fit = m.converged(mf.gmm_fit(self.model))
            return mf.bootstrap(fit, 2, scheme=scheme, seed=self.seed)

        self.add(f"two-step, bootstrap {scheme}", draw, m.BOOTSTRAP_J | m.PERCENTILE_T)


def iid(sheet, rng, n):
    """Normal, homoskedastic errors under `IID`. `mop_test` is at the edge of its null."""
    eq = Equation(sheet, rng, n, "iid", "iid")
    eq.gmm("two-step", EVERYTHING)
    eq.kclass("LIML", TESTS)
    eq.kclass("Fuller")
    eq.kclass("BTSLS")
    eq.gel("HD", GEL_BASIC)
    eq.gel("EEL", GEL_BASIC)
    eq.gel("REEL", GEL_BASIC)
    eq.weak_tests()
    eq.exogeneity()
    eq.rank()
    eq.add("weakness", lambda: eq.build(x="x_borderline"), m.EFFECTIVE_F)


def heteroskedastic(sheet, rng, n):
    """Every error has the variance (1 + z₁²)/2, under `MDS`."""
    eq = Equation(sheet, rng, n, "heteroskedastic", "MDS")
    eq.gmm("one-step", BASIC)
    eq.tsls()
    eq.gmm("two-step", EVERYTHING | WINDMEIJER)
    eq.gmm("iterated", BASIC)
    eq.gmm("CUE", TESTS)
    eq.kclass("LIML", BASIC)
    eq.weak_tests()
    eq.exogeneity()
    eq.rank()


def gel(sheet, rng, n):
    """GEL on the heteroskedastic design."""
    eq = Equation(sheet, rng, n, "heteroskedastic", "MDS")
    more = m.interval(with_imp_prob=True) | m.multiplier("z1") | m.REGION | m.INVERTED_REGION
    eq.gel("EL", GEL_TESTS | more | m.c_test(["z1"]))
    eq.gel("ETHD", GEL_BASIC)
    eq.gel("ETEL", GEL_BASIC)


def bootstrap(sheet, rng, n):
    """The bootstrap on the heteroskedastic design."""
    eq = Equation(sheet, rng, n, "heteroskedastic", "MDS")
    eq.bootstrap("pairs")
    eq.bootstrap("implied")


def clustered(sheet, rng, n):
    """Rows fall at random into n/5 clusters, which hold half of each variance, under `Cluster`."""
    eq = Equation(sheet, rng, n, "clustered", mf.Cluster("group"))
    eq.gmm("two-step", TESTS | WINDMEIJER)
    eq.gel("ET", GEL_BASIC)
    eq.weak_tests(TRUTH)
    eq.bootstrap("clusters")


def serial(sheet, rng, n):
    """Instruments and errors are AR(1) with coefficient 0.5, under the default `HAC`."""
    eq = Equation(sheet, rng, n, "serial", "HAC")
    eq.gmm("two-step", TESTS)
    eq.gel("EL", GEL_BASIC)
    eq.bootstrap("blocks")


def weak(sheet, rng, n):
    """Heteroskedastic, with a concentration parameter of 3 and an endogeneity of 0.9."""
    eq = Equation(sheet, rng, n, "heteroskedastic", "MDS", slope=n**-0.5, endogeneity=0.9)
    eq.tsls()
    eq.gmm("two-step", TESTS)
    eq.kclass("LIML")
    eq.weak_tests()


def many_instruments(sheet, rng, n):
    """Homoskedastic, with 20 instruments and a concentration parameter of 60, under `IID`."""
    eq = Equation(sheet, rng, n, "iid", "iid", instruments=20, slope=np.sqrt(3 / n))
    eq.tsls()
    eq.kclass("LIML", BASIC)
    eq.kclass("BTSLS")
    eq.add("weak-instrument tests", lambda: eq.model, m.AR_CLR)


def small(sheet, rng, n):
    """The heteroskedastic design in a small sample."""
    eq = Equation(sheet, rng, n, "heteroskedastic", "MDS")
    eq.tsls(m.WALD | m.interval(small=True) | m.interval(jackknife=True) | eq.wild())
    eq.gmm("two-step", TESTS | WINDMEIJER)
    eq.gel("EL", GEL_BASIC)
    eq.bootstrap("pairs")


def short_series(sheet, rng, n):
    """The serially correlated design in a small sample."""
    eq = Equation(sheet, rng, n, "serial", "HAC")
    eq.gmm("two-step", BASIC | WINDMEIJER)


def misspecified(sheet, rng, n):
    """Both instruments are invalid. Coverage is of each estimator's own limit."""
    data = pseudo_true.sample(rng, n)
    model = mf.moment_model("y ~ x - 1", "~ z1 + z2 - 1", data=data, vcov="MDS")
    limits, seed = pseudo_true.limits(), int(rng.integers(2**32))
    # A rejected model would otherwise be searched from a dozen more starts.
    local = {"optimizer": mf.LocalSearch()}
    fits = {
        "2SLS": lambda: mf.tsls(model),
        "two-step": lambda: mf.gmm_fit(model),
        "iterated": lambda: mf.gmm_fit(model, "iter"),
        "CUE": lambda: mf.gmm_fit(model, "cue", **local),
        "EL": lambda: mf.gel_fit(model, "EL", **local),
    }
    for name, make in fits.items():
        sheet.add(name, make, {"x": limits[name]}, m.WALD | ROBUST)
    sheet.add(
        "2SLS, bootstrap robust",
        lambda: mf.bootstrap(mf.tsls(model), 2, scheme="robust", seed=seed),
        {"x": limits["2SLS"]},
        m.PERCENTILE_T,
    )
