"""What an engine reads of the data."""

from .protocol import Piece, Remainder, Statistics
from .rows import RowStatistics
from .scores import Active, IntegratedScores
from .sums import CachedSums
