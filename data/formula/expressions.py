"""Evaluate the expressions of a formula, such as `log(bili)` or `C(stage)`.

The syntax tree is interpreted, never executed, and only the functions listed here can be called. A formula is
therefore safe to take from a file.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, unknown, warn
from ...support.limits import check_term_width
from ..columns import label_text
from .fading import MOST_RANGES
from .levels import number

# What each call of a stateful function has learnt, by the text of the call.
State = dict[str, dict[str, object]]
# A bare column may be numbers or labels. Inside a call or arithmetic, its place says which is wanted.
Want = Literal["either", "numbers", "labels"]
Shape = Literal["nonlinear", "past"]


@dataclass(frozen=True)
class Labelled:
    """Values marked as a factor by `C(...)`."""

    values: pd.Series | Array
    reference: object = None


class Derived(NamedTuple):
    """A call of `lag`, `recent`, `mean` or `past`: its expression, and the rows, the width or which of its columns."""

    function: str
    source: str
    amount: Any


# The name and the default of each one's second argument.
_DERIVED: dict[str, tuple[str | None, object]] = {
    "lag": ("k", 1),
    "recent": ("width", None),
    "mean": (None, None),
    "past": (None, None),
}
_FROM_R = {
    ("factor", "as.factor", "ordered", "relevel"): "For a factor write C(x), or C(x, 'level') to choose its reference.",
    (
        "s",
        "te",
        "ti",
        "ns",
        "rcs",
    ): "Every term's effect is a smooth function of the time already, so write x itself. For "
    "a curve in x, add nonlinear(x).",
    ("ifelse",): "Write where(condition, a, b).",
    ("as.numeric",): "Write I(x * 1) for a labelled column's codes, or number(x) for text.",
}
_NUMPY = "abs ceil clip cos exp expm1 floor log log10 log1p log2 maximum minimum round sign sin sqrt square tanh where"
FUNCTIONS: dict[str, Callable[..., object]] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "I": lambda values: values,
    "C": Labelled,
    "number": number,
    "nonlinear": lambda values: values,  # `Reader` makes its columns
    "Treatment": lambda reference: reference,
}
# These learn from the training rows and replay what they learnt on new ones.
STATEFUL = ("bs", "center", "cr", "poly", "scale")
_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def quote(column: str) -> str:
    """The expression that stands for a column."""
    return f"`{column}`"


def plain_column(expression: str) -> str | None:
    """The column's name, where the expression is nothing but a column."""
    node = _parse(expression)
    return node.id if isinstance(node, ast.Name) else None


def columns_in(expression: str) -> list[str]:
    """The columns that an expression reads."""
    if isinstance(root := _parse(expression), ast.Name):
        return [root.id]
    nodes = list(ast.walk(root))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called))


def derived_in(expression: str) -> dict[str, Derived]:
    """The calls that read other rows, by the names under which `columns_in` lists them as columns."""
    nodes = ast.walk(_parse(expression)) if "(" in expression else ()
    return {node.id: vars(node)["derived"] for node in nodes if isinstance(node, ast.Name) and "derived" in vars(node)}


def predictors_in(expression: str) -> list[str]:
    """The table's own columns that it comes from, directly or through other rows."""
    derived = derived_in(expression)
    sources = (columns_in(derived[name].source) if name in derived else [name] for name in columns_in(expression))
    return list(dict.fromkeys(name for own in sources for name in own))


def shape_of(expression: str) -> Shape | None:
    """Which of the two functions with several columns the expression calls, if any."""
    return vars(_parse(expression)).get("shape") if "(" in expression else None


def functions_in(expression: str) -> list[str]:
    """The functions that an expression calls. One that is not listed is an error."""
    calls = (node for node in ast.walk(_parse(expression)) if isinstance(node, ast.Call))
    return [_listed(ast.unparse(call.func)) for call in calls]


def steady_text(expression: str) -> str:
    """What it comes to where the predictors never change: log(lag(x)) is log(x), and past(g == 'b') is g[T.b]."""

    class Steady(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            call = vars(node.elts[0] if isinstance(node, ast.Tuple) and node.elts else node).get("derived")
            return _parse(call.source) if call and call.function != "mean" else self.generic_visit(node)

    match root := Steady().visit(copy.deepcopy(_parse(expression))):
        case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq()], comparators=[ast.Constant(value=str(level))]):
            return f"{name}[T.{level}]"
    return ast.unparse(root)


def label_readers(expression: str) -> Iterator[tuple[str, str]]:
    """The columns whose cells it takes as text, each with what takes them: "number", "C" or a comparison, "=="."""
    derived, reader = derived_in(expression), ""
    for call in derived.values():
        yield from label_readers(call.source)
    for node in ast.walk(_parse(expression)):
        match node:
            case ast.Call(func=ast.Name(id="C" | "number" as reader), args=[ast.Name(id=name), *_]):
                pass
            case (
                ast.Compare(left=ast.Name(id=name), comparators=[ast.Constant(value=str())])
                | ast.Compare(left=ast.Constant(value=str()), comparators=[ast.Name(id=name)])
            ):
                reader = "=="
            case _:
                continue
        if column := plain_column(derived[name].source) if name in derived else name:
            yield column, reader


def evaluate(expression: str, column: Callable[[str, Want], pd.Series | Array], state: State) -> Any:
    """Interpret an expression, whose value may be a column, a matrix, a factor or a constant.

    `column(name, want)` supplies a column. `state` holds what the stateful functions have learnt, and is
    filled on first use.
    """

    def visit(node: ast.AST, want: Want = "numbers") -> Any:
        match node:
            case ast.Name(id=name):
                return column(name, want)
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [visit(item) for item in items]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](visit(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*(_as_number(visit(side)) for side in (left, right)))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                if not any(isinstance(getattr(side, "value", None), str) for side in (left, right)):
                    return _OPERATORS[type(op)](_as_number(visit(left)), _as_number(visit(right)))
                return _compare_text(op, visit(left, "labels"), visit(right, "labels"))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                function = _function(name, state, ast.unparse(node))
                options = {str(keyword.arg): visit(keyword.value) for keyword in keywords}
                if "out" in options:
                    raise TypeError("out= would overwrite a column")
                return function(
                    *(visit(arg, "labels" if name in ("C", "number") else "numbers") for arg in args), **options
                )
        raise DataError(f"{ast.unparse(node)!r} is not allowed in a formula. Compute it as a column of the data first.")

    try:
        with np.errstate(all="ignore"):  # the caller names the row of any value that is not finite
            return visit(_parse(expression), "either")
    except DataError:
        raise
    except (TypeError, ValueError, ArithmeticError, IndexError) as error:
        raise DataError(
            f"Cannot evaluate {expression!r}: {error}. Check its arguments, and that its columns hold numbers."
        ) from error


def _as_number(value: Any) -> Any:
    """NumPy adds booleans as a logical or, where a formula means a count."""
    if isinstance(value, str | list | pd.Series):  # only labels arrive as a Series
        raise TypeError("arithmetic needs numbers")
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _compare_text(op: ast.cmpop, left: object, right: object) -> Array:
    """Levels have no order that survives a file, so they are only ever equal or not."""
    text, values = (left, right) if isinstance(left, str) else (right, left)
    if not isinstance(op, ast.Eq | ast.NotEq):
        raise TypeError("text can be compared only by == and !=")
    values = pd.Series(values)
    if values.dtype.kind in "fiu" and label_text(pd.to_numeric(text, errors="coerce")) != text:
        raise TypeError(f"the column holds numbers, none of which can equal the text {text!r}")
    return (values.astype(object).map(label_text) == text).to_numpy() == isinstance(op, ast.Eq)


def _listed(name: str) -> str:
    name = {"contr.treatment": "Treatment"}.get(name, name.removeprefix("np."))
    if name not in FUNCTIONS and name not in STATEFUL:
        for names, remedy in _FROM_R.items():
            if name in names:
                raise DataError(f"A formula has no function {name}(). {remedy}")
        wrong = unknown("function", name, [*FUNCTIONS, *STATEFUL, *_DERIVED])
        raise DataError(f"{wrong} Compute anything else as a column first.")
    return name


def _function(name: str, state: State, call: str) -> Callable[..., object]:
    name = _listed(name)
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    from formulaic.transforms import TRANSFORMS

    def transform(*args: object, **options: object) -> Array:
        sizes = [own if isinstance(own, int) else 0 for own in (*args[1:], *map(options.get, ("df", "degree")))]
        check_term_width(call, max(sizes) if name in ("bs", "cr", "poly") else 0, np.asarray(args[:1]).size)
        learnt = state.setdefault(call, {})
        if name == "bs" and learnt and not {"extrapolation", "lower_bound", "upper_bound"} & set(options):
            options["extrapolation"] = "extend"
            _warn_if_far(call, np.asarray(args[0]), learnt)
        result = TRANSFORMS[name](*args, **options, _state=learnt)
        result = getattr(result, "__wrapped__", result)
        values = np.column_stack(list(result.values())) if isinstance(result, dict) else np.asarray(result)
        return values[:, 1:] if name == "cr" and "constraints" not in options else values  # its columns sum to one

    return transform


def _warn_if_far(call: str, values: Array, learnt: dict[str, Any]) -> None:
    low, high = learnt["lower_bound"], learnt["upper_bound"]
    if far := int((np.abs(values - (low + high) / 2) > 0.55 * (high - low)).sum()):
        warn(
            f"{far} rows lie well outside the range of {low:g} to {high:g} on which {call} was fitted. It is extended."
        )


class _ColumnNames(ast.NodeTransformer):
    """Turn quoted and dotted names into plain names."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = self.visit(node.value)
        return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(name)
            case ast.Call(func=ast.Name(id=function)) if function in _DERIVED:
                column = ast.Name(ast.unparse(self.generic_visit(node)))
                vars(column)["derived"] = call = _derived(function, node, column.id)
                return _past(column.id, call) if function == "past" else column
            case ast.Call(func=ast.Name(id="nonlinear")):
                vars(node)["shape"] = "nonlinear"
        return self.generic_visit(node)


def _past(text: str, call: Derived) -> ast.AST:
    """`past(x)` stands for several columns. Those that its series are too short for hold zeros."""
    node = ast.Tuple([ast.Name(f"{text}[{k + 1}]") for k in range(MOST_RANGES)])
    for k, column in enumerate(node.elts):
        vars(column)["derived"] = call._replace(amount=k)
    vars(node)["shape"] = "past"
    return node


def _derived(function: str, call: ast.Call, text: str) -> Derived:
    keyword, amount = _DERIVED[function]
    given = [*call.args[1:], *(own.value for own in call.keywords)]
    if given:
        amount = given[0].value if isinstance(given[0], ast.Constant) else None
    valid = {"lag": type(amount) is int and amount >= 1, "recent": amount is not None}.get(function, not given)
    if not (valid and call.args) or len(given) > 1 or any(own.arg != keyword for own in call.keywords):
        raise DataError(
            f"Cannot read {text}. Write lag(x), lag(x, k) for a whole k of 1 or more, recent(x, width) with a number "
            "or text such as '2h', past(x), or mean(x)."
        )
    source = copy.deepcopy(call.args[0])
    nodes = list(ast.walk(source))
    called = [own.func for own in nodes if isinstance(own, ast.Call)]
    names = [own for own in nodes if isinstance(own, ast.Name) and own not in called]
    if (
        any("derived" in vars(own) for own in names)
        or {*map(ast.unparse, called)} & {"C", "nonlinear", *STATEFUL}
        or not names
    ):
        raise DataError(f"Cannot read {text}. Give {function}() a column or plain arithmetic, as in C({function}(x)).")
    for own in names:
        own.id = quote(own.id)
    return Derived(function, ast.unparse(source), amount)


@lru_cache(maxsize=4096)
def _parse(expression: str) -> ast.AST:
    if re.fullmatch(r"`[^`]*`", expression):
        return ast.Name(expression[1:-1])
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        quoted[name := f"__column_{len(quoted)}"] = match[1]
        return name

    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", placeholder, expression).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise DataError(
            f"Cannot read {expression!r} in the formula. Put a column name with spaces or symbols in `backticks`."
        ) from error
    root = _ColumnNames(quoted).visit(tree.body)
    for shape in (vars(node)["shape"] for node in ast.walk(root) if node is not root and "shape" in vars(node)):
        raise DataError(f"{shape}() has several columns, so it cannot stand inside {expression!r}. Make it a term.")
    return root
