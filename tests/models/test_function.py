"""Which `grad` of a moment function is kept."""

import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close


def mean_and_share_below(theta, y):
    return np.c_[y - theta[0], (y < theta[0]) - theta[1]]


def model_with(grad, seed):
    y = 1 + 2 * np.random.default_rng(seed).normal(size=400)
    return y, mf.moment_model(mean_and_share_below, y, theta0=[0.5, 0.4], grad=grad, vcov="MDS")


@pytest.mark.parametrize("seed", range(4))
def test_the_grad_of_steps_beside_smooth_terms_is_kept(seed):
    y, model = model_with(lambda theta, y: [[-1, 0], [0.2, -1]], seed)
    fit = mf.gmm_fit(model)
    assert fit.converged
    close(fit.params, [y.mean(), np.mean(y < y.mean())])
    close(fit.bse.iloc[1], np.std((y < y.mean()) + 0.2 * y) / 20)


def test_a_wrong_grad_of_a_smooth_moment_beside_steps_is_not():
    with pytest.warns(mf.NumericalWarning, match="grad is not the derivative"):
        model_with(lambda theta, y: [[1, 0], [0.2, -1]], 0)
