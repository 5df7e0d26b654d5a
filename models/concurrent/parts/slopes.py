"""Subjects' own slopes and slope curves: they respond differently to a predictor."""

from typing import ClassVar

import numpy as np

from ....support.errors import listing
from ...parameters import Parameter
from .part import Effect, Effects, PartValues
from .screen import Screen, size_of_test


class Slopes(Effects):
    retested = True
    effects: ClassVar = {
        "slope": Effect("subject", slice(0, 1), "slopes", optional=True),
        "slope curve": Effect("subject", slice(1, 10), "slope curves", optional=True),
    }

    def review(self, screen: Screen, current: PartValues) -> PartValues:
        """The rule for adding slopes. Tables are (2, P): a row for the slopes, and one for the slope curves."""
        policy, test, between = screen.policy, screen.score_test("subject"), screen.panels.design.between_share
        assert between is not None
        p, varies, n = test.p_values(), between[1:] < policy.slope_between_share, len(screen.counts)
        varies &= ~screen.panels.design.shaped[1:]  # a predictor's own slope stands for those of its shapes
        inside = screen.inside & varies  # selected, and with something to have a slope on
        material = varies & (test.observed > policy.slope_inflation * test.expected)

        # Do any slopes differ? Either together, or one by itself after Bonferroni's correction.
        together = min(test.p_values(among).min() for among in (inside, varies))
        p_any = 2 * min(together, np.min(p, where=material, initial=1.0) * varies.sum())
        differ = material.any() and p_any < size_of_test(policy, n, screen.has_parts)
        if not (differ or current.parameters or screen.forced):
            return current

        # If so, every term that is in gets a slope, and the first time so does any other on slight evidence.
        cutoff = np.full(p.shape, policy.effects_p_value)
        cutoff[:, inside] = policy.one_slope_p_value
        if not current.parameters:
            cutoff[0] = policy.one_slope_p_value
        wanted = material & (p < cutoff)
        wanted[0] |= varies if screen.forced else inside
        wanted[1] |= inside & (screen.forced or test.p_values(inside)[1] < policy.slopes_p_value)

        # There is room for only so many: those present, then the wanted, the selected, and the smallest p first.
        added = {}
        for row, name in enumerate(self.effects):
            present = np.isin(1 + np.arange(len(varies)), current.columns(name))
            first = np.lexsort((p[row], ~inside, ~wanted[row], ~present))[: policy.most_slopes]
            for k in np.sort(first[(wanted[row] & ~present)[first]]):
                # The half-Cauchy prior of the SD has the scale of the standard error of one subject's slope.
                centre = -float(np.log1p(test.expected[row, k] / n))
                added[Parameter(name, centre=centre, column=int(k) + 1)] = float(test.log_variances[row, k])
        return PartValues({**current.parameters, **added})

    def words(self, current: PartValues, predictors: list[str], span: float) -> str:
        return f"own slopes on {listing((predictors[column - 1] for column in current.columns(*self.effects)), 8)}"


PART = Slopes()
