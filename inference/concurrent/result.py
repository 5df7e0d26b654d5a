"""The result of `flcm.fit`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...data.arrays import Array
from ...data.encoding import Omissions
from ...data.errors import DataError, check_choice, check_count, check_number, warn
from ...data.formula import display
from ...data.moments import Moments
from ...data.neighbours import local_mean
from ...data.rows import Rows
from ...data.write import PathLike
from ...models.adaptive import PRIOR_ODDS_OF_VARYING
from ..linalg import one_thread
from ..text import Overview, Summarised
from . import diagnostics, overview, prediction
from .diagnostics import Loo
from .fitted import FittedModel
from .fpca import ResidualComponents
from .problem import Problem
from .settings import Settings
from .tuning import Tuning


@dataclass(frozen=True)
class Training:
    """The participants' part of a fit: rows unless streamed, ids, standard normal scores (I, Q), first times."""

    rows: Rows | None
    labels: pd.Index
    scores: Array
    origins: pd.Series | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """y_i(t) = intercept(t) + sum_k x_ik(t) beta_k(t) + sum_q c_iq psi_q(t) + noise, fitted by any method.

    Attributes:
        v0: the spike variance that was used.
        tuning: the record of the cross-validation, if there was one.
        omissions: the rows and predictors that were left out.
        stand_ins: pairs of terms that can stand in for each other.
        time_quantiles: 100 evenly spaced quantiles of the observed times.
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

    @property
    def inclusion(self) -> pd.Series:
        """The posterior probability that each term is in the model."""
        terms = pd.Index(self.model.design.terms, name="term")
        return pd.Series(self.model.estimate.inclusion, terms, name="inclusion").iloc[
            int(self.model.design.intercept) :
        ]

    @property
    def selected(self) -> list[str]:
        """The terms whose inclusion probability is above one half."""
        return [term for term, probability in self.inclusion.items() if probability > 0.5]

    @property
    def sigma(self) -> float:
        """The SD of the noise, in the response's units."""
        return float(np.sqrt(self.model.estimate.noise_variance)) * self.model.design.response_scale

    @property
    def elbo(self) -> Array | None:
        """The lower bound on the log evidence at each iteration, for the response in its own units."""
        bound = self.model.estimate.elbo
        return None if bound is None else bound - self.n_rows * np.log(self.model.design.response_scale)

    @property
    def converged(self) -> bool:
        return self.model.estimate.converged

    @property
    def method(self) -> str:
        return self.settings.method

    @property
    def prior(self) -> str:
        return self.settings.prior

    @property
    def n_basis(self) -> int:
        return self.model.basis.size

    @property
    def n_components(self) -> int:
        return self.model.estimate.n_components

    @property
    def domain(self) -> tuple[float, float]:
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
        functions = pd.DataFrame(
            basis(grid) @ coefficients, pd.Index(self.model.axis.columns(grid)["time"], name="time"), names
        )
        return ResidualComponents(functions, eigenvalues, eigenvalues / (eigenvalues.sum() or 1.0), scores)

    def coef(
        self,
        t: Any = None,
        level: float = 0.95,
        band: str = "pointwise",
        scale: str = "raw",
        terms: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """The coefficient functions, as a frame with `term, time, estimate, lower, upper`.

        Estimates and bands average over which terms are in. A "simultaneous" band holds the whole curve with
        probability `level`. The "standardized" scale is per standard deviation of the predictor. A factor has a
        function for each level but the first. `terms` limits the frame to some terms.
        """
        check_choice("band", band, ("pointwise", "simultaneous"))
        check_choice("scale", scale, ("raw", "standardized"))
        level, model = check_number("level", level, high=1.0), self.model
        times = model.times(t)
        curves = model.curves(times, scale)
        if terms is not None:
            known = {name: [name] for name in curves} | model.design.terms
            wanted = [terms] if isinstance(terms, str) else list(terms)
            for term in wanted:
                check_choice("term", term, known)
            curves = {name: curves[name] for term in wanted for name in known[term]}
        tails = dict.fromkeys(curves, (1 - level) / 2)
        with one_thread():
            if band == "simultaneous":
                whole, posterior = model.curves(model.basis.grid(), scale), model.estimate.coefficients
                for name in curves:
                    tails[name] = posterior.simultaneous_tail(*whole[name][:2], level, self.settings.seed)
            bands = [model.band(curve, tails[name]) for name, curve in curves.items()]
        estimate, lower, upper = np.hstack([np.empty((3, 0)), *bands])
        names, time = np.repeat(list(curves), len(times)), np.tile(times, len(curves))
        return pd.DataFrame(
            {"term": names, **model.axis.columns(time), "estimate": estimate, "lower": lower, "upper": upper}
        )

    def time_varying(self) -> pd.DataFrame:
        """The evidence that each term's effect changes with time, rather than being constant.

        `probability` is conditional on the term being in. `bayes_factor` is its odds over the prior odds, 3 to 1.
        """
        if not (self.settings.adaptive and self.settings.bayesian):
            raise DataError(
                "Only the adaptive prior compares constant with varying effects. Fit with the default prior."
            )
        probabilities = self.model.estimate.probabilities[1:]
        constant, varying = probabilities[:, 1], probabilities[:, 2:].sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            columns = {
                "probability": varying / (constant + varying),
                "bayes_factor": varying / constant / PRIOR_ODDS_OF_VARYING,
            }
        return pd.DataFrame(columns, self.inclusion.index)

    def predict(self, new: Any, history: Any = None) -> pd.Series:
        """The expected left side of the formula for each row of `new`.

        This is for the population, unless `history` holds other rows of the same subjects, with their responses.
        A subject's `mean(x)` comes from its rows in `new` and `history`. Rows with missing values give NaN.
        """
        mean = prediction.predict(self.model, new, history, self._origins, with_variance=False)["mean"]
        return mean.rename(display(self.model.design.encoder.formula.response))

    def predict_interval(self, new: Any, history: Any = None, level: float = 0.95) -> pd.DataFrame:
        """`predict` with an interval for the observation, as a frame with `estimate, lower, upper`.

        The interval is normal, with the variance of the coefficients, the subject's scores and the noise.
        """
        quantile = ndtri((1 + check_number("level", level, high=1.0)) / 2)
        moments = prediction.predict(self.model, new, history, self._origins, with_variance=True)
        mean, half = moments["mean"], quantile * np.sqrt(moments["variance"].to_numpy())
        return pd.DataFrame({"estimate": mean, "lower": mean - half, "upper": mean + half})

    def residuals(self) -> pd.DataFrame:
        """The rows that were fitted, indexed by their position in the table.

        `population` is the fit from the predictors, `fitted` adds the subject's components, and `residual` is
        `observed` minus `fitted`.
        """
        rows, model, moments = self.rows, self.model, self.problem.moments
        assert self.training is not None
        scores = self.training.scores

        def fitted(chunk: Rows) -> Array:
            own = np.einsum("nq,nq->n", model.basis(chunk.time) @ model.loadings, scores[chunk.subject])
            return np.stack([prediction.population_mean(model, chunk, moments), model.design.response_scale * own])

        population, own = np.hstack(list(rows.map(fitted)))
        columns = {
            "id": rows.labels[rows.subject],
            **model.axis.columns(rows.time),
            "observed": rows.y,
            "population": population,
        }
        return pd.DataFrame(
            columns | {"fitted": population + own, "residual": rows.y - population - own}, rows.position
        )

    def residual_table(self) -> pd.DataFrame:
        """`id`, `time` as the model's numbers, and the `residual` from the predictors alone."""
        rows = self.residuals()
        return pd.DataFrame(
            {"id": rows["id"], "time": self.rows.time, "residual": rows["observed"] - rows["population"]}
        )

    def covariance(self, times: Any) -> Array:
        """The covariance of one subject's residuals at these times: the components' plus the noise's."""
        curves = self.model.design.response_scale * self.model.basis(self.model.times(times)) @ self.model.loadings
        return curves @ curves.T + self.sigma**2 * np.eye(len(curves))

    @property
    def smoothing(self) -> pd.DataFrame:
        """Each term's smoothing `weight` and effective degrees of freedom, `edf`."""
        if self.model.estimate.smoothing is None:
            raise DataError(f"method={self.method!r} has no smoothing weights. They belong to 'pspline' and 'ols'.")
        return self.model.estimate.smoothing.copy()

    def r_squared(self, t: Any = None) -> pd.DataFrame:
        """The share of the response's variance around each time that the fit explains in its own data.

        `population` counts the predictors alone, and `subject` the components too.
        """
        times, rows = self.model.times(t), self.residuals()
        time, observed = self.rows.time, rows[["observed"]].to_numpy()
        fraction = float(np.clip(200 / len(time), 0.02, 0.5))
        centre = local_mean(time, observed, time, fraction)
        errors = np.column_stack([observed - centre, observed - rows[["population", "fitted"]].to_numpy()])
        total, population, subject = local_mean(time, errors**2, times, fraction).T
        total = np.where(total > 0, total, np.nan)
        return pd.DataFrame(
            {**self.model.axis.columns(times), "population": 1 - population / total, "subject": 1 - subject / total}
        )

    def overview(self) -> Overview:
        return overview.overview(self)

    def to_arviz(self, t: Any = None, draws: int = 2000, predictive: bool = True) -> Any:
        """The posterior for ArviZ: an `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x.

        Functions are given at `t`, by default 21 even times. `draws` is how many to take from closed-form factors;
        samplers and SVI give their own. `predictive` adds prior and predictive groups. docs/comparing.md lists the
        variables.
        """
        times = self.model.basis.grid(21) if t is None else self.model.times(t)
        return diagnostics.to_arviz(self, times, check_count("draws", draws, 8), predictive)

    def diagnostics(self) -> pd.DataFrame:
        """A sampler's `r_hat` and `ess_bulk` for every spline coefficient, sigma and the leading eigenvalue."""
        if self.model.estimate.diagnostics is None:
            raise DataError(f"method={self.method!r} has no chains to diagnose. For a variational fit, see pareto_k().")
        return self.model.estimate.diagnostics.copy()

    def loo(self, draws: int = 2000) -> Loo:
        """The expected log predictive density of a new subject, summed over subjects left out in turn."""
        return diagnostics.loo(self, check_count("draws", draws, 100))

    def pareto_k(self, draws: int = 2000) -> float:
        """PSIS k-hat of a variational fit (Yao et al. 2018). Below 0.7, importance sampling could make it exact."""
        return diagnostics.pareto_k(self, check_count("draws", draws, 100))

    def numpyro_model(self) -> Callable[..., None]:
        """The NumPyro model of this fit, bound to its standardised data. Call it with `y=None` to draw responses."""
        from .guides import bound_model

        return bound_model(self.problem, self.v0, self.n_components)

    def numpyro_guide(self) -> Callable[..., None]:
        """The fitted variational factors as a NumPyro guide for `numpyro_model()`."""
        from .guides import fitted_guide

        return fitted_guide(self.problem, self.v0, self.model.estimate)

    def save(self, path: PathLike, data: bool = True) -> None:
        """Write one netCDF file that `flcm.load` reads back.

        `data=False` leaves out the participants' rows, ids and scores.
        """
        from ..saving import save

        if not data and self.settings.standardize == "local":
            warn(
                "With standardize='local', the file keeps the observed times and running means of every column, which "
                "predictions need. Where even those are confidential, fit with standardize='global'."
            )
        save(self if data else self.without_participants(), path)

    @property
    def has_rows(self) -> bool:
        """False for a streamed fit, and for one saved without its data."""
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
    def problem(self) -> Problem:
        """The training data as the engines saw them."""
        return Problem(self.settings, self.rows, self.model.design, Moments.of(self.rows), self.model.basis)

    def without_participants(self) -> "Fit":
        """The same fit with no subject's rows, id or scores."""
        estimate = self.model.estimate
        if estimate.factors is not None:
            estimate = replace(estimate, factors=estimate.factors._replace(score_mean=None, score_cov=None))
        return replace(self, model=replace(self.model, estimate=estimate), training=None)

    @property
    def _origins(self) -> pd.Series | None:
        return self.training.origins if self.training else None

    def __repr__(self) -> str:
        status = "" if self.converged else ", NOT converged"
        formula = self.model.design.encoder.formula.text
        return f"<Fit {formula!r}: {self.prior} prior, {self.method}, selected {self.selected}{status}>"
