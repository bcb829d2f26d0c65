"""Every class of model, covariance, estimator and re-modelling, against plain function models.

The twin of each cell has its restriction substituted and its moments left out by hand, and its
homoskedastic covariance and 2SLS weights written in NumPy.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close, errors
from tests.support.problems import GROUPS, PROBLEMS, N, build

COVARIANCES = {
    "IID": mf.IID(),
    "MDS": mf.MDS(),
    "Cluster": mf.Cluster(GROUPS),
    "HAC": mf.HAC(kernel="bartlett", bw=2, prewhite=0),
}
ESTIMATORS = {
    "onestep": functools.partial(mf.gmm_fit, type="onestep"),
    "twostep": mf.gmm_fit,
    "iter": functools.partial(mf.gmm_fit, type="iter"),
    "cue": functools.partial(mf.gmm_fit, type="cue"),
    "2SLS": mf.tsls,
    "3SLS": mf.three_sls,
    "EL": mf.gel_fit,
    "LIML": mf.kclass_fit,
}
LEFT_OUT = 2
VARIATIONS = {
    "free": lambda model: model,
    "linear": lambda model: mf.rest_model(model, "`{1}` = 2*`{2}`".format(*model.par_names)),
    "nonlinear": lambda model: mf.rest_model(model, "`{2}` = `{1}`^2".format(*model.par_names)),
    "fewer moments": lambda model: mf.drop_moments(model, LEFT_OUT),
}
THIRD = {"linear": lambda b: b / 2, "nonlinear": lambda b: b**2}


@attrs.frozen(eq=False)
class Given(mf.MomentCovariance):
    at: Callable


@mf.moment_vcov.register(Given, mf.MomentModel)
def _(spec, model, theta):
    return spec.at(theta)


@attrs.frozen(kw_only=True)
class Twin(mf.FunctionModel):
    first: np.ndarray


@mf.first_step_weights.register(Twin)
def _(model):
    return mf.eval_weights(model, w=model.first)


def whole(variation, phi):
    return np.insert(phi, 2, THIRD[variation](phi[1])) if variation in THIRD else phi


@functools.cache
def twin(problem, covariance, estimator, variation):
    """The fit of the cell's problem, written as a function of the free parameters."""
    start = np.delete(problem.start, [2] * (variation in THIRD))
    q = problem.moments(np.array(problem.start)).shape[1]
    kept = np.delete(np.arange(q), [LEFT_OUT] * (variation == "fewer moments"))
    spec, first = COVARIANCES[covariance], np.eye(len(kept))
    if problem.first_step is not None:
        first = np.linalg.inv(problem.first_step[np.ix_(kept, kept)])
    if problem.errors is not None:
        z, equations = problem.instruments[:, kept], problem.equations[kept]
        two_sls = np.linalg.inv(z.T @ z / N * np.equal.outer(equations, equations))

        def homoskedastic(phi):
            e = problem.errors(whole(variation, phi))[:, equations]
            return (e.T @ e / N) * (z.T @ z / N)

        if covariance == "IID" and estimator != "EL":
            spec = Given(homoskedastic)
    plain = mf.moment_model(
        lambda phi, x: problem.moments(whole(variation, phi))[:, kept], theta0=start, vcov=spec
    )
    model, near = mf.convert(plain, Twin, first=first), {"optimizer": mf.LocalSearch()}
    if estimator == "2SLS":
        fit = mf.gmm_fit(model, weights=two_sls, **near)
    elif estimator == "3SLS":
        theta = mf.solve_gmm(model, two_sls, **near).theta.to_numpy()
        second = np.linalg.inv(homoskedastic(theta))
        fit = mf.gmm_fit(model, weights=second, efficient_weights=covariance == "IID", **near)
    elif estimator == "LIML":
        fit = mf.gmm_fit(mf.update(model, vcov=Given(homoskedastic)), "cue", **near)
    else:
        fit = ESTIMATORS[estimator](model, **near)
    assert fit.converged
    return fit


def refusal(kind, estimator, variation):
    """A word of the reason for which the cell has no answer."""
    if estimator == "LIML" and (kind != "linear" or variation == "nonlinear"):
        return "linear"
    if estimator in ("2SLS", "3SLS") and PROBLEMS[kind].errors is None:
        return "instruments"
    return None


def overidentification(fit):
    test = mf.spec_test(fit, "LR") if isinstance(fit, mf.GelFit) else mf.spec_test(fit)
    return [test.statistic, test.df]


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("kind", PROBLEMS)
def test_every_estimator_equals_its_plain_twin(kind, covariance, variation):
    if (kind, covariance) == ("panel", "HAC"):
        with pytest.raises(mf.SpecificationError, match="no order"):
            mf.update(build(kind), vcov=COVARIANCES[covariance])
        return
    model = VARIATIONS[variation](mf.update(build(kind), vcov=COVARIANCES[covariance]))
    for estimator, estimate in ESTIMATORS.items():
        if reason := refusal(kind, estimator, variation):
            with pytest.raises(mf.SpecificationError, match=reason):
                estimate(model)
            continue
        # Without instruments IID means MDS, and GEL tells them apart in no model.
        same = covariance == "IID" and (PROBLEMS[kind].errors is None or estimator == "EL")
        fit = estimate(model)
        plain = twin(PROBLEMS[kind], "MDS" if same else covariance, estimator, variation)
        try:
            compare(fit, plain, variation, estimator)
        except AssertionError as error:
            error.add_note(f"The estimator was {estimator}.")
            raise


def compare(fit, plain, variation, estimator):
    assert fit.converged
    close(mf.coef(fit, full=True), whole(variation, plain.params.to_numpy()), 1e-5, 1e-7)
    if estimator == "LIML":  # Its errors are the k-class's own, not the CUE's.
        return
    # A panel reports the errors of its last efficient weights, and the J of a second step.
    panel = isinstance(fit, mf.PanelFit)
    options = {"bread_only": True} if panel and fit.efficient else {}
    se = errors(fit, full=True)
    close(np.delete(se, [2] * (variation in THIRD)), errors(plain, **options), 1e-5)
    if panel:
        last = plain if fit.efficient else mf.update(plain, type="twostep")
        j = mf.spec_test(last, weights=last.weights)
        close(overidentification(fit), [j.statistic, j.df], 1e-5)
    else:
        close(overidentification(fit), overidentification(plain), 1e-5)
