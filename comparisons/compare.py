"""`flcm.compare`: several engines on one model, each measured against an exact reference."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.arrays import Array
from ..data.errors import ConvergenceWarning, DataError, FlcmWarning, check_choice, unknown, warn
from ..data.read import read_table
from ..inference.concurrent.diagnostics import curve_draws, samples_of
from ..inference.concurrent.fit import fit
from ..inference.concurrent.overview import status
from ..inference.concurrent.result import Fit
from ..inference.concurrent.settings import FREQUENTIST, OPTIONS
from ..inference.text import Overview, Summarised

_VARIANT_OPTION = {"svi": "guide", "nuts": "indicators"}
_ENGINE_OPTIONS = {name for options in OPTIONS.values() for name in options}
_N_TIMES = 21
_DRAWS = 4000
_BINS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """Attributes:
    fits: by engine, the reference first.
    seconds: each whole call's time, compilation and process start-up included.
    """

    fits: dict[str, Fit]
    seconds: dict[str, float]

    @property
    def reference(self) -> str:
        return next(iter(self.fits))

    @cached_property
    def terms(self) -> list[str]:
        """The terms whose functions are compared: those that the reference selects, or else its intercept or best."""
        exact = self.fits[self.reference]
        return exact.selected or (["Intercept"] if exact.model.design.intercept else [str(exact.inclusion.idxmax())])

    @cached_property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in self.fits[self.reference].model.design.terms[term]]

    @cached_property
    def times(self) -> Array:
        """Evenly spaced quantiles of the observed times."""
        quantiles = self.fits[self.reference].time_quantiles
        return quantiles[np.linspace(0, len(quantiles) - 1, _N_TIMES).round().astype(int)]

    @cached_property
    def draws(self) -> dict[str, Array]:
        """(draws, columns, times) of the compared functions, by engine."""
        shape = -1, len(self.columns), _N_TIMES
        return {
            name: curve_draws(result, samples_of(result, _DRAWS), self.columns, self.times).reshape(shape)
            for name, result in self.fits.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each engine. docs/comparing.md defines the columns."""
        return pd.DataFrame([self._row(name) for name in self.fits], pd.Index(self.fits, name="method"))

    def overview(self) -> Overview:
        exact = self.fits[self.reference]
        facts = {name: text for name, text in exact.overview().facts.items() if name in ("Formula", "Data")}
        facts["Model"] = f"{exact.prior} prior, {exact.n_basis} basis functions, {exact.n_components} components"
        facts["Model"] += f", v0 = {exact.v0:.3g}" if exact.v0 else ""
        facts["Reference"] = f"{self.reference}, {status(exact)}"
        facts["Compared"] = f"the functions of {', '.join(self.terms)}, at {_N_TIMES} times"
        formats = {"seconds": "{:.2f}", "setup_seconds": "{:.1f}", "ess_per_second": "{:.0f}"}
        shown = self.table.drop(columns=["r_hat", "converged", "max_mean_error", "min_sd_ratio", "max_sd_ratio"])
        table = pd.DataFrame(
            {name: values.map(formats.get(str(name), "{:.2f}").format, "ignore") for name, values in shown.items()}
        )
        notes = [
            "mean_error is the average error of the posterior means, in the reference's SDs; sd_ratio the median ratio "
            "of SDs; overlap the average shared area of the marginal densities; inclusion_error the largest "
            "difference in an inclusion probability. k_hat above 0.7 says that importance sampling cannot repair a "
            "variational fit."
        ]
        if widened := [name for name, result in self.fits.items() if result.v0 != exact.v0]:
            notes.append(
                f"{', '.join(widened)} cannot use a point-mass spike, and used v0 = {self.fits[widened[0]].v0:.2g}."
            )
        notes += [f"{name}: {status(result)}" for name, result in self.fits.items() if not result.converged]
        return Overview(
            "Engines compared on one model", facts, table.fillna("").reset_index(), notes + exact.omissions.messages()
        )

    def _row(self, name: str) -> dict[str, Any]:
        result, exact = self.fits[name], self.fits[self.reference]
        errors, ratios = moment_errors(result, exact, self.columns, self.times)
        setup, diagnostics = result.model.estimate.setup_seconds, result.model.estimate.diagnostics
        seconds = self.seconds[name] - setup
        return {
            "seconds": seconds,
            "setup_seconds": setup,
            "ess_per_second": np.nan if diagnostics is None else diagnostics["ess_bulk"].min() / seconds,
            "r_hat": np.nan if diagnostics is None else diagnostics["r_hat"].max(),
            "mean_error": errors.mean(),
            "max_mean_error": errors.max(),
            "sd_ratio": np.median(ratios),
            "min_sd_ratio": ratios.min(),
            "max_sd_ratio": ratios.max(),
            "overlap": overlap(self.draws[name], self.draws[self.reference]).mean(),
            "inclusion_error": (result.inclusion - exact.inclusion).abs().max(),
            "k_hat": np.nan if result.elbo is None else result.pareto_k(),
            "converged": result.converged,
        }


def moment_errors(result: Fit, exact: Fit, columns: Sequence[str], times: Array) -> tuple[Array, Array]:
    """At each column and time, the error of the posterior mean in exact SDs, and the ratio of the SDs."""

    def moments(own: Fit) -> Array:
        curves = own.model.curves(times)
        return np.hstack([own.model.mean_and_sd(curves[name]) for name in columns])

    (mean, sd), (exact_mean, exact_sd) = moments(result), moments(exact)
    return np.abs(mean - exact_mean) / exact_sd, sd / exact_sd


def overlap(first: Array, second: Array) -> Array:
    """The area under the lower of two densities, from draws along the first axis, on bins of equal pooled mass.

    Bins end at draws, so a point mass shared by both counts in full. Noise alone costs about 0.03 at 4,000 draws.
    """
    edges = np.quantile(np.concatenate([first, second]), np.arange(1, _BINS) / _BINS, axis=0, method="lower")
    shares = [
        np.diff([(draws <= edge).mean(axis=0) for edge in edges], axis=0, prepend=0.0, append=1.0)
        for draws in (first, second)
    ]
    return np.minimum(*shares).sum(axis=0)


def compare(
    formula: str,
    data: Any,
    id: str = "id",
    methods: Sequence[str] = ("cavi", "vb", "svi", "nuts"),
    reference: str = "gibbs",
    **arguments: Any,
) -> Comparison:
    """Fit one model with several engines, and measure each against `reference`.

    A method may name a variant: "svi:diagonal", "svi:supplement" or "nuts:summed". Other arguments are those of
    `flcm.fit`; an engine option goes to the engines that have it. The basis size, the number of components and v0
    are settled once, by the structured fit, so that every engine sees the same model.

    >>> import flcm
    >>> data = flcm.simulate(n_predictors=4).data
    >>> list(flcm.compare("y ~ . | t", data, id="id", methods=["vb"]).table.index)
    ['gibbs', 'vb']
    """
    names = list(dict.fromkeys([reference, *([methods] if isinstance(methods, str) else methods)]))
    given = {name: arguments.pop(name) for name in list(arguments) if name in _ENGINE_OPTIONS}
    engines = {name: _engine(name, given) for name in names}
    for option in given.keys() - {option for engine in engines.values() for option in engine}:
        raise DataError(f"None of {', '.join(names)} has the option {option!r}. Remove it.")
    if "method" in arguments:
        raise DataError("compare takes `methods` and `reference`, not `method`.")
    if "supplement" in names:
        arguments["prior"] = arguments.get("prior") or "published"

    run: Callable[..., Fit] = partial(fit, formula, read_table(data, id), id)
    pilot = run(**arguments)
    arguments |= {"n_basis": pilot.n_basis, "n_components": pilot.n_components, "v0": pilot.v0 or None}
    fits, seconds = {}, {}
    for name, engine in engines.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the pilot has given those on the data
            fits[name] = run(**arguments, **engine)
        seconds[name] = time.perf_counter() - began
        if not fits[name].converged:
            warn(f"{name} has {status(fits[name])}", ConvergenceWarning)
    return Comparison(fits, seconds)


def _engine(name: str, given: dict[str, Any]) -> dict[str, Any]:
    method, _, variant = name.partition(":")
    check_choice("Bayesian method", method, [known for known in OPTIONS if known not in FREQUENTIST])
    if variant and method not in _VARIANT_OPTION:
        raise unknown("method with variants", method, _VARIANT_OPTION)
    options = {option: value for option, value in given.items() if option in OPTIONS[method]}
    return options | {"method": method} | ({_VARIANT_OPTION[method]: variant} if variant else {})
