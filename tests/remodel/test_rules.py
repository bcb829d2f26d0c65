"""Every generic under every map: a user's method is reached, or its loss is told by name."""

import contextlib
import functools
import inspect
import warnings

import numpy as np
import pytest

import momentfit as mf
from momentfit.dispatch import Method, adopt
from tests.support.extensions import Scaled, subclass
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented()


def _absorbed(model, **settings):
    """The model that GEL makes for its own use."""
    return mf.eval_gel(mf.update(model, **settings), [1, 0.5, 0.25]).model


MAPS = {
    "restrict": lambda model: mf.rest_model(model, "w = 0.25"),
    "select": lambda model: mf.drop_moments(model, "z3"),
    "shift": lambda model: mf.shift_moments(model, [0.01] * model.q),
    "subset": lambda model: mf.subset(model, slice(100)),
    "smooth": lambda model: mf.update(model, smooth=mf.Smoothing.window("truncated", 1)),
    "weigh": lambda model: _absorbed(model, obs_weights=mf.SamplingWeights("share")),
    "sum": lambda model: _absorbed(model, vcov=mf.Cluster("group")),
    "merge of one": mf.merge,
    "merge": lambda model: mf.merge(model, mf.moment_model("other ~ w", data=DATA, vcov="MDS")),
    "user's": lambda model: Scaled.of(model, by=2.0),
}


def _fit(model):
    return mf.eval_gmm(model, np.ones(model.k))


ARGUMENTS = {
    "theta": lambda model: np.ones(model.k),
    "weights": lambda model: mf.eval_weights.dispatch(mf.MomentModel)(model, None, "ident"),
    "lambda_": lambda model: np.zeros(model.q),
    "which": lambda model: [0, 1, 2, 3],
    "by": lambda model: np.ones(model.q),
    "rows": lambda model: slice(20),
    "effects": lambda model: "group",
    "R": lambda model: {model.par_names[0]: 1},
    "cls": lambda model: mf.FunctionModel,
    "beta0": lambda model: 0,
    "parm": lambda model: 1,
    "fit": _fit,
    "vcov_options": lambda model: {},
    "spec": lambda model: mf.MDS(),
}
"""What to pass for each required argument. A generic with a new one must add it."""

OPTIONS = {
    mf.update: lambda model: {"centered_vcov": False},
    mf.predict: lambda model: {"theta": np.ones(model.k)},
    **dict.fromkeys(
        [mf.vcov, mf.residuals, mf.fitted, mf.fixed_effects, mf.eval_weights],
        lambda m: {"theta": np.ones(m.k)},
    ),
}

EQUAL_BY_CONTRACT = {mf.mean_moment, mf.eval_d_moment, mf.linear_form}
"""What `eval_moment` gives as well, so that only speed is lost with them."""


def position_of_model(generic):
    for signature in generic.methods():
        for j, cls in enumerate(signature):
            if issubclass(cls, mf.MomentModel):
                return j
    return None


GENERICS = {
    generic
    for generic in vars(mf).values()
    if isinstance(generic, mf.Generic) and position_of_model(generic) is not None
}


class Reached(Exception):
    pass


def spy(*args, **options):
    raise Reached(*args)


def call(generic, model):
    """The warnings and the refusal that a call gives, as text."""
    parameters = list(inspect.signature(generic).parameters.values())
    leading = [p for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]
    at, options = position_of_model(generic), OPTIONS.get(generic, lambda model: {})(model)
    args = [model if j == at else ARGUMENTS[p.name](model) for j, p in enumerate(leading)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = generic(*args, **options)
            list(result) if inspect.isgenerator(result) else None
        except mf.MomentfitError as error:
            return " ".join(str(w.message) for w in caught), str(error)
    return " ".join(str(w.message) for w in caught), ""


Own = subclass()
# Moments of its own keep the class from absorbing any step.
mf.eval_moment.register(Own)(mf.eval_moment.dispatch(mf.LinearModel))


@functools.cache
def remodelling(step):
    line = mf.moment_model(EQUATION, INSTRUMENTS, data=DATA, vcov="MDS", theta0=[1, 0.5, 0.25])
    return MAPS[step](mf.convert(line, Own))


@contextlib.contextmanager
def spying(generic, remodelled=False):
    """Give `Own` a method of `generic` that says when it is reached, for a while."""
    signature = (*[mf.MDS] * position_of_model(generic), Own)
    models = {step: remodelling(step) for step in MAPS}
    take_back = adopt([(generic, Method(signature, spy, (), generic.__name__, remodelled))])
    yield models
    take_back()


every_generic = pytest.mark.parametrize(
    "generic", sorted(GENERICS, key=repr), ids=lambda g: g.__name__
)


@every_generic
def test_a_method_is_reached_or_its_loss_is_told(generic):
    with spying(generic) as models:
        silent = []
        for step, model in models.items():
            with contextlib.suppress(Reached):
                told, refusal = call(generic, model)
                named = f"{generic.__name__} for Own" in told and "remodelled=True" in told
                silent += [] if named or refusal else [step]
    assert not silent or generic in EQUAL_BY_CONTRACT


DEFINING = {
    *(mf.eval_moment, mf.mean_moment, mf.linear_form, mf.residuals, mf.fitted, mf.d_residuals),
    *(mf.predict, mf.model_matrix, mf.model_response),
}


@every_generic
def test_a_method_that_follows_receives_the_remodelled_model(generic):
    received = {}
    with spying(generic, remodelled=True) as models:
        del models["merge"]
        for step, model in models.items():
            try:
                call(generic, model)
            except Reached as reached:
                received[step] = reached.args[position_of_model(generic)]
    if generic in DEFINING:  # These are reached through the re-modelling's own algebra.
        assert received and all(type(model) is Own for model in received.values())
    else:
        assert received == models


def test_a_users_own_generic_obeys_the_same_rule():
    @mf.generic
    def label(model):
        """Say what kind of model this is."""

    cls = subclass()
    model = mf.rest_model(mf.convert(mf.moment_model("y ~ w", data=DATA), cls), "w = 0")
    label.register(cls)(lambda model: "own")
    with pytest.raises(mf.MissingMethodError, match=r"label for Own.*remodelled=True"):
        label(model)
    label.register(mf.MomentModel)(lambda model: "any")
    with pytest.warns(mf.MomentfitWarning, match=r"label for Own.*remodelled=True"):
        assert label(model) == "any"
    label.register(cls, remodelled=True)(lambda model: f"own, with {model.k}")
    assert label(model) == "own, with 1"
