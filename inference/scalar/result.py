"""The result of every method for a scalar response."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...data.arrays import Array
from ...data.encoding import INTERCEPT, Omissions
from ...data.errors import ConvergenceWarning, check_choice, check_number, listing, warn
from ...data.write import PathLike
from ...models.scalar.families import FAMILIES
from ..posterior import Posterior
from ..text import Overview, Summarised, probability_text
from .design import ScalarDesign, ScalarProblem

_TITLES = {
    "group_lasso": "Functional group lasso",
    "pfr": "Penalised functional regression",
    "flars": "Functional LARS",
    "spike_slab": "Spike-and-slab functional regression",
}


@dataclass(frozen=True, repr=False, eq=False)
class ScalarFit(Summarised):
    """link(E y) = intercept + sum_j integral x_j(t) beta_j(t) dt + sum_m z_m gamma_m. It holds no participant's row.

    Attributes:
        coefficients: on the design's columns, after the linear predictor at their centre.
        inclusion: each term's probability for `spike_slab`; otherwise 1 or 0.
        path: a row for each lambda, LARS step or iteration. `coef_path` has the terms' sizes in the same rows.
        cv: the cross-validated deviance at each `phi` and `lam`.
        details: what was chosen and how well it fits, such as `lam`, `phi`, `cv_error`, `cv_auc` and `r_squared`.
    """

    method: str
    family: str
    response: str
    design: ScalarDesign
    coefficients: Array
    inclusion: pd.Series
    n_rows: int
    omissions: Omissions
    details: dict[str, float]
    path: pd.DataFrame
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    posterior: Posterior | None = None
    coef_path: pd.DataFrame | None = None
    cv: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        method: str,
        problem: ScalarProblem,
        coefficients: Array,
        details: dict[str, float],
        inclusion: Array | None = None,
        **rest: Any,
    ) -> "ScalarFit":
        design, law = problem.design, FAMILIES[problem.family]
        eta, null = coefficients[0] + problem.z @ coefficients[1:], law.link(problem.y.mean())
        details = details | {
            "r_squared": float(1 - law.deviance(problem.y, eta).sum() / law.deviance(problem.y, null).sum())
        }
        chances = (design.norms(coefficients[1:]) > 0).astype(float) if inclusion is None else inclusion
        notes = [f"The probability is of {problem.classes[1]!r}."] if problem.classes else []
        series = pd.Series(chances, pd.Index(design.terms, name="term"), name="inclusion")
        rest["notes"] = notes + rest.get("notes", [])
        result = cls(
            method,
            problem.family,
            problem.response,
            design,
            coefficients,
            series,
            len(eta),
            problem.omissions,
            details,
            **rest,
        )
        if not result.converged:
            warn(f"The fit has {result.status}", ConvergenceWarning)
        if problem.family == "binomial" and (eta * (2 * problem.y - 1)).min() > 5:
            warn(
                "The fit separates the classes, so its probabilities are too extreme. Penalise more, "
                "or keep fewer terms."
            )
        return result

    @property
    def selected(self) -> list[str]:
        return [term for term, probability in self.inclusion.items() if probability > 0.5]

    @property
    def status(self) -> str:
        return (
            "converged"
            if self.converged
            else "NOT converged within the limit on steps. Penalise more, or use fewer predictors."
        )

    def coef(self, level: float = 0.95, scale: str = "raw") -> pd.DataFrame:
        """A frame with `term, time, estimate`, and `lower, upper` for `spike_slab` and `pfr`.

        Curves are on their own grids. The intercept and scalars have one row, with no time. On the "standardized"
        scale, the predictors are as the method saw them and each domain is [0, 1].
        """
        check_choice("scale", scale, ("raw", "standardized"))
        tail, raw, design = (1 - check_number("level", level, high=1.0)) / 2, scale == "raw", self.design
        offset, parts = np.zeros(len(self.coefficients)), []
        offset[0] = 1.0
        for name, (known, basis) in design.curves.items():
            own, unit = (
                1 + np.arange(design.terms[name].start, design.terms[name].stop),
                known.scale * np.ptp(known.grid),
            )
            parts.append((name, known.grid, own, basis(known.grid) / (unit[:, None] if raw else 1.0)))
            offset[own] = -(known.centre / known.scale) @ basis.weights * raw
        first = len(offset) - len(design.centre)
        offset[first:] = -design.centre / design.scale * raw
        for k, name in enumerate(design.encoder.columns if design.encoder else ()):
            parts.append(
                (name, np.array([np.nan]), np.array([first + k]), np.array([[1 / design.scale[k] if raw else 1.0]]))
            )
        frames = []
        for name, times, own, weights in [
            (INTERCEPT, np.array([np.nan]), np.arange(len(offset)), offset[None]),
            *parts,
        ]:
            columns = {"term": name, "time": times, "estimate": (estimate := weights @ self.coefficients[own])}
            if self.posterior is not None:
                lower, upper = self.posterior.band(own, weights, tail)
                columns |= {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def predict(self, curves: Any, scalars: Any = None, grids: Mapping[str, Any] | None = None) -> pd.Series:
        """The mean response, so a probability for a binary one.

        New curves are smoothed and filled as the fit's were.
        """
        z = self.design.matrix(curves, scalars, grids)
        eta = self.coefficients[0] + z.to_numpy() @ self.coefficients[1:]
        return pd.Series(FAMILIES[self.family].mean(eta), z.index, name=self.response)

    def overview(self) -> Overview:
        design, details = self.design, self.details
        spread = "variance" if self.family == "gaussian" else "deviance"
        facts = {
            "Response": f"{self.response} ({self.family}); {self.n_rows:,} rows",
            "Predictors": f"{len(design.curves)} curves and {len(design.terms) - len(design.curves)} scalars",
            "Status": self.status,
            "Selected": f"{len(self.selected)} of {len(design.terms)} terms"
            + f": {listing(self.selected, 40)}" * bool(self.selected),
            "Fit": f"{details['r_squared']:.1%} of the {spread} explained in these rows",
        }
        if chosen := [
            f"{name} = {details[name]:.4g}" for name in ("lam", "phi", "step", "df", "sigma") if name in details
        ]:
            facts["Chosen"] = ", ".join(chosen)
        if "cv_error" in details:
            facts["Cross-validated"] = f"error {details['cv_ratio']:.1%} of the mean's" + (
                f"; AUC {details['cv_auc']:.3f}" if "cv_auc" in details else ""
            )
        sizes = pd.Series(design.norms(self.coefficients[1:]), list(design.terms))
        table = pd.DataFrame({"term": sizes.index, "size": sizes.map("{:.3g}".format).to_numpy()})
        if self.method == "spike_slab":
            table.insert(1, "inclusion", self.inclusion.map(probability_text).to_numpy())
        table = table.iloc[np.lexsort((-sizes.to_numpy(), -self.inclusion.to_numpy()))[: len(self.selected) + 5]]
        notes = ["'size' is the norm of a term's coefficient on the standardised scale.", *self.notes]
        for rule, how in (("fpca", "Reconstructed from principal components"), ("spline", "Smoothed by splines")):
            if names := [name for name, (known, _) in design.curves.items() if known.smoothing == rule]:
                notes.append(f"{how}: {listing(names)}.")
        return Overview(_TITLES[self.method], facts, table, notes + self.omissions.messages())

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `flcm.load` reads back."""
        from ..saving import save

        save(self, path)

    def __repr__(self) -> str:
        status = "" if self.converged else ", NOT converged"
        return f"<ScalarFit {self.method}, {self.family}: selected {self.selected}{status}>"
