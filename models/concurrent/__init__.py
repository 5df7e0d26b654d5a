"""The functional linear concurrent model. These names load no JAX, as the NumPyro models do."""

from .covariance.covariance import Covariance
from .covariance.whitener import Whitener
from .panel import TIERS, Panel, Panels
from .parts.catalogue import PARTS
from .parts.in_use import NO_PARTS, NO_VARIANCES, Parts, Variances
from .parts.part import Effects, NoiseScale, Process
from .prior import Prior
