"""What can be trusted of an engine, in words, from its errors against the reference term by term."""

import numpy as np
import pandas as pd

from ..inference.concurrent.engines.catalogue import list_engines
from ..inference.concurrent.results.result import Fit
from ..support.errors import listing

# A difference counts if it passes these by two Monte Carlo errors: in probability, in SDs, and as a ratio of SDs.
INCLUSION, MEAN, RATIO = 0.1, 0.25, 1.2
_MOST_NAMED = 6


def differences(terms: pd.DataFrame) -> pd.DataFrame:
    """Mark, for each row of `Comparison.by_term`, what differs from the reference."""
    gap, noise = (terms["inclusion"] - terms["reference_inclusion"]).abs(), 2 * terms["inclusion_se"]
    crosses = (terms["inclusion"] > 0.5) != (terms["reference_inclusion"] > 0.5)
    with np.errstate(divide="ignore"):
        stretch = np.abs(np.log(terms["sd_ratio"]))
    marks = {
        "selection": crosses & (gap > noise),
        "inclusion": gap > INCLUSION + noise,
        "estimate": terms["mean_error"] > MEAN + 2 * terms["mean_error_se"],
        "band": stretch > np.log(RATIO) + 2 * terms["sd_ratio_se"],
    }
    return pd.DataFrame(marks)


def borrowing(fit: Fit) -> tuple[str | None, str]:
    """The engine whose model a fit has kept, if any; and a sentence on what it has from others."""
    engine, options = list_engines().get(fit.method), fit.settings.options
    if engine and engine.inherits and engine.inherits(options) and (donor := engine.start.get(fit.prior)):
        return donor, f"It took its model from {donor}, so its selection is not its own."
    return None, engine.shares(options) if engine and engine.shares else ""


def verdict(
    terms: pd.DataFrame, converged: bool, reference_converged: bool, donor: str | None = None, borrowed: str = ""
) -> str:
    """A few sentences on one engine, from its rows of `Comparison.by_term` and its `borrowing`."""
    marks = differences(terms)
    shown = {
        "selection": ("selection", "{inclusion:.2f} against {reference_inclusion:.2f}"),
        "inclusion": ("inclusion probabilities", "{inclusion:.2f} against {reference_inclusion:.2f}"),
        "estimate": ("estimates", "off by {mean_error:.2f} SD"),
        "band": ("bands", "{sd_ratio:.2f} times as wide"),
    }
    earned = [name for name in shown if not (donor and name in ("selection", "inclusion"))]
    sound = [f"its {shown[name][0]}" for name in earned if not marks[name].any()]
    sentences = []
    if not reference_converged:
        sentences.append("The reference has NOT converged, so this is provisional.")
    if not converged:
        sentences.append("This engine has NOT converged.")
    if sound:
        sentences.append(f"Trust {', '.join(sound[:-1])}{' and ' if sound[1:] else ''}{sound[-1]}.")
    else:
        sentences.append("Do not rely on it for this model.")
    for name, (label, figure) in shown.items():
        if marks[name].any():
            rows = terms[marks[name]].to_dict("records")
            named = listing((f"{row['term']} ({figure.format_map(row)})" for row in rows), _MOST_NAMED)
            sentences.append(f"Its {label} {'differs' if name == 'selection' else 'differ'} for {named}.")
    return " ".join([*sentences, borrowed]).rstrip()
