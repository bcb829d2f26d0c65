"""GEL on the bundled data, against reference values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentfit as mf

WORKERS = mf.datasets.load("mroz").query("hours > 0")
WORKERS = WORKERS.assign(lwage=np.log(WORKERS.wage), exper2=WORKERS.experience**2)
PARENTS = "meducation + feducation + heducation"
MROZ = mf.moment_model(f"lwage ~ [education ~ {PARENTS}] + experience + exper2", data=WORKERS)
REJECTED = mf.moment_model(
    "LW ~ S + IQ + EXPR + TENURE",
    "~ S + IQ + EXPR + TENURE + AGE + KWW + MRT",
    data=mf.datasets.load("wage"),
)


def se(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def statistics(fit):
    return mf.spec_test(fit).to_frame().statistic.to_numpy()


def three_tests(model, restriction):
    free, held = mf.gel_fit(model), mf.gel_fit(mf.rest_model(model, restriction))
    return [mf.hypothesis_test(free, held, kind).statistic for kind in ("Wald", "LR", "LM")]


def okun(**options):
    d = mf.datasets.load("us_macro")
    c, y = (100 * np.log(d[name]).diff() for name in ("consumption", "gdp"))
    du = d.unemp.diff()
    data = {"du": du, "y": y, "y1": y.shift(), "c1": c.shift(), "du1": du.shift()}
    return mf.moment_model("du ~ y", "~ y1 + c1 + du1", data=data, **options)


@pytest.mark.parametrize(
    ("gel_type", "want"),
    [
        ("EL", [0.07955087291, 0.02126979238, 1.080972131, 1.14488793, 1.044212946]),
        ("ET", [0.07994097898, 0.02126578043, 1.067407235, 1.118724746, 1.041955759]),
        ("EEL", [0.08032587443, 0.02126185597, 1.041197834, 1.041197834, 1.041197834]),
        ("HD", [0.07975086888, 0.0212677286, 1.075747311, 1.13828594, 1.042875611]),
        ("ETEL", [0.0795532293, 0.02126980242, 1.089607378, 1.116315756, 1.044236134]),
        ("ETHD", [0.07975032465, 0.02126774306, 1.078067496, 1.117340544, 1.042886659]),
        (mf.CressieRead(-1.5), [0.07933375, 0.02127205118, 1.083058914, 1.138300291, 1.046082243]),
    ],
)
def test_linear(gel_type, want):
    fit = mf.gel_fit(MROZ, gel_type)
    assert_allclose([fit.params["education"], fit.bse["education"], *statistics(fit)], want, 2e-6)


@pytest.mark.parametrize(
    ("gel_type", "want"),
    [
        ("EL", [0.08175557319, 0.02310522469, 1.322002398, 1.222010571, 1.391438575]),
        ("REEL", [0.08342439788, 0.0232213164, 1.342410791, 1.342410791, 1.342410791]),
        ("ETHD", [0.08251390115, 0.0231313165, 1.353076319, 1.357924165, 1.368117628]),
    ],
)
def test_nonlinear(gel_type, want):
    g, start = "wage ~ exp(b0 + b1*education + b2*experience)", {"b0": 0, "b1": 0.1, "b2": 0}
    model = mf.moment_model(g, f"~ experience + {PARENTS}", data=WORKERS, theta0=start)
    fit = mf.gel_fit(model, gel_type)
    assert_allclose([fit.params["b1"], fit.bse["b1"], *statistics(fit)], want, 2e-5)


@pytest.mark.parametrize(
    ("gel_type", "coef", "robust"),
    [
        ("EL", [4.115265723, 0.08807329292], [0.1097623814, 0.007945196002]),
        ("ET", [4.017295316, 0.09390473627], [0.1192314926, 0.008392784102]),
        ("EEL", [3.886084904, 0.1043283045], [0.1367225202, 0.009869797904]),
        ("HD", [4.070638072, 0.09069199361], [0.1129520914, 0.008074352327]),
        ("ETEL", [4.115604208, 0.08691349267], [0.1142850139, 0.008014996204]),
        ("ETHD", [4.066092266, 0.09056194096], [0.1153786334, 0.008137315478]),
    ],
)
def test_robust_errors_of_a_rejected_model(gel_type, coef, robust):
    fit = mf.gel_fit(REJECTED, gel_type)
    assert_allclose(fit.params[:2], coef, 1e-5)
    assert_allclose(se(fit, rob_to_miss=True)[:2], robust, 1e-5)


def test_negative_probabilities():
    fit = mf.gel_fit(REJECTED, "EEL")
    assert (mf.get_imp_prob(fit).pt < 0).sum() == 12
    assert mf.get_imp_prob(fit, normalize=False).conv_prob == pytest.approx(0.07967660206, 1e-5)
    lifted = mf.get_imp_prob(fit, pos_prob=True).pt
    assert_allclose([*lifted[:2], lifted.min()], [0.001413635503, 0.001319990906, 0], 1e-5)
    assert_allclose(se(fit, with_imp_prob=True)[:2], [0.1052413203, 0.006879764618], 1e-5)
    truncated = mf.gel_fit(REJECTED, "REEL")
    assert (mf.get_imp_prob(truncated).pt == 0).sum() == 14
    assert_allclose(statistics(truncated), [65.59153241, 89.55688283, 61.08567757], 1e-5)


def test_a_rho_of_ones_own():
    def cosh(gmat, lambda_, derive=0, k=1):
        v = k * gmat @ lambda_
        return (1 - v - np.cosh(v), -1 - np.sinh(v), -np.cosh(v))[derive]

    fit = mf.gel_fit(MROZ, rho_fct=cosh)
    assert_allclose(statistics(fit), [1.037410249, 1.026184396, 1.041200798], 1e-5)
    assert_allclose(se(fit, rob_to_miss=True)[:2], [0.2891472244, 0.02100752901], 1e-5)


def test_restrictions_and_bounds():
    found = three_tests(MROZ, ["education = 0.05", "exper2 = 0"])
    assert_allclose(found, [6.311998213, 6.441277396, 6.395802018], 1e-5)
    fit = mf.gel_fit(MROZ, bounds={"education": (None, 0.07)})
    assert_allclose([*fit.params[:2], statistics(fit)[0]], [-0.05926833, 0.07, 1.283548768], 1e-5)
    with pytest.raises(mf.SpecificationError, match="binds"):
        mf.vcov(fit, rob_to_miss=True)


@pytest.mark.parametrize(
    ("gel_type", "ends"),
    [("EL", [0.03613248353, 0.1198958548]), ("ETEL", [0.03685589338, 0.1193471647])],
)
def test_inverted_interval(gel_type, ends):
    found = mf.confint(mf.gel_fit(MROZ, gel_type), "education", type="invLR")
    assert_allclose(found.iloc[0], ends, 1e-5)


@pytest.mark.parametrize(
    ("kind", "ends"),
    [
        ("Wald", [3.864437151, 4.490925933]),
        ("invLR", [3.890790745, 4.526131402]),
        ("invLM", [3.928411576, 4.657049472]),
        ("invJ", [3.863021875, 4.492341209]),
    ],
)
def test_mean_of_skewed_data(kind, ends):
    assert_allclose(mf.confint(WORKERS.wage, type=kind).loc["wage"], ends, 1e-6)


def test_mean_of_five_numbers():
    x = [1, 2, 2.5, 4, 30]
    assert_allclose(mf.confint(x, type="invLR", level=0.999), [[1.501962493, 26.03380434]], 1e-5)
    assert_allclose(mf.confint(x, type="invLR", level=0.99, gel_type="EEL"), [[-np.inf, np.inf]])


def test_smoothing():
    fit = mf.gel_fit(okun(vcov=mf.HAC(kernel="parzen", bw=3.5)), "ET")
    assert_allclose(fit.params, [0.6084597267, -0.7173152784], 1e-5)
    assert_allclose(fit.lambda_[:2], [0.2398607342, 1.004038768], 1e-5)
    assert_allclose(statistics(fit), [3.30939518, 3.225119407, 3.291678135], 1e-5)
    assert_allclose(fit.bse, [0.09037069088, 0.09391568582], 1e-5)
    assert_allclose(se(fit, of="lambda")[:2], [0.5408126687, 0.9091971775], 1e-5)
    assert_allclose(se(fit, rob_to_miss=True), [0.1031400766, 0.1022175516], 1e-5)
    found = three_tests(okun(vcov=mf.HAC(kernel="bartlett", bw=2.6)), "y = -0.6")
    assert_allclose(found, [0.9192641033, 1.012825926, 1.212670852], 1e-4)


def test_automatic_bandwidth():
    fit = mf.gel_fit(okun(vcov="HAC"))
    assert fit.model.smoothing.bw == pytest.approx(1.028866797, 1e-5)
    assert_allclose(fit.bse, [0.09384829231, 0.09676921457], 1e-5)
    inflation = mf.datasets.load("us_macro").inflation.dropna()
    assert_allclose(mf.confint(inflation, vcov="HAC", type="invLR"), [[2.8449711, 5.3717427]], 1e-5)


def test_clusters():
    d = mf.datasets.load("cigarettes")
    d = d.assign(p=np.log(d.price / d.cpi), inc=np.log(d.income / d.population / d.cpi))
    taxes = "~ inc + I((taxs - tax)/cpi) + I(tax/cpi)"
    model = mf.moment_model("log(packs) ~ p + inc", taxes, data=d, vcov=mf.Cluster("state"))
    fit = mf.gel_fit(model)
    assert len(mf.get_imp_prob(fit).pt) == 48
    assert_allclose(fit.params, [9.735818875, -1.234128899, 0.265863707], 1e-5)
    assert_allclose(fit.bse, [0.544172247, 0.1738870835, 0.183365265], 1e-5)
    assert_allclose(three_tests(model, "p = -1"), [1.812906478, 2.073410717, 2.312406942], 1e-4)
