"""How far one engine's posterior is from another's, and the Monte Carlo error of each such figure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ..inference.concurrent.results.result import Fit
from ..support.arrays import Array

_BINS = 20
_BLOCKS = 16
# Each row marks half of the blocks of draws. A figure's spread over such halves is its standard error on all the draws.
_HALVES = np.vstack([hadamard(_BLOCKS)[1:] > 0, hadamard(_BLOCKS)[1:] < 0])
_WEIGHTS = np.vstack([np.ones(_BLOCKS), _HALVES])


class Summaries(NamedTuple):
    """A posterior's means and SDs (1 + H, columns, times) and inclusion (1 + H, T): in all, then by half.

    A posterior that is known in closed form has the same values throughout.
    """

    mean: Array
    sd: Array
    inclusion: Array

    @classmethod
    def of(cls, fit: Fit, columns: Sequence[str], times: Array, draws: Array) -> "Summaries":
        """`draws` (n, columns, times) are those of the compared functions."""
        (mean, sd), samples = moments(fit, columns, times), fit.model.estimate.samples
        inclusion, still = fit.inclusion.to_numpy(), np.zeros((len(_WEIGHTS), 1))
        if samples is None:
            return cls(mean + still[..., None], sd + still[..., None], inclusion + still)
        # The states' frequency is noisier than the reported probabilities, so their errors are on the safe side.
        inside = by_half(samples.flat().states[:, int(fit.model.design.intercept) :] > 0)
        first, second = by_half(draws - mean), by_half((draws - mean) ** 2)
        return cls(mean + first, np.sqrt(np.maximum(second - first**2, 1e-12 * sd**2)), inclusion + inside - inside[0])


def by_half(values: Array) -> Array:
    """The mean along the first axis, of all the values and then of each half."""
    blocks = np.array_split(values, _BLOCKS) if len(values) >= _BLOCKS else [values] * _BLOCKS
    sums, counts = np.array([block.sum(axis=0) for block in blocks]), _WEIGHTS @ [len(block) for block in blocks]
    return np.tensordot(_WEIGHTS / counts[:, None], sums, 1)


def with_standard_error(figures: Array) -> tuple[Array, Array]:
    """From a figure on all the draws and then on each half."""
    return figures[0], np.sqrt(np.mean((figures[1:] - figures[0]) ** 2, axis=0))


def moments(fit: Fit, columns: Sequence[str], times: Array) -> tuple[Array, Array]:
    """The posterior means and SDs (columns, times) of some functions."""
    curves = fit.model.curves(times)
    mean, sd = np.stack([fit.model.mean_and_sd(curves[name]) for name in columns], axis=1)
    return mean, sd


def moment_errors(result: Fit, exact: Fit, columns: Sequence[str], times: Array) -> tuple[Array, Array]:
    """At each column and time, the error of the posterior mean in exact SDs, and the ratio of the SDs."""
    (mean, sd), (exact_mean, exact_sd) = moments(result, columns, times), moments(exact, columns, times)
    return (np.abs(mean - exact_mean) / exact_sd).ravel(), (sd / exact_sd).ravel()


def overlaps(first: Array, second: Array) -> Array:
    """The area under the lower of two densities, from draws along the first axis; in all, and then by half.

    The bins have equal pooled mass and end at draws, so a point mass shared by both counts in full. Noise alone costs
    about 0.03 at 4,000 draws.
    """
    edges = np.quantile(np.concatenate([first, second]), np.arange(1, _BINS) / _BINS, axis=0, method="lower")
    shares = [
        np.diff([by_half(draws <= edge) for edge in edges], axis=0, prepend=0.0, append=1.0)
        for draws in (first, second)
    ]
    return np.minimum(*shares).sum(axis=0)
