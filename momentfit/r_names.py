"""R's spellings of the functions that the R packages have. Each is the same object as ours."""

from momentfit.applications import stable
from momentfit.applications.ate import build as ate_build
from momentfit.estimators.gel import multipliers, rho
from momentfit.generics import ate, estimators, gel, inference, models, remodel, weak
from momentfit.models import build

momentModel = build.moment_model
sysMomentModel = build.sys_moment_model

restModel = remodel.rest_model
getRestrict = remodel.get_restrict

Dresiduals = models.d_residuals
evalDMoment = models.eval_d_moment
evalMoment = models.eval_moment
evalWeights = models.eval_weights
modelDims = models.model_dims
modelResponse = models.model_response
setCoef = models.set_coef

ThreeSLS = estimators.three_sls
evalGmm = estimators.eval_gmm
evalGmmObj = estimators.eval_gmm_obj
gmmFit = estimators.gmm_fit
solveGmm = estimators.solve_gmm

evalGel = gel.eval_gel
evalGelObj = gel.eval_gel_obj
gelFit = gel.gel_fit
getImpProb = gel.get_imp_prob
getLambda = multipliers.get_lambda
rhoEEL = rho.rho_eel
rhoEL = rho.rho_el
rhoET = rho.rho_et
rhoHD = rho.rho_hd
solveGel = gel.solve_gel

DWH = inference.dwh
hypothesisTest = inference.hypothesis_test
meatGmm = inference.meat_gmm
momFct = inference.mom_fct
momentStrength = inference.moment_strength
specTest = inference.spec_test

CDtest = weak.cd_test
KTest = weak.k_test
LewMertest = weak.lewis_mertens_test
MOPtest = weak.mop_test
SWtest = weak.sw_test
SYTables = weak.stock_yogo
getK = weak.get_k
kclassfit = weak.kclass_fit

ATEgel = ate_build.ate_gel
checkConv = ate.check_balance

charStable = stable.char_stable


__all__ = [
    "DWH",
    "ATEgel",
    "CDtest",
    "Dresiduals",
    "KTest",
    "LewMertest",
    "MOPtest",
    "SWtest",
    "SYTables",
    "ThreeSLS",
    "charStable",
    "checkConv",
    "evalDMoment",
    "evalGel",
    "evalGelObj",
    "evalGmm",
    "evalGmmObj",
    "evalMoment",
    "evalWeights",
    "gelFit",
    "getImpProb",
    "getK",
    "getLambda",
    "getRestrict",
    "gmmFit",
    "hypothesisTest",
    "kclassfit",
    "meatGmm",
    "modelDims",
    "modelResponse",
    "momFct",
    "momentModel",
    "momentStrength",
    "restModel",
    "rhoEEL",
    "rhoEL",
    "rhoET",
    "rhoHD",
    "setCoef",
    "solveGel",
    "solveGmm",
    "specTest",
    "sysMomentModel",
]
