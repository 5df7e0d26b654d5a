"""The public names, which `flcm` loads on first use."""

from .comparisons.compare import compare
from .comparisons.comparison import Comparison
from .comparisons.covariances import CovarianceComparison, compare_covariances
from .comparisons.designs.concurrent import Simulation
from .comparisons.designs.truth import Truth
from .comparisons.ranking import compare_models
from .comparisons.sensitivity import Sensitivity, sensitivity
from .comparisons.simulate import simulate
from .comparisons.studies.calibration import calibrate
from .comparisons.studies.result import Study
from .comparisons.studies.run import prediction_study, study
from .data import examples
from .data.scalar.fpca import fpca
from .data.tables.joining import join
from .data.tables.read import read_table as read
from .figures.plot import plot, plot_kinds
from .figures.report.render import report
from .inference.concurrent.engines.catalogue import list_engines, unregister_engine
from .inference.concurrent.engines.record import Engine, Option
from .inference.concurrent.estimate import Estimate
from .inference.concurrent.fit import fit
from .inference.concurrent.from_numpyro import from_numpyro
from .inference.concurrent.registration import register_engine
from .inference.concurrent.results.result import Fit
from .inference.concurrent.task import Task
from .inference.covariance.baselines import grid_covariance
from .inference.covariance.fit import cholesky_covariance
from .inference.covariance.result import CovarianceFit
from .inference.loading import load
from .inference.posterior import Draws, Gaussian
from .inference.scalar.flars import flars
from .inference.scalar.group_lasso import group_lasso
from .inference.scalar.pfr import pfr
from .inference.scalar.result import ScalarFit
from .inference.scalar.spike_slab import spike_slab
from .support.errors import AssumptionWarning, ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning

__all__ = [
    "AssumptionWarning",
    "Comparison",
    "ConvergenceWarning",
    "CovarianceComparison",
    "CovarianceFit",
    "DataError",
    "DataWarning",
    "Draws",
    "Engine",
    "Estimate",
    "Fit",
    "FlcmWarning",
    "Gaussian",
    "Option",
    "ScalarFit",
    "SelectionWarning",
    "Sensitivity",
    "Simulation",
    "Study",
    "Task",
    "Truth",
    "calibrate",
    "cholesky_covariance",
    "compare",
    "compare_covariances",
    "compare_models",
    "examples",
    "fit",
    "flars",
    "fpca",
    "from_numpyro",
    "grid_covariance",
    "group_lasso",
    "join",
    "list_engines",
    "load",
    "pfr",
    "plot",
    "plot_kinds",
    "prediction_study",
    "read",
    "register_engine",
    "report",
    "sensitivity",
    "simulate",
    "spike_slab",
    "study",
    "unregister_engine",
]
