"""`flcm.sensitivity`: how inclusion and effects move under other reasonable priors, bases and residuals."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..inference.concurrent.refit import check_refittable, refit, refit_arguments, settled_model
from ..inference.concurrent.results.overview import constant_text, status
from ..inference.concurrent.results.result import Fit
from ..inference.concurrent.settings import resolve
from ..models.basis import ORDER
from ..models.concurrent import Parts
from ..models.concurrent.parts.part import PartValues
from ..support.choices import Method
from ..support.errors import ConvergenceWarning, DataError, FlcmWarning, check_grid, check_names, listing, warn
from ..support.progress import Progress, shows_wait
from ..support.text import Overview, Summarised, probability_text
from .measures import moments

AS_FITTED = "as fitted"
# A term is listed if its probability reaches this under some prior, and is named if its curve moves by so many SDs.
_LISTED, _MOVED = 0.1, 0.5
_STRUCTURE = "n_basis", "n_components", "without"


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summarised):
    """One model under several priors, bases and residuals, as `sensitivity` returns it.

    Attributes:
        fits: Each fit by the setting that differs, such as "slab_scale=2". The first is "as fitted".
    """

    fits: dict[str, Fit]

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        """The inclusion probabilities, with a row for each term and a column for each setting."""
        return pd.DataFrame({name: fit.inclusion for name, fit in self.fits.items()}).rename_axis(columns="prior")

    @cached_property
    def terms(self) -> list[str]:
        """The terms that reach a probability of 0.1 under some prior, or else the likeliest; in falling order."""
        ranked = self.inclusion.sort_values(AS_FITTED, ascending=False, kind="stable")
        return list(ranked.index[ranked.max(axis=1) >= _LISTED]) or list(ranked.index[:1])

    @cached_property
    def effects(self) -> pd.DataFrame:
        """For each `prior` and `term`: the average effect's `estimate`, `lower` and `upper`, and the curve's `shift`.

        The shift is the mean distance from the curve as fitted, in its posterior SDs.
        """
        first, rows = self.fits[AS_FITTED], []
        columns = first.model.design.functions_of(self.terms)
        centre, sd = moments(first, columns, first.typical_times) if columns else ((), ())
        for label, fit in self.fits.items():
            curves, at = fit.model.curves(fit.time_quantiles), fit.model.curves(first.typical_times)
            for name, own, unit in zip(columns, centre, sd, strict=True):
                moved = np.abs(fit.model.mean_and_sd(at[name])[0] - own)
                shift = (moved / unit).mean() if unit.all() else np.nan
                rows.append([label, name, *np.ravel(fit.model.band(curves[name].averaged(), 0.025)), shift])
        return pd.DataFrame(rows, columns=["prior", "term", "estimate", "lower", "upper", "shift"])

    @property
    def fragile(self) -> list[str]:
        """The terms that are selected under some of the priors and not under others."""
        selected = self.inclusion.loc[self.terms] > 0.5
        return list(selected.index[selected.any(axis=1) & ~selected.all(axis=1)])

    def _changed_by(self, prior: bool) -> list[str]:
        """The fragile terms whose selection changes with the prior's constants, or else with the other settings."""
        selected = self.inclusion.loc[self.fragile] > 0.5
        own = selected[[name for name in self.fits if name.startswith(_STRUCTURE) != prior]]
        return list(selected.index[own.ne(selected[AS_FITTED], axis=0).any(axis=1)])

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            Which selections and effects hold under every prior, and each leading term's range.
        """
        first, effects, rows = self.fits[AS_FITTED], self.effects.groupby("term"), []
        steady = [term for term in first.probable if term not in self.fragile]
        columns = first.model.design.functions_of(steady)
        moved = [name for name in columns if effects["shift"].max()[name] > _MOVED]
        facts = {
            "Always selected": listing(steady, 40) or "no term",
            "Depends on the prior": listing(self._changed_by(prior=True), 40) or "no term's selection",
            "Depends on the basis or the residual": listing(self._changed_by(prior=False), 40) or "no term's selection",
            "Effects": f"of those always selected, {listing(moved, 40) or 'none'} moved by over {_MOVED:g} SD",
            "Formula": first.model.design.encoder.formula.text,
            "Priors": f"{first.prior}, fitted by {first.method}, with one setting changed at a time: "
            + listing(list(self.fits)[1:], 40),
        }
        title = "Sensitivity to the prior, the basis and the residual"
        if not any(name.startswith(_STRUCTURE) for name in self.fits):
            title = "Sensitivity to the prior"
            del facts["Depends on the basis or the residual"]
        for term in self.terms:
            chances = self.inclusion.loc[term]
            for name in first.model.design.terms[term].functions:
                own = effects.get_group(name)
                rows.append(
                    {
                        "term": name,
                        "inclusion": probability_text(chances[AS_FITTED]),
                        "its range": f"{chances.min():.2f} to {chances.max():.2f}",
                        "average effect": f"{own['estimate'].iloc[0]:.3g}",
                        "effect's range": f"{own['estimate'].min():.3g} to {own['estimate'].max():.3g}",
                        "largest shift": "" if own["shift"].isna().all() else f"{own['shift'].max():.2f}",
                    }
                )
        notes = [
            "A shift is a curve's mean distance from the fitted one, in posterior SDs. Whatever is not named is held "
            "as fitted."
        ]
        if hidden := len(self.inclusion) - len(self.terms):
            notes.append(f"Terms that stay below {_LISTED:g} in every fit are not shown: {hidden}.")
        notes += [f"{name}: {status(fit)}" for name, fit in self.fits.items() if not fit.converged]
        return Overview(title, facts, pd.DataFrame(rows), notes)


@shows_wait("Fitting again")
def sensitivity(
    fit: Fit, *, method: Method | str | None = None, progress: bool | None = None, **values: Any
) -> Sensitivity:
    """Fit again with other priors, bases and residuals, one change at a time, and show how the answers move.

    Args:
        fit: A Bayesian fit that holds its rows.
        method: The engine for all the fits, by default the fit's own.
        progress: Whether to show a bar. By default there is one on a terminal.
        **values: The values to try, for any of `expected_terms`, `slab_scale`, `shape_chances` and `v0`; under the
            published prior, `v0` and `v1`. Also for `n_basis`, `n_components`, and `without`, which names parts of the
            residual to leave out in turn. By default they are those that docs/priors.md lists.

    Returns:
        The fits, with each term's inclusion and effect under each prior.

    Raises:
        DataError: The fit has no posterior or no rows, or a value cannot be used.

    Examples:
        >>> import flcm
        >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=5).data)
        >>> sensitivity(fit, slab_scale=[0.5, 2]).fragile
        []
    """
    check_refittable(fit, "sensitivity")
    known = ("expected_terms", "slab_scale", "shape_chances", "v0") if fit.settings.adaptive else ("v0", "v1")
    check_names(f"constant of the {fit.prior} prior:", values, (*known, *_STRUCTURE))
    held = settled_model(fit) | {"method": method or fit.method, "prior": fit.prior}
    grids = {name: _grid(name, own) for name, own in values.items()}
    wanted: dict[str, dict[str, Any]] = {AS_FITTED: {}}
    for name, value in (
        (name, value) for name, own in (grids or _usual(fit) | _structures(fit)).items() for value in own
    ):
        if name == "without":
            wanted[f"without {value}"] = {"residual": _without(held["residual"], value)}
            continue
        if isinstance(value, str | None) or (name != "shape_chances" and isinstance(value, Iterable)):
            raise DataError(f"The values to try must be numbers, not { {name: value} }.")
        wanted[f"{name}={constant_text(value)}"] = {name: value}
        if name == "n_basis":
            wanted[f"{name}={constant_text(value)}"] |= _within(held, value)
    for change in wanted.values():  # a bad value is refused before any work
        if not resolve(**refit_arguments(fit, held | change)).bayesian:
            raise DataError(f"method={method!r} has no prior. Use a Bayesian method, such as 'vb'.")
    fits = {}
    for label, change in Progress.of(progress).track(list(wanted.items()), "Fitting again"):
        with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the fit has given those on the data
            onward = not label.startswith(_STRUCTURE)  # another structure starts afresh, and may find another optimum
            fits[label] = refit(fit, onward=onward, **held | change) if change or held["method"] != fit.method else fit
        if not fits[label].converged:
            warn(f"The fit with {label} has {status(fits[label])}", ConvergenceWarning)
    return Sensitivity(fits)


def _usual(fit: Fit) -> dict[str, list[Any]]:
    settings = fit.settings
    if not settings.adaptive:
        spikes = [fit.v0 / 3, fit.v0 * 3] if settings.select else []
        return {"v0": [own for own in spikes if own < settings.v1]} | {
            "v1": [own for own in (settings.v1 / 10, settings.v1 * 10) if own > fit.v0]
        }
    offered, scale = int((fit.problem.prior(fit.v0).coefficients.pool == 0).sum()), settings.constants.slab_scale
    counts = {min(0.5, offered / 10), *(share * offered for share in (0.25, 0.5))} if offered else set()
    return {
        "expected_terms": sorted(counts),
        "slab_scale": [scale * factor for factor in (0.25, 0.5, 2, 4)],
        "shape_chances": [(0.6, 0.3, 0.1), (0.1, 0.45, 0.45)],
    }


def _structures(fit: Fit) -> dict[str, list[Any]]:
    """A smaller and a larger basis, a component less and one more, and each optional part left out."""
    estimate, size, n_times = (
        fit.model.estimate,
        fit.n_basis,
        len(np.unique(fit.model.basis.wrapped(fit.rows.time).round(9))),
    )
    count, most = estimate.n_components, min(size, fit.n_subjects - 1) * ("components" in fit.settings.residual)
    return {
        "n_basis": sorted({max(round(0.7 * size), ORDER), min(round(1.4 * size), n_times)} - {size}),
        "n_components": [own for own in (count - 1, count + 1) if 0 <= own <= most],
        "without": [name for name in estimate.parts.names if name != "levels"],
    }


def _without(parts: Parts, name: object) -> Parts:
    check_names("part of this fit's residual:", [str(name)], [own for own in parts.names if own != "levels"])
    rest, values = parts.with_part(str(name), PartValues(), parts.first_values(0), 0)
    return replace(rest, first=tuple(values.shared.tolist()))


def _within(held: dict[str, Any], n_basis: int) -> dict[str, Any]:
    """The components and the parts, less any that need more basis functions than this."""
    parts = held["residual"]
    beyond = [place for place in parts.scale_places if parts.parameters[place].column >= n_basis]
    rest, values = parts.without(parts.first_values(0), beyond)
    return {
        "n_components": min(held["n_components"], n_basis),
        "residual": replace(rest, first=tuple(values.shared.tolist())),
    }


def _grid(name: str, values: Any) -> list[Any]:
    grid = check_grid(name, values)
    return [tuple(grid)] if name == "shape_chances" and not isinstance(grid[0], Iterable) else grid
