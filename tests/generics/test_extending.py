"""Users' classes and methods are honoured everywhere."""

import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import optimize, special

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, errors, has_figures, same_fit
from tests.support.extensions import subclass
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented()
LINE = mf.moment_model(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS")
PAGE = Path(__file__).parents[2] / "docs" / "extending.md"
REMODELLINGS = {
    "itself": lambda model: model,
    "restricted": lambda model: mf.rest_model(model, [0, 1, -2]),
    "fewer moments": lambda model: mf.drop_moments(model, 3),
    "both": lambda model: mf.rest_model(model[[4, 2, 0, 1]], [0, 1, -2]),
}
remodellings = pytest.mark.parametrize("remodel", REMODELLINGS.values(), ids=REMODELLINGS)


def as_function(model, **changes):
    def g(theta, x):
        return mf.eval_moment(model, theta)

    start = [1, 0.5, 0.25] if model.theta0 is None else model.theta0
    return mf.moment_model(g, DATA, theta0=start, **{"vcov": model.vcov} | changes)


@attrs.frozen(kw_only=True)
class Gamma(mf.MomentModel):
    x: np.ndarray


@mf.eval_moment.register(Gamma)
def _(model, theta):
    (shape, rate), x = theta, model.x
    logs = np.log(x * rate) - special.digamma(shape)
    return np.column_stack([x - shape / rate, logs, x * (x - (shape + 1) / rate)])


def test_one_method_is_enough():
    x, names = ex.load("mroz").hwage.to_numpy() / 10, ("shape", "rate")
    model = Gamma(x=x, n=len(x), par_names=names, mom_names=tuple("abc"), theta0=[3, 4])
    has_figures(
        mf.gmm_fit(model), [3.58742036, 4.84697523], [0.219976787, 0.312483211], 1.51510399, 1e-5
    )
    tied = mf.gel_fit(mf.rest_model(model, "shape = 4"))
    close(mf.confint(tied, type="invLR"), [5.21997873, 5.59212014], 1e-4)


def test_a_missing_or_misshapen_method_is_named():
    cls = subclass(mf.MomentModel)
    model = cls(n=9, par_names=("a",), mom_names=("m",), theta0=[0])
    with pytest.raises(mf.MissingMethodError, match="eval_moment has no method for Own"):
        mf.gmm_fit(model)
    mf.eval_moment.register(cls)(lambda model, theta: np.ones((1, 9)))
    with pytest.raises(mf.SpecificationError, match="one row per observation"):
        mf.gmm_fit(model)


@pytest.mark.parametrize("generic", [mf.eval_moment, mf.residuals, mf.fitted], ids=repr)
@pytest.mark.parametrize(
    "remodel",
    [
        *REMODELLINGS.values(),
        lambda model: mf.subset(model, slice(100)),
        lambda model: mf.update(model, vcov=mf.Cluster("group")),
        lambda model: mf.merge(model),
    ],
)
def test_a_new_definition_of_the_moments_beats_the_fast_paths(generic, remodel):
    cls = subclass()
    model = mf.convert(LINE, cls)
    before = mf.gmm_fit(remodel(model))

    @generic.register(cls)
    def _(model, theta):
        values = generic.dispatch(mf.LinearModel)(model, theta)
        return values + 0.05 * np.tanh(values)

    fit = mf.gmm_fit(remodel(model))
    same_fit(fit, mf.gmm_fit(remodel(as_function(model))))
    assert not np.allclose(fit.params, before.params, rtol=1e-5)


def test_an_override_survives_new_data_and_is_never_converted_away():
    cls = subclass()
    mf.fitted.register(cls)(lambda m, t: mf.fitted.dispatch(mf.LinearModel)(m, t) + 1)
    model = mf.update(mf.convert(LINE, cls), data=DATA[:90])
    close(mf.gmm_fit(model).params, mf.gmm_fit(mf.subset(LINE, slice(90))).params - [1, 0, 0])
    with pytest.raises(mf.SpecificationError, match="cannot become"):
        mf.convert(model, mf.NonlinearModel)
    with pytest.raises(mf.SpecificationError, match="cannot stay"):
        mf.update(model, g="y + other ~ x")


def shrunk(model, theta):
    g = mf.eval_moment(model, theta)
    s = g.T @ g / (model.n - model.k)
    return 0.7 * s + 0.3 * np.diag(s.diagonal())


@attrs.frozen
class Shrunk(mf.MomentCovariance):
    pass


@attrs.frozen
class ShrunkMDS(mf.MDS):
    pass


@mf.moment_vcov.register((Shrunk, ShrunkMDS), mf.MomentModel)
def _(spec, model, theta):
    return shrunk(model, theta)


def check_cue(model, covariance):
    """The CUE minimises, and its errors and J come from, the given S."""

    def objective(theta):
        mean = mf.eval_moment(model, theta).mean(axis=0)
        return model.n * mean @ np.linalg.solve(covariance(theta), mean)

    fit = mf.gmm_fit(model, "cue")
    theta = fit.params.to_numpy()
    slopes = [objective(theta + step) - objective(theta - step) for step in np.diag(1e-3 * fit.bse)]
    close(slopes, np.zeros(model.k), atol=1e-8)
    close(mf.spec_test(fit).statistic, objective(theta))
    jacobian = mf.eval_d_moment(model, theta).to_numpy()
    information = jacobian.T @ np.linalg.solve(covariance(theta), jacobian)
    close(mf.vcov(fit), np.linalg.inv(information) / model.n)


@remodellings
@pytest.mark.parametrize("spec", [Shrunk(), ShrunkMDS()], ids=repr)
def test_a_new_covariance(spec, remodel):
    model = remodel(mf.update(LINE, vcov=spec))
    check_cue(model, lambda theta: shrunk(model, theta))


@remodellings
@pytest.mark.parametrize("generic", ["vcov", "moment_vcov"])
def test_a_covariance_of_the_models_own(generic, remodel):
    cls = subclass()
    if generic == "vcov":
        mf.vcov.register(cls)(shrunk)
    else:
        mf.moment_vcov.register(mf.MDS, cls)(lambda spec, model, theta: shrunk(model, theta))
    model = remodel(mf.convert(LINE, cls))
    check_cue(model, lambda theta: shrunk(model, theta) * (model.n - model.k) / (model.n - 3))


def test_a_subset_says_when_it_cannot_keep_such_a_covariance():
    cls = subclass(mf.FunctionModel)
    mf.vcov.register(cls)(shrunk)
    some = mf.subset(mf.convert(as_function(LINE), cls), slice(100))
    with pytest.warns(mf.NumericalWarning, match="vcov for Own is passed over.*remodelled=True"):
        mf.gmm_fit(some)


@remodellings
def test_own_derivatives_are_used(remodel):
    cls = subclass(mf.FunctionModel)
    mf.eval_d_moment.register(cls)(lambda model, *args: 2 * mf.eval_d_moment(LINE, *args))
    model = remodel(mf.convert(as_function(LINE), cls))
    theta = np.ones(model.k)
    close(2 * errors(mf.eval_gmm(model, theta)), errors(mf.eval_gmm(remodel(LINE), theta)))


@remodellings
def test_an_own_linear_form_gives_the_closed_form(remodel):
    cls = subclass(mf.FunctionModel)
    form = mf.LinearForm.of(mf.mean_moment(LINE, [0, 0, 0]), mf.eval_d_moment(LINE, [0, 0, 0]))
    mf.linear_form.register(cls)(lambda model: form)
    fit = mf.gmm_fit(remodel(mf.convert(as_function(LINE), cls)))
    assert fit.convergence.iterations == 0
    same_fit(fit, mf.gmm_fit(remodel(LINE)))


@remodellings
def test_an_own_first_step(remodel):
    cls = subclass()
    mf.first_step_weights.register(cls)(lambda model: mf.eval_weights(model, w="tsls"))
    fit = mf.gmm_fit(remodel(mf.convert(LINE, cls)))
    same_fit(fit, mf.gmm_fit(remodel(LINE), init_w="tsls"))


@attrs.frozen
class Diagonal(mf.MomentWeights):
    entries: tuple[float, ...]


@mf.quadra.register(Diagonal)
def _(w, x=None, y=None):
    return np.diag(w.entries)


def test_new_weights():
    entries = (5.0, 4, 3, 2, 1)
    same_fit(
        mf.gmm_fit(LINE, weights=Diagonal(entries)), mf.gmm_fit(LINE, weights=np.diag(entries))
    )


@remodellings
def test_own_optimal_weights(remodel):
    cls = subclass(mf.FunctionModel)

    @mf.eval_weights.register(cls)
    def _(model, theta=None, w="optimal"):
        return mf.eval_weights(LINE, theta, "tsls" if w == "optimal" else w)

    close(mf.gmm_fit(remodel(mf.convert(LINE, cls))).params, mf.tsls(remodel(LINE)).params)


def test_own_optimal_weights_beat_the_homoskedastic_shortcut():
    cls = subclass()
    mf.eval_weights.register(cls)(lambda m, theta=None, w=None: mf.eval_weights(LINE, w="ident"))
    fit = mf.gmm_fit(mf.convert(mf.update(LINE, vcov="iid"), cls))
    close(fit.params, mf.gmm_fit(LINE, "onestep").params)


def test_an_own_solver_makes_every_step():
    cls, calls = subclass(), []

    @mf.solve_gmm.register(cls, mf.MomentWeights)
    def _(model, weights, theta0=None):
        calls.append(weights)
        return mf.Solution([len(calls), 0, 0])

    fit = mf.gmm_fit(mf.convert(LINE, cls))
    close(fit.params, [2, 0, 0])
    assert fit.weights is calls[1]


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit], ids=repr)
def test_a_new_optimiser_is_called_and_checked(estimator):
    cls, calls = attrs.frozen(type("Rough", (mf.Optimizer,), {})), []

    @mf.minimize.register(cls)
    def _(optimizer, problem, start):
        calls.append(start)
        return optimize.minimize(problem.objective, start, options={"maxiter": 1}).x

    close(estimator(LINE, optimizer=cls()).params, estimator(LINE).params)
    assert calls


def test_a_fit_class_with_its_own_covariance():
    cls, fit_cls = subclass(), subclass(mf.GmmFit)
    mf.finish_fit.register(cls, mf.GmmFit)(lambda model, fit: mf.convert(fit, fit_cls))

    @mf.vcov.register(fit_cls)
    def _(fit, **options):
        return 4 * mf.vcov.dispatch(mf.GmmFit)(fit, **options)

    fit, plain = (mf.gmm_fit(mf.rest_model(m, "w = 0.25")) for m in (mf.convert(LINE, cls), LINE))
    close(fit.summary().coef.std_error, 2 * plain.bse)
    close(np.diff(fit.confint()), 2 * np.diff(plain.confint()))
    close(mf.delta_method(fit, "x^2").std_error, 2 * mf.delta_method(plain, "x^2").std_error)
    close(*(k * mf.hypothesis_test(f, "x = 0").statistic for k, f in ((4, fit), (1, plain))))
    assert isinstance(mf.update(fit, type="cue"), fit_cls)


def test_the_estimator_in_the_manual():
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    (source,) = (block for block in blocks if "def jive" in block)
    assert len(source.splitlines()) < 40
    scope = {"__name__": "manual"}
    exec(source, scope)
    fit = scope["jive"](LINE)
    x, z = (mf.model_matrix(LINE, part).to_numpy() for part in ("regressors", "instruments"))
    others = ~np.eye(len(x), dtype=bool)
    fitted = np.array([z[i] @ np.linalg.lstsq(z[at], x[at])[0] for i, at in enumerate(others)])
    solver = np.linalg.solve(fitted.T @ x, fitted.T)
    close(fit.params, solver @ DATA.y)
    close(
        fit.summary().coef.std_error, np.linalg.norm(solver * mf.residuals(fit).to_numpy(), axis=1)
    )
    close(mf.hypothesis_test(fit, {"x": fit.confint().upper["x"]}).pvalue, 0.05)
    assert mf.update(fit, data=DATA[:90]).nobs == 90


def test_the_manual_covers_every_public_generic():
    page = PAGE.read_text(encoding="utf-8")
    public = [getattr(mf, name) for name in mf.__all__]
    names = {each.__name__ for each in public if isinstance(each, mf.Generic)}
    assert not {name for name in names if not re.search(rf"`{name}[`(]", page)}
