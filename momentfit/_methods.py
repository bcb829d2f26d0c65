"""Imports the modules whose only job is to register methods."""

import momentfit.applications.ate.balance
import momentfit.applications.ate.effects
import momentfit.covariance.hac
import momentfit.covariance.independent
import momentfit.distributed.covariance
import momentfit.estimators.gmm.steps
import momentfit.inference.hypothesis.exogeneity
import momentfit.inference.hypothesis.gel
import momentfit.inference.hypothesis.specification
import momentfit.inference.intervals.inversion
import momentfit.inference.intervals.means
import momentfit.inference.resampling.bootstrap
import momentfit.inference.vcov.gel
import momentfit.inference.vcov.gmm
import momentfit.inference.vcov.kclass
import momentfit.inference.weak.kleibergen
import momentfit.inference.weak.linear_tests
import momentfit.inference.weak.sets
import momentfit.inference.weak.strength
import momentfit.remodel.converting
import momentfit.remodel.observations
import momentfit.remodel.rules
import momentfit.report.fit_plots
import momentfit.report.gel
import momentfit.report.result_plots
import momentfit.report.strength
