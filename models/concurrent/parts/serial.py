"""Serial correlation: rows that are close in time are alike, within a day."""

import numpy as np
from scipy.special import logit

from ...parameters import Parameter
from .part import PartState, Process
from .screen import NeighbourProducts, Screen, typical_gap


class Serial(Process):
    label = "serial"

    def review(self, screen: Screen, state: PartState) -> PartState:
        """It is added if neighbouring residuals are correlated, and kept while it implies half of that least value."""
        gap, least = typical_gap(screen.panels), screen.policy.serial_correlation
        if state.parameters:
            implied = state.value("serial share") * np.exp(-gap / state.value("serial range"))
            return state if screen.wants("serial", True, implied >= least / 2) else PartState()
        by_panel = screen.map(lambda rows: NeighbourProducts.of(rows.z, rows.panel.gaps, gap))
        found = NeighbourProducts(*np.sum(by_panel, axis=0))
        if not screen.wants("serial", False, found.exceeds(least, screen.policy.serial_z)):
            return state
        # The priors: the share lies about one half, and the range about twice the typical gap between rows.
        share = Parameter("serial share", "logit", centre=0.0, width=1.0)
        reach = Parameter("serial range", "log", centre=float(np.log(2 * gap)), width=1.0)
        first = np.sqrt(np.clip(found.correlation, 0.1, 0.9))  # with the range below, it gives that correlation
        return PartState({share: float(logit(first)), reach: float(np.log(-gap / np.log(first)))})

    def words(self, state: PartState, predictors: list[str], span: float) -> str:
        return f"serial correlation with a range of {state.value('serial range') * span:.3g}"


PART = Serial()
