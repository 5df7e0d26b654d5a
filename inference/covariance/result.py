"""The result of `flcm.cholesky_covariance`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from ...data.arrays import Array
from ...data.encoding import Encoder, Omissions, count_listing
from ...data.errors import DataError, check_choice, warn
from ...data.read import read_table
from ...data.smoothing import even_splines
from ...data.write import PathLike
from ...models.covariance.surface import Surface
from ..text import Overview, Summarised
from .series import Series, group_codes

_INFLATED, _EXPLOSIVE = 1.25, 100.0


def variance_columns(u: Array, size: int, own_start: bool) -> Array:
    """Splines, and a column for the first time if it has a variance of its own."""
    return np.column_stack([even_splines(u, (0.0, 1.0), size), own_start & (u < 1e-9)])


@dataclass(frozen=True, repr=False, eq=False)
class CovarianceFit(Summarised):
    """y(t_j) - mean = sum over k < j of phi(t_j, t_k) (y(t_k) - mean) + innovation. It holds no participant's row.

    Attributes:
        means: (groups, K) spline coefficients of the mean curves.
        coefficients, log_variance: those of phi on `surface`, and of the log innovation variance.
        own_start: whether the first time has its own variance, because most subjects start there.
        variance: that of all the values about their means.
        details: the weights that were used, and the band.
        regressogram: estimates of phi for stretches of `lag`, each fitted freely.
        innovations: the mean squared innovation over stretches of `time`.
        times: typical times of one subject, at which the figures show the covariance.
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

    def garp(self, s: Any, t: Any) -> Any:
        """The coefficient of the earlier of two times in the regression of the later. Arrays broadcast."""
        first, second = np.broadcast_arrays(self._unit(s), self._unit(t))
        values = self.surface(self.coefficients, np.abs(first - second).ravel(), (first + second).ravel() / 2)
        return values.reshape(first.shape)[()]

    def innovation_variance(self, t: Any) -> Any:
        """The variance of a value at `t` given the subject's earlier ones."""
        u = self._unit(t)
        return np.exp(
            variance_columns(u.ravel(), len(self.log_variance) - 1, self.own_start) @ self.log_variance
        ).reshape(u.shape)[()]

    def mean(self, t: Any, group: Any = None) -> Array:
        """The mean curve, of `group` if the fit has groups."""
        levels = next(iter(self.encoder.levels.values()), [str(None)])
        check_choice("group", str(group), levels)
        return even_splines(self._unit(t), (0.0, 1.0), self.means.shape[1]) @ self.means[levels.index(str(group))]

    def precision(self, times: Any) -> Array:
        """T'D^-1 T for a subject seen at exactly these times, which may be in any order."""
        whitening, back = self._whitening_at(times)
        return (whitening.T @ whitening)[np.ix_(back, back)]

    def covariance(self, times: Any) -> Array:
        """The inverse of `precision`. A subset of the times has its own matrix, which is not this one's submatrix."""
        covariance, doubts = self._covariance(times)
        for message in doubts:
            warn(message)
        return covariance

    def correlation(self, times: Any) -> Array:
        covariance = self.covariance(times)
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def anova(self, n: int = 41) -> pd.DataFrame:
        """phi = `constant` + `lag_effect` + `midpoint_effect` + `interaction`, on an n by n grid.

        Each effect integrates to zero. The first two make the `stationary` part. `possible` marks the points that two
        times in the domain can reach.
        """
        grid, (nodes, weights) = np.linspace(0, 1, n), np.polynomial.legendre.leggauss(200)
        table, average = (
            self.coefficients.reshape(-1, self.surface.n_stationary),
            weights @ self.surface.of_lag((nodes + 1) / 2) / 2,
        )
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

    def log_likelihood(self, data: Any) -> pd.Series:
        """The normal log density of each subject in a table with the fit's columns."""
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
        centre = (
            even_splines(self._unit(rows.time), (0.0, 1.0), self.means.shape[1]) * self.means[group_codes(rows)]
        ).sum(axis=1)
        whitening = self.whitening(series)
        terms = (
            np.log(whitening.diagonal())
            - ((whitening @ (series.averaging @ (rows.y - centre))) ** 2 + np.log(2 * np.pi)) / 2
        )
        return pd.Series(np.bincount(series.subject, terms), rows.labels.rename(self.encoder.id), name="log_likelihood")

    def whitening(self, series: Series) -> Any:
        """The sparse D^-1/2 T of all subjects, which makes their centred values independent with unit variance."""
        own = np.arange(len(series.time))
        later, earlier = map(np.concatenate, zip((own, own), *series.pairs(), strict=True))
        entries = np.where(later == earlier, 1.0, -self.garp(series.time[later], series.time[earlier]))
        return sparse.csr_array((entries / np.sqrt(self.innovation_variance(series.time))[later], (later, earlier)))

    def overview(self) -> Overview:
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
        notes += [f"{self.n_merged} rows were averaged with another of the same subject and time."] * bool(
            self.n_merged
        )
        return Overview(
            "Covariance by Cholesky smoothing", facts, table, notes + axis.note() + self.omissions.messages()
        )

    @property
    def status(self) -> str:
        return (
            "converged"
            if self.converged
            else "NOT converged: phi and the variances still move. Fix `penalty`, or add subjects."
        )

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `flcm.load` reads back."""
        from ..saving import save

        save(self, path)

    def _unit(self, t: Any) -> Array:
        axis, (low, high) = self.encoder.axis, self.domain
        times = t if isinstance(t, np.ndarray) and t.dtype.kind == "f" else axis.given(t, "times").reshape(np.shape(t))
        u = (times - low) / (high - low)
        if (outside := ~(np.abs(u - 0.5) <= 0.5 + 1e-9)).any():
            raise DataError(
                f"The time {axis.text(np.ravel(times)[outside.argmax()])} is outside the fitted domain from "
                f"{axis.text(low)} to {axis.text(high)}. Leave it out, or fit again with a wider domain."
            )
        return np.asarray(np.clip(u, 0.0, 1.0))

    def _covariance(self, times: Any) -> tuple[Array, list[str]]:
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

    def _whitening_at(self, times: Any) -> tuple[Array, Array]:
        t = self.encoder.axis.given(times, "times")
        if not len(t) or len(np.unique(t)) < len(t):
            raise DataError("The times must be distinct, and there must be at least one. Remove the repeats.")
        return self.whitening(Series.of(np.zeros(len(t), dtype=int), t)).toarray(), t.argsort().argsort()

    def __repr__(self) -> str:
        return f"<CovarianceFit of {self.encoder.formula.text!r}: {self.n_subjects} subjects, {self.status}>"
