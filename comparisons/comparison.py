"""The result of `flcm.compare`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..inference.concurrent.results.diagnostics import GOOD_K, curve_draws, samples_of
from ..inference.concurrent.results.overview import residual_text, status
from ..inference.concurrent.results.result import Fit
from ..support.arrays import Array
from ..support.text import Overview, Summarised, with_error
from .measures import Summaries, overlaps, with_standard_error
from .verdicts import INCLUSION, MEAN, RATIO, borrowing, differences, verdict

_DRAWS = 4000
_LEADING = "mean_error", "sd_ratio", "overlap", "inclusion_error"


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """Several engines' fits of one model, each measured against a reference, as `compare` returns them.

    Attributes:
        fits: Each engine's fit by name, the reference first.
        seconds: The time of each engine's whole call, with compilation and process start-up; NaN for a fit that was
            brought along.
    """

    fits: dict[str, Fit]
    seconds: dict[str, float]

    @property
    def reference(self) -> str:
        """The name of the engine that the others are measured against."""
        return next(iter(self.fits))

    @cached_property
    def terms(self) -> list[str]:
        """The terms whose functions are compared: those that the reference selects, or else its intercept or best."""
        exact = self.fits[self.reference]
        return exact.probable or (["Intercept"] if exact.model.design.intercept else [str(exact.inclusion.idxmax())])

    @cached_property
    def columns(self) -> list[str]:
        """The names of the compared functions. A factor has one for each level but the first."""
        return self.fits[self.reference].model.design.functions_of(self.terms)

    @cached_property
    def times(self) -> Array:
        """The 21 times at which functions are compared: evenly spaced quantiles of the observed ones."""
        return self.fits[self.reference].typical_times

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Each engine's draws of the compared functions, of shape (draws, columns, times)."""
        shape = -1, len(self.columns), len(self.times)
        return {
            name: curve_draws(result, samples_of(result, _DRAWS), self.columns, self.times).reshape(shape)
            for name, result in self.fits.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each engine's time and its errors against the reference. docs/comparing.md defines the columns."""
        return pd.DataFrame([self._row(name) for name in self.fits], pd.Index(self.fits, name="method"))

    @cached_property
    def by_term(self) -> pd.DataFrame:
        """For each other `method` and `term`: its inclusion beside the reference's, its errors, and what `differs`."""
        exact, frames = self.fits[self.reference], []
        for name in list(self.fits)[1:] or [self.reference]:
            errors, ratios, gaps = self._errors(name)
            own = pd.DataFrame({"inclusion": self.fits[name].inclusion, "reference_inclusion": exact.inclusion})
            own["inclusion_se"] = with_standard_error(gaps)[1]
            figures = {}
            for term in self.terms:
                place = np.isin(self.columns, exact.model.design.terms[term].functions)
                figures[term] = [
                    *with_standard_error(errors[:, place].mean(axis=(1, 2))),
                    *with_standard_error(np.median(ratios[:, place], axis=(1, 2))),
                ]
            curves = pd.DataFrame(figures, ["mean_error", "mean_error_se", "sd_ratio", "sd_ratio_se"]).T
            frames.append(pd.concat([own, curves], axis=1).rename_axis("term").reset_index().assign(method=name))
        table = pd.concat(frames, ignore_index=True)
        marks = differences(table)
        table["differs"] = [", ".join(marks.columns[row]) for row in marks.to_numpy()]
        return table[["method", *table.columns.drop("method")]]

    @cached_property
    def verdicts(self) -> dict[str, str]:
        """For each other engine, what can be trusted and which terms differ, in words."""
        sound = self.fits[self.reference].converged
        return {
            name: verdict(self.by_term[self.by_term["method"] == name], fit.converged, sound, *borrowing(fit))
            for name, fit in list(self.fits.items())[1:]
        }

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            A verdict on each engine, the facts about the model, the main columns of `table`, and notes.
        """
        exact, table = self.fits[self.reference], self.table
        facts = {f"Verdict on {name}": text for name, text in self.verdicts.items()}
        facts |= {name: text for name, text in exact.overview().facts.items() if name in ("Formula", "Data")}
        facts["Model"] = f"{exact.prior} prior, {exact.n_basis} basis functions"
        facts["Model"] += f", v0 = {exact.v0:.3g}" if exact.v0 else ""
        facts["Residual"] = f"the same for every engine, chosen among the parts that all take: {residual_text(exact)}"
        facts["Reference"] = f"{self.reference}, {status(exact)}"
        facts["Compared"] = f"the functions of {', '.join(self.terms)}, at {len(self.times)} times"
        formats = {"seconds": "{:.2f}", "setup_seconds": "{:.1f}", "ess_per_second": "{:.0f}"}
        shown = {name: table[name].map(form.format, "ignore") for name, form in formats.items()}
        shown |= {name: table[name].combine(table[f"{name}_se"], with_error) for name in _LEADING}
        shown["k_hat"] = table["k_hat"].map("{:.2f}".format, "ignore")
        notes = [
            f"A verdict names a term whose probability is off by over {INCLUSION:g}, whose estimate is off by over "
            f"{MEAN:g} SD, or whose band is over {RATIO:g} times too wide or too narrow, beyond Monte Carlo error.",
            "mean_error is the average error of the posterior means, in the reference's SDs; sd_ratio the median ratio "
            "of SDs; overlap the average shared area of the marginal densities; inclusion_error the largest "
            "difference in an inclusion probability. Brackets hold Monte Carlo standard errors.",
        ]
        if table["k_hat"].notna().any():
            notes.append(
                f"k_hat is no verdict. Below {GOOD_K}, importance sampling could make a variational fit exact in all "
                "its parameters at once. With components it is usually higher, even where the curves and the "
                "probabilities are accurate."
            )
        if widened := [name for name, result in self.fits.items() if result.v0 != exact.v0]:
            notes.append(
                f"{', '.join(widened)} cannot use a point-mass spike, and used v0 = {self.fits[widened[0]].v0:.2g}."
            )
        notes += [f"{name}: {status(result)}" for name, result in self.fits.items() if not result.converged]
        return Overview(
            "Engines compared on one model",
            facts,
            pd.DataFrame(shown).astype(object).fillna("").reset_index(),
            notes + exact.omissions.messages(),
        )

    @cached_property
    def _summaries(self) -> dict[str, Summaries]:
        return {name: Summaries.of(fit, self.columns, self.times, self.draws[name]) for name, fit in self.fits.items()}

    def _errors(self, name: str) -> tuple[Array, Array, Array]:
        """Those of the means in exact SDs, the ratios of SDs, and the differences in inclusion; in all and by half."""
        own, exact = self._summaries[name], self._summaries[self.reference]
        sd = np.where(exact.sd > 0, exact.sd, np.nan)  # a term that the reference never has in
        return np.abs(own.mean - exact.mean) / sd, own.sd / sd, own.inclusion - exact.inclusion

    def _row(self, name: str) -> dict[str, float]:
        result, (errors, ratios, gaps) = self.fits[name], self._errors(name)
        setup, diagnostics = result.model.estimate.setup_seconds, result.model.estimate.diagnostics
        seconds, everywhere = self.seconds[name] - setup, (1, 2)
        # Fewer draws overlap less, so the halves are taken about their own mean.
        shared = overlaps(self.draws[name], self.draws[self.reference]).mean(axis=everywhere)
        figures = {
            "mean_error": with_standard_error(errors.mean(axis=everywhere)),
            "max_mean_error": with_standard_error(errors.max(axis=everywhere)),
            "sd_ratio": with_standard_error(np.median(ratios, axis=everywhere)),
            "min_sd_ratio": with_standard_error(ratios.min(axis=everywhere)),
            "max_sd_ratio": with_standard_error(ratios.max(axis=everywhere)),
            "overlap": (shared[0], shared[1:].std()),
            "inclusion_error": with_standard_error(np.abs(gaps).max(axis=1, initial=0.0)),
        }
        return {
            "seconds": seconds,
            "setup_seconds": setup,
            "ess_per_second": np.nan if diagnostics is None else diagnostics["ess_bulk"].min() / seconds,
            "r_hat": np.nan if diagnostics is None else diagnostics["r_hat"].max(),
            **{label: float(value) for label, (value, _) in figures.items()},
            "k_hat": result.pareto_k() if result.model.estimate.has_guide else np.nan,
            "converged": result.converged,
            **{f"{label}_se": float(error) for label, (_, error) in figures.items()},
        }
