"""The public names. Everything else in the package is internal, and may move."""

from hiddendiff.analysis.checking import check
from hiddendiff.analysis.evidence import log_bayes_factor, log_evidence
from hiddendiff.analysis.forecasting import forecast
from hiddendiff.analysis.hidden_states import state_paths, states
from hiddendiff.analysis.jumps import jump_probabilities
from hiddendiff.analysis.leaving_out import loo_pit
from hiddendiff.analysis.residuals import residual_tests, residuals
from hiddendiff.data.covariates import lags
from hiddendiff.data.reading import read_series
from hiddendiff.data.samples import load_sample, sample_path
from hiddendiff.data.transforms import log_returns, times_from_dates
from hiddendiff.errors import (
    ApproximationWarning,
    BoundaryWarning,
    ComparabilityWarning,
    ConvergenceWarning,
    DataConflictWarning,
    DataError,
    DivergenceWarning,
    FailedSeriesWarning,
    FitError,
    FlatObjectiveWarning,
    GridError,
    GridWarning,
    HiddendiffError,
    HiddendiffWarning,
    ImportanceSamplingWarning,
    MisspecificationWarning,
    ModelError,
    MultimodalityWarning,
    OptionError,
    ParticleCollapseWarning,
    PriorConflictWarning,
    PriorDominatedWarning,
    StartError,
    StuckChainWarning,
    UnsupportedError,
    VanishedWeightsError,
    ZeroReturnsWarning,
)
from hiddendiff.experiments.backtest import Backtest, backtest
from hiddendiff.experiments.comparison import Comparison, compare
from hiddendiff.experiments.study import Study, load_study, paper_experiment, study
from hiddendiff.experiments.study.figures import (
    plot_boxes,
    plot_coverage,
    plot_error_against_time,
    plot_ranks,
)
from hiddendiff.inference.contrast_checks import contrast_profile, cutoff_sensitivity
from hiddendiff.inference.exports.pymc_distribution import pymc_distribution
from hiddendiff.inference.exports.pymc_model import pymc_model
from hiddendiff.inference.fitting import fit, refit
from hiddendiff.inference.likelihood import log_likelihood
from hiddendiff.inference.many_series import fit_each
from hiddendiff.inference.updating import update
from hiddendiff.methods.catalogue import support_table
from hiddendiff.methods.registry import list_methods
from hiddendiff.model.loading import list_models, load_model
from hiddendiff.model.observations import Additive, Counts, Returns
from hiddendiff.model.observations.custom import Measurement
from hiddendiff.model.parameters import Parameter
from hiddendiff.model.priors import (
    Beta,
    Gamma,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
    Uniform,
)
from hiddendiff.model.spec import Model
from hiddendiff.model.states.ar1 import AR1
from hiddendiff.model.states.cir import CIR
from hiddendiff.model.states.custom import Diffusion
from hiddendiff.model.states.heavy_tailed import Hyperbolic, ModifiedCIR
from hiddendiff.model.states.random_walk import RandomWalk
from hiddendiff.model.states.vasicek import Gompertz, Vasicek
from hiddendiff.plots.estimates import plot_forest, plot_posteriors, plot_prior_posterior
from hiddendiff.plots.method_checks import (
    plot_contrast_profile,
    plot_cutoff_sensitivity,
    plot_mixture,
    plot_parameter_paths,
)
from hiddendiff.plots.residuals import plot_loo_pit, plot_residuals
from hiddendiff.plots.series import plot_forecast, plot_states
from hiddendiff.plots.tables import export_table
from hiddendiff.results.container import model_of, warnings_of
from hiddendiff.results.panel import select_series
from hiddendiff.results.storage import load, save
from hiddendiff.results.summaries import summary

__all__ = [
    "AR1",
    "CIR",
    "Additive",
    "ApproximationWarning",
    "Backtest",
    "Beta",
    "BoundaryWarning",
    "ComparabilityWarning",
    "Comparison",
    "ConvergenceWarning",
    "Counts",
    "DataConflictWarning",
    "DataError",
    "Diffusion",
    "DivergenceWarning",
    "FailedSeriesWarning",
    "FitError",
    "FlatObjectiveWarning",
    "Gamma",
    "Gompertz",
    "GridError",
    "GridWarning",
    "HalfNormal",
    "HiddendiffError",
    "HiddendiffWarning",
    "Hyperbolic",
    "ImportanceSamplingWarning",
    "InverseGamma",
    "LogNormal",
    "Measurement",
    "MisspecificationWarning",
    "Model",
    "ModelError",
    "ModifiedCIR",
    "MultimodalityWarning",
    "Normal",
    "OptionError",
    "Parameter",
    "ParticleCollapseWarning",
    "PriorConflictWarning",
    "PriorDominatedWarning",
    "RandomWalk",
    "Returns",
    "StartError",
    "StuckChainWarning",
    "Study",
    "Uniform",
    "UnsupportedError",
    "VanishedWeightsError",
    "Vasicek",
    "ZeroReturnsWarning",
    "backtest",
    "check",
    "compare",
    "contrast_profile",
    "cutoff_sensitivity",
    "export_table",
    "fit",
    "fit_each",
    "forecast",
    "jump_probabilities",
    "lags",
    "list_methods",
    "list_models",
    "load",
    "load_model",
    "load_sample",
    "load_study",
    "log_bayes_factor",
    "log_evidence",
    "log_likelihood",
    "log_returns",
    "loo_pit",
    "model_of",
    "paper_experiment",
    "plot_boxes",
    "plot_contrast_profile",
    "plot_coverage",
    "plot_cutoff_sensitivity",
    "plot_error_against_time",
    "plot_forecast",
    "plot_forest",
    "plot_loo_pit",
    "plot_mixture",
    "plot_parameter_paths",
    "plot_posteriors",
    "plot_prior_posterior",
    "plot_ranks",
    "plot_residuals",
    "plot_states",
    "pymc_distribution",
    "pymc_model",
    "read_series",
    "refit",
    "residual_tests",
    "residuals",
    "sample_path",
    "save",
    "select_series",
    "state_paths",
    "states",
    "study",
    "summary",
    "support_table",
    "times_from_dates",
    "update",
    "warnings_of",
]
