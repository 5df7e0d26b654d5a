"""The concurrent model's adaptive prior and structured VB, for a continuous scalar response."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...models.adaptive import NOISE, Constants, adaptive_slab
from ...models.concurrent import Prior
from ...models.spike_slab import SpikeSlab
from ...support.arrays import Array
from ...support.choices import (
    CurveSmoothing,
    CurveStandardizing,
)
from ...support.errors import check_count, check_number
from ...support.inputs import Column, Grids, NamedCurves, ScalarTable
from ...support.policy import POLICY
from ...support.progress import shows_wait
from ..concurrent.components import Components
from ..concurrent.statistics import Statistics
from ..concurrent.variational.ascent import Optimum, Search, last
from ..concurrent.variational.corrections import averaged
from ..concurrent.variational.elbo import State, evaluate
from ..linalg import one_thread
from ..posterior import Mixture
from ..selection import DenseInformation, Information, Precisions, inclusion
from .design import prepare
from .result import ScalarFit


class _Regression(Statistics):
    """A scalar regression as one subject without components. Integrating the intercept out uses up one row."""

    def __init__(self, z: Array, y: Array) -> None:
        self._whole, self.yy, self.counts = DenseInformation(z.T @ z, y @ z), float(y @ y), np.array([len(y) - 1])
        self.gram, self.response = np.zeros((1, 1, 1)), np.zeros((1, 1))
        self.size = z.shape[1]

    @property
    def between_share(self) -> Array:
        return np.zeros(self.size)

    def sums(self, coordinates: Array) -> tuple[Array, Array, Array]:
        return self._whole.square(coordinates), self._whole.vector[coordinates], np.zeros((1, 1, len(coordinates)))

    def information(self, factors: Array, dense: bool) -> Information:
        return self._whole

    def arrays(self, every_column: bool) -> None:
        """A scalar regression has a NumPyro model of its own, which reads its rows."""


def _optimum(statistics: Statistics, slab: SpikeSlab, states: Array, max_iter: int, tol: float) -> Optimum:
    """The concurrent model's ascent, from one model. The variances first learn their scale."""
    state = State(states, Components.point(np.empty((1, 0))), Precisions(1.0, slab.prior_precision))
    point = evaluate(state, statistics, Prior(slab, np.ones(1), component=NOISE, noise=NOISE))
    search = Search(iter(range(max_iter)), tol, POLICY)
    return search.optimum(last(search.steps(point, first_search=2)))


@shows_wait("Fitting")
def spike_slab(
    y: Column,
    curves: NamedCurves | None,
    scalars: ScalarTable | None = None,
    *,
    keep: str | Iterable[str] | None = None,
    expected_terms: float | None = None,
    slab_scale: float | None = None,
    shape_chances: Iterable[float] | None = None,
    max_iter: int = 500,
    tol: float = 1e-3,
    n_basis: int = 20,
    grids: Grids | None = None,
    smoothing: CurveSmoothing | Mapping[str, CurveSmoothing] = "auto",
    explained: float = 0.99,
    standardize: CurveStandardizing = "pointwise",
) -> ScalarFit:
    """Select the predictors of a continuous scalar response under a spike-and-slab prior.

    The model is `y = intercept + sum_j integral x_j(t) beta_j(t) dt + noise`, where each `beta_j` is out, constant,
    smooth or rough. It is fitted by structured variational Bayes, and needs no cross-validation.

    Args:
        y: The continuous response, with one value for each observation.
        curves: Each functional predictor by name, as a 2-D array, a wide frame whose columns name the times, or a long
            frame of id, time and value. None fits the scalars alone.
        scalars: A frame of scalar predictors, in which a text column is a factor.
        keep: Terms that are always in the model.
        expected_terms: How many of the predictors the prior expects to be in, by default about one.
        slab_scale: A factor on the size of the effects that it expects, by default 1.
        shape_chances: Its chances that an effect is constant, smooth or rough, by default (0.25, 0.65, 0.1).
        max_iter: The greatest number of iterations from each starting model.
        tol: The fit has converged once an iteration raises the ELBO by less than this and no better model is found.
        n_basis: The number of cubic B-splines for each coefficient function.
        grids: The times of each array's columns, by name. By default they are evenly spaced from 0 to 1.
        smoothing: How to smooth the curves, for all or by name: "none", "spline" or "fpca". "auto" is "fpca" for curves
            with gaps, and otherwise "none".
        explained: The share of the curves' variance that "fpca" keeps.
        standardize: "pointwise" or True gives curves unit variance at each time, and "global" uses one scale for each
            predictor. False scales neither curves nor scalars. All are centred in any case.

    Returns:
        The fit, with inclusion probabilities and bands that average over the models and the slab's variances. Its
        `path` has the ELBO by iteration.

    Raises:
        DataError: The data or an argument cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import flcm
        >>> sim = flcm.simulate("gertheiss-toy", seed=0)
        >>> flcm.spike_slab(sim.y, sim.curves).selected
        ['x1']
    """
    max_iter, tol = check_count("max_iter", max_iter, 1), check_number("tol", tol, closed=True)
    constants = Constants.checked(expected_terms, slab_scale, shape_chances)
    with one_thread():
        problem = prepare(
            y,
            curves,
            scalars,
            family="gaussian",
            keep=keep,
            n_basis=n_basis,
            grids=grids,
            smoothing=smoothing,
            explained=explained,
            standardize=standardize,
        )
        term, n_curves, n = problem.design.column_term, len(problem.design.curves), len(problem.y)
        # A curve is one column of many coefficients; a factor is many columns of one.
        sizes = np.concatenate([np.bincount(term)[:n_curves], np.ones((term >= n_curves).sum(), dtype=int)])
        column_term = term[np.cumsum(sizes) - 1]
        prior = adaptive_slab(
            column_term,
            sizes,
            problem.kept,
            pool=np.zeros(len(problem.kept), dtype=int),
            intercept=False,
            spike=0.0,
            constants=constants,
        )
        # Each term is scaled so that a typical draw from its slab explains as much as a standardised scalar's.
        typical = np.sqrt(np.bincount(term, problem.z.var(axis=0) * prior.profile[2]) / np.bincount(column_term))[term]
        unit = problem.y.std(ddof=1)
        statistics = _Regression(problem.z / typical, (problem.y - problem.y.mean()) / unit)

        # Curves can matter only together, so the search starts from the empty model and, if it fits, the full one.
        starts = [prior.emptiest]
        if len(problem.kept) < n / 2:
            starts.append(np.where(np.isfinite(prior.log_weight[:, 2]), 2, 1))
        optima = (_optimum(statistics, prior, states, max_iter, tol) for states in starts)
        best = max(optima, key=lambda optimum: optimum.ascent.point.elbo)
        point, evidence = best.ascent.point, best.evidence
        models = averaged(best, POLICY, quadrature=True)[0]
        posterior = _with_intercept(Mixture.of(evidence, *models[:3]), unit / typical, problem.y, unit)
        coefficients = posterior.mean

    path = pd.DataFrame(best.ascent.trace, columns=["elbo", "n_selected"])
    path["elbo"] -= (n - 1) * np.log(unit)
    details = {"sigma": float(unit / np.sqrt(point.state.precisions.tau))}
    return ScalarFit.of(
        "spike_slab",
        problem,
        coefficients,
        details,
        inclusion(models.probabilities),
        path=path,
        posterior=posterior,
        converged=best.ascent.converged,
    )


def _with_intercept(mixture: Mixture, factor: Array, y: Array, unit: float) -> Mixture:
    """The mixture of coefficients times `factor`, after an independent intercept with a flat prior."""
    factor, n = factor[mixture.support], len(y)
    matrix = np.pad(mixture.matrix / np.outer(factor, factor), (1, 0))
    matrix[0, 0] = n / unit**2
    return replace(
        mixture,
        size=mixture.size + 1,
        support=np.append(0, mixture.support + 1),
        matrix=matrix,
        vector=np.append(matrix[0, 0] * y.mean(), mixture.vector / factor),
        variances=np.column_stack([np.full(len(mixture.weights), 1e30 * unit**2), mixture.variances * factor**2]),
    )
