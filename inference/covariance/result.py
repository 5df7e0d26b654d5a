"""The result of `flcm.cholesky_covariance`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from ...data.formula.encoding import Encoder, Omissions, count_listing
from ...data.smoothing import even_knots, even_splines, splines
from ...data.tables.read import read_table
from ...models.covariance.surface import Surface
from ...support.arrays import Array
from ...support.errors import DataError, check_choice, warn
from ...support.inputs import Table, Times
from ...support.text import Overview, Summarised
from ...support.write import PathLike
from ..storage.saving import save
from .series import Series, group_codes

_INFLATED, _EXPLOSIVE = 1.25, 100.0


def variance_columns(u: Array, size: int, own_start: bool) -> Array:
    """Splines, and a column for the first time if it has a variance of its own."""
    return np.column_stack([even_splines(u, (0.0, 1.0), size), own_start & (u < 1e-9)])


@dataclass(frozen=True, repr=False, eq=False)
class CovarianceFit(Summarised):
    """The result of `cholesky_covariance`. It holds no participant's row.

    With `y` less its mean curve, the model is `y(t_j) = sum_(k < j) phi(t_j, t_k) y(t_k) + innovation`.

    Attributes:
        encoder: How the table's columns were read, so that new data are read alike.
        domain: The first and the last time.
        means: The spline coefficients of the mean curves, with a row for each group.
        surface: The basis of `phi`.
        coefficients: The coefficients of `phi` on `surface`.
        log_variance: The coefficients of the log innovation variance.
        own_start: Whether the first time has its own variance, because at least half the subjects start there.
        variance: The variance of all the values about their means.
        n_rows: The number of complete rows.
        n_subjects: The number of subjects.
        n_merged: The number of rows that were averaged with another of the same subject and time.
        omissions: What was left out of the table.
        details: The weights that were used, and the band.
        regressogram: Unsmoothed estimates of a stationary `phi` for stretches of `lag`, with standard errors.
        innovations: The mean squared innovation over stretches of `time`.
        times: Typical times of one subject, at which the summary and the figures show the covariance.
        converged: Whether the alternation between `phi` and the variances settled.
        mean_knots: The knots of the mean curves, with the domain as [0, 1]. None stands for even ones.
    """

    encoder: Encoder
    domain: tuple[float, float]
    means: Array
    surface: Surface
    coefficients: Array
    log_variance: Array
    own_start: bool
    variance: float
    n_rows: int
    n_subjects: int
    n_merged: int
    omissions: Omissions
    details: dict[str, float]
    regressogram: pd.DataFrame
    innovations: pd.DataFrame
    times: Array
    converged: bool
    mean_knots: Array | None = None

    def garp(self, s: Times, t: Times) -> Array | float:
        """Evaluate `phi`, the generalised autoregressive parameter of two times.

        Args:
            s: A time in the domain, or an array of them.
            t: The other time, earlier or later. Arrays broadcast against `s`.

        Returns:
            The coefficient of the earlier value in the regression of the later: a number, or an array for arrays.
        """
        first, second = np.broadcast_arrays(self._unit(s), self._unit(t))
        values = self.surface(self.coefficients, np.abs(first - second).ravel(), (first + second).ravel() / 2)
        return values.reshape(first.shape)[()]

    def innovation_variance(self, t: Times) -> Array | float:
        """Evaluate the variance of a value given the same subject's earlier ones.

        Args:
            t: A time in the domain, or an array of them.

        Returns:
            A number for one time, and otherwise an array of the shape of `t`.
        """
        u = self._unit(t)
        return np.exp(
            variance_columns(u.ravel(), len(self.log_variance) - 1, self.own_start) @ self.log_variance
        ).reshape(u.shape)[()]

    def mean(self, t: Times, group: object = None) -> Array:
        """Evaluate the mean curve that was removed before the covariance was fitted.

        Args:
            t: A time in the domain, or an array of them.
            group: The group's level, which is required if the fit has groups.

        Returns:
            The mean at each time.
        """
        levels = next(iter(self.encoder.levels.values()), [str(None)])
        check_choice("group", str(group), levels)
        return self._mean_splines(self._unit(t)) @ self.means[levels.index(str(group))]

    def precision(self, times: Times) -> Array:
        """Compute the precision matrix `T'D^-1 T` of a subject seen at exactly these times.

        Args:
            times: Distinct times in the domain, in any order.

        Returns:
            A square matrix, with its rows and columns in the order of `times`.
        """
        whitening, back = self._whitening_at(times)
        return (whitening.T @ whitening)[np.ix_(back, back)]

    def covariance(self, times: Times) -> Array:
        """Compute the covariance matrix of a subject seen at exactly these times.

        It is the inverse of `precision`. A subset of the times has its own matrix, which is not this one's submatrix.
        Times denser than the data's inflate the variances, and a warning says when they do.

        Args:
            times: Distinct times in the domain, in any order.

        Returns:
            A square matrix, with its rows and columns in the order of `times`.
        """
        covariance, doubts = self._covariance(times)
        for message in doubts:
            warn(message)
        return covariance

    def correlation(self, times: Times) -> Array:
        """Compute the correlation matrix that goes with `covariance`.

        Args:
            times: Distinct times in the domain, in any order.

        Returns:
            A square matrix, with its rows and columns in the order of `times`.
        """
        covariance = self.covariance(times)
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def anova(self, n: int = 41) -> pd.DataFrame:
        """Split `phi` into `constant + lag_effect + midpoint_effect + interaction`.

        Each effect integrates to zero.

        Args:
            n: The number of lags, and of midpoints, in the grid.

        Returns:
            A row for each `lag` and `midpoint`, with `phi` and its four parts. `stationary` is the sum of the first
            two, and `possible` marks the points that two times in the domain can reach.
        """
        grid, (nodes, weights) = np.linspace(0, 1, n), np.polynomial.legendre.leggauss(200)
        table = self.coefficients.reshape(-1, self.surface.n_stationary)
        average = weights @ self.surface.of_lag((nodes + 1) / 2) / 2
        of_lag, of_midpoint = self.surface.of_lag(grid), self.surface.of_midpoint(grid)[:, 1:]
        lag, midpoint, length = np.repeat(grid, n), np.tile(grid, n), self.domain[1] - self.domain[0]
        stationary, midpoint_effect = np.repeat(of_lag @ table[0], n), np.tile(of_midpoint @ table[1:] @ average, n)
        phi, constant = self.surface(self.coefficients, lag, midpoint), average @ table[0]
        return pd.DataFrame(
            {
                "lag": lag * length,
                "midpoint": self.domain[0] + midpoint * length,
                "phi": phi,
                "stationary": stationary,
                "constant": constant,
                "lag_effect": stationary - constant,
                "midpoint_effect": midpoint_effect,
                "interaction": phi - stationary - midpoint_effect,
                "possible": np.abs(midpoint - 0.5) <= (1 - lag) / 2 + 1e-9,
            }
        )

    def log_likelihood(self, data: Table) -> pd.Series:
        """Score subjects by their normal log density under the fitted mean and covariance.

        Args:
            data: A long table with the fit's columns, or the path of one.

        Returns:
            The log density of each subject's values, indexed by id.

        Raises:
            DataError: The table lacks a column, has no complete row, or has a time outside the domain.
        """
        frame = read_table(data, self.encoder.id)
        check_choice("column", self.encoder.id, frame.columns)
        rows, missing = self.encoder.encode(self.encoder.with_numeric_time(frame), response=True)
        if not len(rows.time):
            raise DataError("The table has no complete row. Check its columns.")
        series = Series.of(rows.subject, rows.time)
        if missing or series.n_merged:
            warn(
                f"Missing values dropped: {count_listing(missing) or 'none'}. "
                f"Rows averaged with another at their time: {series.n_merged}."
            )
        centre = (self._mean_splines(self._unit(rows.time)) * self.means[group_codes(rows)]).sum(axis=1)
        whitening = self.whitening(series)
        terms = (
            np.log(whitening.diagonal())
            - ((whitening @ (series.averaging @ (rows.y - centre))) ** 2 + np.log(2 * np.pi)) / 2
        )
        return pd.Series(np.bincount(series.subject, terms), rows.labels.rename(self.encoder.id), name="log_likelihood")

    def whitening(self, series: Series) -> sparse.csr_array:
        """Build the matrix that makes centred values independent, with unit variance.

        Args:
            series: The subjects and times of `N` values, sorted by subject and then time.

        Returns:
            The sparse lower triangle `D^-1/2 T`, of shape `(N, N)`, with a block for each subject.
        """
        own = np.arange(len(series.time))
        later, earlier = map(np.concatenate, zip((own, own), *series.pairs(), strict=True))
        entries = np.where(later == earlier, 1.0, -self.garp(series.time[later], series.time[earlier]))
        return sparse.csr_array((entries / np.sqrt(self.innovation_variance(series.time))[later], (later, earlier)))

    def overview(self) -> Overview:
        """Collect what `summary` shows, for a program to read or lay out.

        Returns:
            Facts on the data and the tuning, a table of SDs and correlations at typical times, and notes.
        """
        axis, times = self.encoder.axis, self.times
        facts = {
            "Data": f"{self.encoder.formula.text}; {self.n_rows:,} rows from {self.n_subjects:,} subjects",
            "Time": f"{self.encoder.time_label} from {axis.text(self.domain[0])} to {axis.text(self.domain[1])}",
            "Method": f"modified Cholesky decomposition, with phi on the {self.surface.kind} basis",
            "Status": self.status,
            "Chosen": ", ".join(f"{name} = {value:.3g}" for name, value in self.details.items()) or "nothing",
        }
        covariance, doubts = self._covariance(times)
        sd = np.sqrt(covariance.diagonal())
        table = pd.DataFrame(
            {
                "time": [axis.text(t, 4) for t in times],
                "SD": [f"{value:.4g}" for value in sd],
                "innovation SD": [f"{value:.4g}" for value in np.sqrt(self.innovation_variance(times))],
                "correlation with previous": [
                    "",
                    *(f"{value:.3f}" for value in covariance.diagonal(1) / sd[1:] / sd[:-1]),
                ],
            }
        )
        notes = [
            "The table is for a subject seen at exactly these times. Other sets of times have their own covariances.",
            *doubts,
        ]
        if self.n_merged:
            notes.append(f"{self.n_merged} rows were averaged with another of the same subject and time.")
        return Overview(
            "Covariance by Cholesky smoothing", facts, table, notes + axis.note() + self.omissions.messages()
        )

    @property
    def status(self) -> str:
        """Whether the fit converged, in words, with the remedy if it did not."""
        return (
            "converged"
            if self.converged
            else "NOT converged: phi and the variances still move. Fix `penalty`, or add subjects."
        )

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `flcm.load` reads back.

        Args:
            path: The file to write. One that exists is replaced only once the new one is complete.
        """
        save(self, path)

    def _mean_splines(self, u: Array) -> Array:
        return splines(u, even_knots((0.0, 1.0), self.means.shape[1]) if self.mean_knots is None else self.mean_knots)

    def _unit(self, t: Times) -> Array:
        axis, (low, high) = self.encoder.axis, self.domain
        times = (
            t
            if isinstance(t, np.ndarray) and t.dtype.kind == "f"
            else axis.given(t, "times").reshape(np.asarray(t).shape)
        )
        u = (times - low) / (high - low)
        if (outside := ~(np.abs(u - 0.5) <= 0.5 + 1e-9)).any():
            raise DataError(
                f"The time {axis.text(np.ravel(times)[outside.argmax()])} is outside the fitted domain from "
                f"{axis.text(low)} to {axis.text(high)}. Leave it out, or fit again with a wider domain."
            )
        return np.asarray(np.clip(u, 0.0, 1.0))

    def _covariance(self, times: Times) -> tuple[Array, list[str]]:
        """With a message if it is inflated: a value with more predecessors than the data's collects too much."""
        whitening, back = self._whitening_at(times)
        root = solve_triangular(whitening, np.eye(len(back)), lower=True)[back]
        covariance, usual = root @ root.T, self.n_rows / self.n_subjects
        ratio = covariance.diagonal().mean() / self.variance
        if np.abs(root).max() ** 2 < _EXPLOSIVE * self.variance and (len(back) <= usual or ratio <= _INFLATED):
            return covariance, []
        return covariance, [
            f"The variances at these {len(back)} times average {ratio:.3g} times the data's, and are probably too "
            f"large. The model describes series sampled as densely as the data, which have {usual:.3g} times a "
            "subject; use fewer times."
        ]

    def _whitening_at(self, times: Times) -> tuple[Array, Array]:
        t = self.encoder.axis.given(times, "times")
        if not len(t) or len(np.unique(t)) < len(t):
            raise DataError("The times must be distinct, and there must be at least one. Remove the repeats.")
        return self.whitening(Series.of(np.zeros(len(t), dtype=int), t)).toarray(), t.argsort().argsort()

    def __repr__(self) -> str:
        return f"<CovarianceFit of {self.encoder.formula.text!r}: {self.n_subjects} subjects, {self.status}>"
