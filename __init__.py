"""Variable selection in functional regression."""

from .comparisons.simulate import simulate
from .data.errors import ConvergenceWarning, DataError, DataWarning, FlcmWarning, SelectionWarning
from .inference.concurrent.fit import fit
from .inference.concurrent.result import Fit

__version__ = "0.1.0"
