"""Which parts the residuals of a fit call for. Each part has its own test; this puts them in order."""

from typing import NamedTuple

import numpy as np

from ...models.concurrent import PARTS, Covariance, Panel, Panels, Parts, Variances, Whitener
from ...models.concurrent.parts.levels import LEVELS
from ...models.concurrent.parts.part import Effects, NoiseScale, Process
from ...models.concurrent.parts.screen import Screen, Whitened
from ...support.arrays import Array
from .problem import Problem

# A part that is missing can mimic those of the later kinds.
_KINDS = Process, NoiseScale, Effects


class InterimFit(NamedTuple):
    """A fit so far: its rows with any pseudo-observations, its residual, all the coefficients, and sigma."""

    panels: Panels
    covariance: Covariance
    coefficients: Array
    sigma: float


class PartChoice:
    """Adds the parts that the settings allow: all of them if they were named, or else those that pass their tests."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.n = problem, problem.settings, len(problem.rows.labels)
        self.allowed = [name for kind in _KINDS for name in self.settings.residual if isinstance(PARTS.get(name), kind)]
        named = bool(self.allowed) and not self.settings.choose_parts
        self._needs_levels = problem.design.encoder.day is not None or named
        self._given_up: set[str] = set()

    @property
    def surely_has_levels(self) -> bool:
        """Whether the paper's residual is ruled out before any fit."""
        return self._needs_levels or not self.problem.likelihood.exact

    def levels(self) -> tuple[Parts, Variances]:
        """The levels and curves that every richer residual has, with first values."""
        design, likelihood, log_level = self.problem.design, self.problem.likelihood, 0.0
        if not likelihood.exact:  # a level that starts too small leaves whole subjects looking like outliers
            assert design.between_share is not None
            log_level = float(np.log(design.link_noise) - np.log1p(-min(design.between_share[0], 1 - 1e-9)))
        current = LEVELS.first(design.encoder.day is not None, "components" in self.settings.residual, log_level)
        parts = Parts(likelihood.parameters)
        return parts.with_part("levels", current, parts.first_values(0), self.n)

    def changed(self, fit: InterimFit) -> tuple[Parts, Variances] | None:
        """The parts with the first change that a test calls for, and their first values; or None."""
        screen, has_levels = self._screen(fit), bool(fit.covariance.parts.effects)
        parts, values = fit.covariance[:2] if has_levels else self.levels()
        for name in self.allowed:
            if (found := self._reviewed(name, screen, parts, values))[0] != parts:
                return found
        if not has_levels:
            return (parts, values) if self._has_level(fit.covariance) or LEVELS.in_residuals(screen) else None
        # A family with a noise of its own starts with levels, for a robust first fit. It may then lose them.
        likelihood = self.problem.likelihood
        alone = parts.names == ["levels"] and "components" in self.settings.residual
        may_leave = alone and likelihood.family.additive and not (likelihood.exact or self._needs_levels)
        if may_leave and "levels" not in self._given_up and not self._has_level(fit.covariance):
            self._given_up.add("levels")
            return parts.without(values, list(parts.effects))
        return None

    def after_sample(self, fit: InterimFit, variances_cov: Array) -> tuple[Parts, Variances]:
        """The parts of a fit to a sample, and first values for all the rows."""
        (parts, values, components, _), policy = fit.covariance, self.settings.policy

        def screen(whole: bool = False) -> Screen:
            return self._screen(fit._replace(covariance=Covariance(parts, values, components)), whole)

        if self.settings.choose_parts:  # idle effects would be costly, and the more subjects, the surer that they are
            optional = (place for place, effect in parts.effects.items() if effect.optional)
            idle = policy.idle_log_sd**2 * (1 + (policy.clear_subjects / self.n) ** 2)
            parts, values = parts.without(values, [k for k in optional if variances_cov[k, k] > idle])
        if parts.scales and not values.subjects.any():
            dof = parts.scales.posterior_dof(self.problem.moments.counts)
            values = values._replace(subjects=np.log((parts.scales.dof + screen(whole=True).squares) / dof))
        for name in self.allowed:
            if PARTS[name].retested:
                parts, values = self._reviewed(name, screen(), parts, values)
        return parts, values

    def _reviewed(self, name: str, screen: Screen, parts: Parts, values: Variances) -> tuple[Parts, Variances]:
        return parts.with_part(name, PARTS[name].review(screen, parts.of_part(name, values)), values, self.n)

    def _screen(self, fit: InterimFit, whole: bool = False) -> Screen:
        def whitened(panel: Panel) -> Whitened:
            whiten = Whitener(fit.covariance, panel).whiten
            return Whitened(panel, whiten, whiten(panel.residuals(fit.coefficients)[:, None] / fit.sigma)[:, 0])

        design, (parts, values, *_) = self.problem.design, fit.covariance
        used = np.count_nonzero(fit.coefficients.reshape(len(design.columns), -1), axis=1) > 0
        inside = used[int(design.intercept) :][: len(design.encoder.columns)]
        variances = np.exp(values.subjects) if parts.scales else np.ones(self.n)
        forced, policy = not self.settings.choose_parts, self.settings.policy
        panels = fit.panels if whole else fit.panels.thinned(policy.tested_subjects / self.n)
        return Screen(panels, whitened, inside, variances, bool(parts), forced, policy, self._given_up)

    def _has_level(self, covariance: Covariance) -> bool:
        """Whether subjects' curves hold a level, which one variance for all the components' rows shrinks too much."""
        basis = self.problem.basis
        variances = np.square(np.linalg.solve(basis.ordering, covariance.curves(basis, 0))).sum(axis=1)
        return bool(variances[0] > self.settings.policy.level_share * variances.sum())
