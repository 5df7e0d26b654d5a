"""A binary response, with the logit link."""

import numpy as np
from scipy.special import expit, logit

from .family import Family

FAMILY = Family(
    mean=expit,
    link=logit,
    variance=lambda mu: mu * (1 - mu),
    deviance=lambda y, eta: 2 * (np.logaddexp(0, eta) - y * eta),
    admits=lambda y: np.isin(y, (0, 1)),
    support="0 or 1",
)
