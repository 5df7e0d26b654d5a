"""The result of every method for a scalar response."""

from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
import pandas as pd

from ...data.formula.encoding import INTERCEPT, Omissions
from ...models.families.catalogue import CANONICAL
from ...support.arrays import Array
from ...support.choices import FamilyName, ScalarMethod, Scale
from ...support.errors import ConvergenceWarning, check_choice, check_number, listing, warn
from ...support.inputs import Grids, NamedCurves, ScalarTable
from ...support.text import Overview, Summarised, probability_text
from ...support.write import PathLike
from ..posterior import Posterior
from ..storage.saving import save
from .design import ScalarDesign, ScalarProblem

_TITLES = {
    "group_lasso": "Functional group lasso",
    "pfr": "Penalised functional regression",
    "flars": "Functional LARS",
    "spike_slab": "Spike-and-slab functional regression",
}


@dataclass(frozen=True, repr=False, eq=False)
class ScalarFit(Summarised):
    """The result of `group_lasso`, `flars`, `spike_slab` or `pfr`. It holds no participant's row.

    The model is `link(E y) = intercept + sum_j integral x_j(t) beta_j(t) dt + sum_m z_m gamma_m`.

    Attributes:
        method: The name of the function that made the fit.
        family: The law of the response.
        response: The response's name.
        design: What turns curves and scalars into the model's columns.
        coefficients: The linear predictor at the columns' centre, then the coefficient of each column. `coef` gives
            them as functions.
        inclusion: Each term's probability of being in the model for `spike_slab`, and otherwise 1 or 0.
        n_rows: The number of observations that were used.
        omissions: The rows and the predictors that were left out.
        details: What was chosen and how well it fits, such as `lam`, `phi`, `cv_error`, `cv_auc` and `r_squared`.
        path: A row for each `lam` of `group_lasso`, step of `flars`, iteration of `spike_slab` or term of `pfr`.
        converged: Whether the method met its tolerance.
        notes: Remarks on the fit, which the summary shows.
        posterior: The distribution of `coefficients` for `spike_slab` and `pfr`, and otherwise None.
        coef_path: The terms' sizes in each row of `path` for `group_lasso` and `flars`, and otherwise None.
        cv: The cross-validated deviance at each `phi` and `lam`, or None if nothing was cross-validated.
    """

    method: ScalarMethod
    family: FamilyName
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
        method: ScalarMethod,
        problem: ScalarProblem,
        coefficients: Array,
        details: dict[str, float],
        inclusion: Array | None = None,
        **rest: Any,
    ) -> "ScalarFit":
        """Assemble a method's result, with a warning if it has not converged or separates the classes.

        Args:
            method: The name of the function that made the fit.
            problem: The encoded inputs that it fitted.
            coefficients: The linear predictor at the columns' centre, then the coefficient of each column.
            details: What the method chose. `r_squared` is added here.
            inclusion: Each term's probability. By default it is 1 for a term with a non-zero coefficient, else 0.
            **rest: The remaining fields by name, of which `path` is required.

        Returns:
            The fit.
        """
        design, law = problem.design, CANONICAL[problem.family]
        eta, null = coefficients[0] + problem.z @ coefficients[1:], law.link(problem.y.mean())
        details = details | {
            "r_squared": float(1 - law.deviance(problem.y, eta).sum() / law.deviance(problem.y, null).sum())
        }
        chances = (design.norms(coefficients[1:]) > 0).astype(float) if inclusion is None else inclusion
        notes = [f"The probability is of {problem.classes[1]!r}."] if problem.classes else []
        series = pd.Series(chances, pd.Index(design.terms, name="term"), name="inclusion")
        rest["notes"] = notes + rest.get("notes", [])
        result = cls(
            method=method,
            family=problem.family,
            response=problem.response,
            design=design,
            coefficients=coefficients,
            inclusion=series,
            n_rows=len(eta),
            omissions=problem.omissions,
            details=details,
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
        """The terms whose `inclusion` is above one half, the curves first."""
        return [term for term, probability in self.inclusion.items() if probability > 0.5]

    @property
    def status(self) -> str:
        """Whether the fit converged, in words, with the remedy if it did not."""
        return (
            "converged"
            if self.converged
            else "NOT converged within the limit on steps. Penalise more, or use fewer predictors."
        )

    def coef(self, level: float = 0.95, scale: Scale = "raw") -> pd.DataFrame:
        """Tabulate the coefficient functions, the scalars' coefficients and the intercept.

        Args:
            level: The probability of the pointwise bands.
            scale: "raw" is in the data's units. On the "standardized" scale, the predictors are as the method saw them,
                and each domain counts as the unit interval.

        Returns:
            A frame with `term`, `time` and `estimate`, and with `lower` and `upper` for `spike_slab` and `pfr`. Curves
            are on their own grids. The intercept and each scalar column have one row, with no time.
        """
        check_choice("scale", scale, get_args(Scale))
        tail, raw, design = (1 - check_number("level", level, high=1.0)) / 2, scale == "raw", self.design
        offset, parts = np.zeros(len(self.coefficients)), []
        offset[0] = 1.0
        for name, (known, basis) in design.curves.items():
            own = 1 + np.arange(design.terms[name].start, design.terms[name].stop)
            unit = known.scale * np.ptp(known.grid)
            parts.append((name, known.grid, own, basis(known.grid) / (unit[:, None] if raw else 1.0)))
            if raw:
                offset[own] = -(known.centre / known.scale) @ basis.weights
        first = len(offset) - len(design.centre)
        if raw:
            offset[first:] = -design.centre / design.scale
        for k, name in enumerate(design.encoder.columns if design.encoder else ()):
            parts.append(
                (name, np.array([np.nan]), np.array([first + k]), np.array([[1 / design.scale[k] if raw else 1.0]]))
            )
        intercept = (INTERCEPT, np.array([np.nan]), np.arange(len(offset)), offset[None])
        frames = []
        for name, times, own, weights in [intercept, *parts]:
            columns = {"term": name, "time": times, "estimate": weights @ self.coefficients[own]}
            if self.posterior is not None:
                lower, upper = self.posterior.band(own, weights, tail)
                columns |= {"lower": lower, "upper": upper}
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def predict(
        self, curves: NamedCurves | None, scalars: ScalarTable | None = None, grids: Grids | None = None
    ) -> pd.Series:
        """Predict the mean response, which for a binary one is a probability.

        New curves are smoothed and filled as the fit's were.

        Args:
            curves: Every functional predictor of the fit, by name. It may be None if the fit has none.
            scalars: The scalar predictors, if the fit has any.
            grids: The times of each array's columns, by name. By default an array lies on the fitted grid.

        Returns:
            A value for each observation, which is NaN where a scalar is missing.

        Raises:
            DataError: A predictor is absent, or a curve is empty or reaches outside the fitted domain.
        """
        z = self.design.matrix(curves, scalars, grids)
        eta = self.coefficients[0] + z.to_numpy() @ self.coefficients[1:]
        return pd.Series(CANONICAL[self.family].mean(eta), z.index, name=self.response)

    def overview(self) -> Overview:
        """Collect what `summary` shows, for a program to read or lay out.

        Returns:
            Facts on the data and the tuning, a table of the leading terms, and notes.
        """
        design, details = self.design, self.details
        spread = "variance" if self.family == "gaussian" else "deviance"
        selected = f"{len(self.selected)} of {len(design.terms)} terms"
        if self.selected:
            selected += f": {listing(self.selected, 40)}"
        facts = {
            "Response": f"{self.response} ({self.family}); {self.n_rows:,} rows",
            "Predictors": f"{len(design.curves)} curves and {len(design.terms) - len(design.curves)} scalars",
            "Status": self.status,
            "Selected": selected,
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
        """Write one netCDF file that `flcm.load` reads back.

        Args:
            path: The file to write. One that exists is replaced only once the new one is complete.
        """
        save(self, path)

    def __repr__(self) -> str:
        status = "" if self.converged else ", NOT converged"
        return f"<ScalarFit {self.method}, {self.family}: selected {self.selected}{status}>"
