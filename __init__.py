"""Variable selection in functional regression."""

from .comparisons.simulate import simulate
from .data import examples
from .data.errors import ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning
from .figures.plot import plot, plot_kinds
from .inference.concurrent.fit import fit
from .inference.concurrent.result import Fit

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FlcmWarning",
    "SelectionWarning",
    "examples",
    "fit",
    "plot",
    "plot_kinds",
    "simulate",
]
