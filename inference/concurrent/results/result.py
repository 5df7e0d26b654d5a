"""The result of `flcm.fit`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....data.formula.parsing import display
from ....data.neighbours import local_mean
from ....data.rows import series_keys
from ....support.arrays import Array
from ....support.choices import Band, PredictionScale, Scale
from ....support.errors import DataError, check_choice, check_count, check_number, warn
from ....support.inputs import Table, Times
from ....support.progress import shows_wait
from ....support.text import Overview, Summarised
from ....support.write import PathLike
from ...linalg import one_thread
from ...storage.saving import save
from . import arviz_data, diagnostics, effects, overview, prediction, predictors, residual_parts
from .core import FitCore
from .diagnostics import Loo

if TYPE_CHECKING:
    from .numpyro_forms import BoundModel


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitCore, Summarised):
    """A fitted concurrent model, as `fit` returns it for every method.

    The model is `y_i(t) = intercept(t) + sum_k x_ik(t) beta_k(t) + residual`. See `residual_parts` for the last.
    """

    @shows_wait("Computing bands")
    def coef(
        self,
        t: Times | None = None,
        level: float = 0.95,
        band: Band = "pointwise",
        scale: Scale = "raw",
        terms: str | Iterable[str] | None = None,
        robust: bool = False,
        derivative: int = 0,
        given_in: bool = False,
    ) -> pd.DataFrame:
        """Evaluate the coefficient functions and their bands, averaged over which terms are in.

        Args:
            t: The times, by default a grid over the domain.
            level: The probability that a band holds.
            band: A "pointwise" band holds the value at each time, and a "simultaneous" one the whole curve.
            scale: "raw" is per unit of the predictor, and "standardized" per standard deviation.
            terms: The terms to evaluate, by default all.
            robust: Take the bands from leaving out one subject at a time. They do not rest on the residual's model.
            derivative: 1 gives the functions' rates of change, per unit of time.
            given_in: Condition on each function's term being in the model, even if it was not selected.

        Returns:
            A frame with `term, time, estimate, lower, upper`. A factor has a function for each level but the first.

        Raises:
            DataError: A term is unknown, or a time is outside the domain.
        """
        check_choice("scale", scale, get_args(Scale))
        check_choice("derivative", derivative, (0, 1))
        return effects.coefficients(
            self, self.model.times(t), _level(level), band, scale, terms, robust, derivative, given_in
        )

    def effects(self, level: float = 0.95, given_in: bool = False) -> pd.DataFrame:
        """Average each effect over the observed times, as the summary's table does.

        Args:
            level: The probability that an interval holds.
            given_in: As for `coef`.

        Returns:
            A frame indexed by term, with `inclusion, varies, estimate, lower, upper` per unit of the predictor.
            `varies` is the Bayes factor of `time_varying`. A factor has a row for each level but the first. A selected
            `mean(x)` is followed by "x (within subjects)" and "x (between subjects)".
        """
        return effects.average_effects(self, _level(level), given_in=given_in)

    def predictors(self) -> pd.DataFrame:
        """Say which predictors matter, and in what way.

        Returns:
            A frame indexed by the table's columns that the terms come from. `probability` is that of any of a
            predictor's terms being in. Then come those of an immediate effect (`now`), of its subjects' mean
            (`between`), and of `past`, `nonlinear` and `interaction` terms; 0 where no such term was on offer.
        """
        return predictors.predictors(self)

    @shows_wait("Computing bands")
    def partial_effect(
        self, x: str, values: ArrayLike | None = None, t: Times | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Evaluate the whole effect of a predictor: the response with x held at a value, less that at its median.

        All its terms count, its past too. The other predictors are at their medians or commonest levels, and subjects'
        means are held.

        Args:
            x: A column of the table.
            values: Its values or levels, by default those of its middle 95%.
            t: The times, by default five quantiles of the observed ones.
            level: The probability that the pointwise band holds.

        Returns:
            A frame with `value, time, estimate, lower, upper`. Under a link, the effect is on that scale.

        Raises:
            DataError: The predictor or a level is unknown, or a time is outside the domain.
        """
        return predictors.partial_effect(self, x, values, self._some_times(t), _level(level))

    @shows_wait("Computing bands")
    def lag_effect(
        self,
        x: str,
        lags: ArrayLike | None = None,
        t: Times | None = None,
        level: float = 0.95,
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """Evaluate a predictor's effect by how long ago it changed, from x, `past(x)`, `lag(x)` and `recent(x)`.

        Args:
            x: A column of the table. Where the formula has it on another scale, as `log(x)`, so is the unit.
            lags: How long ago, in the units of time or as text such as "30min". By default they are multiples of
                `step`, the median time between rows. At 0 the effect is the immediate one.
            t: The times of the response, by default five quantiles of the observed ones.
            level: The probability that the pointwise band holds.
            cumulative: False gives the effect of x being one unit higher for one `step`, and True of its staying so.

        Returns:
            A frame with `lag, time, estimate, lower, upper`.

        Raises:
            DataError: The predictor is unknown, a lag is negative, or a time is outside the domain.
        """
        return predictors.lag_effect(self, x, lags, self._some_times(t), _level(level), cumulative)

    def _some_times(self, t: Times | None) -> Array:
        return np.unique(self.model.basis.wrapped(self.time_quantiles[10::20])) if t is None else self.model.times(t)

    def contrast(
        self,
        weights: Mapping[str, float],
        t: Times | None = None,
        level: float = 0.95,
        band: Band = "pointwise",
        robust: bool = False,
        given_in: bool = False,
    ) -> pd.DataFrame:
        """Evaluate a weighted sum of coefficient functions, with a band that allows for their correlation.

        Args:
            weights: A number for each function as `coef` names it, such as `{"x": 1, "mean(x)": 1}`.
            t: The times, by default a grid over the domain.
            level: The probability that the band holds.
            band: As for `coef`.
            robust: As for `coef`.
            given_in: Condition on the terms of all these functions being in. At most one may be out.

        Returns:
            A frame with `time, estimate, lower, upper`, on the raw scale.

        Raises:
            DataError: A name is unknown, or a time is outside the domain.
        """
        return effects.contrast(self, weights, self.model.times(t), _level(level), band, robust, given_in)

    @shows_wait("Computing bands")
    def when(
        self,
        level: float = 0.95,
        robust: bool = False,
        given_in: bool = False,
        terms: str | Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Find the stretches of time in which an effect is present: those where its simultaneous band excludes zero.

        Args:
            level: The probability that each band holds its whole curve.
            robust: As for `coef`.
            given_in: As for `coef`. Without it, a term whose probability is below `level` has no stretch.
            terms: The terms to look at, by default the selected ones.

        Returns:
            A row for each stretch, with `term, start, end, sign`. The sign is 1 or -1. Elsewhere the effect is not
            shown to be absent. Times of day also get `start_clock` and `end_clock`.
        """
        return effects.when(self, _level(level), robust, given_in, terms)

    def credible_sets(self, level: float = 0.95) -> pd.DataFrame:
        """Find small sets of terms, each of which holds a term that is in (Wang, Sarkar, Carbonetto and Stephens 2020).

        Args:
            level: The least probability that a set holds such a term.

        Returns:
            A row for each set, with the list of its `terms` and that `probability`. A sure term is a set of its own,
            and terms that stand in for each other share one. No term is in two sets.

        Raises:
            DataError: The fit made no selection.
        """
        return effects.credible_sets(self, _level(level))

    def select(self, fdr: float) -> list[str]:
        """List the most probable terms, as many as keep the expected share of false ones within a limit.

        Args:
            fdr: The limit, such as 0.1.

        Returns:
            The terms, from the most probable down. After many sure terms, the last can be improbable.

        Raises:
            DataError: The fit made no selection.
        """
        return effects.select(self, check_number("fdr", fdr, high=1.0, closed=True))

    def standardized_data(self) -> pd.DataFrame:
        """List the fitted rows as the engine saw them.

        Returns:
            A frame indexed by position in the table: the id, the time, the centred response, and each column of the
            model but the intercept. Products and factors with three levels or more are recoded, as docs/shapes.md says.

        Raises:
            DataError: The fit does not hold its rows.
        """
        rows, design = self.rows, self.model.design
        y, x = design.matrix(rows, self.problem.moments)
        formula, first = design.encoder.formula, int(design.intercept)
        leading = {design.encoder.id: rows.labels[rows.subject], display(formula.time): rows.time}
        columns = dict(zip(design.columns[first:], x.T[first:], strict=True))
        return pd.DataFrame({**leading, display(formula.response): y, **columns}, rows.position)

    def spline_coefficients(self) -> pd.DataFrame:
        """Give the posterior means of the basis functions' coefficients, for the standardised data.

        Returns:
            A row for each basis function, and a column for each of the model's. `spline_basis(t)` times this gives the
            functions.
        """
        values = self.model.estimate.coefficients.mean.reshape(-1, self.n_basis).T
        return pd.DataFrame(values, columns=self.model.design.columns)

    def spline_basis(self, t: Times | None = None) -> pd.DataFrame:
        """Evaluate the basis functions: cubic B-splines, which the adaptive prior rotates into order of roughness.

        Args:
            t: The times, by default a grid over the domain.

        Returns:
            A row for each time, and a column for each function.
        """
        times = self.model.times(t)
        return pd.DataFrame(self.model.basis(times), pd.Index(self.model.axis.columns(times)["time"], name="time"))

    @shows_wait("Predicting")
    def predict(self, new: Table, history: Table | None = None, scale: PredictionScale = "response") -> pd.Series:
        """Predict the left side of the formula for new rows.

        A subject's `mean(x)` comes from its rows in `new` and `history`.

        Args:
            new: A table with the time and the predictors, or the path of one.
            history: Other rows of the same subjects, with their responses. It updates a subject's curve, slopes and
                noise, and on the same day the day's curve and the serial state. Without it, the predictions are for the
                population.
            scale: "response" gives the mean response, averaged over subjects unless a history tells of them. With
                trials, that is a number of events. "link" gives the expected linear predictor, with any offset.

        Returns:
            The expected value for each row of `new`, with its index. Rows with missing values give NaN.

        Raises:
            DataError: A column is missing, or a time is outside the domain.
        """
        check_choice("scale", scale, get_args(PredictionScale))
        mean = prediction.predict(self, new, history, scale)
        return mean.rename(display(self.model.design.encoder.formula.response))

    @shows_wait("Predicting")
    def predict_interval(
        self,
        new: Table,
        history: Table | None = None,
        level: float = 0.95,
        scale: PredictionScale = "response",
        noise: bool = True,
    ) -> pd.DataFrame:
        """Predict new rows as `predict` does, with an interval for each observation.

        The interval has the variance of the coefficients, of every part of the residual, and of any mean(x) that rests
        on few rows. It allows for few fitted subjects. A count's limits are whole numbers, and so hold it at least as
        often as `level` says.

        Args:
            new: A table with the time and the predictors, or the path of one.
            history: Other rows of the same subjects, with their responses.
            level: The probability that an interval holds its observation.
            scale: As for `predict`. Under a link, "link" gives limits for the linear predictor.
            noise: False gives limits for the row's own expected value, such as a subject's probability or rate.

        Returns:
            A frame with `estimate, lower, upper`, and the index of `new`.
        """
        check_choice("scale", scale, get_args(PredictionScale))
        check_choice("noise", noise, (True, False))
        return prediction.predict_interval(self, new, history, _level(level), scale, noise)

    @shows_wait("Computing residuals")
    def residuals(self) -> pd.DataFrame:
        """List the rows that were fitted, with their fitted values and residuals.

        Returns:
            A frame with `id, time, observed, population, fitted, residual`, indexed by position in the table.
            `population` is the fit from the predictors, `fitted` adds the subject's own curve and slopes and the day's
            curve, and `residual` is `observed` minus `fitted`. Under another family than the Gaussian it is a quantile
            residual, which is standard normal if the model is right. With days, `day` follows `id`.

        Raises:
            DataError: The fit does not hold its rows. See `has_rows`.
        """
        rows = self.rows
        columns = {
            "id": rows.labels[rows.subject],
            **({} if rows.day is None or rows.days is None else {"day": rows.days[rows.day]}),
            **self.model.axis.columns(rows.time),
            "observed": rows.y,
        }
        return pd.DataFrame(columns, rows.position).join(prediction.fitted_rows(self))

    @shows_wait("Computing residuals")
    def residual_table(self) -> pd.DataFrame:
        """List the residuals from the predictors alone, as `cholesky_covariance` reads them.

        Returns:
            A frame with `id`, `time` as the model's numbers, and `residual`. With days, `id` numbers the days of all
            subjects, since each is a series of its own.
        """
        rows = self.residuals()
        series = rows["id"] if self.n_days is None else 1 + np.unique(series_keys(self.rows), return_inverse=True)[1]
        return pd.DataFrame({"id": series, "time": self.rows.time, "residual": rows["observed"] - rows["population"]})

    def covariance(self, times: Times) -> Array:
        """Compute the covariance of one subject's residuals on one day, with the predictors at the subject's means.

        Args:
            times: Times within the domain.

        Returns:
            A matrix with a row and a column for each time, in the response's squared units. Under a link it is that of
            the subject's and the day's curves on the link's scale.
        """
        return residual_parts.covariance(self.model, self.model.times(times))

    @property
    def residual_parts(self) -> pd.DataFrame:
        """Each `part` of the residual in use, with its `sd` in the data's units and its `share` of the variance.

        A slope has a `term`, and its SD is per unit of that predictor. A spread's is the SD of the noise's SD, and
        it has no share of its own.
        """
        return residual_parts.parts_table(self.model)

    @shows_wait("Computing effects")
    def subject_effects(self, t: Times | None = None, level: float = 0.95) -> pd.DataFrame:
        """Evaluate each subject's own coefficient functions: the common ones plus the subject's curve and slopes.

        Args:
            t: The times, by default a grid over the domain.
            level: The probability that a pointwise band holds.

        Returns:
            A frame with `id, term, time, estimate, lower, upper` on the raw scale, for the intercept, the selected
            terms and the predictors whose slopes differ. A term without slopes is the same for all subjects.

        Raises:
            DataError: The fit does not hold its rows, or a time is outside the domain.
        """
        with one_thread():
            return residual_parts.subject_effects(self, self.model.times(t), _level(level))

    def check(self) -> pd.DataFrame:
        """Test the assumptions that the bands and the selection rest on. `fit` has warned of any that fails.

        Returns:
            A row for each `assumption`, with its `figure`, whether it `holds`, the `finding` in words, and the `remedy`
            if it does not. docs/residuals.md defines the figures.

        Raises:
            DataError: The fit was saved by a release without checks, and without its rows.
        """
        return self.checked.table.copy()

    def r_squared(self, t: Times | None = None) -> pd.DataFrame:
        """Compute the share of the response's variance around each time that the fit explains in its own data.

        Args:
            t: The times, by default a grid over the domain.

        Returns:
            A frame with `time, population, subject`. `population` counts the predictors alone, and `subject` the
            subject's and the day's own effects too.
        """
        times, rows = self.model.times(t), self.residuals()
        time, observed = self.model.basis.wrapped(self.rows.time), rows[["observed"]].to_numpy()
        fraction = float(np.clip(200 / len(time), 0.02, 0.5))
        centre = local_mean(time, observed, time, fraction)
        errors = np.column_stack([observed - centre, observed - rows[["population", "fitted"]].to_numpy()])
        total, population, subject = local_mean(time, errors**2, self.model.basis.wrapped(times), fraction).T
        total = np.where(total > 0, total, np.nan)
        shares = {"population": 1 - population / total, "subject": 1 - subject / total}
        return pd.DataFrame({**self.model.axis.columns(times), **shares})

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            The facts about the fit, a table of the leading terms, and notes.
        """
        return overview.overview(self)

    @shows_wait("Drawing from the posterior")
    def to_arviz(
        self, t: Times | None = None, draws: int = 2000, predictive: bool = True, by: Literal["row", "subject"] = "row"
    ) -> Any:
        """Convert the posterior for ArviZ. docs/comparing.md lists the variables.

        Args:
            t: The times at which functions are given, by default 21 even ones.
            draws: How many draws to take from closed-form factors. Samplers and SVI give their own.
            predictive: Whether to add the prior and predictive groups, which need the fit's rows.
            by: With "subject", the observed and predicted values are the subjects' mean responses. They then match the
                log-likelihood, as ArviZ's LOO-PIT needs.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        Raises:
            DataError: The method has no posterior.
        """
        times = self.model.basis.grid(21) if t is None else self.model.times(t)
        check_choice("value of by:", by, ("row", "subject"))
        with one_thread():
            return arviz_data.to_arviz(self, times, check_count("draws", draws, 8), predictive, by)

    @shows_wait("Diagnosing")
    def diagnostics(self) -> pd.DataFrame:
        """Report how well a sampler's chains mixed.

        Returns:
            The `r_hat` and `ess_bulk` of each spline coefficient, sigma and the leading eigenvalue.

        Raises:
            DataError: The method is not a sampler.
        """
        if self.model.estimate.diagnostics is None:
            raise DataError(f"method={self.method!r} has no chains to diagnose. For a variational fit, see pareto_k().")
        return self.model.estimate.diagnostics.copy()

    @shows_wait("Leaving subjects out")
    def loo(self, draws: int = 2000) -> Loo:
        """Estimate the log predictive density of a new subject, summed over subjects left out in turn.

        Args:
            draws: How many draws to take from closed-form factors. Samplers and SVI give their own.

        Returns:
            The estimate with its standard error, and each subject's share, Pareto k and LOO-PIT.

        Raises:
            DataError: The method has no posterior, or the fit does not hold its rows.
        """
        with one_thread():
            return diagnostics.loo(self, check_count("draws", draws, 100))

    @shows_wait("Drawing from the posterior")
    def pareto_k(self, draws: int = 2000) -> float:
        """Judge a variational fit by the tail of its importance ratios (Yao et al. 2018).

        Args:
            draws: How many draws to take from closed-form factors. SVI gives its own.

        Returns:
            The PSIS k-hat. Below 0.7, importance sampling could make the fit exact. It judges all the parameters
            together, so a fit whose curves and probabilities are accurate is often above that.

        Raises:
            DataError: The fit is not variational, or does not hold its rows.
        """
        return diagnostics.pareto_k(self, check_count("draws", draws, 100))

    def numpyro_model(
        self, summed: bool = False, *, integrated: bool = False, v0: float | None = None, named: bool = False
    ) -> "BoundModel":
        """Build the NumPyro model of this fit, bound to its standardised data. See docs/numpyro.md.

        Args:
            summed: Sum the terms' states out. With no discrete site, stock NUTS and the AutoGuides run.
            integrated: Integrate the subjects' scores out too. Such a model is faster, but cannot draw responses.
                Under a family it standardises the effects instead, which helps as much.
            v0: The spike variance, by default the fit's. With `summed`, a point mass becomes a narrow spike.
            named: Give each parameter and effect of the residual a site of its own, under the priors of the manual.

        Returns:
            A model that needs no arguments. Call it with `y=None` to draw responses. Its `start` has the fit's estimate
            of each site, and `flcm.from_numpyro` turns its draws or a guide for it into a `Fit`.

        Raises:
            DataError: The method has no prior, or the fit does not hold its rows.
        """
        from .numpyro_forms import bound_model

        check_choice("summed", summed, (True, False))
        check_choice("integrated", integrated, (True, False))
        check_choice("named", named, (True, False))
        return bound_model(self, summed, integrated, v0, named)

    def numpyro_guide(self) -> Callable[..., None]:
        """Express the fitted variational factors as a NumPyro guide.

        Returns:
            A guide for `numpyro_model()`. For "vb", it has the factors of the most probable model.

        Raises:
            DataError: The method or the family has no closed-form factors, or the fit does not hold its rows.
        """
        from .numpyro_forms import fitted_guide

        return fitted_guide(self.problem, self.v0, self.model.estimate)

    def save(self, path: PathLike, data: bool = True) -> None:
        """Write one netCDF file that `flcm.load` reads back.

        Args:
            path: The file to write.
            data: False leaves out the participants' rows, ids and scores.
        """
        if not data and self.settings.standardize == "local":
            warn(
                "With standardize='local', the file keeps the observed times and running means of every column, which "
                "predictions need. Where even those are confidential, fit with standardize='global'."
            )
        save(self if data else self.without_participants(), path)

    def without_participants(self) -> "Fit":
        """Copy the fit for sharing.

        Returns:
            The same fit with no subject's rows, id, scores or noise variance.
        """
        estimate = self.model.estimate
        if estimate.factors is not None:
            estimate = replace(estimate, factors=estimate.factors._replace(score_mean=None, score_cov=None))
        estimate = replace(estimate, variances=estimate.variances._replace(subjects=np.empty(0)))
        checks = self.checks and self.checks.anonymous()
        return replace(self, model=replace(self.model, estimate=estimate), training=None, checks=checks)

    def __repr__(self) -> str:
        status = "" if self.converged else ", NOT converged"
        formula = self.model.design.encoder.formula.text
        return f"<Fit {formula!r}: {self.prior} prior, {self.method}, selected {self.selected}{status}>"


def _level(level: float) -> float:
    return check_number("level", level, high=1.0)
