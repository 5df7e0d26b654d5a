"""Covariance by smoothing the modified Cholesky decomposition (Blake and Lee 2017)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...data.arrays import Array
from ...data.errors import ConvergenceWarning, DataError, check_choice, check_count, check_number, warn
from ...data.limits import require_memory
from ...data.rows import Rows
from ...data.smoothing import even_splines, smooth
from ...data.time_axis import TimeRequest
from ...models.covariance.surface import BASES, Surface, spread
from ..folds import assign_folds
from ..linalg import one_thread
from .autoregression import Normal, best_by_folds, choose_variance_weight, fit_log_variance, regressors, solve
from .result import CovarianceFit, variance_columns
from .series import Series, group_codes, read_series
from .tuning import first_stages, second_stage

_TUNING_ROUNDS, _MOST_ROUNDS = 2, 30
_MEAN_SPLINES, _VARIANCE_SPLINES, _MOST_LAGS, _BINS = 20, 12, 60, 20


def cholesky_covariance(
    data: Any,
    value: str | None = None,
    time: str | None = None,
    id: str = "id",
    *,
    group: str | None = None,
    center: bool = True,
    basis: str = "spline",
    degree: int = 2,
    penalty: float | tuple[float, float] | None = None,
    banding: str | None = None,
    band: float | None = None,
    band_penalty: float | None = None,
    monotone: bool | float = False,
    folds: int = 5,
    domain: tuple[Any, Any] | None = None,
    time_rule: str = "auto",
    day_start: Any = None,
    date_order: str | None = None,
    seed: int = 0,
) -> CovarianceFit:
    """y(t_j) = sum over k < j of phi(lag, midpoint) y(t_k) + sigma(t_j) e_j, with smooth phi and log sigma.

    Whatever is left as None is chosen by cross-validation over subjects.

    Args:
        data: a long table or its path; or a concurrent `Fit`, whose residuals from the predictors are then used.
        value, time, id: the columns. Values at one subject's repeated time are averaged.
        group, center: a smooth mean is removed, one for each group; `center=False` takes the mean as zero.
        basis, degree: "spline", "truncated" (reflected truncated powers) or "polynomial" (in the lag alone).
        penalty: the weight on departures from a line in the lag, or a pair: the lag's roughness, and non-stationarity.
        banding, band, band_penalty: "l1" or "l2" shrinks the stationary part to zero beyond the lag `band`.
        monotone: True, or a weight, penalises rises of the stationary part with the lag.

    >>> import flcm
    >>> sim = flcm.simulate("covariance", structure="ar1")
    >>> flcm.cholesky_covariance(sim.data, value="y", time="t", id="id").covariance(sim.times).shape
    (20, 20)
    """
    check_choice("basis", basis, BASES)
    check_choice("banding", banding, (None, "l1", "l2"))
    if banding is None and (band is not None or band_penalty is not None):
        raise DataError("band and band_penalty need a kind of banding. Set banding='l1' or 'l2'.")
    if hasattr(data, "residual_table"):
        data, value, time, id, domain = data.residual_table(), "residual", "time", "id", domain or data.domain
    if value is None or time is None:
        raise DataError("Name the columns of the measurement and of its time, with value= and time=.")
    encoder, rows, omissions = read_series(data, value, time, id, group, TimeRequest(time_rule, day_start, date_order))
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
        means, centred = _remove_means(rows, (rows.time - low) / length, center)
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
        z, fold_of = (
            regressors(surface, series, u, y),
            assign_folds(len(counts), n_folds, check_count("seed", seed, 0), counts > 1)[series.subject],
        )
        own_start = bool(2 * (u < 1e-9).sum() >= len(counts))
        splines, lags = variance_columns(u, _VARIANCE_SPLINES, own_start), spread(lags, _MOST_LAGS)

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
                    surface, whole, parts, weights, lags, banding, unit_band, band_penalty, monotone
                )
            coefficients = solve(surface, whole, weights, stage)
            squares = (y - z @ coefficients) ** 2
            if turn < _TUNING_ROUNDS:
                smoothness = choose_variance_weight(splines, squares, fold_of)
            log_variance, fitted = fit_log_variance(splines, squares, smoothness)
            innovation, before = np.exp(splines @ log_variance), innovation
            if converged := bool(
                turn >= _TUNING_ROUNDS and fitted and np.abs(np.log(innovation / before)).max() < 1e-4
            ):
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
        encoder,
        (float(low), float(high)),
        means,
        surface,
        coefficients,
        log_variance,
        own_start,
        variance,
        len(rows.time),
        len(counts),
        series.n_merged,
        omissions,
        details,
        regressogram.assign(lag=regressogram["lag"] * length),
        innovations,
        _typical_times(series, counts),
        converged,
    )
    if not converged:
        warn(f"The fit has {result.status}", ConvergenceWarning)
    return result


def _remove_means(rows: Rows, u: Array, center: bool) -> tuple[Array, Array]:
    """Each group's spline coefficients, and the values less their means."""
    group, size = group_codes(rows), int(np.clip(len(np.unique(u)) + 2, 4, _MEAN_SPLINES))
    means = np.zeros((rows.values.shape[1], size))
    for code in range(len(means) * center):
        means[code] = smooth(u[group == code], rows.y[group == code], (0.0, 1.0), size)
    return means, rows.y - (even_splines(u, (0.0, 1.0), size) * means[group]).sum(axis=1)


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
