"""A normal response, with the identity link."""

import numpy as np

from .family import Family

FAMILY = Family(
    mean=np.asarray,
    link=np.asarray,
    variance=np.ones_like,
    deviance=lambda y, eta: (y - eta) ** 2,
    admits=np.isfinite,
    support="a finite number",
)
