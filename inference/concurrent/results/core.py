"""What a `Fit` holds, and what is read straight from that. The modules that compute more from a fit take this."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....data.blocks import Blocks
from ....data.formula.encoding import Omissions
from ....data.formula.expressions import steady_text
from ....data.moments import Moments
from ....data.rows import Rows
from ....support.arrays import Array
from ....support.choices import FamilyName, PriorName
from ....support.errors import DataError
from ...linalg import one_thread
from ...posterior import Posterior
from ..fpca import ResidualComponents
from ..problem import Problem
from ..specification import Settings
from .checks import Checks, run_checks
from .examination import examine
from .model import FittedModel


@dataclass(frozen=True)
class Tuning:
    """The record of a cross-validation.

    Attributes:
        scores: A row for each `n_basis` and `v0`, with the held-out mean squared `error` and its `standard_error`.
        path: The inclusion probabilities on all the data, with a row for each v0 and a column for each term.
    """

    scores: pd.DataFrame
    path: pd.DataFrame


@dataclass(frozen=True)
class Training:
    """The participants' part of a fit: rows unless streamed, ids, standard normal scores (I, Q), first times."""

    rows: Rows | None
    labels: pd.Index
    scores: Array
    origins: pd.Series | None = None


@dataclass(frozen=True, repr=False, eq=False)
class FitCore:
    """The contents of a `Fit`.

    Attributes:
        settings: The arguments, with their defaults filled in.
        model: The design, the basis and the engine's estimate.
        v0: The spike variance that was used.
        n_rows: The number of rows that were fitted.
        n_subjects: The number of subjects among them.
        omissions: The rows and predictors that were left out.
        tuning: The record of the cross-validation, if there was one.
        stand_ins: Pairs of terms that can stand in for each other.
        time_quantiles: 100 evenly spaced quantiles of the observed times.
        training: The participants' rows, ids and scores, unless they were left out.
        checks: What `check` found at the time of fitting. Files of version 1 lack it.
        n_days: The number of days of all subjects, if the rows have days.
        policy: The thresholds that the fit was made with, by name. Files from before version 4 lack them.
        step: The median time between successive rows of a series. Those files lack it too.
    """

    settings: Settings
    model: FittedModel
    v0: float
    n_rows: int
    n_subjects: int
    omissions: Omissions
    tuning: Tuning | None
    stand_ins: list[tuple[str, str]]
    time_quantiles: Array
    training: Training | None
    checks: Checks | None = None
    n_days: int | None = None
    policy: dict[str, Any] | None = None
    step: float = np.nan

    @property
    def inclusion(self) -> pd.Series:
        """The posterior probability that each term is in the model."""
        terms = pd.Index(self.model.design.terms, name="term")
        every = pd.Series(self.model.estimate.inclusion, terms, name="inclusion")
        return every.iloc[int(self.model.design.intercept) :]

    @property
    def probable(self) -> list[str]:
        """The terms whose inclusion probability is above one half."""
        return [term for term, probability in self.inclusion.items() if probability > 0.5]

    @property
    def selected(self) -> list[str]:
        """The terms whose inclusion probability is above one half, and with `nonlinear(x)` the line x that it bends.

        A symmetric U has no net slope, and yet x is among the predictors that matter.
        """
        terms, probable = self.model.design.terms, self.probable
        bent = {steady_text(terms[name].shape) for name in probable if terms[name].form == "nonlinear"}
        plain = (name for name, term in terms.items() if bent and term.form == "now")
        lines = {name for name in plain if f"nonlinear({terms[name].steady(name)})" in bent}
        return [name for name in terms if name in probable or name in lines]

    @property
    def typical_times(self) -> Array:
        """21 evenly spaced quantiles of the observed times."""
        return self.time_quantiles[np.linspace(0, len(self.time_quantiles) - 1, 21).round().astype(int)]

    @property
    def sigma(self) -> float:
        """The SD of the white noise in the response's units, over all subjects and times where it varies.

        It is that of a row with the mean weight. For Student's t it is the scale, and under a link NaN.
        """
        if not self.model.family.additive:
            return np.nan
        estimate = self.model.estimate
        variance = estimate.noise_variance * self.model.white_share(estimate.variances.shared)
        return float(np.sqrt(variance)) * self.model.design.response_scale

    @property
    def elbo(self) -> Array | None:
        """The evidence lower bound at each iteration, in the response's units, or None if there is none."""
        elbo = self.model.estimate.elbo
        return None if elbo is None else elbo - self.n_rows * np.log(self.model.design.response_scale)

    @property
    def corrections(self) -> tuple[str, ...] | None:
        """The names of the steps that `vb` took after its ascent. None for a file from before version 4."""
        return self.model.estimate.corrections

    @property
    def contested(self) -> list[str]:
        """The terms whose probabilities are too sure: another optimum, about as high, has them the other way."""
        return [list(self.model.design.terms)[term] for term in self.model.estimate.contested]

    @property
    def converged(self) -> bool:
        """Whether the engine passed its test of convergence. If not, the summary says what to change."""
        return self.model.estimate.converged

    @property
    def method(self) -> str:
        """The name of the engine that made the fit."""
        return self.settings.method

    @property
    def prior(self) -> PriorName:
        """The name of the prior: "adaptive" or "published"."""
        return self.settings.prior

    @property
    def family(self) -> FamilyName:
        """The name of the response's family."""
        return self.settings.family

    @property
    def family_parameters(self) -> dict[str, float]:
        """The estimates of the family's own parameters: Student's `scale` and `dof`, or the `dispersion`."""
        values = self.model.family_values(self.model.estimate.variances.shared)
        return {name: float(value) for name, value in values.items()}

    @property
    def event(self) -> str | None:
        """The label that a binary response has for an event. None unless the response is such a column."""
        classes = self.model.design.encoder.classes
        return None if classes is None else classes.event

    @property
    def n_basis(self) -> int:
        """The number of basis functions in each coefficient function, as given or chosen."""
        return self.model.basis.size

    @property
    def n_components(self) -> int:
        """The number of residual components, as given or chosen."""
        return self.model.n_components

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last time that the functions cover, as the model's numbers."""
        return self.model.basis.domain

    @cached_property
    def fpca(self) -> ResidualComponents:
        """The principal components of the residual curves."""
        (eigenvalues, coefficients), basis = self.model.components, self.model.basis
        eigenvalues = eigenvalues * self.model.design.response_scale**2
        names = [f"PC{q}" for q in range(1, self.n_components + 1)]
        grid, scores = basis.grid(201), None
        if self.training:
            subjects = self.training.labels.rename(self.model.design.encoder.id)
            scores = pd.DataFrame(self.training.scores * np.sqrt(eigenvalues), subjects, names)
        times = pd.Index(self.model.axis.columns(grid)["time"], name="time")
        functions = pd.DataFrame(basis(grid) @ coefficients, times, names)
        return ResidualComponents(functions, eigenvalues, eigenvalues / (eigenvalues.sum() or 1.0), scores)

    @property
    def weighs_shapes(self) -> bool:
        """Whether the fit weighs a constant against a varying effect, so that `time_varying` applies."""
        return self.model.estimate.probabilities.shape[1] > 2

    def time_varying(self) -> pd.DataFrame:
        """Weigh the evidence that each term's effect changes with time, rather than being constant.

        Returns:
            A row for each term. `probability` is that of a varying effect, given that the term is in. `bayes_factor` is
            its odds over the prior odds, by default 3 to 1.

        Raises:
            DataError: The fit does not weigh the two shapes. See `weighs_shapes`.
        """
        if not self.weighs_shapes:
            raise DataError(
                "Only the adaptive prior compares constant with varying effects. Fit with the default prior and method."
            )
        probabilities = self.model.estimate.probabilities[1:]
        constant, varying = probabilities[:, 1], probabilities[:, 2:].sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            columns = {
                "probability": varying / (constant + varying),
                "bayes_factor": varying / constant / self.settings.constants.odds_of_varying,
            }
        return pd.DataFrame(columns, self.inclusion.index)

    @property
    def smoothing(self) -> pd.DataFrame:
        """Each term's smoothing `weight` and effective degrees of freedom, `edf`."""
        if self.model.estimate.smoothing is None:
            raise DataError(f"method={self.method!r} has no smoothing weights. They belong to 'pspline' and 'ols'.")
        return self.model.estimate.smoothing.copy()

    @property
    def has_rows(self) -> bool:
        """Whether the fit holds its rows. A streamed fit does not, nor one saved without its data."""
        return self.training is not None and self.training.rows is not None

    @property
    def rows(self) -> Rows:
        """The rows that were fitted."""
        if self.training is None or self.training.rows is None:
            raise DataError(
                "This needs the participants' rows, and the fit does not hold them: it was streamed, or saved with "
                "data=False. Use predict(rows, history=rows) on the rows of interest, or fit from a frame."
            )
        return self.training.rows

    @cached_property
    def checked(self) -> Checks:
        """The checks, which for a file of version 1 are made from its rows."""
        if self.checks is not None:
            return self.checks
        with one_thread():
            return run_checks(self.problem, self.model, examine(self.problem, self.model, self.v0), None)

    @cached_property
    def known_bands(self) -> dict[object, Array]:
        """Bands that have been computed. A mixture's are slow, and tables and figures ask for the same ones."""
        return {}

    @cached_property
    def known_posteriors(self) -> dict[frozenset[str], Posterior]:
        """Those given that some terms are in."""
        return {}

    @cached_property
    def problem(self) -> Problem:
        """The training data as the engines saw them."""
        model, blocks = self.model, Blocks(self.rows, self.settings.policy)
        return Problem(self.settings, blocks, model.design, Moments.of(self.rows), model.basis, model.likelihood)
