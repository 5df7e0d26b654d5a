"""`flcm.compare_models`: rank fits of different models by how well they predict a new subject."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from ..inference.concurrent.refit import check_refittable, refit
from ..inference.concurrent.results.diagnostics import GOOD_K
from ..inference.concurrent.results.result import Fit
from ..inference.concurrent.results.row_keys import row_keys
from ..support.arrays import Array
from ..support.errors import DataError, check_choice, listing, warn
from ..support.progress import shows_wait


@shows_wait("Comparing")
def compare_models(
    fits: Mapping[str, Fit] | Iterable[Fit], *, common_rows: bool = False, draws: int = 2000
) -> pd.DataFrame:
    """Rank models by leave-one-subject-out predictive density, on the same rows.

    A fit that dropped rows has fewer values to predict, so its score says nothing beside another's.

    Args:
        fits: Two or more Bayesian fits of one response, by name. In a list, their formulas name them.
        common_rows: Where the fits kept different rows, fit them again on those that all have, with a warning. By
            default that is an error.
        draws: How many draws to take from closed-form factors. Samplers and SVI give their own.

    Returns:
        A row for each model, the best first, with its `elpd`, `se` and `p`; its `difference` from the best, with the
        `difference_se` over subjects; `n_rows`; and the number of subjects whose estimate is `unreliable`.

    Raises:
        DataError: The fits are not of the same response, subjects and rows.
    """
    check_choice("common_rows", common_rows, (True, False))
    named = _named(fits)
    if len({fit.model.family.discrete for fit in named.values()}) > 1:
        raise DataError(
            "Some of the fits give the response a density, and others give it probabilities. Those scores are not on "
            "one scale: compare gaussian with student, and the other families among themselves."
        )
    times = {(fit.model.design.encoder.formula.time, fit.model.axis.rule) for fit in named.values()}
    timed = len(times) == 1 and times.pop()[1] != "elapsed"  # elapsed times move when a subject's first row is dropped
    keys = {name: row_keys(fit, timed) for name, fit in named.items()}
    shared = reduce(np.intersect1d, keys.values())
    if any(len(own) > len(shared) for own in keys.values()):
        counts = listing(f"{name} kept {len(own):,}" for name, own in keys.items())
        if len(shared) < min(map(len, keys.values())) / 10:
            raise DataError(
                f"The fits share {len(shared):,} rows ({counts}), so they differ in the response or the subjects. "
                "Fit them to one table, with the same id and the same left side of the formula."
            )
        if not common_rows:
            raise DataError(
                f"The fits kept different rows, so their scores cannot be compared: {counts}, and all share "
                f"{len(shared):,}. Pass common_rows=True to fit them again on those."
            )
        warn(f"The fits kept different rows ({counts}), so they are compared on the {len(shared):,} that all share.")
        named = {name: _on_rows(fit, np.isin(keys[name], shared)) for name, fit in named.items()}
    scores = {name: fit.loo(draws) for name, fit in named.items()}
    each = pd.DataFrame({name: loo.pointwise["elpd"].rename(str) for name, loo in scores.items()})
    gaps = each.sub(each[each.sum().idxmax()], axis=0)
    columns = {
        "elpd": each.sum(),
        "se": [loo.se for loo in scores.values()],
        "p": [loo.p for loo in scores.values()],
        "difference": gaps.sum(),
        "difference_se": np.sqrt(len(gaps) * gaps.var(ddof=0)),
        "n_rows": len(shared),
        "unreliable": [int((loo.pointwise["pareto_k"] > GOOD_K).sum()) for loo in scores.values()],
    }
    return pd.DataFrame(columns).rename_axis("model").sort_values("elpd", ascending=False, kind="stable")


def _named(fits: Mapping[str, Fit] | Iterable[Fit]) -> dict[str, Fit]:
    given = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [fits])
    given = [check_refittable(fit, "compare_models") for fit in given]
    names = (
        list(map(str, fits)) if isinstance(fits, Mapping) else [fit.model.design.encoder.formula.text for fit in given]
    )
    if len(given) < 2:
        raise DataError("compare_models needs at least two fits. For one, use fit.loo().")
    if len(set(names)) < len(names):
        raise DataError("Some of the fits have the same formula. Name them, as in {'plain': fit, 'serial': other}.")
    return dict(zip(names, given, strict=True))


def _on_rows(fit: Fit, kept: Array) -> Fit:
    if kept.all():
        return fit
    rows = fit.rows.take(kept)
    return refit(fit, rows.of_subjects(np.bincount(rows.subject, minlength=fit.n_subjects) > 0), progress=None)
