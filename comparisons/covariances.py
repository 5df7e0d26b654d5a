"""`flcm.compare_covariances`: a second opinion on a concurrent fit's residual covariance."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..inference.concurrent.fit import fit as fit_concurrent
from ..inference.concurrent.results.result import Fit
from ..inference.concurrent.settings import ComponentCount
from ..inference.covariance.fit import cholesky_covariance
from ..inference.covariance.result import CovarianceFit
from ..inference.folds import assign_folds
from ..support.arrays import Array
from ..support.errors import AssumptionWarning, DataError, check_count
from ..support.progress import shows_wait
from ..support.text import Overview, Summarised


@dataclass(frozen=True, repr=False, eq=False)
class CovarianceComparison(Summarised):
    """Three covariances of a fit's residuals, scored on held-out subjects by `compare_covariances`.

    Attributes:
        fit: The concurrent fit whose residuals were studied.
        cholesky: The Cholesky covariance, estimated from all the residuals.
        held_out: Each subject's held-out log-likelihood under "cholesky", "fpca" and "independent".
    """

    fit: Fit
    cholesky: CovarianceFit
    held_out: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The summed held-out log-likelihoods, and each one's distance from the best with its standard error."""
        totals = self.held_out.sum()
        gaps = self.held_out.sub(self.held_out[totals.idxmax()], axis=0)
        columns = {
            "log_likelihood": totals,
            "difference": gaps.sum(),
            "standard_error": gaps.std() * np.sqrt(len(gaps)),
        }
        return pd.DataFrame(columns).rename_axis("covariance")

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            The name of the best covariance, `table` as text, and a note.
        """
        facts = {"Residuals of": self.fit.model.design.encoder.formula.text, "Best": str(self.held_out.sum().idxmax())}
        notes = ["Each covariance is fitted again without a fold of subjects, and scored on that fold's residuals."]
        return Overview("Residual covariances compared", facts, self.table.map("{:.1f}".format).reset_index(), notes)


@shows_wait("Comparing")
def compare_covariances(fit: Fit, folds: int = 5, seed: int = 0, **options: Any) -> CovarianceComparison:
    """Estimate the Cholesky covariance of a fit's residuals, and score it against the FPCA covariance.

    The residuals are those from the predictors alone. Each covariance, and independence, is fitted again without a fold
    of subjects and scored on that fold. Where subjects have days, each day counts as a subject.

    Args:
        fit: A result of `flcm.fit` that holds its rows.
        folds: The number of folds of subjects.
        seed: The seed from which the folds and the Cholesky fits' random choices follow.
        **options: Further arguments of `cholesky_covariance`.

    Returns:
        The Cholesky covariance, and each subject's held-out log-likelihoods.

    Raises:
        DataError: `fit` is not a concurrent fit, or does not hold its rows.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"compare_covariances needs the result of flcm.fit, not a {type(fit).__name__}.")
    whole = cholesky_covariance(fit, seed=seed, **options)
    # Repeated times are averaged first, so that all three models score the same values.
    table = fit.residual_table().groupby(["id", "time"], as_index=False, sort=False)["residual"].mean()
    subject, labels = pd.factorize(table["id"])
    fold_of = assign_folds(len(labels), check_count("folds", folds, 2), seed)[subject]
    size = min(fit.n_basis, table["time"].nunique() - 1) if fit.n_basis > 4 else 4
    counts: dict[str, ComponentCount] = {"fpca": min(fit.n_components, size) or "auto", "independent": 0}
    scores = []
    for fold in np.unique(fold_of):
        training, held = table[fold_of != fold], table[fold_of == fold]
        cholesky = cholesky_covariance(training, "residual", "time", domain=fit.domain, seed=seed, **options)
        columns = {"cholesky": cholesky.log_likelihood(held)}
        for name, count in counts.items():
            own = _quietly(
                "residual ~ 1 | time",
                training,
                n_basis=max(size, 4),
                n_components=count,
                residual="components",
                domain=fit.domain,
            )
            columns[name] = (
                held.assign(error=held["residual"] - own.predict(held))
                .groupby("id")[["time", "error"]]
                .apply(_log_density, own)
            )
        scores.append(pd.DataFrame(columns))
    return CovarianceComparison(fit, whole, pd.concat(scores).loc[labels])


def _quietly(formula: str, table: pd.DataFrame, **arguments: Any) -> Fit:
    """A fit whose assumptions are the very thing being scored."""
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return fit_concurrent(formula, table, **arguments)


def _log_density(rows: pd.DataFrame, fit: Fit) -> float:
    covariance: Array = fit.covariance(rows["time"].to_numpy())
    quadratic = rows["error"].to_numpy() @ np.linalg.solve(covariance, rows["error"].to_numpy())
    return float(-(np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic) / 2)
