"""Functional LARS, after the supplement of Cheng, Shi and Eyre."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import (
    CurveSmoothing,
    CurveStandardizing,
    Normalization,
    RepresentationName,
    StoppingRule,
)
from ...support.errors import DataError, check_choice, check_count, check_number, listing
from ...support.inputs import Column, Grids, NamedCurves, ScalarTable
from ...support.progress import shows_wait
from ..linalg import one_thread
from .design import ScalarProblem, prepare
from .result import ScalarFit

NORMS: dict[Normalization, Callable[[Array], float | np.number]] = {
    "frobenius": np.linalg.norm,
    "trace": np.sum,
    "rank": lambda shrink: np.sum(shrink > 1e-8 * shrink.max()),
}
# The ridge weight is this share of the roughness weight, which keeps the level and the line estimable.
_RIDGE = 1.0
_WEIGHTS = np.logspace(-10, 1, 45)
_COLLAPSE = 0.1


class Hat(NamedTuple):
    """H = vectors diag(shrink) vectors'. The coefficients of H r are back @ (shrink * (vectors'r))."""

    vectors: Array
    shrink: Array
    back: Array

    def __call__(self, r: Array) -> Array:
        return self.vectors @ (self.shrink * (r @ self.vectors))


class Regression:
    """Penalised least squares on some columns, decomposed once for any response and roughness weight."""

    def __init__(self, z: Array, penalty: Array) -> None:
        free = penalty == 0
        fixed, _, fixed_back = _decompose(z[:, free])
        rest, root = z[:, ~free], np.sqrt(penalty[~free])
        shared = fixed.T @ rest
        smooth, self.squares, smooth_back = _decompose((rest - fixed @ shared) / root)
        smooth_back /= root[:, None]
        self.vectors, self.n_free = np.hstack([fixed, smooth]), fixed.shape[1]
        self.back = np.zeros((len(penalty), self.vectors.shape[1]))
        self.back[free] = np.hstack([fixed_back, -fixed_back @ shared @ smooth_back])
        self.back[~free, self.n_free :] = smooth_back

    def hat(self, r: Array) -> Hat:
        """At the weight that generalised cross-validation prefers for the response `r`."""
        smooth = self.squares / (self.squares + _WEIGHTS[:, None] * self.squares.max(initial=0.0))
        shrink = np.hstack([np.ones((len(smooth), self.n_free)), smooth])
        left = np.maximum(r @ r - (shrink * (2 - shrink)) @ (r @ self.vectors) ** 2, 0.0)
        # Counting each degree of freedom 1.4 times curbs GCV's taste for near interpolation (Kim and Gu 2004).
        spare = len(r) - 1 - self.n_free - 1.4 * smooth.sum(axis=1)
        best = np.argmin(np.where(spare > 0, left / np.maximum(spare, 1e-9) ** 2, np.inf)[::-1])
        return Hat(self.vectors, shrink[::-1][best], self.back)


def _decompose(z: Array) -> tuple[Array, Array, Array]:
    """Left singular vectors, squared singular values, and the map from the former to coefficients."""
    left, singular, right = np.linalg.svd(z, full_matrices=False)
    kept = singular > 1e-9 * singular.max(initial=0.0)
    return left[:, kept], singular[kept] ** 2, right[kept].T / singular[kept]


class Step(NamedTuple):
    """One step of the path: the terms that entered and left, and the fit at its end."""

    entered: int
    dropped: list[int]
    coefficients: Array
    length: float
    correlation: float
    df: float


def steps(problem: ScalarProblem, penalty: Array, normalization: Normalization, drop: float | None) -> Iterator[Step]:
    """Each step admits a term, then follows the active terms' fit until a candidate is as correlated as they."""
    z, y, parts = problem.z, problem.y - problem.y.mean(), list(problem.design.terms.values())
    singles = [Regression(z[:, part], penalty[part]) for part in parts]
    coefficients, r, peak = np.zeros(z.shape[1]), y, np.zeros(len(parts))
    # The coefficients are T y, and `taken` is T Z, whose trace is that of the supplement's hat matrix (10).
    taken, waiting, entering = np.zeros((z.shape[1], z.shape[1])), list(range(len(parts))), None
    active: list[int] = []
    while waiting and r @ r > 1e-20 * (y @ y):
        hats = {k: singles[k].hat(r) for k in (*active, *waiting)}
        hats = {k: hat._replace(shrink=hat.shrink / NORMS[normalization](hat.shrink)) for k, hat in hats.items()}
        strength = {k: r @ hat(r) for k, hat in hats.items()}
        entered = max(waiting, key=strength.__getitem__) if entering is None else entering
        waiting.remove(entered)
        active.append(entered)
        columns = np.flatnonzero(np.isin(problem.design.column_term, active))
        hat = Regression(z[:, columns], penalty[columns]).hat(r)
        u = hat(r)
        if u @ u <= 1e-24 * (y @ y):
            return
        # N_u gives the direction the active terms' own normalised correlation, which makes scalars follow LARS.
        level = max(strength[k] for k in active) / (r @ u) ** 2
        share, entering = 1.0, None
        for k in waiting:
            moved = hats[k](u)
            root = _first_root(
                u @ moved - level * (u @ u) ** 2,
                r @ moved - level * (r @ u) * (u @ u),
                strength[k] - level * (r @ u) ** 2,
            )
            if root < share:
                share, entering = root, k
        solve = hat.back * hat.shrink
        coefficients, product = coefficients.copy(), solve @ (hat.vectors.T @ z)
        coefficients[columns] += share * solve @ (r @ hat.vectors)
        taken[columns] += share * (product - product[:, columns] @ taken[columns])

        variance = np.array([np.var(z[:, part] @ coefficients[part]) for part in parts])
        dropped = [k for k in active if drop and variance[k] < min(drop * y.var(), peak[k] / 2)]
        peak = np.maximum(peak, variance)
        for k in dropped:
            active.remove(k)
            coefficients[parts[k]], taken[parts[k]] = 0.0, 0.0
        correlation = float(r @ u / np.sqrt((r @ r) * (u @ u)))
        yield Step(
            entered=entered,
            dropped=dropped,
            coefficients=coefficients,
            length=share * float(u.std(ddof=1)),
            correlation=correlation,
            df=float(np.trace(taken)),
        )
        r, entering = y - z @ coefficients, None if dropped else entering


def _first_root(a: float, b: float, c: float) -> float:
    """The least x >= 0 at which a x^2 - 2 b x + c, the supplement's (8), reaches zero; infinite if it never does."""
    if c >= 0:
        return 0.0
    below = np.sqrt(b * b - a * c) - b if b * b >= a * c else 0.0
    return float(-c / below) if below > 0 else np.inf


@shows_wait("Fitting")
def flars(
    y: Column,
    curves: NamedCurves | None,
    scalars: ScalarTable | None = None,
    *,
    normalization: Normalization = "frobenius",
    representation: RepresentationName = "spline",
    max_steps: int | None = None,
    stop: StoppingRule | int = "collapse",
    drop: float | None = None,
    n_basis: int = 18,
    grids: Grids | None = None,
    smoothing: CurveSmoothing | Mapping[str, CurveSmoothing] = "auto",
    explained: float = 0.99,
    standardize: CurveStandardizing = "pointwise",
) -> ScalarFit:
    """Order and select functional and scalar predictors by least angle regression.

    This is the functional LARS of Cheng, Shi and Eyre, as their supplement gives it. Each step admits a term, then
    follows the active terms' penalised fit until another candidate is as correlated with the residual as they are.

    Args:
        y: The continuous response, with one value for each observation.
        curves: Each functional predictor by name, as a 2-D array, a wide frame whose columns name the times, or a long
            frame of id, time and value. None fits the scalars alone.
        scalars: A frame of scalar predictors, in which a text column is a factor.
        normalization: The norm of a candidate's hat matrix that evens out its size: "frobenius", "trace" or "rank".
        representation: How a coefficient function is held: as a "spline", at the `n_basis` Gauss-Legendre nodes of a
            "quadrature", or on the curves' own "grid".
        max_steps: The greatest length of the path. By default it runs until every candidate is in, but with curves for
            at most 50 steps.
        stop: The step to report. "collapse" is the last whose length times correlation is at least a tenth of the
            largest, and "cp" has the least Cp. It may also be "last", or a step's number counted from 1.
        drop: Remove a term for good once its variance has halved from its peak and is below this share of the
            response's. By default no term leaves.
        n_basis: The number of cubic B-splines for each coefficient function.
        grids: The times of each array's columns, by name. By default they are evenly spaced from 0 to 1.
        smoothing: How to smooth the curves, for all or by name: "none", "spline" or "fpca". "auto" is "fpca" for curves
            with gaps, and otherwise "none".
        explained: The share of the curves' variance that "fpca" keeps.
        standardize: "pointwise" or True gives curves unit variance at each time, and "global" uses one scale for each
            predictor. False scales neither curves nor scalars. All are centred in any case.

    Returns:
        The fit at the reported step. Its `path` has a row for every step, with the term that entered.

    Raises:
        DataError: The data or an argument cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import flcm
        >>> sim = flcm.simulate("gertheiss-toy", seed=0)
        >>> flcm.flars(sim.y, sim.curves).path["entered"].tolist()
        ['x1', 'x2']
    """
    check_choice("normalization", normalization, get_args(Normalization))
    check_choice("representation", representation, get_args(RepresentationName))
    if isinstance(stop, str):
        check_choice("stop", stop, get_args(StoppingRule))
    drop = None if drop is None else check_number("drop", drop, high=1.0)
    with one_thread():
        problem = prepare(
            y,
            curves,
            scalars,
            family="gaussian",
            keep=None,
            n_basis=n_basis,
            representation=representation,
            grids=grids,
            smoothing=smoothing,
            explained=explained,
            standardize=standardize,
        )
        design, centred, n = problem.design, problem.y - problem.y.mean(), len(problem.y)
        penalty = design.roughness + _RIDGE * (design.column_term < len(design.curves))
        limit = (50 if design.curves else n) if max_steps is None else check_count("max_steps", max_steps, 1)
        taken = [step for _, step in zip(range(limit), steps(problem, penalty, normalization, drop), strict=False)]
        full = Regression(problem.z, penalty).hat(centred)
    if not taken:
        raise DataError("No candidate is correlated with the response at all. Check the inputs.")

    names, fits = list(design.terms), np.array([step.coefficients for step in taken])
    squares, spare = ((centred - fits @ problem.z.T) ** 2).sum(axis=1), n - 1 - (full.shrink * (2 - full.shrink)).sum()
    noise = np.sum((centred - full(centred)) ** 2) / spare if spare >= 1 else np.nan
    path = pd.DataFrame(
        {
            "step": np.arange(1, len(taken) + 1),
            "entered": [names[step.entered] for step in taken],
            "dropped": [", ".join(names[k] for k in step.dropped) for step in taken],
            "step_length": [step.length for step in taken],
            "correlation": [step.correlation for step in taken],
            "r_squared": 1 - squares / (centred @ centred),
            "df": [step.df for step in taken],
        }
    )
    path["cp"] = squares / (noise or np.nan) - n + 2 * (path["df"] + 1)
    chosen = _stopping_step(path, stop)
    details = {"step": chosen + 1, "df": taken[chosen].df}
    # A single scalar shows its signed coefficient per unit, as in LARS; any other term shows its size.
    sizes = np.array([design.norms(fit) for fit in fits])
    unit = np.concatenate([np.ones(fits.shape[1] - len(design.scale)), design.scale])
    for k, part in enumerate(design.terms.values()):
        if part.stop - part.start == 1:
            sizes[:, k] = fits[:, part.start] / unit[part.start]
    notes = [f"Order of entry: {listing(path['entered'], 20)}."]
    coefficients = np.append(problem.y.mean(), fits[chosen])
    return ScalarFit.of(
        "flars", problem, coefficients, details, path=path, coef_path=pd.DataFrame(sizes, columns=names), notes=notes
    )


def _stopping_step(path: pd.DataFrame, stop: StoppingRule | int) -> int:
    if stop == "cp":
        if path["cp"].isna().all():
            raise DataError(
                "Cp needs the noise variance, but the candidates fit the rows exactly. Use stop='collapse'."
            )
        return int(path["cp"].argmin())
    if stop == "collapse":
        progress = (path["step_length"] * path["correlation"]).to_numpy()
        return int(np.flatnonzero(progress >= _COLLAPSE * progress.max())[-1])
    if stop != "last" and check_count("stop", stop, 1) > len(path):
        raise DataError(f"stop={stop} is beyond the path's {len(path)} steps. Lower it, or raise max_steps.")
    return (len(path) if stop == "last" else int(stop)) - 1
