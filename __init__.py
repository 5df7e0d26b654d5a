"""Variable selection in functional regression."""

from .comparisons.compare import Comparison, compare
from .comparisons.simulate import simulate
from .data import examples
from .data.errors import ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning
from .figures.plot import plot, plot_kinds
from .inference.concurrent.fit import fit
from .inference.concurrent.result import Fit

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FlcmWarning",
    "SelectionWarning",
    "compare",
    "examples",
    "fit",
    "plot",
    "plot_kinds",
    "simulate",
]
