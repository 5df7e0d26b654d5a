"""Goldsmith and Schwartz (2017), section 5: selection and prediction over random splits of one data set."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....data import examples
from ....data.columns import locate
from ....data.formula.encoding import INTERCEPT, Encoder, term_name
from ....data.formula.learning import learn_encoder
from ....data.formula.parsing import PLAIN, Outcome, display
from ....data.tables.read import read_table
from ....data.terms import model_terms
from ....data.time.axis import TimeRequest
from ....inference.concurrent.fit import fit
from ....inference.concurrent.results.result import Fit
from ....models.concurrent.response import check_response
from ....models.families.catalogue import FAMILIES
from ....support.arrays import Array
from ....support.errors import DataError, FlcmWarning, check_choice, check_grid, check_names, listing, warn
from ....support.inputs import Id, Table
from ...designs.real import REAL_DESIGNS
from ...simulate import simulate
from ..engines import fit_engine
from ..protocol import Protocol, Scores
from .splits import Split, Splitter, factor_levels, split_sizes

_AS_WRITTEN: dict[str, Any] = {"between": False, "nonlinear": False, "past": False}
_PUBLISHED = {"method": "supplement", "n_basis": 5, "n_components": 2}
_WHOLE: dict[str, object] = {"method": "supplement", "n_basis": (6, 9, 12), "n_components": "auto"}


def prediction_protocol(
    formula: str,
    data: Table,
    id: Id,
    quick: bool,
    sizes: int | Iterable[int] | None = None,
    n_validation: int | None = None,
    single: str | None = None,
    contrast: str | None = None,
    default: dict[str, Any] | None = None,
    outcome: Outcome = PLAIN,
    **timing: Any,
) -> Protocol:
    """Build the study of random splits for one data set. The arguments are those of `prediction_study`.

    `default` holds those that go to the default engine.
    """
    check_names("argument", timing, ("time_rule", *TimeRequest._fields[1:]))

    request = TimeRequest(timing.get("time_rule", "auto"), *map(timing.get, TimeRequest._fields[1:]))
    encoder, rows, omissions = learn_encoder(formula, table := read_table(data, id), id, request, True, outcome)
    check_response(encoder.formula, rows, partial(locate, table))
    for message in omissions.messages():
        warn(message)
    # Times become numbers once, so that every split has the same axis. Days that the dates gave become a column.
    table = encoder.prepared(table).iloc[rows.position].reset_index(drop=True)
    # past(x) costs no row, and learns from the training rows alone.
    table = table.drop(columns=[name for name, call in encoder.formula.derived.items() if call.function == "past"])
    id = encoder.id if encoder.day is None else (encoder.id, encoder.day)
    sizes, n_validation = split_sizes(len(rows.labels), sizes, n_validation, quick)
    single, contrast = _shown_terms(formula, table, id, encoder, single, contrast)
    parsed = encoder.formula
    alone = ":".join(next(term for term in parsed.terms if term_name(term) == single))
    alone += "".join(f" + offset({offset})" for offset in parsed.offsets)
    splitter = Splitter(
        formula=formula,
        table=table,
        id=id,
        rows=rows,
        factors=factor_levels(encoder, rows),
        n_validation=n_validation,
        outcome=outcome,
    )
    functions = {term.name: term.functions for term in model_terms(encoder, False, set())}
    shown = [functions[term][0] for term in dict.fromkeys((single, contrast))]
    facts = {
        "Formula": formula,
        "Data": f"{len(rows.labels):,} subjects and {len(rows.time):,} rows; {n_validation} subjects validate",
        "Response": display(parsed.response),
        "Time": encoder.time_label,
        "Single predictor": single,
        "Curves kept": listing(shown),
    }
    whole = _WHOLE | ({"n_basis": 6, "n_components": 2} if quick else {})
    if (n_times := len(np.unique(rows.time))) < 6:
        whole["n_basis"] = n_times
    published = _PUBLISHED | {"n_basis": min(5, n_times)}
    if not FAMILIES[outcome.family].exact:
        published = whole = dict(_AS_WRITTEN)
    default = {name: value for name, value in (default or {}).items() if value is not None}
    if not isinstance(default.get("residual", ""), str):
        default["residual"] = check_grid("residual", default["residual"])
    arguments: dict[str, dict[str, object]] = {
        "slab-only": published | {"select": False},
        "published": published,
        "single predictor": published | {"select": False, "formula": f"{parsed.response} ~ {alone} | {parsed.time}"},
        "default": default,
    }
    on_all: dict[str, dict[str, object]] = {
        "slab-only": whole | {"select": False},
        "published": whole,
        "default": default,
    }
    if request.period is not None:
        period = {"period": encoder.axis.span("period", request.period), "domain": None}
        arguments, on_all = ({name: own | period for name, own in table.items()} for table in (arguments, on_all))
    if not FAMILIES[outcome.family].exact:
        del arguments["published"], on_all["published"]
    return Protocol(
        name="prediction",
        title="Selection and prediction over random splits",
        design=splitter,
        cases=[{"n_training": size} for size in sizes],
        engines={"intercept only": _intercept_only} | {name: fit_engine(own) for name, own in arguments.items()},
        score=partial(_score_split, shown),
        replicates=6 if quick else 250,
        headline=("apmse", "error_ratio", "size", "seconds"),
        figures="prediction",
        whole=Protocol(
            name="prediction",
            title="The whole data",
            design=splitter,
            cases=[{}],
            engines={name: fit_engine(own) for name, own in on_all.items()},
            score=_score_whole,
            replicates=1,
            facts=facts,
        ),
        facts=facts | ({"Omitted": " ".join(omissions.messages())} if omissions.messages() else {}),
    )


def synthetic_ambulatory(quick: bool) -> Protocol:
    """The prediction study on the synthetic stand-in for the paper's blood pressure data."""
    sim = simulate("synthetic-ambulatory")
    protocol = prediction_protocol(sim.formula, sim.data, sim.id, quick, single="clinic_sbp", contrast="exertion")
    return replace(
        protocol, name="synthetic-ambulatory", title="SYNTHETIC data shaped like the Masked Hypertension Study"
    )


def pbcseq(quick: bool) -> Protocol:
    """The prediction study of bilirubin in the Mayo Clinic trial."""
    design, table = REAL_DESIGNS["pbcseq"], examples.pbcseq()
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the summary states the dropped rows
        protocol = prediction_protocol(design.formula(), table, design.id, quick, contrast="trt")
    return replace(protocol, name="pbcseq", title="Mayo Clinic trial in primary biliary cirrhosis (pbcseq)")


def _shown_terms(
    formula: str, table: pd.DataFrame, id: Id, encoder: Encoder, single: str | None, contrast: str | None
) -> tuple[str, str]:
    if not encoder.terms:
        raise DataError("A prediction study needs a predictor. Add one to the formula.")
    if single is None or contrast is None:
        with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # this fit only ranks the terms
            plain = fit(formula, table, id, progress=False, **_AS_WRITTEN, **encoder.formula.outcome.arguments)
        curves, terms = plain.coef(scale="standardized"), plain.model.design.terms
        squares = curves["estimate"].pow(2).groupby(curves["term"]).mean()
        ranked = sorted(encoder.terms, key=lambda term: squares[terms[term].functions].sum())
        single, contrast = single or ranked[-1], contrast or ranked[0]
    for name, term in (("single", single), ("contrast", contrast)):
        check_choice(f"term for {name}:", term, encoder.terms)
    return single, contrast


def _intercept_only(split: Split, seed: int) -> Array:
    return split.mean_curve


def _score_split(shown: list[str], split: Split, result: object) -> Scores:
    """An engine gives a fit, or its predictions of the validation rows."""
    predicted = np.asarray(result.predict(split.validation) if hasattr(result, "predict") else result, dtype=float)
    if predicted.shape != split.observed.shape or not np.isfinite(predicted).all():
        raise DataError(f"Expected a finite prediction for each of the {len(split.observed)} validation rows.")
    error, baseline = (np.mean((split.observed - guess) ** 2) for guess in (predicted, split.mean_curve))
    scores = _score_fit(result, shown) if isinstance(result, Fit) else Scores()
    return scores.add({"apmse": error, "error_ratio": error / baseline})


def _score_whole(split: Split, result: Fit) -> Scores:
    scores = _score_fit(result, None).add({"n_basis": result.n_basis, "n_components": result.n_components})
    grid, components = result.model.basis.grid(61), result.model.loadings * result.model.design.response_scale
    for name, curve, share in zip(
        result.fpca.functions.columns, (result.model.basis(grid) @ components).T, result.fpca.explained, strict=True
    ):
        scores.add({"explained": share}, f"[{name}]").curves[f"[{name}]"] = grid, curve
    return scores


def _score_fit(result: Fit, shown: list[str] | None) -> Scores:
    """Selection, and curves per standard deviation of the predictor as in the paper."""
    scores, grid = Scores().add({"size": len(result.selected)}), result.model.basis.grid(61)
    if result.settings.select:
        for term, probability in result.inclusion.items():
            scores.add({"selected": probability > 0.5}, str(term))
    for name, curve in result.model.curves(grid, "standardized").items():
        if name != INTERCEPT and (shown is None or name in shown):
            scores.curves[name] = grid, curve.at(result.model.estimate.coefficients.mean)
    return scores
