"""`rob_to_miss` and `windmeijer` under every covariance, against NumPy and the general path."""

import attrs
import numpy as np
import pytest
from scipy import linalg

import momentfit as mf
from tests.support.checks import close, errors
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(90, flaw=0.15).assign(group=lambda d: np.minimum(d.group, 30))
N, GROUP = len(DATA), DATA.group.to_numpy()
Y, X = DATA.y.to_numpy(), np.column_stack([np.ones(N), DATA[["x", "w"]]])
Z = np.column_stack([np.ones(N), DATA[["w", "z1", "z2", "z3"]]])
SAME = np.equal.outer(GROUP, GROUP) * 31 / 30
NEAR = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 4, 0)
SPECS = {
    "IID": mf.IID(),
    "MDS": mf.MDS(),
    "Cluster": mf.Cluster("group"),
    "two-way": mf.Cluster(["group", np.arange(N) // 2]),
    "HAC": mf.HAC("bartlett", 4, prewhite=0, adjust=False),
    "prewhitened": mf.HAC(prewhite=2),
}
CURVE = {"g": "level ~ exp((a + b*x + c*w)/2)", "theta0": {"a": 1, "b": 0.5, "c": 0.2}}


def model(spec, g=EQUATION, **options):
    return mf.moment_model(g, INSTRUMENTS, data=DATA, vcov=SPECS[spec], **options)


def influence(estimator, h=1e-5):
    moves = h * (np.eye(N) - 1 / N)
    return np.array([estimator(1 / N + move) - estimator(1 / N - move) for move in moves]) / (2 * h)


def gmm(p, covariance, steps):
    zx, zy = Z.T * p @ X, Z.T * p @ Y
    spread = Z.T * p @ Z
    for _ in range(steps):
        pull = np.linalg.solve(spread, zx).T
        theta = np.linalg.solve(pull @ zx, pull @ zy)
        spread = covariance(Z * (Y - X @ theta)[:, None], p)
    return theta


def clustered(g, p):
    u = g - p @ g
    half = u.T * p @ SAME @ u
    return half + half.T


def serial(g, p):
    half = g.T * p @ (2 * np.tril(NEAR) - np.eye(N)) @ g
    return half + half.T


@pytest.mark.parametrize(("type", "steps"), [("onestep", 1), ("twostep", 2), ("iter", 80)])
@pytest.mark.parametrize("spec", ["Cluster", "HAC"])
def test_it_is_the_infinitesimal_jackknife(spec, type, steps):
    covariance, kernel = (clustered, SAME) if spec == "Cluster" else (serial, NEAR)
    built = model(spec, centered_vcov=spec == "Cluster")
    fit = mf.gmm_fit(built, type, init_w="tsls", itertol=1e-11)
    rows = influence(lambda p: gmm(p, covariance, steps))
    close(mf.vcov(fit, rob_to_miss=True), rows.T @ kernel @ rows / N**2, 1e-5)


def kclass(p, shift):
    both = np.column_stack([X, Y])
    whole = both.T * p @ both
    rest = whole - both.T * p @ Z @ np.linalg.solve(Z.T * p @ Z, Z.T * p @ both)
    matrix = whole - (1 / linalg.eigvalsh(rest, whole)[-1] - shift) * rest
    return np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])


@pytest.mark.parametrize(("type", "shift"), [("LIML", 0), ("Fuller", 1 / (N - 5))])
def test_the_k_class_allows_for_its_kappa(type, shift):
    rows = influence(lambda p: kclass(p, shift))
    fit = mf.kclass_fit(model("Cluster"), type=type)
    close(mf.vcov(fit, rob_to_miss=True), rows.T @ SAME @ rows / N**2, 1e-5)


def with_own_conditions(fit):
    """The same fit, of a class whose conditions the package has to difference."""
    cls = attrs.frozen(kw_only=True, eq=False, repr=False)(type("Own", (type(fit),), {}))
    mf.mom_fct.register(object, cls)(mf.mom_fct.dispatch(object, type(fit)))
    return mf.convert(fit, cls)


@pytest.mark.parametrize("type", ["twostep", "iter", "cue"])
@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("options", [{}, CURVE], ids=["linear", "nonlinear"])
def test_the_closed_form_is_the_general_path(options, spec, type):
    fit = mf.gmm_fit(mf.drop_moments(model(spec, **options), "z3"), type, init_w="tsls")
    close(errors(fit, rob_to_miss=True), errors(with_own_conditions(fit), rob_to_miss=True), 2e-5)


@pytest.mark.parametrize(
    "estimator",
    [mf.three_sls, lambda s: mf.gmm_fit(s, "iter"), lambda s: mf.gmm_fit(s, "cue")],
)
def test_the_closed_form_for_a_homoskedastic_system(estimator):
    system = mf.sys_moment_model([EQUATION, "other ~ x"], [INSTRUMENTS, "~ z1 + z2"], data=DATA)
    fit = estimator(mf.rest_model(system, [["x = 2*w"], []]))
    close(errors(fit, rob_to_miss=True), errors(with_own_conditions(fit), rob_to_miss=True), 1e-5)


@pytest.mark.parametrize(
    "estimator",
    [mf.lse, mf.kclass_fit, lambda m: mf.kclass_fit(m, type="Fuller", alpha=4), mf.gel_fit],
)
def test_the_closed_form_for_other_estimators(estimator):
    fit = estimator(
        mf.rest_model(model("Cluster", obs_weights=mf.SamplingWeights("share")), "w = 0.2")
    )
    close(errors(fit, rob_to_miss=True), errors(with_own_conditions(fit), rob_to_miss=True), 1e-5)


def test_a_just_identified_fit_has_its_usual_errors():
    fit = mf.gmm_fit(mf.drop_moments(model("prewhitened"), ["z2", "z3"]))
    close(errors(fit, rob_to_miss=True), fit.bse)


class Doubled(mf.MomentCovariance):
    pass


@mf.moment_vcov.register(Doubled, mf.MomentModel)
def _doubled(spec, model, theta):
    return 2 * np.asarray(mf.moment_vcov(mf.MDS(), model, theta))


def test_a_users_covariance_serves_unless_it_is_in_the_weights():
    own, plain = mf.update(model("MDS"), vcov=Doubled()), model("MDS")
    close(mf.vcov(mf.tsls(own), rob_to_miss=True), 2 * mf.vcov(mf.tsls(plain), rob_to_miss=True))
    close(
        mf.vcov(mf.gmm_fit(own), windmeijer=True), 2 * mf.vcov(mf.gmm_fit(plain), windmeijer=True)
    )
    with pytest.raises(mf.SpecificationError, match="rob_to_miss"):
        mf.vcov(mf.gmm_fit(own), rob_to_miss=True)


@pytest.mark.parametrize("type", ["twostep", "iter"])
@pytest.mark.parametrize("spec", [name for name in SPECS if name != "IID"])
def test_windmeijer_for_a_nonlinear_model(spec, type):
    curve = model(spec, **CURVE)
    fit, first = (mf.gmm_fit(curve, kind, init_w="tsls") for kind in (type, "onestep"))
    at = (first if type == "twostep" else fit).params.to_numpy()
    held = mf.update(curve, vcov=mf.freeze_vcov(curve.vcov, curve, first.params))
    w, g = np.asarray(mf.quadra(fit.weights)), np.asarray(mf.eval_d_moment(curve, fit.params))
    second, pull = np.linalg.inv(g.T @ w @ g), w @ mf.mean_moment(curve, fit.params)
    slopes = [mf.vcov(held, at + h) - mf.vcov(held, at - h) for h in 1e-5 * np.eye(3)]
    d = second @ g.T @ w @ np.column_stack([slope @ pull / 2e-5 for slope in slopes])
    second, growth = second / N, np.linalg.inv(np.eye(3) - d)
    two = second + d @ second + second @ d.T + d @ mf.vcov(first).to_numpy() @ d.T
    want = two if type == "twostep" else growth @ second @ growth.T
    close(mf.vcov(fit, windmeijer=True), want, 1e-5)


@pytest.mark.parametrize("option", ["rob_to_miss", "windmeijer"])
@pytest.mark.parametrize("how", [{"init_w": "EbyE"}, {"e_by_e": True}])
def test_weights_from_each_equation_are_refused(how, option):
    system = mf.sys_moment_model([EQUATION, "other ~ x"], INSTRUMENTS, data=DATA, vcov="MDS")
    with pytest.raises(mf.SpecificationError, match="EbyE"):
        mf.vcov(mf.gmm_fit(system, **how), **{option: True})
