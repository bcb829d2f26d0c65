"""Laws that hold on any chain of re-modellings, of any model, under any estimator."""

import os

import attrs
import joblib
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

import momentfit as mf
from tests.support.catalogue import (
    COVARIANCES,
    EFFECTS,
    ESTIMATORS,
    LEARNING,
    MODELS,
    NEUTRAL,
    NO_SERIES,
    OWN_ESTIMATES,
    PLACED,
    STEPS,
    applies,
    long_form,
    sample,
)
from tests.support.checks import close, errors
from tests.support.samples import EQUATION, INSTRUMENTS

EXAMPLES = int(os.environ.get("MOMENTFIT_LAW_EXAMPLES", "6"))
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # Cases are small as drawn, and shrinking one takes minutes.
    max_examples=EXAMPLES,
    suppress_health_check=list(HealthCheck),
)
kinds = pytest.mark.parametrize("kind", MODELS)


@attrs.frozen
class Case:
    kind: str
    seed: int
    covariance: str
    estimator: str
    chain: tuple[str, ...]

    @property
    def data(self):
        return sample(self.seed)

    def base(self, data=None, **settings):
        settings = {"vcov": COVARIANCES[self.covariance]} | settings
        return (MODELS | LEARNING)[self.kind](self.data if data is None else data, **settings)

    def apply(self, model, chain=None):
        for step in self.chain if chain is None else chain:
            model = STEPS[step](model)
        return model

    def figures(self, model):
        """The free estimates, their errors, and the test of the moments."""
        fit = ESTIMATORS[self.estimator](model)
        assert fit.converged
        kind = "J" if self.kind == "treatment" else "LR"
        test = mf.spec_test(fit, kind) if isinstance(fit, mf.GelFit) else mf.spec_test(fit)
        return np.r_[fit.params, errors(fit), test.statistic, test.df, fit.nobs]

    def same(self, one, other):
        close(self.figures(one), self.figures(other), 2e-5, 1e-6)


def draw(data, kind, without=(), covariances=tuple(COVARIANCES)):
    cells = [
        (c, e) for c in covariances for e in ESTIMATORS if applies(kind, c, e) and e not in without
    ]
    covariance, estimator = data.draw(st.sampled_from(cells))
    steps = [s for s in STEPS if s not in without and (s, estimator) != ("shift", "LIML")]
    chain = data.draw(st.lists(st.sampled_from(steps), unique=True, max_size=4))
    return Case(kind, data.draw(st.integers(0, 50)), covariance, estimator, tuple(chain))


@kinds
@seeded
@given(st.data(), st.sampled_from(list(NEUTRAL)))
def test_a_neutral_step_changes_nothing(kind, data, name):
    case = draw(data, kind)
    at = data.draw(st.integers(0, len(case.chain)))
    assume(name != "unit counts" or ("HAC" not in case.covariance and kind != "simulated"))
    # Sampling weights leave no homoskedastic covariance, and the k-class reads one plain equation.
    assume(name != "unit weights" or (case.covariance != "IID" and case.estimator != "3SLS"))
    assume(case.covariance != "PanelIID" or name not in ("unit weights", "merge of one"))
    # A system is no treatment model, and under sampling weights its balance test is GMM's J.
    assume(kind != "treatment" or name not in ("merge of one", "unit weights", "unit variances"))
    assume(case.estimator != "LIML" or name not in ("merge of one", "shift and back"))
    # A restricted system is refused, and a restricted panel in a system has GMM's usual errors.
    assume(
        name != "merge of one"
        or "restrict" not in case.chain[:at]
        or kind not in ("system", "merged", "panel")
    )
    before = case.apply(case.base(), case.chain[:at])
    case.same(case.apply(NEUTRAL[name](before), case.chain[at:]), case.apply(case.base()))


@kinds
@seeded
@given(st.data())
def test_commuting_steps_commute(kind, data):
    case = draw(data, kind)
    other = data.draw(st.permutations(case.chain))
    case.same(case.apply(case.base(), other), case.apply(case.base()))


@kinds
@seeded
@given(st.data(), st.booleans())
def test_new_settings_equal_building_afresh(kind, data, through_fit):
    """Also where the old or the new clusters and weights have gaps, so that rows come and go."""
    case = draw(data, kind)
    frame = case.data
    frame["group"] = frame.group.mask(frame.index % 13 == 0)
    frame["share"] = frame.share.mask(frame.index % 17 == 3)
    weights = st.sampled_from([None, mf.SamplingWeights("share")])
    old = data.draw(st.sampled_from([c for c in COVARIANCES if applies(kind, c, case.estimator)]))
    unweighted = case.estimator == "3SLS" or "PanelIID" in (old, case.covariance)
    before, after = (None if unweighted else data.draw(weights) for _ in range(2))
    model = case.apply(case.base(frame, vcov=COVARIANCES[old], obs_weights=before))
    changes = {"vcov": COVARIANCES[case.covariance], "obs_weights": after}
    afresh = case.apply(case.base(frame, **changes))
    if through_fit:
        fit = mf.update(ESTIMATORS[case.estimator](model), **changes)
        want = ESTIMATORS[case.estimator](afresh)
        close(np.r_[fit.params, errors(fit)], np.r_[want.params, errors(want)], 2e-5, 1e-6)
    else:
        case.same(mf.update(model, **changes), afresh)


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "simulated"])
@seeded
@given(st.data())
def test_new_data_equal_building_afresh(kind, data):
    case, new = draw(data, kind, without=["subset"]), sample(99, 140)
    moved = mf.update(case.apply(case.base()), data=long_form(new) if "panel" in kind else new)
    case.same(moved, case.apply(case.base(new)))


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "simulated"])
@seeded
@given(st.data())
def test_a_subset_equals_the_model_of_those_rows(kind, data):
    case = draw(data, kind, without=["subset"])
    frame = case.data
    case.same(STEPS["subset"](case.apply(case.base())), case.apply(case.base(frame[frame.keep])))


@pytest.mark.parametrize("kind", [k for k in MODELS | LEARNING if k != "simulated"])
@seeded
@given(st.data())
def test_frequency_weights_equal_repeated_rows(kind, data):
    case = draw(data, kind, covariances=[c for c in COVARIANCES if "HAC" not in c])
    frame = case.data
    repeated = frame.loc[frame.index.repeat(frame["count"])].reset_index(drop=True)
    weighted = case.apply(case.base(obs_weights=mf.FrequencyWeights("count")))
    case.same(weighted, case.apply(case.base(repeated)))


@pytest.mark.parametrize("kind", [k for k in MODELS if k not in ("simulated", "treatment")])
@settings(seeded, max_examples=max(EXAMPLES // 2, 1))
@given(st.data())
def test_rows_that_are_placed_may_come_in_any_order(kind, data):
    case = draw(data, kind, covariances=tuple(PLACED))
    shuffled = case.data.sample(frac=1, random_state=0)
    case.same(case.apply(case.base(shuffled)), case.apply(case.base()))


def as_function(model, frame, fixed=None):
    """The same moments from a function. With `fixed`, the second parameter is substituted."""
    start = dict(zip(model.par_names, mf.gmm_fit(model, "onestep").params, strict=True))
    if fixed is not None:
        del start[model.par_names[1]]

    def g(theta, x):
        return mf.eval_moment(model, theta if fixed is None else np.insert(theta, 1, fixed))

    plain = mf.moment_model(g, frame, theta0=start, vcov=model.vcov)
    return attrs.evolve(plain, mom_names=model.mom_names)


PLAIN = pytest.mark.parametrize("kind", [kind for kind in MODELS if kind not in OWN_ESTIMATES])
ANY_MODEL = {"without": ["2SLS", "3SLS", "LIML"], "covariances": ("MDS", "Cluster", "HAC", *PLACED)}


@PLAIN
@seeded
@given(st.data())
def test_a_formula_equals_its_function(kind, data):
    case = draw(data, kind, **ANY_MODEL)
    case.same(case.apply(case.base()), case.apply(as_function(case.base(), case.data)))


@PLAIN
@seeded
@given(st.data())
def test_a_restriction_equals_substitution(kind, data):
    case = draw(data, kind, **ANY_MODEL | {"without": [*ANY_MODEL["without"], "restrict"]})
    restricted = STEPS["restrict"](case.apply(case.base()))
    case.same(restricted, case.apply(as_function(case.base(), case.data, fixed=0.5)))


@kinds
@settings(seeded, max_examples=max(EXAMPLES // 3, 1))
@given(st.data())
def test_n_jobs_changes_nothing(kind, data):
    drawn = ["Cluster"] if "absorbed" in kind else [c for c in COVARIANCES if c not in NO_SERIES]
    case = draw(data, kind, covariances=drawn)
    fit = ESTIMATORS[case.estimator](case.apply(case.base()))
    alone = mf.bootstrap(fit, 3, seed=1, n_jobs=1)
    with joblib.parallel_config(backend=data.draw(st.sampled_from(["loky", "threading"]))):
        shared = mf.bootstrap(fit, 3, seed=1, n_jobs=2)
    assert alone.n_failed == 0
    close(shared.draws, alone.draws, 1e-9)


def padded(model, frame, pad):
    """A model with degenerate moments appended, and any parameters that they need."""
    plain = as_function(model, frame)
    start = {**plain.theta0, **({} if pad == "repeated" else {"extra": 0.1})}
    own = (np.arange(len(frame)) == np.flatnonzero(frame.keep)[3]) * 1.0

    def g(theta, x):
        rows = np.asarray(mf.eval_moment(model, theta[: model.k]))
        if pad == "repeated":
            return np.c_[rows, rows[:, :2] @ [2, -1]]
        if pad == "defining":
            return np.c_[rows, np.full(len(rows), np.exp(theta[0]) - theta[-1])]
        return np.c_[rows, own * (frame.y.to_numpy() - theta[0] - theta[-1])]

    wider = mf.moment_model(g, frame, theta0=start, vcov=model.vcov)
    return attrs.evolve(wider, mom_names=(*model.mom_names, "added")), plain


@PLAIN
@seeded
@given(st.data(), st.sampled_from(["repeated", "defining", "own dummy"]))
def test_a_moment_without_variance_changes_nothing_else(kind, data, pad):
    without = [*ANY_MODEL["without"], "onestep", "shift", "drop", "reverse"]
    case = draw(data, kind, **ANY_MODEL | {"without": without})
    wider, plain = map(case.apply, padded(case.base(), case.data, pad))
    with pytest.warns(mf.NumericalWarning, match="added"):
        figures = case.figures(wider)
    extra = [] if pad == "repeated" else [plain.k, 2 * plain.k + 1]
    close(np.delete(figures, extra), case.figures(plain), 2e-5, 1e-6)


@seeded
@given(st.integers(0, 50), st.sampled_from(["iter", "cue", "EL", "ET"]), st.booleans())
def test_a_row_with_its_own_dummy_equals_leaving_it_out(seed, estimator, restricted):
    frame, chain = sample(seed), ("restrict",) * restricted
    case = Case("linear", seed, "MDS", estimator, chain)
    frame["own"], settings = (frame.index == 9) * 1.0, {"vcov": "MDS", "centered_vcov": False}
    wider = mf.moment_model(f"{EQUATION} + own", f"{INSTRUMENTS} + own", data=frame, **settings)
    with pytest.warns(mf.NumericalWarning, match="own"):
        figures = case.figures(case.apply(wider))
    fewer = case.apply(case.base(frame.drop(index=9), **settings))
    close(np.delete(figures, [fewer.k, 2 * fewer.k + 1])[:-1], case.figures(fewer)[:-1], 2e-5, 1e-6)


@seeded
@given(st.data())
def test_a_redundant_equation_changes_nothing(data):
    case = draw(data, "system", without=["onestep", "2SLS", "shift", "drop", "reverse"])
    frame, spec = case.data.assign(rest=lambda d: 1 - d.y - d.other), COVARIANCES[case.covariance]
    equations = [f"{left} ~ x + w" for left in ("y", "other", "rest")]
    three, two = (
        case.apply(mf.sys_moment_model(equations[:count], INSTRUMENTS, data=frame, vcov=spec))
        for count in (3, 2)
    )
    with pytest.warns(mf.NumericalWarning, match="Eqn3"):
        figures = case.figures(three)
    extra = np.add.outer([two.k, three.k + two.k], range(3)).ravel()
    close(np.delete(figures, extra), case.figures(two), 2e-5, 1e-6)


@seeded
@given(st.data(), st.sampled_from(["2SLS", "LIML"]), st.booleans())
def test_absorbing_equals_dummies(data, estimator, counted):
    case = draw(data, "absorbed", without=["restrict", "shift"], covariances=("IID", "MDS"))
    settings = {"vcov": COVARIANCES[case.covariance]}
    settings |= {"obs_weights": mf.FrequencyWeights("count")} if counted else {}
    dummies = "".join(f" + C({name})" for name in EFFECTS)
    plain = mf.moment_model(EQUATION + dummies, INSTRUMENTS + dummies, data=case.data, **settings)
    fits = (ESTIMATORS[estimator](case.apply(m)) for m in (case.base(**settings), plain))
    close(*(mf.confint(fit, ["x", "w"], df_adj=True) for fit in fits))
