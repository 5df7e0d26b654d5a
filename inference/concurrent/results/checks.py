"""Whether a fit's assumptions hold. A check fails only on a departure that is both beyond chance and material."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtrc, stdtr

from ....data.columns import label_text
from ....data.formula.encoding import term_name
from ....data.formula.expressions import Shape
from ....data.formula.parsing import display
from ....models.concurrent.parts.catalogue import parts_lacking
from ....support.arrays import Array
from ....support.errors import listing
from ..hints import Hint, find_hints
from ..jackknife import Jackknife
from ..offers import term_of_hint, terms_for
from ..problem import Problem
from .examination import Examination
from .family_checks import CHANCE, Verdict, family_verdicts
from .model import FittedModel
from .scarcity import rare_levels, thin_stretch

_BAND_RATIO, _CORRELATION, _SHIFT, _GROUP_SHARE = 1.25, 0.1, 2.0, 0.1
_SERIAL_Z = 3.0
_OUTLIER_SD, _OUTLIER_SHARE = 6.0, 0.02
# In SDs of the response.
_SHAPE_SIZE = 0.1
# For each shape: what to say if none is missing, if one is, and the remedy where no further term can be named.
_SHAPE_WORDS = {
    "past": (
        "No predictor's past adds much to what the fit has of it.",
        "The recent past of {} predicts the response beyond what the fit has of it. The fit may credit that delayed "
        "effect to other terms.",
        "Offer its past as further terms, such as lag(x), recent(x, width), or past(g == 'b') for a factor's level.",
    ),
    "nonlinear": (
        "No predictor's effect bends much beyond what the fit has of it.",
        "The effect of {} bends beyond what the fit has of it. The fit may miss that predictor, or credit the bend to "
        "other terms.",
        "Transform the predictor, or give it more freedom, as with cr(x, df=8) or nonlinear(x):z in a product.",
    ),
}
_SHOWN = 5


class Checks(NamedTuple):
    """The table of `Fit.check`, and what robust bands are made from."""

    table: pd.DataFrame
    jackknife: Jackknife

    def messages(self) -> list[str]:
        """A warning for each check that fails."""
        return [f"{row.finding} {row.remedy}" for row in self.table.itertuples() if not row.holds]

    def anonymous(self) -> "Checks":
        """The same without any participant's id, row or value."""
        table = self.table.copy()
        for name in ("gross outliers", "dominant subject"):
            own = (table["assumption"] == f"no {name}") & ~table["holds"]
            table.loc[own, "finding"] = f"The check for {name} failed. Its details were left out with the data."
        return Checks(table, self.jackknife._replace(subject=np.zeros_like(self.jackknife.subject)))


def run_checks(
    problem: Problem,
    model: FittedModel,
    found: Examination,
    groups: dict[str, Array] | None,
    hints: list[Hint] | None = None,
) -> Checks:
    """Judge an examination. `groups` is None where the table's other columns are no longer at hand."""
    hints = find_hints(problem, model.estimate) if hints is None else hints
    variances = _variances(problem, model, found.jackknife)
    verdicts = {
        "bands agree with leaving out subjects": _bands(problem, model, found.jackknife, variances),
        "no serial correlation left": _serial(problem, model, found),
        "effects are immediate": _shape(problem, hints, "past"),
        "effects are linear": _shape(problem, hints, "nonlinear"),
        "no gross outliers": _outliers(problem, found),
        "no dominant subject": _dominance(problem, found.jackknife, variances[0]),
        **({} if groups is None else {"subjects are independent": _grouping(problem, found.levels, groups)}),
        "enough rows for each curve": _support(problem),
        **family_verdicts(problem, model, found),
    }
    table = pd.DataFrame([{"assumption": name, **verdict._asdict()} for name, verdict in verdicts.items()])
    return Checks(table.assign(remedy=table["remedy"].where(~table["holds"], "")), found.jackknife)


def _variances(problem: Problem, model: FittedModel, jackknife: Jackknife) -> Array:
    """Each examined column's mean variance over time, by the model and by the jackknife; inf and 0 if it is out."""
    posterior, size = model.estimate.coefficients, model.basis.size
    place = np.searchsorted(posterior.support, jackknife.coordinates)
    column, function = np.divmod(jackknife.coordinates, size)
    weights = problem.metric[np.ix_(function, function)] * (column[:, None] == column)
    both = posterior.covariance[np.ix_(place, place)], jackknife.covariance
    sums = [np.bincount(np.searchsorted(jackknife.columns, column), (own * weights).sum(axis=1)) for own in both]
    inside = model.estimate.inclusion[model.design.column_term[jackknife.columns]] > 0.5
    inside &= jackknife.columns >= model.design.intercept  # centring has fixed the intercept's level
    return np.where(inside & (sums[0] > 0), sums, [[np.inf], [0.0]])


def _richer(problem: Problem, part: str) -> str:
    """How to reach a residual with this part, or nothing if the fit could have had it."""
    if part in problem.settings.residual or part in parts_lacking(problem.settings.family):
        return ""
    return f"Fit with residual='auto' and the default method, which can add {part!r} to the residual."


def _bands(problem: Problem, model: FittedModel, jackknife: Jackknife, variances: Array) -> Verdict:
    if not len(jackknife.columns):
        return Verdict(np.nan, True, "No term is in the model.")
    ratios, n = variances[1] / variances[0], len(problem.rows.labels)
    # Even under the model, leaving out overstates a variance by the subjects' leverage.
    leverage = (1 - 1 / n) * (1 - min(len(jackknife.coordinates) / len(problem.rows.time), 0.75))
    dof = np.maximum(jackknife.effective, 1.0)
    failed = ratios * leverage > np.maximum(chdtri(dof, CHANCE / len(ratios)) / dof, _BAND_RATIO**2)
    figure = float(np.sqrt(ratios[failed].max() if failed.any() else ratios.max()))
    finding = f"Leaving out one subject at a time gives bands up to {figure:.2f} times as wide"
    if failed.any():
        worst = jackknife.columns[failed][np.argsort(-ratios[failed])]
        finding += f" for {listing((model.design.labels[k] for k in worst), _SHOWN)}, as when subjects' slopes differ"
    remedy = f"Report coef(robust=True), and read the selection with caution. {_richer(problem, 'slopes')}"
    return Verdict(figure, not failed.any(), finding + ".", remedy.strip())


def _serial(problem: Problem, model: FittedModel, found: Examination) -> Verdict:
    correlation = found.neighbours.correlation
    holds = not found.neighbours.exceeds(_CORRELATION, _SERIAL_Z)
    finding = f"Neighbouring residuals have a serial correlation of {correlation:.2f}."
    if model.estimate.jackknife is not None:
        return Verdict(correlation, True, f"{finding} This method's bands allow for it.")
    remedy = _richer(problem, "serial") or "Report coef(robust=True), or average the rows over longer steps."
    return Verdict(correlation, holds, finding, remedy)


def _shape(problem: Problem, hints: list[Hint], shape: Shape) -> Verdict:
    """Whether a predictor acts with a delay or through a curve, beyond any terms that the fit has for that."""
    design, (holding, failing, general) = problem.design, _SHAPE_WORDS[shape]
    found = [own for own in hints if own.shape == shape and own.p_value < CHANCE]
    missed = [own for own in found if own.size > _SHAPE_SIZE]
    figure, names = max((own.size for own in found), default=0.0), (term_of_hint(design, own).name for own in missed)
    if not missed:
        return Verdict(figure, True, holding)
    terms = dict.fromkeys(term_name(term) for own in missed for term in terms_for(design, problem.moments, own))
    new = [name for name in terms if name not in design.terms]
    remedy = f"Add {' + '.join(new[:_SHOWN])} to the formula." if new else general
    return Verdict(figure, False, failing.format(listing(dict.fromkeys(names), _SHOWN)), remedy)


def _outliers(problem: Problem, found: Examination) -> Verdict:
    moments, encoder, n = problem.moments, problem.design.encoder, len(problem.rows.time)
    position, value, size, dof, squares = found.extremes[np.argsort(-found.extremes[:, 2])].T
    size = size * (not problem.likelihood.family.least_curvature)  # heavy tails have given them next to no weight
    gross = (size > _OUTLIER_SD) & (2 * n * stdtr(dof, -size) < CHANCE)
    found_rows = zip(position[gross], value[gross], size[gross], strict=True)
    rows = [f"row {p + 1:.0f} ({v:.6g}, {z:.0f} SDs off)" for p, v, z in found_rows]
    findings, holds = [], not squares[gross].sum() > _OUTLIER_SHARE * found.squares
    if rows:
        outliers = "1 gross outlier" if len(rows) == 1 else f"{len(rows)} gross outliers"
        share = f"{min(squares[gross].sum() / found.squares, 1):.0%} of the residuals' squares"
        findings.append(f"{display(encoder.formula.response)} has {outliers}, with {share}: {listing(rows, _SHOWN)}.")
    # In a column of zeros and ones, a lone 1 is a rare level and no error.
    (far, place), least = found.far, np.maximum(moments.squares[1:] / 2, 50 * moments.sd[1:] ** 2)
    as_given = ~problem.design.shaped & ~np.isin(
        np.arange(1 + len(far)), encoder.recoding.changed if encoder.recoding else ()
    )
    lone = np.flatnonzero(((far - moments.mean[1:]) ** 2 > least) & ~np.isin(far, (0, 1)) & as_given[1:])
    if cells := [f"{encoder.columns[k]} in row {place[k] + 1:.0f} ({far[k]:.6g})" for k in lone]:
        findings.append(f"One outlier holds most of a predictor's variance: {listing(cells, _SHOWN)}.")
    elif holds:
        finding = f"Too few rows are far off to matter: {len(rows)}." if rows else "No row is far off."
        return Verdict(float(len(rows)), True, finding)
    other = problem.likelihood.family.robust
    remedy = "Correct or drop these rows if they are errors, or transform the column."
    if other and not holds:
        remedy += f" Or fit with family={other!r}, which gives them little weight."
    remedy += " Rows count from 1, below any header."
    return Verdict(float(len(rows) + len(cells)), False, " ".join(findings), remedy)


def _dominance(problem: Problem, jackknife: Jackknife, variance: Array) -> Verdict:
    shifts = np.sqrt(jackknife.largest / variance)
    failed = (shifts > _SHIFT) & (2 * jackknife.largest > jackknife.squares)
    if not failed.any():
        figure = float(shifts.max(initial=0.0))
        return Verdict(figure, True, f"No subject alone moves a curve by more than {figure:.1f} standard errors.")
    k = int(np.argmax(shifts * failed))
    who = f"{problem.design.encoder.id} {label_text(problem.rows.labels[jackknife.subject[k]])}"
    finding = (
        f"One subject dominates: leaving out {who} moves {problem.design.labels[jackknife.columns[k]]} by "
        f"{shifts[k]:.1f} standard errors, more than all the others together."
    )
    remedy = "Check that subject's rows, and report the fit with and without them."
    return Verdict(float(shifts[k]), False, finding, remedy)


def _support(problem: Problem) -> Verdict:
    levels, stretch = rare_levels(problem), thin_stretch(problem)
    finding = "Every level and every long stretch of time has rows."
    if few := levels + stretch:
        finding = f"There are too few rows to support a curve for {listing(few, _SHOWN)}."
    remedies = ["Merge a rare level with another."] if levels else []
    remedies += ["Do not interpret the curves in that stretch."] if stretch else []
    return Verdict(float(len(few)), not few, finding, " ".join(remedies))


def _grouping(problem: Problem, levels: Array, groups: dict[str, Array]) -> Verdict:
    """A one-way analysis of variance of the subjects' mean residuals, by each other column."""
    shares, n, centred = {}, len(levels), levels - levels.mean()
    for name, group in groups.items():
        counts = np.bincount(group)
        between, k = (np.bincount(group, centred) ** 2 / counts).sum(), len(counts)
        ratio = between / (k - 1) / max((centred @ centred - between) / (n - k), 1e-300)
        if fdtrc(k - 1, n - k, ratio) < CHANCE / len(groups):
            shares[name] = (ratio - 1) / (ratio - 1 + (n - counts @ counts / n) / (k - 1))
    name, id = max(shares, key=shares.__getitem__, default=""), problem.design.encoder.id
    share = float(shares.get(name, 0.0))
    if share <= _GROUP_SHARE:
        return Verdict(share, True, "No other column groups the subjects' residuals.")
    finding = (
        f"The column {name!r} groups the subjects, and holds {share:.0%} of the variance of their mean residuals. "
        "Effects that differ between its groups will look too sure."
    )
    remedy = f"If {name!r} is what was sampled, fit with id=[{name!r}, {id!r}]. Otherwise add it to the formula."
    return Verdict(share, False, finding, remedy)
