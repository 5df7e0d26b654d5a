"""How far inclusion probabilities can be taken at their word."""

import numpy as np
from matplotlib.figure import Figure

from ...comparisons.studies.result import Study
from ..style import GREY
from .marks import BARS, finish, grid, points

_EDGES = (0.05, 0.25, 0.5, 0.75, 0.95)
_LEAST_IN_BIN = 5


def calibration(study: Study) -> Figure:
    """Above, the share of true terms by stated probability. Below, each probability against its sampler's."""
    table = study.table[study.table["metric"].isin(["inclusion", "true"])]
    table = table.pivot(index=["engine", "case", "replicate", "term"], columns="metric", values="value")
    engines = [name for name in study.engines if name in table.index]
    figure, axes = grid(2 if study.protocol.references else 1, len(engines), (2.5, 2.6))
    for (above, *others), engine in zip(axes.T, engines, strict=True):
        own, style = table.loc[engine], points(study, engine)
        for _, terms in own.groupby(np.digitize(own["inclusion"], _EDGES)):
            if len(terms) >= _LEAST_IN_BIN:
                # One replicate's terms are dependent, and its seed serves every case.
                share = terms["true"].mean()
                error = np.sqrt(((terms["true"] - share).groupby("replicate").sum() ** 2).sum()) / len(terms)
                above.errorbar(terms["inclusion"].mean(), share, 2 * error, **style)
        above.set(title=engine, xlabel="Inclusion probability", ylabel="Share of terms that are true")
        reference = study.protocol.references.get(engine)
        if reference in engines:
            below = others[0]
            exact = table.loc[reference, "inclusion"].reindex(own.index)
            below.plot(exact, own["inclusion"], alpha=0.35, **style | {"markersize": 2.5})
            below.set(xlabel=f"Probability by {reference}", ylabel=f"Probability by {engine}")
        elif others:
            others[0].remove()
    for panel in figure.axes:
        panel.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
        panel.set(xlim=(-0.05, 1.05), ylim=(-0.05, 1.05))
    return finish(figure, study, f"All cases and terms pooled, in bins of at least {_LEAST_IN_BIN} terms.\n{BARS}")
