"""The second stage: penalties on the stationary part, as one quadratic programme."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...support.arrays import Array
from ...support.errors import DataError


class SecondStage(NamedTuple):
    """The penalty `weight * sum |beyond a|^power + hinge * sum max(rises a, 0)` on stationary coefficients a."""

    beyond: Array
    power: int
    weight: float
    rises: Array
    hinge: float


def solve_second_stage(matrix: Array, vector: Array, stage: SecondStage) -> Array:
    """Minimise a' matrix a - 2 vector'a plus the stage's penalties."""
    lower = np.linalg.cholesky(matrix)
    squared = np.sqrt(stage.weight) * stage.beyond if stage.power == 2 else stage.beyond[:0]
    # Stacking roots keeps a huge L2 weight from drowning the data in rounding.
    frame, upper = np.linalg.qr(np.vstack([lower.T, squared]))
    target = np.linalg.solve(lower, vector) @ frame[: len(vector)]
    absolute = stage.beyond if stage.power == 1 and stage.weight else stage.beyond[:0]
    rises = stage.rises if stage.hinge else stage.rises[:0]
    if len(absolute) + len(rises):
        rows = np.linalg.solve(upper.T, np.vstack([absolute, rises]).T).T
        target = _project(
            target, rows, np.repeat([stage.weight, stage.hinge], [len(absolute), len(rises)]), len(absolute)
        )
    return np.linalg.solve(upper, target)


def _project(target: Array, rows: Array, weights: Array, n_absolute: int) -> Array:
    """Minimise |x - target|^2 + weights's, with s >= rows x, and s >= -rows x for the first rows or else s >= 0."""
    import clarabel

    (m, size), unit, norms = rows.shape, max(float(np.linalg.norm(target)), 1e-12), np.linalg.norm(rows, axis=1)
    rows = rows / np.maximum(norms, 1e-300)[:, None]
    # On this scale such a weight already acts as a constraint, and a larger one would only cost accuracy.
    costs = np.minimum(weights * norms / unit, 1e5)
    mirrored, slack = -rows * (np.arange(m) < n_absolute)[:, None], -sparse.eye_array(m)
    constraints = sparse.csc_matrix(
        sparse.block_array([[sparse.csr_array(rows), slack], [sparse.csr_array(mirrored), slack]])
    )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    quadratic = sparse.csc_matrix(sparse.diags_array(np.repeat([2.0, 0.0], [size, m])))
    linear, cones = np.concatenate([-2 * target / unit, costs]), [clarabel.NonnegativeConeT(2 * m)]
    solution = clarabel.DefaultSolver(quadratic, linear, constraints, np.zeros(2 * m), cones, settings).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise DataError(
            f"The banding problem could not be solved ({solution.status}). Use banding='l2', or a smaller weight."
        )
    return unit * np.array(solution.x[:size])
