"""Covariance by smoothing the modified Cholesky decomposition (Blake and Lee 2017)."""

from functools import partial
from typing import Protocol, get_args, runtime_checkable

import numpy as np
import pandas as pd

from ...data.rows import Rows
from ...data.smoothing import pspline_knots, smooth, splines
from ...data.time.axis import TimeRequest
from ...models.covariance.surface import Surface, spread
from ...support.arrays import Array
from ...support.choices import Banding, DateOrder, SurfaceBasis, TimeRule
from ...support.errors import ConvergenceWarning, DataError, check_choice, check_count, check_number, warn
from ...support.inputs import Table, Time
from ...support.limits import require_memory
from ...support.progress import shows_wait
from ..folds import assign_folds
from ..linalg import one_thread
from .autoregression import Normal, best_by_folds, choose_variance_weight, fit_log_variance, regressors, solve
from .result import CovarianceFit, variance_columns
from .series import Series, group_codes, read_series
from .tuning import first_stages, second_stage

_TUNING_ROUNDS, _MOST_ROUNDS = 2, 30
_MEAN_SPLINES, _VARIANCE_SPLINES, _MOST_LAGS, _BINS = 20, 12, 60, 20


@runtime_checkable
class ConcurrentFit(Protocol):
    """What is needed here of a `Fit`, which lies in a layer above this one."""

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last time."""

    def residual_table(self) -> pd.DataFrame:
        """The residuals from the predictors, in the columns `id`, `time` and `residual`."""


@shows_wait("Fitting")
def cholesky_covariance(
    data: Table | ConcurrentFit,
    value: str | None = None,
    time: str | None = None,
    id: str = "id",
    *,
    group: str | None = None,
    center: bool = True,
    basis: SurfaceBasis = "spline",
    degree: int = 2,
    penalty: float | tuple[float, float] | None = None,
    banding: Banding | None = None,
    band: float | None = None,
    band_penalty: float | None = None,
    monotone: bool | float = False,
    folds: int = 5,
    domain: tuple[Time, Time] | None = None,
    time_rule: TimeRule = "auto",
    day_start: Time | None = None,
    date_order: DateOrder | None = None,
    time_zone: str | None = None,
    seed: int = 0,
) -> CovarianceFit:
    """Estimate a covariance by smoothing its modified Cholesky decomposition (Blake and Lee 2017).

    The model is `y(t_j) = sum_(k < j) phi(lag, midpoint) y(t_k) + sigma(t_j) e_j`, with smooth `phi` and `log sigma`.
    The estimate is always positive definite, and subjects need not share their times. A weight or a band that is left
    as None is chosen by cross-validation over subjects.

    Args:
        data: A long table with a row for each subject and time, or the path of one. It may also be a concurrent `Fit`,
            whose residuals from the predictors are then used, with no need to name columns.
        value: The column of the measurement. Values at one subject's repeated time are averaged.
        time: The column of the time.
        id: The column that names the subject.
        group: A column whose every level has a mean curve of its own.
        center: Whether a smooth mean is removed first. False takes the mean as zero.
        basis: The basis of `phi`: "spline", "truncated" (reflected truncated powers) or "polynomial" (in the lag
            alone).
        degree: The degree of the truncated powers or of the polynomial.
        penalty: The weight on departures from a line in the lag; or a pair, for the lag's roughness and for
            non-stationarity.
        banding: "l1" or "l2" shrinks the stationary part to zero beyond the lag `band`. None does no banding.
        band: The lag beyond which `banding` acts, in the time's units.
        band_penalty: The weight of `banding`.
        monotone: True, or a weight, penalises rises of the stationary part with the lag.
        folds: The number of folds of the cross-validation.
        domain: The first and the last time, by default the observed ones or those of the `Fit`.
        time_rule: How to read clock times and dates: as the time of day ("clock"), as the time since the subject's
            first row ("elapsed"), or on one "calendar". docs/input.md states what "auto" does.
        day_start: The hour at which a day begins, for recordings that cross midnight.
        date_order: The order of day, month and year, where the dates do not show it.
        time_zone: The study's zone, as for `fit`.
        seed: The seed from which the folds are drawn.

    Returns:
        The fit, which gives the covariance, precision and correlation at any set of times in the domain.

    Raises:
        DataError: The data or an argument cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import flcm
        >>> sim = flcm.simulate("covariance", structure="ar1")
        >>> flcm.cholesky_covariance(sim.data, value="y", time="t", id="id").covariance(sim.times).shape
        (20, 20)
    """
    check_choice("basis", basis, get_args(SurfaceBasis))
    check_choice("banding", banding, (None, *get_args(Banding)))
    if banding is None and (band is not None or band_penalty is not None):
        raise DataError("band and band_penalty need a kind of banding. Set banding='l1' or 'l2'.")
    if isinstance(data, ConcurrentFit):
        data, value, time, id, domain = data.residual_table(), "residual", "time", "id", domain or data.domain
    if value is None or time is None:
        raise DataError("Name the columns of the measurement and of its time, with value= and time=.")
    encoder, rows, omissions = read_series(
        data, value, time, id, group, TimeRequest(time_rule, day_start, date_order, time_zone)
    )
    low, high = (rows.time.min(), rows.time.max()) if domain is None else encoder.axis.given(domain, "domain")
    if rows.time.min() < low or rows.time.max() > high:
        raise DataError("The domain does not hold all the observed times. Widen it, or drop the rows outside it first.")
    series, length = Series.of(rows.subject, rows.time), float(high - low)
    series.warn_of_merged()
    counts, n_folds = np.bincount(series.subject), check_count("folds", folds, 2)
    if (counts > 1).sum() < n_folds:
        raise DataError(
            f"Too few subjects are seen twice for {n_folds} folds: {(counts > 1).sum()}. Lower folds, or add subjects."
        )
    require_memory(
        16.0 * float(counts @ counts) + 5000.0 * len(rows.time),
        f"{counts @ counts // 2:,} pairs of rows",
        "Thin the longest series.",
    )

    with one_thread():
        means, mean_knots, centred = _remove_means(rows, (rows.time - low) / length, center)
        y, u = series.averaging @ centred, (series.time - low) / length
        variance = float(np.mean(y**2))
        if variance <= 1e-12 * rows.y.var():
            raise DataError(
                f"Every subject has the same curve of {value!r}, so there is no covariance. Check the columns."
            )
        y = y / np.sqrt(variance)
        lags, midpoints = map(
            np.concatenate, zip(*((u[t] - u[s], (u[t] + u[s]) / 2) for t, s in series.pairs()), strict=True)
        )
        surface = Surface.of(basis, check_count("degree", degree, int(basis == "truncated")), lags, midpoints)
        z = regressors(surface, series, u, y)
        fold_of = assign_folds(len(counts), n_folds, check_count("seed", seed, 0), counts > 1)[series.subject]
        own_start = bool(2 * (u < 1e-9).sum() >= len(counts))
        columns, lags = variance_columns(u, _VARIANCE_SPLINES, own_start), spread(lags, _MOST_LAGS)

        innovation, weights, stage, converged = np.ones(len(y)), (0.0, 0.0), None, False
        chosen: dict[str, float] = {}
        for turn in range(_MOST_ROUNDS):
            whole = Normal.of(z, y, innovation)
            if turn < _TUNING_ROUNDS:  # then the weights are held, so that the alternation settles
                parts = [
                    Normal.of(z[own], y[own], innovation[own]) for own in (fold_of == fold for fold in range(n_folds))
                ]
                weights = best_by_folds(first_stages(surface, whole, penalty), whole, parts, partial(solve, surface))
            if turn == _TUNING_ROUNDS - 1 and (banding or monotone):
                unit_band = None if band is None else check_number("band", band, closed=True) / length
                stage, chosen = second_stage(
                    surface,
                    whole,
                    parts,
                    weights,
                    lags,
                    banding=banding,
                    band=unit_band,
                    band_penalty=band_penalty,
                    monotone=monotone,
                )
            coefficients = solve(surface, whole, weights, stage)
            squares = (y - z @ coefficients) ** 2
            if turn < _TUNING_ROUNDS:
                smoothness = choose_variance_weight(columns, squares, fold_of)
            log_variance, fitted = fit_log_variance(columns, squares, smoothness)
            innovation, before = np.exp(columns @ log_variance), innovation
            converged = bool(turn >= _TUNING_ROUNDS and fitted and np.abs(np.log(innovation / before)).max() < 1e-4)
            if converged:
                break
        regressogram = _regressogram(series, u, y, innovation, lags)

    log_variance[:-1] += np.log(variance)
    details = (
        {} if basis == "polynomial" else {"lag_penalty": float(weights[0]), "stationarity_penalty": float(weights[1])}
    )
    details |= {name: float(number * (length if name == "band" else 1)) for name, number in chosen.items()}
    stretch = np.searchsorted(spread(u, _BINS), u.round(9))
    innovations = (
        pd.DataFrame({"time": series.time, "variance": variance * squares})
        .groupby(stretch)
        .mean()
        .reset_index(drop=True)
    )
    result = CovarianceFit(
        encoder=encoder,
        domain=(float(low), float(high)),
        means=means,
        surface=surface,
        coefficients=coefficients,
        log_variance=log_variance,
        own_start=own_start,
        variance=variance,
        n_rows=len(rows.time),
        n_subjects=len(counts),
        n_merged=series.n_merged,
        omissions=omissions,
        details=details,
        regressogram=regressogram.assign(lag=regressogram["lag"] * length),
        innovations=innovations,
        times=_typical_times(series, counts),
        converged=converged,
        mean_knots=mean_knots,
    )
    if not converged:
        warn(f"The fit has {result.status}", ConvergenceWarning)
    return result


def _remove_means(rows: Rows, u: Array, center: bool) -> tuple[Array, Array, Array]:
    """Each group's spline coefficients, their knots, and the values less their means."""
    group, size = group_codes(rows), int(np.clip(len(np.unique(u)) + 2, 4, _MEAN_SPLINES))
    means, knots = np.zeros((rows.values.shape[1], size)), pspline_knots(u, (0.0, 1.0), size)
    if center:
        for code in range(len(means)):
            means[code] = smooth(u[group == code], rows.y[group == code], knots)
    return means, knots, rows.y - (splines(u, knots) * means[group]).sum(axis=1)


def _typical_times(series: Series, counts: Array) -> Array:
    """The common grid if there is one; otherwise as many times, as far apart, as a typical subject's."""
    distinct, typical = np.unique(series.time), int(np.clip(np.median(counts), 3, 40))
    if len(distinct) <= 1.5 * typical:
        return distinct
    later, earlier = next(series.pairs())
    span = min((typical - 1) * np.median(series.time[later] - series.time[earlier]), np.ptp(distinct))
    return np.clip(np.median(series.time) - span / 2, distinct[0], distinct[-1] - span) + np.linspace(0, span, typical)


def _regressogram(series: Series, u: Array, y: Array, innovation: Array, lags: Array) -> pd.DataFrame:
    """The weighted least-squares fit of a stationary phi that is constant over each stretch of lags."""
    centres = spread(lags, _BINS)
    z = np.zeros((len(y), len(centres)))
    for later, earlier in series.pairs():
        z[later, np.searchsorted((centres[1:] + centres[:-1]) / 2, u[later] - u[earlier])] += y[earlier]
    normal = Normal.of(z, y, innovation)
    inverse = np.linalg.pinv(normal.matrix, hermitian=True)
    return pd.DataFrame(
        {"lag": centres, "phi": inverse @ normal.vector, "standard_error": np.sqrt(np.abs(inverse.diagonal()))}
    )
