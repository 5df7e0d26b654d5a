"""Parse `response ~ terms | time`."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from ...support.choices import FamilyName
from ...support.errors import DataError, unknown
from ...support.inputs import Id
from ...support.limits import check_term_count
from ..columns import id_columns
from ..files.wide import column_families
from .expressions import Derived, columns_in, derived_in, plain_column, predictors_in, quote, shape_of

_SHAPE = "'response ~ x1 + x2 | time'"
_OFFSET = re.compile(r"offset\((.*)\)", re.DOTALL)


class Outcome(NamedTuple):
    """The response's family, and the columns of its weights and of its numbers of trials.

    `events` says that the family counts events in trials, so that without trials the response has two classes.
    """

    family: FamilyName = "gaussian"
    weights: str | None = None
    trials: str | None = None
    events: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `fit` that ask for it."""
        return {"family": self.family, "weights": self.weights, "trials": self.trials}

    @property
    def columns(self) -> dict[str, str]:
        """The columns that are given, by their role."""
        return {role: name for role, name in (("weights", self.weights), ("trials", self.trials)) if name is not None}


PLAIN = Outcome()


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each term is the product of its expressions, and the `offsets` add up.

    `means` names the terms x beside which mean(x) was written. Those means join the ones that a fit offers by itself.
    `offered` are the last of the terms, which the fit has added because the data call for them.
    """

    text: str
    response: str
    terms: tuple[tuple[str, ...], ...]
    time: str
    intercept: bool
    offsets: tuple[str, ...] = ()
    outcome: Outcome = PLAIN
    means: tuple[str, ...] = ()
    offered: tuple[tuple[str, ...], ...] = ()

    def offering(self, terms: Iterable[tuple[str, ...]]) -> "Formula":
        """The same with these further terms."""
        new = tuple(term for term in dict.fromkeys(terms) if term not in self.terms)
        return replace(self, terms=self.terms + new, offered=self.offered + new)

    @property
    def expressions(self) -> list[str]:
        """Every expression: the response, the parts of each term, the offsets, and the time."""
        return [self.response, *(part for term in self.terms for part in term), *self.offsets, self.time]

    @cached_property
    def derived(self) -> dict[str, Derived]:
        """The columns that are made from a subject's other rows, by name."""
        return {name: call for expression in self.expressions for name, call in derived_in(expression).items()}

    @property
    def sources(self) -> list[str]:
        """The table's columns from which those are made."""
        return list(dict.fromkeys(name for call in self.derived.values() for name in columns_in(call.source)))

    @property
    def predictors(self) -> list[str]:
        """The table's own columns that the terms come from, directly or through other rows."""
        return list(dict.fromkeys(name for term in self.terms for part in term for name in predictors_in(part)))

    @property
    def predictor_columns(self) -> list[str]:
        """The table's columns that the terms read, each named once."""
        return list(dict.fromkeys(name for term in self.terms for part in term for name in columns_in(part)))


def display(expression: str) -> str:
    """An expression as users see it in names: a plain column has no quotes."""
    return plain_column(expression) or expression


def parse_formula(text: str, columns: Sequence[str], id: Id, outcome: Outcome = PLAIN) -> Formula:
    """Parse a formula against a table's columns. `.` stands for all that have no other role.

    >>> parse_formula("log(y) ~ . + a:b | t", ["id", "t", "y", "a", "b"], "id").terms
    (('`a`',), ('`b`',), ('`a`', '`b`'))
    """
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as {_SHAPE}, not a {type(text).__name__}. It comes first.")
    ids = id_columns(id)
    if all(unicodedata.is_normalized("NFC", name) for name in columns):  # as the reader leaves them
        text = unicodedata.normalize("NFC", text)
    sides = _split(text, "~")
    if len(sides) != 2 or not sides[0]:
        raise DataError(f"The formula {text!r} needs a response and one '~', as in {_SHAPE}.")
    right = _split(sides[1], "|")
    for term in _split(right[0], "+"):
        if re.fullmatch(r"\((?:[\w.+ ]+)\|\|?[\w./: ]+\)", term):
            raise DataError(
                f"Leave {term} out: name the subject with id, or the subject and the day with a list of two. Subjects "
                "then have their own curves, and their own slopes where the data call for them."
            )
    if len(right) != 2 or not right[1]:
        raise DataError(f"The formula {text!r} must end in one '| time' that names the time column, as in {_SHAPE}.")
    if not right[0]:
        raise DataError(f"The formula {text!r} has no predictors. Name some, or write '.' for all other columns.")
    response, time = (quote(side) if side in columns else side for side in (sides[0], right[1]))
    _check_outcome(outcome)
    if display(time) == ids[0]:
        raise DataError(
            f"After the '|' stands the time, not the subject {ids[0]!r}, which id names. Write the formula as {_SHAPE}."
        )
    used = [*columns_in(response), *columns_in(time), *ids, *outcome.columns.values()]
    terms, intercept = _parse_terms(right[0], [name for name in columns if name not in used], set(columns))
    offsets = _offsets(terms)
    derived = [name for term in terms for part in term for name in derived_in(part) if name in columns]
    if offsets or derived:  # again, now that `.` is known to leave their columns out
        used += derived
        used += [name for offset in offsets for name in columns_in(offset)]
        terms, _ = _parse_terms(right[0], [name for name in columns if name not in used], set(columns))
        terms = tuple(term for term in terms if not _OFFSET.fullmatch(term[0]))
    formula = Formula(text, response, terms, time, intercept, offsets, outcome)

    _check_derived(formula)
    known = {*columns, *formula.derived}
    for name in [*columns_in(response), *formula.predictor_columns, *formula.sources, *used]:
        if name not in known:
            hint = ""
            if name in column_families(columns):
                hint = " The table looks wide, with a column for each time: use --wide, or flcm.read(wide=...)."
            raise DataError(f"{unknown('column', name, columns)}{hint}")
    if any([display(part) for part in term] == [display(response)] for term in terms):
        raise DataError(f"The response {display(response)!r} is also a predictor. Remove it from the right side.")
    return _with_means(formula)


def _check_derived(formula: Formula) -> None:
    for term in (term for term in formula.terms if sum(shape_of(part) is not None for part in term) > 1):
        raise DataError(
            f"A product can hold only one of nonlinear() and past(), unlike {':'.join(term)}. Leave one out."
        )
    for other in (own for own in (formula.response, *formula.offsets, formula.time) if shape_of(own)):
        raise DataError(f"{other} can stand only among the predictors. Write it as a term.")
    if misplaced := derived_in(formula.response) | derived_in(formula.time):
        raise DataError(f"{min(misplaced)} can stand only among the predictors. Compute it as a column first.")
    for name, call in formula.derived.items():
        if set(columns_in(call.source)) & set(columns_in(formula.response)):
            raise DataError(
                f"{name.removesuffix('[1]')} is made from the response, and so would bias the other effects: it shares "
                "the subject's own level with it. Leave it out. The residual's serial correlation covers what carries "
                "over from row to row; the default adds it where needed, and residual=['components', 'serial'] always."
            )


def _with_means(formula: Formula) -> Formula:
    """Move to `means` each mean(x) that stands only as a term of its own, beside x."""
    alone = {display(term[0]): term for term in formula.terms if len(term) == 1} if formula.derived else {}
    asked = {
        alone[name]: name[5:-1]
        for name, call in formula.derived.items()
        if call.function == "mean"
        and {name, name[5:-1]} <= alone.keys()
        and sum(name in derived_in(expression) for expression in formula.expressions) == 1
    }
    return replace(formula, terms=tuple(term for term in formula.terms if term not in asked), means=(*asked.values(),))


def _check_outcome(outcome: Outcome) -> None:
    for role, name in outcome.columns.items():
        if not isinstance(name, str):
            raise DataError(f"{role} must name a column, not be a {type(name).__name__}. Add it to the table first.")
    if outcome.trials is not None and not outcome.events:
        raise DataError(
            f"trials is for family='binomial', not {outcome.family!r}. For a count's exposure, add "
            f"offset(log({outcome.trials})) to the formula."
        )


def _offsets(terms: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    """What stands inside each `offset(...)`."""
    found = [(match[1], term) for term in terms for part in term if (match := _OFFSET.fullmatch(part))]
    for _, term in found:
        if len(term) > 1:
            raise DataError(f"An offset has no coefficient, so it cannot be in {':'.join(term)!r}. Add it by itself.")
    return tuple(offset for offset, _ in found)


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that stand outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){}~|+:^-]|\*+""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == separator and depth == 0:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]


def _most_terms(text: str, n_others: int) -> int:
    """About how many terms a sum of products stands for, found without expanding it."""
    for sign in ("+", "-", "*", ":", "**", "^"):
        if len(parts := _split(text, sign)) > 1:
            counts = [_most_terms(part, n_others) for part in parts]
            if sign in ("**", "^"):
                power = min(int(parts[1]), 20) if parts[1].isdecimal() else 1
                return sum(math.comb(counts[0], order) for order in range(1, power + 1))
            product = math.prod(count + 1 for count in counts) - 1
            return {"+": sum(counts), "-": counts[0], "*": product, ":": math.prod(counts)}[sign]
    if text.startswith("(") and text.endswith(")"):
        return _most_terms(text[1:-1], n_others)
    return n_others if text == "." else 1


def _parse_terms(text: str, others: list[str], columns: set[str]) -> tuple[tuple[tuple[str, ...], ...], bool]:
    names = others if text == "." else [name.strip() for name in text.split("+")]
    plain_sum = all(name.isidentifier() or (name in columns and name not in ("0", "1")) for name in names)
    if text == "." or plain_sum:  # spares the parser, which is slow on long sums
        return tuple((quote(name),) for name in dict.fromkeys(names)), True

    check_term_count(text, _most_terms(text, len(others)))
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        parsed = DefaultFormulaParser().get_terms(text, context={"__formulaic_variables_available__": others})
        ordered = SimpleFormula(list(parsed.root))
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"Cannot read the predictors {text!r}: {str(error).splitlines()[0]} "
            "Join terms with '+', and put a column name with spaces or symbols in `backticks`."
        ) from error
    terms, intercept = [], False
    for term in ordered:
        kinds = [factor.eval_method.value for factor in term.factors]
        if str(term) == "1":
            intercept = True
        elif "literal" in kinds:
            raise DataError(f"The term {str(term)!r} holds a bare number. Write arithmetic inside I(...).")
        else:
            parts = zip(term.factors, kinds, strict=True)
            terms.append(tuple(quote(part.expr) if kind == "lookup" else part.expr for part, kind in parts))
    return tuple(terms), intercept
