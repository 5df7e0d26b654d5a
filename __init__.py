"""Variable selection in functional regression."""

from .comparisons.compare import Comparison, compare
from .comparisons.covariances import CovarianceComparison, compare_covariances
from .comparisons.designs.concurrent import Simulation
from .comparisons.designs.truth import Truth
from .comparisons.simulate import simulate
from .comparisons.studies.result import Study
from .comparisons.studies.run import prediction_study, study
from .data import examples
from .data.errors import ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning
from .data.read import read_table as read
from .data.scalar.fpca import fpca
from .figures.plot import plot, plot_kinds
from .figures.report import report
from .inference.concurrent.fit import fit
from .inference.concurrent.result import Fit
from .inference.covariance.baselines import grid_covariance
from .inference.covariance.fit import cholesky_covariance
from .inference.covariance.result import CovarianceFit
from .inference.saving import load
from .inference.scalar.flars import flars
from .inference.scalar.group_lasso import group_lasso
from .inference.scalar.pfr import pfr
from .inference.scalar.result import ScalarFit
from .inference.scalar.spike_slab import spike_slab

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "CovarianceComparison",
    "CovarianceFit",
    "DataError",
    "DataWarning",
    "Fit",
    "FlcmWarning",
    "ScalarFit",
    "SelectionWarning",
    "Simulation",
    "Study",
    "Truth",
    "cholesky_covariance",
    "compare",
    "compare_covariances",
    "examples",
    "fit",
    "flars",
    "fpca",
    "grid_covariance",
    "group_lasso",
    "load",
    "pfr",
    "plot",
    "plot_kinds",
    "prediction_study",
    "read",
    "report",
    "simulate",
    "spike_slab",
    "study",
]
