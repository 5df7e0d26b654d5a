"""The terms of the concurrent model: the groups of columns that are selected as a whole."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from .formula.encoding import INTERCEPT, Encoder, shaped_columns, term_name
from .formula.expressions import Shape, derived_in, predictors_in, shape_of, steady_text
from .formula.parsing import display

Form = Literal["intercept", "now", "mean", "past", "nonlinear"]
# The terms of a pool share one inclusion rate.
Pool = Literal["predictors", "means", "nonlinear", "past"]


class Term(NamedTuple):
    """A named group of columns.

    Attributes:
        predictors: The table's columns that it comes from.
        form: How it does: by their present values, a subject's mean, their earlier values, or a curve.
        averaged: For a mean that stands beside its predictor, the column of the model that each of its own averages.
        factors: The expressions that it is the product of.
        shaped: For `nonlinear(x)` and `past(x)`: the function that each column belongs to, and its place in that.
    """

    name: str
    columns: list[str]
    predictors: tuple[str, ...]
    form: Form
    pool: Pool = "predictors"
    averaged: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    shaped: Mapping[str, tuple[str, int]] = {}

    @property
    def functions(self) -> list[str]:
        """The names of the coefficient functions that are reported for it. The columns of a shape make one."""
        return list(dict.fromkeys(name for name, _ in self.shaped.values())) or self.columns

    def steady(self, function: str) -> str:
        """A key that one of its functions shares with those of the same predictor at other lags."""
        for factor in self.factors:
            function = function.replace(display(factor), steady_text(factor), 1)
        return function

    @property
    def shape(self) -> str:
        """Its call of `nonlinear` or `past`."""
        return next(filter(shape_of, self.factors))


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
    functions = {call.function for factor in factors for call in derived_in(factor).values()}
    shape: Shape | None = next((own for own in map(shape_of, factors) if own), None)
    columns = encoder.terms[name]
    form: Form = shape or ("past" if functions - {"mean"} else "mean" if functions else "now")
    predictors = tuple(dict.fromkeys(own for factor in factors for own in predictors_in(factor)))
    return Term(name, columns, predictors, form, shape or "predictors", (), factors, shaped_columns(factors, columns))
