"""Find terms that can stand in for each other."""

import numpy as np

from ..estimate import Estimate
from ..problem import Problem

_CONTENDER = 0.1
_RIVALRY = -0.4
_COLLINEAR = 0.95


def find_stand_ins(problem: Problem, estimate: Estimate) -> list[tuple[str, str]]:
    """Pairs in which one term tends to be in when the other is out, or whose columns are nearly the same."""
    design = problem.design
    terms, first = list(design.terms.values()), int(design.intercept)
    contenders = first + np.flatnonzero(estimate.inclusion[first:] >= _CONTENDER)
    pairs: set[tuple[int, int]] = set()

    if estimate.models is not None:
        states, weights = estimate.models
        centred = (states[:, contenders] > 0) - weights @ (states[:, contenders] > 0)
        cov = centred.T * weights @ centred
        sd = np.sqrt(np.maximum(cov.diagonal(), _CONTENDER * (1 - _CONTENDER)))
        pairs.update(map(tuple, contenders[np.argwhere(cov < _RIVALRY * np.outer(sd, sd))].tolist()))

    if problem.settings.standardize:  # otherwise the cross-products are not about the means
        columns = np.flatnonzero(np.isin(design.column_term, contenders))
        matrices = (panel.matrix[1] for panel in problem.panels)
        sums = np.sum([np.vstack([np.einsum("np,np->p", x, x), x[:, columns].T @ x]) for x in matrices], axis=0)
        close = np.argwhere(np.abs(sums[1:]) > _COLLINEAR * np.sqrt(np.outer(sums[0, columns], sums[0])))
        pairs.update((design.column_term[columns[j]], design.column_term[k]) for j, k in close)
        pairs = {(j, k) for j, k in pairs if j != k}
    named = ((terms[j], terms[k]) for j, k in sorted({(min(pair), max(pair)) for pair in pairs}))
    # A predictor and its own past may well be alike, and `predictors` reads them together.
    return [(a.name, b.name) for a, b in named if not (b.shaped and set(a.predictors) == set(b.predictors))]
