"""`flcm.compare`: several engines on one model, each measured against an exact reference."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..data.files.read import read_table
from ..inference.concurrent.engines.catalogue import list_engines
from ..inference.concurrent.engines.record import Engine, Options
from ..inference.concurrent.fit import fit
from ..inference.concurrent.results.diagnostics import curve_draws, samples_of
from ..inference.concurrent.results.overview import residual_text, status
from ..inference.concurrent.results.result import Fit
from ..inference.concurrent.settings import Among
from ..models.concurrent.parts import NO_PARTS
from ..support.arrays import Array
from ..support.choices import Method, ResidualPart
from ..support.errors import ConvergenceWarning, DataError, FlcmWarning, check_choice, listing, unknown, warn
from ..support.inputs import Id, Table
from ..support.text import Overview, Summarised

_N_TIMES = 21
_DRAWS = 4000
_BINS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """Several engines' fits of one model, each measured against a reference, as `compare` returns them.

    Attributes:
        fits: Each engine's fit by name, the reference first.
        seconds: The time of each engine's whole call, with compilation and process start-up.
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
        return exact.selected or (["Intercept"] if exact.model.design.intercept else [str(exact.inclusion.idxmax())])

    @cached_property
    def columns(self) -> list[str]:
        """The names of the compared functions. A factor has one for each level but the first."""
        return [name for term in self.terms for name in self.fits[self.reference].model.design.terms[term]]

    @cached_property
    def times(self) -> Array:
        """The 21 times at which functions are compared: evenly spaced quantiles of the observed ones."""
        quantiles = self.fits[self.reference].time_quantiles
        return quantiles[np.linspace(0, len(quantiles) - 1, _N_TIMES).round().astype(int)]

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Each engine's draws of the compared functions, of shape (draws, columns, times)."""
        shape = -1, len(self.columns), _N_TIMES
        return {
            name: curve_draws(result, samples_of(result, _DRAWS), self.columns, self.times).reshape(shape)
            for name, result in self.fits.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each engine's time and its errors against the reference. docs/comparing.md defines the columns."""
        return pd.DataFrame([self._row(name) for name in self.fits], pd.Index(self.fits, name="method"))

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            The facts about the model, the main columns of `table`, and notes.
        """
        exact = self.fits[self.reference]
        facts = {name: text for name, text in exact.overview().facts.items() if name in ("Formula", "Data")}
        facts["Model"] = f"{exact.prior} prior, {exact.n_basis} basis functions"
        facts["Model"] += f", v0 = {exact.v0:.3g}" if exact.v0 else ""
        facts["Residual"] = f"the same for every engine, chosen among the parts that all take: {residual_text(exact)}"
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
            "Engines compared on one model",
            facts,
            table.astype(object).fillna("").reset_index(),
            notes + exact.omissions.messages(),
        )

    def _row(self, name: str) -> dict[str, float]:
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
            "k_hat": result.pareto_k() if result.model.estimate.has_guide else np.nan,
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
    data: Table,
    id: Id = "id",
    methods: Method | str | Iterable[Method | str] = ("cavi", "vb", "svi", "nuts"),
    reference: Method | str = "gibbs",
    **arguments: Any,
) -> Comparison:
    """Fit one model with several engines, and measure each against a reference.

    The basis size, the residual and v0 are settled once, by the structured fit, so that every engine sees the same
    model. The residual is chosen among the parts that all the engines take.

    Args:
        formula: "response ~ terms | time", as for `fit`.
        data: A long table with a row for each subject and time, or the path of one.
        id: The column that names the subject, or that and the day's, as for `fit`.
        methods: The Bayesian engines to measure. A name may pick a variant: "svi:diagonal", "svi:supplement" or
            "nuts:summed".
        reference: The engine that is taken as exact.
        **arguments: Other arguments of `fit`. An engine's option goes to the engines that have it.

    Returns:
        The fits, with a table of their times and errors.

    Raises:
        DataError: A method is unknown, the methods share no prior, or none of them has a given option.

    Examples:
        >>> import flcm
        >>> data = flcm.simulate(n_predictors=4).data
        >>> list(flcm.compare("y ~ . | t", data, id="id", methods=["vb"]).table.index)
        ['gibbs', 'vb']
    """
    names = list(dict.fromkeys([reference, *([methods] if isinstance(methods, str) else methods)]))
    known = list_engines()
    given = {
        name: arguments.pop(name) for name in list(arguments) if any(name in own.options for own in known.values())
    }
    engines = {name: _arguments_of(name, known, given) for name in names}
    for option in given.keys() - {option for engine in engines.values() for option in engine}:
        raise DataError(f"None of {', '.join(names)} has the option {option!r}. Remove it.")
    if "method" in arguments:
        raise DataError("compare takes `methods` and `reference`, not `method`.")
    arguments |= _common_model([known[own["method"]] for own in engines.values()], arguments)

    run: Callable[..., Fit] = partial(fit, formula, read_table(data, id), id)
    pilot = run(**arguments)
    settled = pilot.model.estimate
    arguments |= {
        "n_basis": pilot.n_basis,
        "n_components": settled.n_components,
        "v0": pilot.v0 or None,
        "residual": replace(settled.parts, first=tuple(settled.variances.shared.tolist())),
    }
    fits, seconds = {}, {}
    for name, engine in engines.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the pilot has given those on the data
            fits[name] = run(**arguments, **engine)
        seconds[name] = time.perf_counter() - began
        if not fits[name].converged:
            warn(f"{name} has {status(fits[name])}", ConvergenceWarning)
    return Comparison(fits, seconds)


def _arguments_of(name: str, known: dict[str, Engine], given: Options) -> Options:
    """The arguments of `fit` that select a method or its variant, with those of the `given` options that it has."""
    method, _, variant = name.partition(":")
    check_choice("Bayesian method", method, [own.name for own in known.values() if own.bayesian])
    engine = known[method]
    arguments = {option: value for option, value in given.items() if option in engine.options} | {"method": method}
    if not variant:
        return arguments
    if engine.variant is None:
        raise unknown("method with variants", method, [own.name for own in known.values() if own.variant])
    return arguments | {engine.variant: variant}


def _common_model(engines: list[Engine], arguments: Mapping[str, object]) -> dict[str, object]:
    """The prior and the residual that all the engines take, where the arguments leave them open."""
    priors = [prior for prior in engines[0].priors if all(prior in engine.priors for engine in engines)]
    if not priors:
        taken = listing(f"{engine.name} takes {' and '.join(engine.priors)}" for engine in engines)
        raise DataError(f"The methods have no prior in common: {taken}. Compare them in separate calls.")
    model: dict[str, object] = {"prior": arguments.get("prior") or priors[0]}
    if arguments.get("n_components") in (None, "auto") and not all("components" in own.residuals for own in engines):
        model["n_components"] = 0
    common = [part for part in get_args(ResidualPart) if all(part in own.residuals for own in engines)]
    if not all(own.takes_parts for own in engines) and arguments.get("residual") in (
        None,
        "auto",
        "components",
        ["components"],
    ):
        model["residual"] = NO_PARTS
    elif len(common) < len(get_args(ResidualPart)) and arguments.get("residual") in (None, "auto"):
        model["residual"] = Among(tuple(common))
    return model
