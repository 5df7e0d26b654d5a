"""Which terms `nonlinear(x)` and `past(x)` answer the hints in a fit's residuals."""

from collections.abc import Iterable
from keyword import iskeyword
from typing import get_args
from unicodedata import is_normalized

import numpy as np

from ...data.design import Design
from ...data.formula.encoding import term_name
from ...data.formula.expressions import STATEFUL, Shape, derived_in, functions_in, predictors_in, shape_of
from ...data.formula.parsing import display
from ...data.moments import Moments
from ...data.terms import Term
from .hints import Hint
from .problem import Problem

Factors = tuple[str, ...]


def term_of_hint(design: Design, hint: Hint) -> Term:
    """The term whose column was tested."""
    return design.term_of[design.encoder.columns[hint.column]]


def terms_for(design: Design, moments: Moments, hint: Hint) -> list[Factors]:
    """The terms that would give the predictor this shape, whether or not the formula has them. There may be none."""
    factors = term_of_hint(design, hint).factors
    if hint.shape == "nonlinear":
        alone = len(factors) == 1 and factors[0] not in design.encoder.levels
        return [(f"nonlinear({x})",) for x in _numbers(design, factors) if alone]
    terms: list[Factors] = []
    for part in (part for part in factors if _changes_within_series(design, moments, part)):
        for x in _numbers(design, [part]):
            terms += [(f"past({x})",), tuple(f"past({x})" if own == part else own for own in factors)]
    return list(dict.fromkeys(terms))


def offers(problem: Problem, hints: Iterable[Hint]) -> list[Factors]:
    """The new terms that the settings allow. A predictor that the user has given a curve or lags is left as written."""
    design, settings, terms = problem.design, problem.settings, []
    for hint in (own for own in hints if getattr(settings, own.shape) is True and own.size > settings.policy.hint_size):
        terms += [] if _written_already(design, hint) else terms_for(design, problem.moments, hint)
    return [term for term in terms if term not in design.encoder.formula.terms]


def kept_offers(problem: Problem) -> list[Factors]:
    """Those that `keep` names and the formula lacks, as when it is another fit's `selected`."""
    design = problem.design
    if not (wanted := set(problem.settings.keep) - set(design.terms)):
        return []
    hints = (Hint(int(k), shape, 0.0, 0.0) for k in np.flatnonzero(~design.shaped[1:]) for shape in get_args(Shape))
    return [term for hint in hints for term in terms_for(design, problem.moments, hint) if term_name(term) in wanted]


def _written_already(design: Design, hint: Hint) -> bool:
    tested, formula = term_of_hint(design, hint), design.encoder.formula
    for term in (term for term in formula.terms if term not in formula.offered and term != tested.factors):
        for part in (part for part in term if set(predictors_in(part)) & set(tested.predictors)):
            lagged = any(call.function != "mean" for call in derived_in(part).values())
            if lagged if hint.shape == "past" else not derived_in(part) and len(term) == 1:
                return True
    return False


def _numbers(design: Design, parts: Iterable[str]) -> list[str]:
    """Each of these that is one number a row from the table's own columns, as a formula would have it inside a call."""
    encoder, found = design.encoder, []
    for part in parts:
        if derived_in(part) or shape_of(part) or ("(" in part and {"C", *STATEFUL} & set(functions_in(part))):
            continue
        text, levels = display(part) if _is_name(display(part)) else part, encoder.levels.get(part)
        if levels is None or len(levels) == 2:
            found.append(text if levels is None else f"{text} == {levels[1]!r}")
    return found


def _is_name(text: str) -> bool:
    """Whether Python's parser reads it unchanged without backticks."""
    return text.isidentifier() and not iskeyword(text) and is_normalized("NFKC", text)


def _changes_within_series(design: Design, moments: Moments, part: str) -> bool:
    """By its own term. One that stands only in a product is taken to change."""
    encoder, within = design.encoder, moments.within_squares - moments.day_squares
    places = [1 + encoder.columns.index(name) for name in encoder.terms.get(term_name((part,)), ())]
    return not places or bool((within[places] > 1e-9 * moments.squares[places]).any())
