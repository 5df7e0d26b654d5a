"""Which parts the residuals of a fit call for."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from ....models.concurrent.panel import Panels
from ....models.concurrent.parts import Parameter, Parts, Variances
from ....support.arrays import Array
from ....support.choices import FamilyName, ResidualPart
from .screen import Current, Screen
from .serial import serial_parameters
from .slopes import SLOPE_KINDS
from .spread import spread_parameters, subjects_differ, trend_over_time

# With fewer subjects, no test has the power to rule a part out, and the variances' own uncertainty matters.
FEW_SUBJECTS = 20
# With more, a sample shows every part that matters, and the variances are all but known.
MANY_SUBJECTS = 2000
_LEVEL_SHARE = 0.1
_SERIAL_CORRELATION = 0.05
# The last is the SD of the log variance over time.
_SPREAD_GAIN, _SPREAD_P, _LEAST_TREND = 8.0, 1e-3, 0.15
# The p-values at which slopes alone end the paper's residual, join other parts, and are then given to one predictor.
_SLOPES_ALONE, _SLOPES_BESIDE, _ONE_SLOPE = 0.005, 0.05, 0.2
_LEAST_INFLATION = 1.05
MOST_SLOPES = 30
# Subjects' variances with this many degrees of freedom differ too little to be worth their parameters.
_ALIKE_DOF = 50
# Among this many subjects, a variance whose log has this SD is too small to matter.
_CLEAR_SUBJECTS, _IDLE_LOG_SD = 200, 0.7


@dataclass(frozen=True)
class Choice:
    """Adds parts to a fit: all the `allowed` ones if they are `forced`, and otherwise those that the data call for."""

    panels: Panels
    allowed: tuple[ResidualPart, ...]
    forced: bool
    _given_up: set[str] = field(default_factory=set)

    @property
    def surely_rich(self) -> bool:
        """Whether the paper's residual is ruled out before any fit."""
        return self._family != "gaussian" or self._needs_levels

    def levels(self) -> tuple[Parts, Variances]:
        """The levels and curves that every richer residual has, with first values."""
        first = [(Parameter("level"), 0.0), (Parameter("curve"), -2.0)]
        if self._nested:
            first += [(Parameter("day level"), -1.0), (Parameter("day curve"), -2.0)]
        first = first if "components" in self.allowed else first[::2]
        parts = Parts.of(self._family)
        if not parts.gaussian:  # a level that starts too small leaves whole subjects looking like outliers
            assert self.panels.design.between_share is not None
            first[0] = Parameter("level"), -float(np.log1p(-min(self.panels.design.between_share[0], 1 - 1e-9)))
        return parts.extended(parts.first_values(0), first)

    def on(self, panels: Panels) -> "Choice":
        """The same choice, judged on these panels' sites."""
        return replace(self, panels=panels)

    def changed(self, fit: Current) -> tuple[Parts, Variances] | None:
        """Other parts with first values, or None.

        A part that is missing can mimic those after it in the order serial, spread, slopes. So they come one at a time,
        and one that has lost its ground is given up for good.
        """
        screen = Screen(self.panels, fit)
        before = parts, values = (fit.parts, fit.values) if fit.parts.has_levels else self.levels()
        for name, revise in (("serial", self._serial), ("spread", self._spread), ("slopes", self._slopes)):
            if name in self.allowed:
                parts, values = revise(screen, parts, values)
                if parts != before[0]:
                    return parts, values
        if not fit.parts.has_levels:
            return before if self._has_level(fit) else None
        if self._may_shed_levels(parts) and not self._has_level(fit):
            self._given_up.add("levels")
            return parts.without(values, "level", "curve")
        return None

    def after_sample(self, fit: Current, covariance: Array) -> tuple[Parts, Variances]:
        """The parts of a fit to a sample, and first values for all the rows.

        A slope that is too small to show in the sample can still matter, unless the subjects are very many.
        """
        parts, values = fit.parts, fit.values
        if len(self.panels.moments.counts) > _CLEAR_SUBJECTS and not self.forced:  # the idle effects would be costly
            idle = [k for k in parts.places("curve", *SLOPE_KINDS) if covariance[k, k] > _IDLE_LOG_SD**2]
            parts, values = parts.without_places(values, idle)
            fit = fit._replace(parts=parts, values=values)
        if (dof := parts.spread_dof) and not values.subjects.any():
            screen = Screen(self.panels, fit)
            values = values._replace(subjects=np.log((dof + screen.squares) / (dof + screen.counts)))
        if "slopes" not in self.allowed or len(self.panels.moments.counts) > MANY_SUBJECTS:
            return parts, values
        return self._slopes(Screen(self.panels, fit._replace(values=values)), parts, values)

    @property
    def _family(self) -> FamilyName:
        return self.panels.design.encoder.formula.outcome.family

    @property
    def _nested(self) -> bool:
        return self.panels.design.encoder.day is not None

    @property
    def _needs_levels(self) -> bool:
        beyond = bool(set(self.allowed) - {"components"})
        return self._nested or (beyond and (self.forced or len(self.panels.moments.counts) < FEW_SUBJECTS))

    def _may_shed_levels(self, parts: Parts) -> bool:
        """Student's t starts with levels, for a robust first fit. Without outliers it should end as the normal does."""
        plain = "components" in self.allowed and not (self._needs_levels or parts.names or "levels" in self._given_up)
        return plain and parts.law.additive and not parts.gaussian

    def _has_level(self, fit: Current) -> bool:
        """Whether subjects' curves hold a level, which one variance for all the components' rows shrinks too much."""
        basis = self.panels.basis
        variances = np.square(np.linalg.solve(basis.ordering, fit.components)).sum(axis=1)
        functions = fit.parts.layout("subject", basis.size)[2]
        variances[functions] += fit.parts.sd("subject", basis.size, fit.values.shared) ** 2
        return bool(variances[0] > _LEVEL_SHARE * variances.sum())

    def _serial(self, screen: Screen, parts: Parts, values: Variances) -> tuple[Parts, Variances]:
        if places := parts.places("serial share", "serial range"):
            share, reach = values.shared[places]
            if not self.forced and expit(share) * np.exp(-screen.gap / np.exp(reach)) < _SERIAL_CORRELATION / 2:
                self._given_up.add("serial")
                return parts.without(values, "serial share", "serial range")
        elif self.forced or ("serial" not in self._given_up and screen.neighbours.exceeds(_SERIAL_CORRELATION)):
            return parts.extended(values, serial_parameters(screen.gap, screen.neighbours.correlation))
        return parts, values

    def _spread(self, screen: Screen, parts: Parts, values: Variances) -> tuple[Parts, Variances]:
        dof, gain = subjects_differ(
            screen.squares * (np.exp(values.subjects) if parts.spread_dof else 1), screen.counts
        )
        gain *= dof < _ALIKE_DOF
        if parts.spread_dof and not self.forced and gain < _SPREAD_GAIN / 2:
            self._given_up.add("subjects")
            parts = replace(parts, spread_dof=0.0)
            values = parts.first_values(0, values.shared)
        elif not parts.spread_dof and (self.forced or ("subjects" not in self._given_up and gain > _SPREAD_GAIN)):
            parts = replace(parts, spread_dof=dof)
            values = parts.first_values(len(screen.counts), values.shared)
        size, p_value = trend_over_time(screen.trend)
        if places := parts.places("spread"):
            if not self.forced and np.linalg.norm(values.shared[places]) < _LEAST_TREND:
                self._given_up.add("time")
                return parts.without(values, "spread")
        elif self.forced or ("time" not in self._given_up and size > _LEAST_TREND and p_value < _SPREAD_P):
            return parts.extended(values, spread_parameters(self.panels.basis.size))
        return parts, values

    def _slopes(self, screen: Screen, parts: Parts, values: Variances) -> tuple[Parts, Variances]:
        """If any subjects' slopes differ, those of the terms that are in, and of others on slight evidence."""
        design, scores, fit = self.panels.design, screen.slopes, screen.fit
        assert design.between_share is not None
        p, varies, again = scores.p_values(), design.between_share[1:] < 0.99, "slopes" in parts.names
        inside, material = screen.inside & varies, varies & (scores.observed > _LEAST_INFLATION * scores.expected)
        pooled = min(scores.p_values(own).min() for own in (inside, varies))
        evidence = 2 * min(pooled, np.min(p, where=material, initial=1.0) * varies.sum())
        called = material.any() and evidence < (
            _SLOPES_BESIDE if fit.parts and len(screen.counts) <= _CLEAR_SUBJECTS else _SLOPES_ALONE
        )
        if not (called or again or self.forced or len(screen.counts) < FEW_SUBJECTS):
            return parts, values
        wanted = material & (
            p < np.where(inside, _ONE_SLOPE, _SLOPES_ALONE if again else [[_ONE_SLOPE], [_SLOPES_ALONE]])
        )
        wanted[0] |= varies if self.forced else inside
        wanted[1] |= inside & (self.forced or scores.p_values(inside)[1] < _SLOPES_BESIDE)
        for row, kind in enumerate(SLOPE_KINDS):
            have = np.isin(1 + np.arange(len(varies)), parts.columns(kind))
            wanted[row, np.lexsort((p[row], ~inside, ~wanted[row], ~have))[MOST_SLOPES:]] = False
        return parts.extended(values, scores.parameters(wanted))
