"""The terms of the concurrent model: the groups of columns that are selected as a whole."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from .formula.encoding import INTERCEPT, Encoder, term_name
from .formula.expressions import columns_in

Form = Literal["intercept", "now", "mean", "past", "product"]
# The terms of a pool share one inclusion rate.
Pool = Literal["predictors", "means"]


class Term(NamedTuple):
    """A named group of columns.

    Attributes:
        predictors: The table's columns that it comes from.
        form: How it does: as their present values, a subject's mean, their earlier values, or a product.
        averaged: For a mean that stands beside its predictor, the column of the model that each of its own averages.
    """

    name: str
    columns: list[str]
    predictors: tuple[str, ...]
    form: Form
    pool: Pool = "predictors"
    averaged: tuple[str, ...] = ()


def model_terms(encoder: Encoder, intercept: bool, averaged: set[str]) -> Iterator[Term]:
    """Any intercept, the formula's terms, and then the subjects' means of the `averaged` columns."""
    if intercept:
        yield Term(INTERCEPT, [INTERCEPT], (), "intercept")
    factors = {term_name(own): own for own in encoder.formula.terms}
    written = [_written(encoder, name, factors[name]) for name in encoder.terms]
    yield from written
    for term in written:
        if own := tuple(column for column in term.columns if column in averaged):
            yield Term(f"mean({term.name})", [f"mean({name})" for name in own], term.predictors, "mean", "means", own)


def _written(encoder: Encoder, name: str, factors: tuple[str, ...]) -> Term:
    """A term of the formula, which is the product of its factors."""
    derived, read = encoder.formula.derived, [column for factor in factors for column in columns_in(factor)]
    sources = (columns_in(derived[column].source) if column in derived else [column] for column in read)
    functions = {derived[column].function for column in read if column in derived}
    form: Form = "product" if len(factors) > 1 else "past" if functions - {"mean"} else "mean" if functions else "now"
    return Term(name, encoder.terms[name], tuple(dict.fromkeys(own for source in sources for own in source)), form)
