"""Serial correlation: rows that are close in time are alike, within a day."""

import numpy as np
from scipy.special import logit

from ...parameters import Parameter
from .part import PartValues, Process
from .screen import NeighbourProducts, Screen, typical_gap


class Serial(Process):
    label = "serial"

    def review(self, screen: Screen, current: PartValues) -> PartValues:
        """It is added if neighbouring residuals are correlated, and kept while it implies half of that least value."""
        gap, least = typical_gap(screen.panels), screen.policy.serial_correlation
        if current.parameters:
            implied = current.value("serial share") * np.exp(-gap / current.value("serial range"))
            return current if screen.wants("serial", True, implied >= least / 2) else PartValues()
        by_panel = screen.map(lambda rows: NeighbourProducts.of(rows.z, rows.panel.gaps, gap))
        found = NeighbourProducts(*np.sum(by_panel, axis=0))
        if not screen.wants("serial", False, found.exceeds(least, screen.policy.serial_z[screen.has_parts])):
            return current
        # The priors are hyperbolic secants: on the logit of the share about 0, and on the log of the range about that
        # of twice the median gap between rows.
        share = Parameter("serial share", "logit", centre=0.0, width=1.0)
        reach = Parameter("serial range", "log", centre=float(np.log(2 * gap)), width=1.0)
        first = np.sqrt(np.clip(found.correlation, 0.1, 0.9))  # with the range below, it gives that correlation
        return PartValues({share: float(logit(first)), reach: float(np.log(-gap / np.log(first)))})

    def words(self, current: PartValues, predictors: list[str], span: float) -> str:
        return f"serial correlation with a range of {current.value('serial range') * span:.3g}"


PART = Serial()
