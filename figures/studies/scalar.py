"""Figures 1 to 4 and Table 1 of Gertheiss, Maity and Staicu (2013)."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...comparisons.studies.papers.scalar import LAMBDAS, PHIS, toy_engine
from ...comparisons.studies.result import Study
from ..style import line_style, panels, zero_line
from .marks import BOXES, LABELS, boxes, dodged, finish, grid, log_scale_if_wide, rows_of, truth_of


def penalties(study: Study) -> Figure:
    """The toy example's estimates over the truth, with a panel for each phi and a line for each lambda."""
    first = study.curves.iloc[0]
    truth = truth_of(study, first["case"])
    curves = rows_of(study.curves, case=first["case"], replicate=first["replicate"])
    figure, axes = grid(len(truth.terms), len(PHIS), (2.4, 2.3))
    for row, term in zip(axes, truth.terms, strict=True):
        true = rows_of(truth.coef(), term=term)
        for panel, phi in zip(row, PHIS, strict=True):
            shaded = panel.fill_between(true["time"], true["value"], color="0.85", label="truth")
            for index, lam in enumerate(LAMBDAS):
                own = rows_of(curves, term=term, engine=toy_engine(lam, phi))
                panel.plot(own["time"], own["estimate"], linewidth=1.2, **line_style(index))
            panel.set(title=f"{term}, phi = 1e{np.log10(phi):.0f}", xlabel="Position", ylabel="Coefficient")
    handles = [Line2D([], [], label=f"lambda = {lam:g}", **line_style(index)) for index, lam in enumerate(LAMBDAS)]
    caption = "One data set, with lambda and phi on the paper's scale. Each panel has its own vertical scale."
    return finish(figure, study, caption, handles=[*handles, shaded], replicated=False)


def squared_errors(study: Study) -> Figure:
    """The true functions, above boxes of each method's squared error for each predictor."""
    cases = study.table["case"].unique()
    truth = truth_of(study, cases[0])
    figure, axes = grid(len(cases) + 1, 1, (11.0, 1.9))
    top, ticks = axes[0, 0], {term: term for term in truth.terms}
    for place, term in enumerate(truth.terms):
        true = rows_of(truth.coef(), term=term)
        top.plot(place + np.linspace(-0.42, 0.42, len(true)), true["value"], color="black", linewidth=1.2)
    top.set_xticks(range(len(ticks)), list(ticks))
    top.set(
        xlim=(-0.5, len(ticks) - 0.5),
        title=f"True functions at {cases[0]}, each on (0, 300)",
        ylabel="Coefficient",
    )
    for panel, case in zip(axes[1:, 0], cases, strict=True):
        errors = rows_of(study.table, case=case, metric="ise").query("term != ''")
        boxes(panel, study, errors, study.engines, "term", ticks)
        limit = errors.groupby(["engine", "term"])["value"].quantile(0.75).max() * 2 or 1.0
        beyond = f" ({count} values lie above the panel)" if (count := (errors["value"] > limit).sum()) else ""
        panel.set(title=case + beyond, ylabel="Squared error", ylim=(-0.03 * limit, limit))
    axes[-1, 0].set_xlabel("Predictor")
    return finish(figure, study, BOXES, study.engines)


def test_error(study: Study) -> Figure:
    """Boxes of each method's error on new rows, with a panel for each case."""
    table = study.table[study.table["metric"].isin(["test_error", "log_score"])]
    groups = table.groupby(["case", "metric"], sort=False)
    figure, axes = panels(groups.ngroups, 2, (5.0, 2.8))
    for panel, ((case, metric), own) in zip(axes, groups, strict=True):
        engines = [name for name in study.engines if name in set(own["engine"])]
        boxes(panel, study, own, engines, "case", {case: ""})
        panel.set_xticks(dodged(len(engines), 1)[:, 0], engines, fontsize=8)
        finite = own["value"][np.isfinite(own["value"])]
        log_scale_if_wide(panel, finite, 5)
        panel.set(title=case, xlabel="Method", ylabel=LABELS[metric], xlim=(-0.42, 0.42))
    return finish(figure, study, f"On 5,000 new rows. {BOXES}")


def proportions(study: Study) -> Figure:
    """A shaded table of how often each method selects each predictor, in the first case."""
    case = study.estimates["case"].iloc[0]
    own = rows_of(study.estimates, case=case)
    shares = rows_of(own, metric="selected").pivot(index="engine", columns="term", values="mean")
    shares = shares.reindex(
        index=[name for name in study.engines if name in shares.index], columns=truth_of(study, case).terms
    )
    sizes = rows_of(own, metric="size").set_index("engine")["mean"]
    figure, ((axes,),) = grid(1, 1, (8.0, 0.6 + 0.35 * len(shares)))
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1.6, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        axes.text(column, row, f"{share:.2f}", ha="center", va="center")
    axes.set_xticks(range(shares.shape[1]), shares.columns)
    axes.set_yticks(range(len(shares)), [f"{name} ({sizes[name]:.2f})" for name in shares.index])
    axes.set(xlabel="Predictor; x1 to x5 matter", ylabel="Method (mean model size)")
    largest = 0.5 / np.sqrt(study.protocol.replicates)
    return finish(
        figure, study, f"Share that select each predictor at {case}.\nStandard errors are at most {largest:.2f}."
    )


def spectra(study: Study) -> Figure:
    """The sugar study's coefficient functions, with a panel for each excitation wavelength."""
    curves = rows_of(study.curves, replicate=study.curves["replicate"].iloc[0])
    terms, engines = curves["term"].unique(), curves["engine"].unique()
    figure, axes = panels(len(terms), size=(2.9, 2.7))
    for panel, term in zip(axes, terms, strict=True):
        for index, engine in enumerate(engines):
            panel.plot("time", "estimate", data=rows_of(curves, term=term, engine=engine), **line_style(index))
        zero_line(panel)
        panel.sharey(axes[0])
        panel.set(title=f"Excitation at {term}", xlabel="Emission, nm", ylabel="Standardised coefficient")
    axes[0].set_ylim(1.05 * curves["estimate"].min(), 1.05 * curves["estimate"].max())
    handles = [Line2D([], [], label=engine, **line_style(index)) for index, engine in enumerate(engines)]
    return finish(
        figure, study, "Effects on ash content, with the first replicate's folds.", handles=handles, replicated=False
    )
