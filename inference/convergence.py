"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), for many quantities at once.

These equal ArviZ's, which loops over quantities and would take as long as a Gibbs run.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from ..support.arrays import Array

MOST_R_HAT = 1.01
LEAST_ESS = 400


def r_hat_and_ess(draws: Array) -> tuple[Array, Array]:
    """For draws (chains, draws, quantities). Both are NaN for a quantity that never changes."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    r_hat, ess = np.full(len(split), np.nan), np.full(len(split), np.nan)
    varying = np.flatnonzero(np.ptp(split, axis=(1, 2)) > 0)
    for chunk in np.array_split(varying, len(varying) // 64 + 1) if len(varying) else ():
        values = split[chunk]
        scores = normal_scores(values)
        folded = normal_scores(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)))
        r_hat[chunk], ess[chunk] = np.fmax(_r_hat(scores), _r_hat(folded)), _ess(scores)
    return r_hat, ess


def normal_scores(values: Array) -> Array:
    """Replace each quantity's draws, pooled over chains, by the normal quantiles of their ranks."""
    from scipy.stats import rankdata

    ranks = rankdata(values.reshape(len(values), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(values.shape)


def _r_hat(chains: Array) -> Array:
    n = chains.shape[2]
    with np.errstate(divide="ignore", invalid="ignore"):  # chains stuck at different values give infinity
        return np.sqrt((n - 1) / n + chains.mean(axis=2).var(axis=1, ddof=1) / chains.var(axis=2, ddof=1).mean(axis=1))


def _ess(chains: Array) -> Array:
    _, m, n = chains.shape
    means, length = chains.mean(axis=2), next_fast_len(2 * n)
    autocov = irfft((np.abs(rfft(chains - means[..., None], length)) ** 2).mean(axis=1), length)[:, :n] / n
    total = autocov[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (autocov[:, :1] * n / (n - 1) - autocov) / total
    rho[:, 0] = 1.0
    # Geyer's rule: sum pairs of lags while they are positive, and never let a pair exceed the one before.
    n_pairs = max((n - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * n_pairs : 2] + rho[:, 1 : 2 * n_pairs : 2]
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), n_pairs - 1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(n_pairs) < stop[:, None])
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(rho[np.arange(len(rho)), 2 * stop], 0)
    return m * n / np.maximum(time, 1 / np.log10(m * n))
