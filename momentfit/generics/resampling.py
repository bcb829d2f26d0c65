"""The generic `bootstrap`."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from momentfit.dispatch import also_named, generic

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from momentfit.estimators.fit import Fit
    from momentfit.generics.remodel import Restrictions
    from momentfit.inference.few.wild import WildTest
    from momentfit.inference.resampling.result import BootstrapResult
    from momentfit.models.base import MomentModel

Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None


@generic
def bootstrap(
    fit: Fit,
    reps: int = 999,
    *,
    scheme: str | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    block_length: int | None = None,
) -> BootstrapResult:
    """Refit on resampled rows of the moments, for percentile-t intervals and a p-value of J.

    A draw takes rows with replacement and fits g_i(θ) − ḡ(θ̂), so that the moments hold at θ̂ in
    the population that is drawn from (Hall and Horowitz 1996). It yields θ*, its standard
    errors s*, t* = (θ* − θ̂)/s*, and the specification statistic. A draw that fails is left
    out and counted, with a warning.

    Parameters
    ----------
    scheme
        By default `"pairs"`, `"clusters"` or `"blocks"`, as the model's rows are independent,
        clustered or a time series. `"implied"` does not recentre, but draws rows or clusters by
        their empirical likelihood probabilities (Brown and Newey 2002). `"robust"` does neither,
        and takes s from `rob_to_miss`: its intervals hold for the estimator's limit even if the
        moments are false (Lee 2014, 2016), and it has no specification test.
    seed
        It fixes the draws, whatever `n_jobs` and joblib's backend.
    n_jobs
        The number of workers, or -1 for all cores. By default `joblib.parallel_config` decides,
        and without it the work is done in this process.
    block_length
        For `"blocks"`. By default, Andrews' bandwidth for the Bartlett kernel.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"), vcov="MDS")
    >>> boot = mf.bootstrap(mf.gmm_fit(model), 99, seed=1)
    >>> boot.confint("S").round(2)
       lower  upper
    S   0.11   0.17
    >>> boot.draws.shape, boot.n_failed
    ((99, 2), 0)
    """


@also_named(("fit",))
@generic
def wild_test(
    model: MomentModel | Fit,
    R: Restrictions,
    rhs: ArrayLike | None = None,
    *,
    type: str = "AR",
    reps: int = 9999,
    seed: Seed = 0,
) -> WildTest:
    """Test restrictions by flipping the signs of the clusters' moments. It holds with few clusters.

    This is Kline and Santos's (2012) score bootstrap, with the other parameters refitted under
    each vector of signs. Without clusters each row has a sign. A fit stands for its model.

    Parameters
    ----------
    R, rhs
        Whatever `rest_model` takes.
    type
        `"AR"` tests all the moments that the null leaves over, and survives weak instruments if
        `R` fixes every weakly identified parameter. `"score"` tests only the restrictions, and
        has more power. They agree in a just-identified model.
    reps, seed
        How many vectors of signs to draw. If there are no more than `reps`, all are used.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> model = mf.moment_model("LW ~ S + TENURE", data=wage, vcov=mf.Cluster("YEAR"))
    >>> test = mf.wild_test(model, "S = 0")
    >>> test.pvalue, test.reps, test.enumerated
    (0.015625, 64, True)
    """
