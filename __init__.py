"""Variable selection in functional regression."""

from .comparisons.compare import Comparison, compare
from .comparisons.simulate import simulate
from .data import examples
from .data.errors import ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning
from .data.read import read_table as read
from .figures.plot import plot, plot_kinds
from .figures.report import report
from .inference.concurrent.fit import fit
from .inference.concurrent.result import Fit
from .inference.saving import load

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
    "load",
    "plot",
    "plot_kinds",
    "read",
    "report",
    "simulate",
]
