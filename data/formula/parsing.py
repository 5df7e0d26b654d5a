"""Parse `response ~ terms | time`."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ...support.errors import DataError, unknown
from ...support.inputs import Id
from ...support.records import saved
from ..columns import id_columns
from ..files.wide import column_families
from .expressions import columns_in, plain_column, quote

_SHAPE = "'response ~ x1 + x2 | time'"


@saved
@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each term is the product of its expressions."""

    text: str
    response: str
    terms: tuple[tuple[str, ...], ...]
    time: str
    intercept: bool

    @property
    def expressions(self) -> list[str]:
        """Every expression: the response, the parts of each term, and the time."""
        return [self.response, *(part for term in self.terms for part in term), self.time]

    @property
    def predictor_columns(self) -> list[str]:
        """The table's columns that the terms read, each named once."""
        return list(dict.fromkeys(name for term in self.terms for part in term for name in columns_in(part)))


def display(expression: str) -> str:
    """An expression as users see it in names: a plain column has no quotes."""
    return plain_column(expression) or expression


def parse_formula(text: str, columns: Sequence[str], id: Id) -> Formula:
    """Parse a formula against a table's columns. `.` stands for all but the response's, the time's and `id`.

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
    if len(right) != 2 or not right[1]:
        raise DataError(f"The formula {text!r} must end in one '| time' that names the time column, as in {_SHAPE}.")
    if not right[0]:
        raise DataError(f"The formula {text!r} has no predictors. Name some, or write '.' for all other columns.")
    response, time = (quote(side) if side in columns else side for side in (sides[0], right[1]))
    used = {*ids, *columns_in(response), *columns_in(time)}
    terms, intercept = _parse_terms(right[0], [name for name in columns if name not in used], set(columns))
    formula = Formula(text, response, terms, time, intercept)

    known = set(columns)
    for name in [*columns_in(response), *formula.predictor_columns, *columns_in(time), *ids]:
        if name not in known:
            hint = ""
            if name in column_families(columns):
                hint = " The table looks wide, with a column for each time: use --wide, or flcm.read(wide=...)."
            raise DataError(f"{unknown('column', name, columns)}{hint}")
    if any([display(part) for part in term] == [display(response)] for term in terms):
        raise DataError(f"The response {display(response)!r} is also a predictor. Remove it from the right side.")
    return formula


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that stand outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){}~|]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == separator and depth == 0:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]


def _parse_terms(text: str, others: list[str], columns: set[str]) -> tuple[tuple[tuple[str, ...], ...], bool]:
    names = others if text == "." else [name.strip() for name in text.split("+")]
    plain_sum = all(name.isidentifier() or (name in columns and name not in ("0", "1")) for name in names)
    if text == "." or plain_sum:  # spares the parser, which is slow on long sums
        return tuple((quote(name),) for name in dict.fromkeys(names)), True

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
