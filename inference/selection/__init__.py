"""The evidence for each term, and the search and sampling over models, for every kind of response."""

from .averaging import Average, average, can_average
from .evidence import DenseInformation, Evidence, Information, Model, Scan, Solution, moved, solve
from .indicators import conditional_probabilities, draw_states, inclusion
from .search import Neighbourhood, climb, explore
from .variances import Precisions
