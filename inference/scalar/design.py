"""From a response, curves and scalars to one matrix. The same design serves fitting and prediction."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.columns import as_numbers, holds_labels, label_text, locate, sorted_labels
from ...data.files.read import as_frame
from ...data.formula.encoding import INTERCEPT, Encoder, Omissions, complete_rows, count_listing
from ...data.formula.expressions import quote
from ...data.formula.learning import is_constant, learn_encoder
from ...data.formula.parsing import Formula
from ...data.scalar.curves import Curves, as_curves
from ...data.scalar.fpca import default_grid
from ...data.scalar.pairing import is_counted, row_order
from ...data.scalar.preparation import Preparation, learn_preparation
from ...data.time.axis import TimeRequest
from ...models.families.catalogue import CANONICAL
from ...models.scalar.representation import Representation, represent
from ...support.arrays import Array
from ...support.choices import (
    CurveSmoothing,
    CurveStandardizing,
    FamilyName,
    RepresentationName,
)
from ...support.errors import DataError, check_choice, check_count, check_number, listing, warn
from ...support.inputs import Column, CurveTable, Grids, NamedCurves, ScalarTable

LEAST_ROWS = 5
_ROW = "(row)"


@dataclass(frozen=True)
class ScalarDesign:
    """The columns are each curve's integrals against its basis, then the standardised scalars. All are centred."""

    curves: dict[str, tuple[Preparation, Representation]]
    encoder: Encoder | None
    centre: Array
    scale: Array

    @cached_property
    def terms(self) -> dict[str, slice]:
        """The columns of each term, the curves first."""
        widths = {name: len(basis.roughness) for name, (_, basis) in self.curves.items()}
        widths |= {name: len(columns) for name, columns in (self.encoder.terms if self.encoder else {}).items()}
        ends = np.cumsum([0, *widths.values()]).tolist()
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(widths)}

    @cached_property
    def column_term(self) -> Array:
        """The position of each column's term."""
        return np.repeat(np.arange(len(self.terms)), [part.stop - part.start for part in self.terms.values()])

    @cached_property
    def roughness(self) -> Array:
        """The roughness of each column's basis function, which is zero for scalars."""
        return np.concatenate([*(basis.roughness for _, basis in self.curves.values()), np.zeros(len(self.centre))])

    def norms(self, coefficients: Array) -> Array:
        """The Euclidean norm (terms,) of each term's coefficients."""
        return np.sqrt(np.bincount(self.column_term, coefficients**2))

    def matrix(self, curves: NamedCurves | None, scalars: ScalarTable | None, grids: Grids | None) -> pd.DataFrame:
        """The columns for new data. A row with a missing scalar is NaN."""
        given = _named(curves)
        if absent := [name for name in self.curves if name not in given]:
            raise DataError(f"The new data lack the curves {listing(absent)}. Pass every predictor of the fit.")
        if self.encoder and scalars is None:
            raise DataError(f"The fit has the scalar predictors {listing(self.encoder.terms)}. Pass them as `scalars`.")
        times = {
            name: default_grid(given[name], (grids or {}).get(name), known.components)
            for name, (known, _) in self.curves.items()
        }
        index, observed, table = _aligned(
            None, {name: given[name] for name in self.curves}, scalars if self.encoder else None, times
        )
        blocks = [known.standardized(observed[name]) @ basis.weights for name, (known, basis) in self.curves.items()]
        if self.encoder:
            used = table.filter(self.encoder.needed(response=False))
            rows, missing = self.encoder.encode(used.assign(**{_ROW: np.arange(len(table))}), response=False)
            if missing:
                warn(f"Rows with missing values are predicted as NaN ({count_listing(missing)}).")
            blocks.append(np.full((len(table), len(self.centre)), np.nan))
            blocks[-1][rows.position] = (rows.values[:, 1:] - self.centre) / self.scale
        return pd.DataFrame(np.hstack(blocks), index)


class ScalarProblem(NamedTuple):
    """The checked and encoded inputs that every method for a scalar response starts from.

    Attributes:
        z, y: (n, d) and (n,) of the complete rows, which stood at `position` among the labels `index`.
        kept: (terms,) those that are never penalised.
        classes: the labels of a binary response's 0 and 1, if it had any.
    """

    design: ScalarDesign
    z: Array
    y: Array
    family: FamilyName
    response: str
    classes: list[str]
    kept: Array
    position: Array
    index: pd.Index
    omissions: Omissions


def prepare(
    y: Column,
    curves: NamedCurves | None,
    scalars: ScalarTable | None,
    *,
    family: FamilyName,
    keep: str | Iterable[str] | None,
    grids: Grids | None,
    smoothing: CurveSmoothing | Mapping[str, CurveSmoothing],
    explained: float,
    standardize: CurveStandardizing,
    n_basis: int,
    representation: RepresentationName = "spline",
) -> ScalarProblem:
    """Check and align a user's inputs, drop incomplete rows and constant predictors, and build the design."""
    check_choice("family for a scalar response:", family, CANONICAL)
    check_choice("standardize", standardize, get_args(CurveStandardizing))
    if np.ndim(y) != 1 and np.shape(y)[1:] != (1,):
        raise DataError(f"The response must be one value for each observation, but its shape is {np.shape(y)}.")
    response = (
        y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y if isinstance(y, pd.Series) else pd.Series(np.ravel(y))
    )
    label, given = "y" if response.name is None else str(response.name), _named(curves)
    for name in [*(grids or ()), *(() if isinstance(smoothing, str) else smoothing)]:
        check_choice("curve", name, given)
    index, observed, table = _aligned(y, given, scalars, grids or {})
    clash = [name for name in [*observed, INTERCEPT] if name in table.columns]
    if INTERCEPT in observed:
        clash.append(INTERCEPT)
    if clash:
        raise DataError(f"The name {listing(clash)} is taken by another predictor or the intercept. Rename it.")
    outcome = f"{label} (the response)"
    _, position, missing = complete_rows(table.assign(**{outcome: response.array}), [outcome, *table.columns])
    if len(position) < LEAST_ROWS:
        raise DataError(
            f"Too few complete rows: {len(position)}, and a fit needs {LEAST_ROWS}. "
            f"Missing: {count_listing(missing) or 'none'}."
        )
    values, classes = _response(response.iloc[position].rename(label), family)

    fitted, blocks, constant = {}, [], []
    for name, points in observed.items():
        rule = smoothing if isinstance(smoothing, str) else smoothing.get(name, "auto")
        check_choice("smoothing", rule, get_args(CurveSmoothing))
        points = points.take(position)
        points.check_filled()
        if is_constant(points.value) or (points.is_complete and not np.ptp(points.matrix, axis=0).any()):
            constant.append(name)
            continue
        scaling = "pointwise" if standardize is True else standardize
        known, standardized = learn_preparation(points, rule, scaling, check_number("explained", explained, high=1.0))
        fitted[name] = known, represent(representation, known.grid, check_count("n_basis", n_basis, 4))
        blocks.append(standardized @ fitted[name][1].weights)

    table = table.iloc[position]
    constant += [name for name, column in table.items() if column.nunique() == 1]
    encoder, x = _encode_scalars(table.drop(columns=constant, errors="ignore"))
    design = ScalarDesign(
        fitted, encoder, x.mean(axis=0), x.std(axis=0, ddof=1) if standardize and x.size else np.ones(x.shape[1])
    )
    if not design.terms:
        raise DataError("No predictor varies between observations. Pass at least one curve or scalar that does.")
    names = [keep] if isinstance(keep, str) else list(() if keep is None else keep)
    for name in names:
        check_choice("term to keep", name, design.terms)
    omissions = Omissions(len(response) - len(position), missing, constant)
    for message in omissions.messages():
        warn(message)
    return ScalarProblem(
        design=design,
        z=np.hstack([*blocks, (x - design.centre) / design.scale]),
        y=values,
        family=family,
        response=label,
        classes=classes,
        kept=np.array([name in names for name in design.terms]),
        position=position,
        index=index,
        omissions=omissions,
    )


def _named(curves: NamedCurves | None) -> dict[str, CurveTable]:
    if curves is not None and not isinstance(curves, Mapping):
        raise DataError("`curves` must map each predictor's name to its curves, as in {'x': array}.")
    return {str(name): source for name, source in (curves or {}).items()}


def _aligned(
    y: Column | None, curves: NamedCurves, scalars: ScalarTable | None, grids: Mapping[str, ArrayLike | None]
) -> tuple[pd.Index, dict[str, Curves], pd.DataFrame]:
    """The inputs with their rows in one order: that of the first of `y`, `scalars` and the curves to have labels."""
    observed = {name: as_curves(name, source, grids.get(name)) for name, source in curves.items()}
    inputs = {f"Predictor {name!r}": (own.labels, own.form) for name, own in observed.items()}
    table = None if scalars is None else _scalar_table(scalars)
    if table is not None:
        labelled = isinstance(scalars, pd.DataFrame | pd.Series) or not isinstance(table.index, pd.RangeIndex)
        inputs = {"`scalars`": (table.index, "wide" if labelled else "array")} | inputs
    if not inputs:
        raise DataError("There are no predictors. Pass curves, scalars or both.")
    if y is not None:
        own_labels = (
            (y.index, "wide") if isinstance(y, pd.DataFrame | pd.Series) else (pd.RangeIndex(np.shape(y)[0]), "array")
        )
        inputs = {"The response": own_labels} | inputs

    n, forms = len(next(iter(inputs.values()))[0]), [form for _, form in inputs.values()]
    ranked = sorted(inputs.values(), key=lambda item: ("wide", "long", "array").index(item[1]))
    index, orders = next(labels for labels, _ in ranked if len(labels) == n), {}
    for name, (labels, form) in inputs.items():
        found = row_order(
            pd.RangeIndex(len(labels)) if form == "array" else labels,
            pd.RangeIndex(n) if form == "array" else index,
            name,
        )
        orders[name] = np.arange(n) if found is None else found
        if form == "wide" and "array" in forms and (orders[name] != np.arange(n)).any():
            raise DataError(
                f"{name} has its rows in another order than an earlier input, so it is unclear which order the plain "
                "arrays follow. Sort the inputs alike, or give them all row labels."
            )
    unlabelled = "array" in forms or any(form == "wide" and is_counted(labels) for labels, form in inputs.values())
    for name, own in observed.items():
        order = orders[f"Predictor {name!r}"]
        by_position = unlabelled and (order == np.arange(n)).all()
        if by_position and own.appearance is not None and (own.appearance != order).any():
            warn(
                f"Predictor {name!r} is a long table, and another input has no ids. Its rows were paired with the "
                f"sorted ids ({listing(own.labels, 4)}), which is not the order in the table. Index that input by id."
            )
    observed = {name: own.take(orders[f"Predictor {name!r}"]) for name, own in observed.items()}
    return index, observed, pd.DataFrame(index=index) if table is None else table.iloc[orders["`scalars`"]]


def _scalar_table(scalars: ScalarTable) -> pd.DataFrame:
    if hasattr(scalars, "columns"):
        return as_frame(scalars)
    try:
        table = pd.DataFrame(scalars)
    except ValueError as error:
        raise DataError(
            f"Cannot read `scalars` as a table: {error}. Give every column one value for each observation."
        ) from error
    return table.rename(columns=lambda name: name if isinstance(name, str) else f"s{name + 1}")


def _encode_scalars(table: pd.DataFrame) -> tuple[Encoder | None, Array]:
    """The formula encoder handles factors and stray words. The row number stands in for its response, time and id."""
    if table.columns.empty:
        return None, np.empty((len(table), 0))
    formula = Formula("", quote(_ROW), tuple((quote(name),) for name in table.columns), quote(_ROW), True)
    encoder, rows, _ = learn_encoder(
        formula, table.assign(**{_ROW: np.arange(len(table))}), _ROW, TimeRequest("number")
    )
    return encoder, rows.values[:, 1:]


def _response(column: pd.Series, family: FamilyName) -> tuple[Array, list[str]]:
    if column.nunique() == 1:
        what = "has one class only" if family == "binomial" else "is constant"
        raise DataError(f"The response {column.name!r} {what}, so there is nothing to explain. Check the rows given.")
    if family == "binomial" and holds_labels(column) and column.nunique() == 2:
        codes, labels = sorted_labels(column)
        return codes.astype(float), [label_text(label) for label in labels]
    y, distribution = as_numbers(column), CANONICAL[family]
    if (bad := ~distribution.admits(y, 1.0)).any():
        raise DataError(
            f"A {family} response must be {distribution.support}, but {column.name!r} is {y[bad][0]:g} in "
            f"{locate(column, int(bad.argmax()))}. Recode it, or choose another family."
        )
    return y, []
