"""`moment_model` and `sys_moment_model`: the doors through which models are built."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from momentfit.covariance.specs import MomentCovariance, covariance_spec
from momentfit.data.obs_weights import ObsWeights
from momentfit.data.sample import Sample
from momentfit.data.tables import Table, complete_rows
from momentfit.distributed.partitions import is_partitioned, needs_rows, table_of
from momentfit.errors import DataError, SpecificationError, recording
from momentfit.generics.remodel import absorb as absorb_effects
from momentfit.generics.remodel import merge, subset
from momentfit.keywords import keywords
from momentfit.models.base import Lineage, MomentModel
from momentfit.models.equations import draft, names_parameters, regressions, row_needs
from momentfit.models.formula import FormulaModel
from momentfit.models.function import MomentFunction, function_model
from momentfit.models.relation import Relation, check_names, read
from momentfit.models.system import SystemModel
from momentfit.options import by_name, finite_vector, floats, listing, position, protected, spelling
from momentfit.remodel.merging import numbered, stack
from momentfit.remodel.settings import reconfigure, with_settings
from momentfit.remodel.smoothing import Smoothing, maybe_smooth
from momentfit.types import Theta

Equation = str | MomentFunction


@keywords
def moment_model(
    g: str | Sequence[str] | MomentFunction,
    x: Any = None,
    *,
    data: object = None,
    theta0: Theta | None = None,
    grad: MomentFunction | str | None = None,
    vcov: str | MomentCovariance = "iid",
    vcov_options: Mapping[str, Any] | None = None,
    centered_vcov: bool = True,
    smooth: bool | Smoothing = False,
    obs_weights: ObsWeights | None = None,
    missing: str = "drop",
    noise: float | None = None,
    absorb: str | Sequence[str] | Mapping[str, Any] | None = None,
) -> MomentModel:
    """Build a model from a formula, a list of formulas or a function.

    | `g`, `x` | class | moments |
    |---|---|---|
    | `"y ~ x1 + x2"`, `"~ x2 + z1 + z2"` or a matrix | `LinearModel` | z (y − x′θ) |
    | `"y ~ x2 + [x1 ~ z1 + z2]"` | `LinearModel` | the same |
    | `"y ~ x1 + x2"` | `LinearModel` | least squares |
    | `"y1 + y2 ~ x"` | `SystemModel` | one equation per response |
    | `"y ~ exp(b0 + b1*x1)"`, `"~ z1 + z2"`, named `theta0` | `NonlinearModel` | z (lhs − rhs) |
    | `["x ~ mu", "x^2 ~ mu^2 + v"]`, named `theta0` | `FormulaModel` | lhs − rhs |
    | `g(theta, x)`, anything, `theta0` | `FunctionModel` | what `g` returns, (n, q) |

    Parameters
    ----------
    data
        A pandas or Polars frame, an Arrow table or a dict of arrays; for linear models also a
        Dask frame. The model keeps its own copy, but reads a Dask frame anew in each pass.
    theta0
        Starting values; a dict also names the parameters.
    grad
        For a function: `grad(theta, x)`, the (q, k) derivative of the mean moments; or `"jax"`,
        which differentiates a function written in `jax.numpy`.
    vcov, vcov_options
        `IID()`, `MDS()`, `Cluster(...)`, `HAC(...)`, `DriscollKraay(...)` or `Conley(...)`; or a
        name such as `"iid"`, `"MDS"`, `"HAC"` or `"CL"`, with its keywords in `vcov_options`.
    centered_vcov
        Whether the covariance is taken about the moments' mean.
    smooth
        Kernel-smooth the moments for GEL, with the settings of the model's `HAC`.
    obs_weights
        `FrequencyWeights(column)`, `SamplingWeights(column)` or `AnalyticWeights(column)`.
    missing
        `"drop"` leaves out rows with a missing value and counts them in `n_dropped`;
        `"raise"` refuses them.
    noise
        For a function: its error relative to each column's root mean square, as from an inner
        solver's tolerance. Differences and the convergence check then allow for it.
    absorb
        Fixed effects to project out, such as `["firm", "sector:year"]`: see `absorb`.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> model = mf.moment_model("LW ~ S + IQ", "~ S + MED + KWW", data=wage, vcov="MDS")
    >>> model.par_names, model.mom_names
    (('Intercept', 'S', 'IQ'), ('Intercept', 'S', 'MED', 'KWW'))
    """
    settings = _settings(vcov, vcov_options, centered_vcov, obs_weights)
    missing, x = spelling("missing", missing, ("drop", "raise")), protected(x)
    arguments = {"g": g, "x": x, "theta0": protected(theta0), "grad": grad, "missing": missing}
    arguments |= settings | {"noise": noise}
    if callable(g):
        # A function's data are its x, unless a frame was given beside x.
        data, aliases = protected(data), {"data": "x"} if data is None else {}
        lineage = Lineage(moment_model, arguments | {"data": data}, aliases=aliases)
        model = _of_function(g, data if x is None else x, theta0, grad, data, lineage, noise)
        return _finished(with_settings(model, missing, **settings), absorb, smooth)
    if grad is not None or noise is not None:
        option = "noise" if grad is None else "grad"
        raise SpecificationError(f"{option} is for functions: formulas are differentiated exactly.")
    if data is None and hasattr(x, "columns"):
        raise DataError(
            "A formula needs its data by keyword: moment_model(formula, data=frame). The second "
            "argument holds the instruments."
        )
    table = table_of(data)
    lineage = Lineage(moment_model, arguments | {"data": table})
    if isinstance(g, str) and not (x is None and names_parameters(g, theta0, table)):
        drafts, table = draft(g, x, theta0, table)
        if len(drafts) == 1:
            (model,) = regressions(drafts, table, missing, settings | {"lineage": lineage}, False)
        else:
            drafts = [attrs.evolve(each, theta0=None) for each in drafts]
            parts = regressions(drafts, table, missing, settings, False)
            names = [getattr(part, "response_name", "") for part in parts]
            model = stack(names, parts, lineage=lineage, theta0=theta0)
    else:
        model = _of_formulas(g, x, table, missing, theta0, settings | {"lineage": lineage})
    return _finished(model, absorb, smooth)


def _finished(model: MomentModel, effects: Any, smooth: bool | Smoothing) -> MomentModel:
    return maybe_smooth(model if effects is None else absorb_effects.raw(model, effects), smooth)


def _settings(vcov: Any, options: Any, centered_vcov: bool, obs_weights: Any) -> dict[str, Any]:
    spec = covariance_spec(vcov, options)
    return {"vcov": spec, "centered_vcov": centered_vcov, "obs_weights": obs_weights}


def _of_function(
    g: MomentFunction,
    x: Any,
    theta0: Any,
    grad: Any,
    data: object,
    lineage: Lineage | None,
    noise: float | None = None,
) -> MomentModel:
    if is_partitioned(x) or is_partitioned(data):
        needs_rows("A moment function")
    if theta0 is None:
        raise SpecificationError("A moment function needs theta0: a start for each parameter.")
    names = tuple(by_name(theta0) or numbered(floats("theta0", theta0).size))
    start = dict(zip(names, finite_vector(theta0, names, "theta0"), strict=True))
    with recording() as notes:
        model = function_model(g, x, start, grad, data, noise, lineage=lineage)
    return attrs.evolve(model, notes=tuple(notes)) if notes else model


def _of_formulas(
    g: Any, x: Any, table: Table, missing: str, theta0: Any, fields: dict[str, Any]
) -> FormulaModel:
    formulas = (g,) if isinstance(g, str) else tuple(g) if isinstance(g, (list, tuple)) else ()
    if not formulas or not all(isinstance(formula, str) for formula in formulas):
        raise SpecificationError(
            f"g must be a formula, a list of formulas or a function, not {type(g).__name__}. "
            "For a system of equations use sys_moment_model."
        )
    if x is not None or not (symbols := tuple(by_name(theta0) or ())):
        raise SpecificationError(
            "A list of formulas gives one moment each. It needs theta0 as a dict, to name the "
            "parameters, and takes no instruments. For a system of equations use sys_moment_model."
        )
    if is_partitioned(table):
        needs_rows("A list of formulas")
    relations = [Relation.parse(formula, symbols) for formula in formulas]
    check_names(relations, table)
    names = tuple(dict.fromkeys(name for relation in relations for name in relation.variables()))
    rows = complete_rows(table, names, missing, row_needs(table, fields))
    sample, variables = Sample(table).take(rows), read(table, names, rows)
    start = finite_vector(theta0, symbols, "theta0")
    for relation in relations:
        relation.check_start(start, variables, sample)
    return FormulaModel(
        formulas=formulas,
        relations=tuple(relations),
        variables=variables,
        n=sample.n,
        n_dropped=table.n - sample.n,
        origin=sample,
        par_names=symbols,
        mom_names=[f"moment_{j}" for j in range(len(formulas))],
        theta0=start,
        **fields,
    )


@keywords
def sys_moment_model(
    g: Mapping[str, Equation] | Sequence[Equation],
    h: Any = None,
    *,
    data: object = None,
    theta0: Any = None,
    grad: Any = None,
    vcov: str | MomentCovariance = "iid",
    vcov_options: Mapping[str, Any] | None = None,
    centered_vcov: bool = True,
    smooth: bool | Smoothing = False,
    obs_weights: ObsWeights | None = None,
    missing: str = "drop",
    absorb: str | Sequence[str] | Mapping[str, Any] | None = None,
) -> MomentModel:
    """Build a system of equations: a `SystemModel`, with one flat θ.

    Linear parameters and all moments are named `equation.column`. Other parameters keep their
    names, and a name that two equations use is one parameter. A row that is incomplete in any
    equation is dropped from all. The other keywords are those of `moment_model`.

    Parameters
    ----------
    g
        The equations (formulas or functions), in a dict by name or in a list (`Eqn1`, ...).
    h
        One set of instruments, or one for each equation. With None every equation takes all the
        regressors, as in seemingly unrelated regressions. For functions, the `x` they receive.
    theta0, grad
        One for each equation, in a list or a dict by equation; None for a linear one.
        `grad="jax"` serves all the functions.

    Examples
    --------
    >>> equations = {"early": "LW ~ S + IQ", "late": "LW80 ~ S80 + IQ"}
    >>> system = mf.sys_moment_model(equations, data=mf.datasets.load("wage"))
    >>> system.par_names[3:]
    ('late.Intercept', 'late.S80', 'late.IQ')
    """
    settings = _settings(vcov, vcov_options, centered_vcov, obs_weights)
    if not isinstance(g, (Mapping, list, tuple)) or not g:
        raise SpecificationError("g must be a dict or a list of equations: formulas or functions.")
    names = list(map(str, g)) if isinstance(g, Mapping) else [f"Eqn{j + 1}" for j in range(len(g))]
    equations: list[Any] = list(g.values() if isinstance(g, Mapping) else g)
    formulas = [j for j, each in enumerate(equations) if not callable(each)]
    h, data = protected(h), table_of(data) if len(formulas) == len(names) else protected(data)
    arguments = {"g": protected(g), "h": h, "data": data, "theta0": protected(theta0), "grad": grad}
    starts = _per_equation("theta0", theta0, names)
    grads = _per_equation("grad", grad, names, repeat=isinstance(grad, str))
    parts: dict[int, MomentModel] = {}
    if formulas:
        shared = not isinstance(h, (list, tuple, Mapping))
        sets = [h] * len(names) if shared else _per_equation("h", h, names, repeat=True)
        table, drafts = table_of(data), []
        for j in formulas:
            found, table = draft(equations[j], sets[j], starts[j], table)
            if len(found) > 1:
                raise SpecificationError(f"Equation {names[j]} has several responses. Split it.")
            drafts += found
        pool = all(each.instruments is None for each in drafts)
        parts = dict(
            zip(formulas, regressions(drafts, table, missing, settings, pool), strict=True)
        )
    for j in sorted(set(range(len(names))) - set(formulas)):
        x = data if formulas or h is None else h
        parts[j] = _of_function(equations[j], x, starts[j], grads[j], data, None)
        if formulas:
            parts[j] = _beside(parts[j], parts[formulas[0]], settings)
    ordered = [parts[j] for j in range(len(names))]
    lineage = Lineage(sys_moment_model, arguments | settings | {"missing": missing})
    if len(formulas) == len(names):
        return _finished(stack(names, ordered, lineage=lineage), absorb, smooth)
    merged: SystemModel = merge(*ordered)
    system = stack(names, merged.equations, lineage=lineage)
    return _finished(with_settings(system, missing, **settings), absorb, smooth)


def _beside(part: MomentModel, like: MomentModel, settings: dict[str, Any]) -> MomentModel:
    """Put a function equation on the rows that the formulas kept, and give it their settings."""
    sample = like.sample_rows
    if sample.rows is not None and part.n == sample.table.n:
        part = subset(part, sample.rows)
    if part.n != like.n:
        raise SpecificationError(
            f"The moment function returned {part.n} rows, but the data has {sample.table.n}. "
            "Beside formulas, it must return a row for each row of the data."
        )
    shared = settings | {"origin": sample, "n_dropped": like.n_dropped}
    return reconfigure(part, **shared)


def _per_equation(option: str, given: Any, names: list[str], repeat: bool = False) -> list[Any]:
    if given is None:
        return [None] * len(names)
    if isinstance(given, Mapping):
        placed = {position(str(key), names, "equation"): value for key, value in given.items()}
        if repeat and len(placed) < len(names):
            absent = listing(name for j, name in enumerate(names) if j not in placed)
            raise SpecificationError(f"{option} has no entry for the equation {absent}.")
        return [placed.get(j) for j in range(len(names))]
    items = list(given) if isinstance(given, (list, tuple)) else [given]
    if repeat and len(items) == 1:
        return items * len(names)
    if len(items) != len(names):
        raise SpecificationError(
            f"{option} has {len(items)} entries, but there are {len(names)} equations "
            f"({listing(names)}). Give one for each."
        )
    return items
