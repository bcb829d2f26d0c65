"""Treatment effects with clusters and weights."""

import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close, errors
from tests.support.samples import instrumented

DATA = instrumented(160).assign(t=lambda d: 1 * (d.z3 + 0.3 * d.w > 0), up=lambda d: 1 * (d.y > 1))
targets = pytest.mark.parametrize("mom_type", ["bal", "ATT"])


def fit_of(data=DATA, **options):
    return mf.ate_gel("up ~ t", "~ w", w="~ z1", family="logit", data=data, **options)


def figures(fit):
    balance = mf.check_balance(fit)
    assert balance.balanced
    tables = [mf.marginal(fit, **o) for o in ({}, {"rob_to_miss": False}, {"small": True})]
    tables += [balance.means, balance.raw_means, fit.bse, mf.spec_test(fit, "J").statistic]
    return np.concatenate([np.ravel(table) for table in tables])


@targets
@pytest.mark.parametrize("vcov", ["MDS", mf.Cluster("group")])
def test_frequency_weights_are_repeated_rows(mom_type, vcov):
    repeated = DATA.loc[DATA.index.repeat(DATA["count"])].reset_index(drop=True)
    weighted = fit_of(mom_type=mom_type, vcov=vcov, obs_weights=mf.FrequencyWeights("count"))
    close(figures(weighted), figures(fit_of(repeated, mom_type=mom_type, vcov=vcov)))


@targets
def test_clusters_change_only_the_errors(mom_type):
    twice = DATA.assign(row=DATA.index).iloc[np.r_[:160, :160]].reset_index(drop=True)
    doubled = fit_of(twice, mom_type=mom_type, vcov=mf.Cluster("row", cadjust=False))
    plain = fit_of(mom_type=mom_type)
    for options in ({}, {"rob_to_miss": False}):
        close(mf.marginal(doubled, **options), mf.marginal(plain, **options))
        close(doubled.vcov(**options), plain.vcov(**options))
    close(fit_of(mom_type=mom_type, vcov=mf.Cluster("group")).params, plain.params)


def test_weighted_clusters_have_the_errors_of_the_infinitesimal_jackknife():
    def fit(weights):
        options = {"vcov": mf.Cluster(DATA.group % 8), "obs_weights": mf.SamplingWeights(weights)}
        return fit_of(mom_type="ATT", gel_type="ET", **options)

    def effects(weights):
        return mf.marginal(fit(weights), rob_to_miss=False).estimate.to_numpy()

    moves = [DATA.share * 1e-4 * (DATA.group % 8 == j) for j in range(8)]
    slopes = np.array([effects(DATA.share + h) - effects(DATA.share - h) for h in moves]) / 2e-4
    close(mf.marginal(fit(DATA.share)).std_error ** 2, (slopes**2).sum(axis=0) * 8 / 7, 1e-4)
    close(
        fit(DATA["count"]).params,
        fit_of(mom_type="ATT", gel_type="ET", obs_weights=mf.FrequencyWeights("count")).params,
    )


def test_what_is_not_valid_is_refused():
    fit = fit_of(vcov=mf.Cluster("group"))
    assert list(mf.spec_test(fit)) == ["J"] and "wild_test" not in str(fit.summary())
    for call in (lambda: mf.spec_test(fit, "LR"), lambda: mf.confint(fit, "t", type="invLR")):
        with pytest.raises(mf.SpecificationError, match="not χ²"):
            call()
    with pytest.raises(mf.SpecificationError, match="jackknife"):
        mf.wild_test(fit, "t = 0")


def test_the_jackknife_and_the_bootstrap_estimate_the_target_again():
    data = DATA.assign(group=DATA.group % 20)
    options = {
        "mom_type": "ATT",
        "vcov": mf.Cluster("group"),
        "obs_weights": mf.SamplingWeights("share"),
    }
    fit = mf.ate_gel("y ~ t", "~ w", data=data, **options)
    refits = [mf.ate_gel("y ~ t", "~ w", data=data[data.group != j], **options) for j in range(20)]
    moves = np.array([each.params - fit.params for each in refits])
    close(errors(fit, jackknife=True), np.sqrt((moves**2).sum(axis=0) * 19 / 20), 1e-5)
    assert mf.bootstrap(fit, 3, seed=0).n_failed == 0
