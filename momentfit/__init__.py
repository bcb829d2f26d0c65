"""Models defined by moment conditions, fitted by GMM and generalized empirical likelihood."""

from momentfit import _methods, classic, datasets, r_names  # noqa: F401 (_methods registers)
from momentfit.applications.ate.balance import Balance
from momentfit.applications.ate.build import ate_gel
from momentfit.applications.ate.fit import AteFit
from momentfit.applications.panel.build import panel_model
from momentfit.applications.panel.fit import PanelFit
from momentfit.applications.panel.model import PanelModel
from momentfit.applications.quantile.build import quantile_model
from momentfit.applications.quantile.model import QuantileModel
from momentfit.applications.scores.build import score_model
from momentfit.applications.scores.fit import ScoreFit
from momentfit.applications.scores.hypothesis import LRTest
from momentfit.applications.scores.model import ScoreModel
from momentfit.applications.simulated.model import SimulatedModel, simulated_model
from momentfit.applications.stable import char_stable
from momentfit.applications.stages.distance import DistanceModel, distance_model
from momentfit.applications.stages.joint import JointFit, joint
from momentfit.applications.stages.plug_in import plug_in
from momentfit.covariance.specs import (
    HAC,
    IID,
    MDS,
    Cluster,
    Conley,
    DriscollKraay,
    MomentCovariance,
    PanelIID,
)
from momentfit.covariance.weights import MomentWeights
from momentfit.data.obs_weights import AnalyticWeights, FrequencyWeights, SamplingWeights
from momentfit.dispatch import Generic, generic, seal
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    MissingMethodError,
    MomentfitError,
    MomentfitWarning,
    NumericalWarning,
    SpecificationError,
)
from momentfit.estimators.budget import Search
from momentfit.estimators.fit import Call, Convergence, Fit, Solution
from momentfit.estimators.gel.fits import GelFit, GelSolution, ImpliedProbabilities
from momentfit.estimators.gel.multipliers import Multipliers, get_lambda
from momentfit.estimators.gel.rho import CressieRead, Rho, rho_eel, rho_el, rho_et, rho_hd
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.kclass import KClassFit
from momentfit.estimators.one_call import gel4, gmm4
from momentfit.estimators.optimizers import LocalSearch, MultiStart, Optimizer, Problem
from momentfit.generics.ate import check_balance, marginal
from momentfit.generics.estimators import (
    eval_gmm,
    eval_gmm_obj,
    finish_fit,
    first_step_weights,
    gmm_fit,
    minimize,
    solve_gmm,
    three_sls,
    tsls,
)
from momentfit.generics.gel import (
    eval_gel,
    eval_gel_obj,
    eval_rho,
    gel_fit,
    get_imp_prob,
    solve_gel,
)
from momentfit.generics.inference import (
    bread,
    coef,
    conf_region,
    confint,
    delta_method,
    dwh,
    estfun,
    first_stage,
    fit_eta,
    hypothesis_test,
    meat_gmm,
    mom_fct,
    moment_strength,
    spec_test,
    vcov,
)
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    eval_weights,
    fitted,
    fixed_effects,
    freeze_vcov,
    linear_form,
    mean_moment,
    model_dims,
    model_matrix,
    model_response,
    moment_vcov,
    predict,
    quadra,
    residuals,
    set_coef,
)
from momentfit.generics.panel import serial_test
from momentfit.generics.remodel import (
    absorb,
    convert,
    drop_moments,
    equation,
    get_restrict,
    kernapply,
    merge,
    rest_model,
    select_moments,
    shift_moments,
    subset,
    update,
)
from momentfit.generics.report import plot, summary, summary_parts
from momentfit.generics.resampling import bootstrap, wild_test
from momentfit.generics.stages import influence, moment_fit, sensitivity
from momentfit.generics.weak import (
    ar_test,
    cd_test,
    clr_test,
    conf_set,
    get_k,
    k_test,
    kclass_fit,
    kp_test,
    lewis_mertens_test,
    lse,
    mop_test,
    stock_yogo,
    sw_test,
    underid_test,
)
from momentfit.inference.few.wild import WildTest
from momentfit.inference.intervals.regions import ConfidenceRegion
from momentfit.inference.resampling.monte_carlo import monte_carlo
from momentfit.inference.resampling.result import BootstrapResult
from momentfit.inference.results import DeltaResult, FTest, TestResult, TestSet
from momentfit.inference.weak.results import ConfidenceSet, EffectiveF, StrengthTest
from momentfit.models.base import MomentModel
from momentfit.models.build import moment_model, sys_moment_model
from momentfit.models.defaults import model_column, model_weights
from momentfit.models.formula import FormulaModel
from momentfit.models.function import FunctionModel
from momentfit.models.linear import LinearModel
from momentfit.models.linear_form import LinearForm
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.system import SystemModel
from momentfit.r_names import *  # noqa: F403
from momentfit.remodel.base import Remodel, original
from momentfit.remodel.restricted import RestrictedModel
from momentfit.remodel.smoothing import Smoothing
from momentfit.report.comparison import Comparison, compare
from momentfit.report.diagnostics import Sensitivity
from momentfit.report.summary import Summary

seal()

__version__ = "1.0.0"

__all__ = [
    "HAC",
    "IID",
    "MDS",
    "AnalyticWeights",
    "AteFit",
    "Balance",
    "BootstrapResult",
    "Call",
    "Cluster",
    "Comparison",
    "ConfidenceRegion",
    "ConfidenceSet",
    "Conley",
    "Convergence",
    "ConvergenceWarning",
    "CressieRead",
    "DataError",
    "DeltaResult",
    "DistanceModel",
    "DriscollKraay",
    "EffectiveF",
    "FTest",
    "Fit",
    "FormulaModel",
    "FrequencyWeights",
    "FunctionModel",
    "GelFit",
    "GelSolution",
    "Generic",
    "GmmFit",
    "IdentificationError",
    "ImpliedProbabilities",
    "JointFit",
    "KClassFit",
    "LRTest",
    "LinearForm",
    "LinearModel",
    "LocalSearch",
    "MissingMethodError",
    "MomentCovariance",
    "MomentModel",
    "MomentWeights",
    "MomentfitError",
    "MomentfitWarning",
    "MultiStart",
    "Multipliers",
    "NonlinearModel",
    "NumericalWarning",
    "Optimizer",
    "PanelFit",
    "PanelIID",
    "PanelModel",
    "Problem",
    "QuantileModel",
    "Remodel",
    "RestrictedModel",
    "Rho",
    "SamplingWeights",
    "ScoreFit",
    "ScoreModel",
    "Search",
    "Sensitivity",
    "SimulatedModel",
    "Smoothing",
    "Solution",
    "SpecificationError",
    "StrengthTest",
    "Summary",
    "SystemModel",
    "TestResult",
    "TestSet",
    "WildTest",
    "absorb",
    "ar_test",
    "ate_gel",
    "bootstrap",
    "bread",
    "cd_test",
    "char_stable",
    "check_balance",
    "classic",
    "clr_test",
    "coef",
    "compare",
    "conf_region",
    "conf_set",
    "confint",
    "convert",
    "d_residuals",
    "datasets",
    "delta_method",
    "distance_model",
    "drop_moments",
    "dwh",
    "equation",
    "estfun",
    "eval_d_moment",
    "eval_gel",
    "eval_gel_obj",
    "eval_gmm",
    "eval_gmm_obj",
    "eval_moment",
    "eval_rho",
    "eval_weights",
    "finish_fit",
    "first_stage",
    "first_step_weights",
    "fit_eta",
    "fitted",
    "fixed_effects",
    "freeze_vcov",
    "gel4",
    "gel_fit",
    "generic",
    "get_imp_prob",
    "get_k",
    "get_lambda",
    "get_restrict",
    "gmm4",
    "gmm_fit",
    "hypothesis_test",
    "influence",
    "joint",
    "k_test",
    "kclass_fit",
    "kernapply",
    "kp_test",
    "lewis_mertens_test",
    "linear_form",
    "lse",
    "marginal",
    "mean_moment",
    "meat_gmm",
    "merge",
    "minimize",
    "model_column",
    "model_dims",
    "model_matrix",
    "model_response",
    "model_weights",
    "mom_fct",
    "moment_fit",
    "moment_model",
    "moment_strength",
    "moment_vcov",
    "monte_carlo",
    "mop_test",
    "original",
    "panel_model",
    "plot",
    "plug_in",
    "predict",
    "quadra",
    "quantile_model",
    "residuals",
    "rest_model",
    "rho_eel",
    "rho_el",
    "rho_et",
    "rho_hd",
    "score_model",
    "select_moments",
    "sensitivity",
    "serial_test",
    "set_coef",
    "shift_moments",
    "simulated_model",
    "solve_gel",
    "solve_gmm",
    "spec_test",
    "stock_yogo",
    "subset",
    "summary",
    "summary_parts",
    "sw_test",
    "sys_moment_model",
    "three_sls",
    "tsls",
    "underid_test",
    "update",
    "vcov",
    "wild_test",
]
__all__ += r_names.__all__
