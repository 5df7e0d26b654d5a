"""Find the factor levels and the stretches of time that have too few rows to support a curve."""

import numpy as np

from ....support.errors import counted
from ..problem import Problem

_FEW_ROWS = 10
# A thin stretch is longer than this share of the domain, and than this many usual steps between distinct times.
_LONG_SHARE, _LONG_STEPS = 0.2, 2.5


def rare_levels(problem: Problem) -> list[str]:
    """Each level of a factor or a 0/1 predictor that has under ten rows, with its count."""
    encoder, moments, n, found = problem.design.encoder, problem.moments, len(problem.rows.time), []
    mean, zeros_and_ones = moments.mean, np.isclose(moments.squares, n * moments.mean * (1 - moments.mean))
    if encoder.recoding is not None:
        mean, zeros_and_ones = encoder.recoding.undone(mean[None], rounded=False)[0], encoder.recoding.binary
    ones = dict(zip(encoder.columns, n * mean[1:], strict=True))
    binary = dict(zip(encoder.columns, zeros_and_ones[1:], strict=True))
    for term, names in encoder.terms.items():
        if all(binary[name] for name in names):
            counts = {name: round(ones[name]) for name in names}
            counts[f"the reference level of {term}"] = n - sum(counts.values())
            found += [f"{name} ({counted(own, 'row')})" for name, own in counts.items() if 0 < own < _FEW_ROWS]
    return found


def thin_stretch(problem: Problem) -> list[str]:
    """The longest stretch of time with next to no rows, if it is long, with its count."""
    basis, text = problem.basis, problem.design.encoder.axis.text
    time = np.sort(basis.wrapped(problem.rows.time))
    allowed = min(_FEW_ROWS - 1, len(time) // 100)
    step = np.median(np.diff(np.unique(time.round(9) if basis.periodic else time)))
    if basis.periodic:
        edges = np.append(time, time[: allowed + 1] + basis.length)
    else:
        edges = np.concatenate([basis.domain[:1], time, basis.domain[1:]])
    lengths = edges[allowed + 1 :] - edges[: -allowed - 1]
    start, end = edges[lengths.argmax() + np.array([0, allowed + 1])]
    if lengths.max() <= max(_LONG_SHARE * basis.length, _LONG_STEPS * step):
        return []
    inside = counted(int(((edges > start) & (edges < end)).sum()), "row")
    cycle = " of the next cycle" if end > basis.domain[1] else ""
    return [f"the time between {text(start, 3)} and {text(float(basis.wrapped(end)), 3)}{cycle} ({inside})"]
