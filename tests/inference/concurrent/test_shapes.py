"""Effects that bend or come late: finding them, predicting from them, and saying what they are."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import long_check, quietly, shared
from scipy.signal import lfilter

import flcm

TERMS = {"u-shape": "nonlinear(x3)", "saturating": "nonlinear(x3)", "delayed": "past(x3)"}
OFF = {"nonlinear": False, "past": False}
STEP = 1 / 29


def drawn(design, **options):
    return flcm.simulate(design, **{"n_subjects": 40, "n_predictors": 4, "even": True} | options).data


def fitted(data, formula="y ~ . | t", **arguments):
    return quietly(flcm.fit, formula, data, **arguments)


@pytest.fixture(scope="module")
def both():
    """x3 acts with a delay, and x2 through a curve."""
    data = drawn("delayed")
    data["y"] += 0.5 * data["x2"] ** 2
    return data, fitted(data)


@pytest.mark.parametrize("design", TERMS)
def test_the_default_finds_the_shape_and_a_check_names_it_when_switched_off(design):
    data, term = drawn(design, signal=1.5), TERMS[design]
    fit, assumption = fitted(data), "effects are immediate" if design == "delayed" else "effects are linear"
    assert fit.n_rows == len(data)
    assert fit.predictors().loc["x3", ["probability", term.partition("(")[0]]].min() > 0.99
    assert fit.check().set_index("assumption").loc[assumption, "holds"]
    with pytest.warns(flcm.FlcmWarning) as said:
        linear = flcm.fit("y ~ . | t", data, **OFF)
    assert term not in linear.inclusion
    assert not linear.check().set_index("assumption").loc[assumption, "holds"]
    assert any(term in str(own.message) for own in said)


def test_simple_data_mostly_get_no_offer_and_then_keep_their_results():
    pairs = [(fitted(data), data) for data in (drawn("base", seed=seed) for seed in range(6))]
    plain = [(fit, data) for fit, data in pairs if not fit.predictors()[["past", "nonlinear"]].any(axis=None)]
    assert len(plain) >= 4
    pd.testing.assert_frame_equal(plain[0][0].coef(), fitted(plain[0][1], **OFF).coef())


def test_a_curve_or_lags_that_the_user_wrote_are_left_as_written(both):
    fit = fitted(both[0], "y ~ x1 + x2 + I(x2**2) + x3 + lag(x3) | t")
    assert not {"nonlinear(x2)", "past(x3)"} & set(fit.inclusion.index)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "student"])
def test_every_family_takes_both(family):
    for design in ("u-shape", "delayed"):
        data = drawn(design, family=family, signal=2.0 if family == "binomial" else 1.0, n_subjects=60)
        assert TERMS[design] in fitted(data, family=family).selected


@pytest.mark.parametrize("method", ["gibbs", "cavi", long_check("nuts"), long_check("svi")])
def test_every_bayesian_engine_takes_both(both, method):
    data, fit = both
    options = {"gibbs": {"draws": 200, "chains": 2}, "nuts": {"draws": 200, "chains": 2}}.get(method, {})
    formula = "y ~ . + nonlinear(x2) + past(x3) | t" if method == "cavi" else "y ~ . | t"
    other = fitted(data, formula, method=method, **options, **({"v0": 0.001} if method == "cavi" else {}))
    assert {"nonlinear(x2)", "past(x3)"} <= set(other.selected)
    ours, theirs = (own.partial_effect("x2", [-1.5, 1.5], [0.5]) for own in (fit, other))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < ours["upper"] - ours["lower"]).all()
    if method == "gibbs":
        pd.testing.assert_frame_equal(fit.predictors(), other.predictors(), rtol=0, atol=0.15)


def test_both_stand_in_products():
    data = drawn("base", n_subjects=60)
    data["g"] = np.where(data["id"] % 2, "a", "b")
    earlier = data.groupby("id")["x3"].transform(lambda x: x.shift(fill_value=0).ewm(halflife=2).mean())
    data["y"] += (data["g"] == "b") * (data["x2"] ** 2 + 2 * earlier)
    fit = fitted(data, "y ~ x1 + (x2 + nonlinear(x2) + x3 + past(x3)) * g | t")
    assert {"nonlinear(x2):g", "past(x3):g"} <= set(fit.selected)
    assert fit.predictors().loc[["x2", "x3", "g"], "interaction"].min() > 0.99


def test_the_partial_effect_is_a_difference_of_predictions(both):
    data, _ = both
    fit = fitted(data, "y ~ x1 + x2 + nonlinear(x2) + x2:x4 + x4 | t", between=False, past=False)
    table, medians = fit.partial_effect("x2", [-1.0, 0.3, 2.0], [0.2, 0.7]), data.quantile(0.5, interpolation="nearest")
    rows = pd.DataFrame(dict(medians) | {"t": table["time"]})
    np.testing.assert_allclose(table["estimate"], fit.predict(rows.assign(x2=table["value"])) - fit.predict(rows))
    wide = fit.partial_effect("x2", table["value"][:3], [0.2], level=0.9999)
    truth = 0.5 * (wide["value"] ** 2 - medians["x2"] ** 2)
    assert ((wide["lower"] < truth) & (truth < wide["upper"])).all()


@pytest.mark.parametrize("terms", ["past(x3)", "lag(x3) + lag(x3, 3)", "recent(x3, 0.14)"])
def test_the_lag_effect_is_what_a_pulse_does_to_predictions(both, terms):
    fit = fitted(both[0], f"y ~ x1 + x3 + {terms} | t", between=False, select=False)
    flat = pd.DataFrame({"id": 0, "t": STEP * np.arange(30), "x1": 0.0, "x3": 0.0})
    pulses = [flat.assign(x3=1.0 * (flat.index == 29 - lag)) for lag in range(7)]
    changes = [quietly(fit.predict, own).iloc[-1] - quietly(fit.predict, flat).iloc[-1] for own in pulses]
    for cumulative, expected in ((False, changes), (True, np.cumsum(changes))):
        table = fit.lag_effect("x3", STEP * np.arange(7), [1.0], cumulative=cumulative)
        np.testing.assert_allclose(table["estimate"], expected, atol=0.02)


def test_the_past_follows_time_within_a_series(both):
    data, fit = both
    shuffled = data.sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(fit.predict(shuffled).sort_index(), fit.predict(data))
    own = data[data["id"] == 2]
    pd.testing.assert_series_equal(fit.predict(own), fit.predict(data)[own.index])
    plain = fitted(data, between=False)  # a history without responses does not count toward a subject's means
    np.testing.assert_allclose(plain.predict(own[20:], history=own[:20].drop(columns="y")), plain.predict(own)[20:])
    np.testing.assert_allclose(fitted(shuffled.eval("t = 60 * t + 7")).inclusion, fit.inclusion, atol=0.01)


def test_a_single_row_is_predicted_with_or_without_its_id(both):
    data, fit = both
    for row in (data[7:8], data[7:8].drop(columns="id")):
        limits = quietly(fit.predict_interval, row).iloc[0]
        assert limits["lower"] < quietly(fit.predict, row).iloc[0] < limits["upper"]


def test_beyond_the_range_a_prediction_is_straight_and_warns(both):
    data, fit = both
    with pytest.warns(flcm.DataWarning, match=r"nonlinear\(x2\) was fitted from .* straight line"):
        far = fit.predict(pd.concat([data[:1].assign(id=x, x2=x) for x in (10, 20, 30)]))
    assert far.iloc[2] - far.iloc[1] == pytest.approx(far.iloc[1] - far.iloc[0])
    assert far.iloc[1] > far.iloc[0]


@pytest.mark.parametrize("with_data", [True, False])
def test_a_saved_fit_keeps_both(both, tmp_path, with_data):
    data, fit = both
    fit.save(tmp_path / "fit.flcm", data=with_data)
    loaded = flcm.load(tmp_path / "fit.flcm")
    questions = (
        flcm.Fit.predictors,
        lambda own: own.partial_effect("x2"),
        lambda own: own.lag_effect("x3"),
        lambda own: own.effects(given_in=True),
        lambda own: own.predict_interval(data[:50]),
    )
    for ask in questions:
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))


def test_a_streamed_fit_finds_the_same(both):
    data, fit = both
    streamed = fitted(dd.from_pandas(data.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=3))
    pd.testing.assert_frame_equal(streamed.predictors(), fit.predictors(), atol=0.01)
    np.testing.assert_allclose(streamed.predict(data), fit.predict(data), atol=0.01)


def test_predictors_sums_up_the_terms(both):
    _, fit = both
    table, chances = fit.predictors(), fit.inclusion
    assert list(table.columns) == ["probability", "now", "between", "past", "nonlinear", "interaction"]
    np.testing.assert_allclose(table["now"], chances[table.index])
    ways = table.drop(columns="probability")
    assert table["probability"].between(ways.max(axis=1) - 1e-9, ways.sum(axis=1) + 0.01).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, fit: fit.partial_effect("x9"), "x9"),
        (lambda data, fit: fit.partial_effect("x2", [np.nan]), "finite numbers"),
        (lambda data, fit: fit.lag_effect("x3", [-1]), "none can be negative"),
        (lambda data, fit: fitted(data, nonlinear="yes"), "nonlinear"),
        (lambda data, fit: fitted(data, "y ~ past(y) | t"), "response"),
        (lambda data, fit: fitted(data.eval("x1 = x1 > 0"), "y ~ nonlinear(x1) | t"), "nonlinear"),
    ],
)
def test_bad_input_is_named(both, call, message):
    with pytest.raises(flcm.DataError, match=message):
        call(*both)


@pytest.mark.validate
def test_on_the_photometry_the_delay_explains_the_wrong_term_away():
    data = pd.read_csv(shared("photometry_d2pvt.csv.gz"))
    data = data[data.groupby("id")["curve"].rank(method="dense") % 3 == 1]
    fit = fitted(data, "photometry ~ SMS * rewarded | seconds", id=["id", "curve"])
    assert fit.inclusion["SMS"] < 0.5 < fit.predictors().loc["SMS", "interaction"]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("number(share)", ["20%", "70%"]),
        ("lag(number(share))", ["20%", "70%"]),
        ("C(code)", [0, 14]),
        ("C(lag(code))", [0, 14]),
        ("I(mixed == 'none')", ["3", "none"]),
    ],
)
def test_a_column_that_is_read_as_text_has_its_partial_effect(term, values):
    data = drawn("base")
    draws = np.random.default_rng(0).integers(0, 15, len(data))
    data = data.assign(share=[f"{5 * k}%" for k in draws], code=draws, mixed=np.where(draws, draws.astype(str), "none"))
    fit, x = fitted(data, f"y ~ x1 + {term} | t", select=False, between=False), re.search("share|code|mixed", term)[0]
    ends = [quietly(fit.predict, data[:30].assign(**{x: own})).iloc[-1] for own in values]
    shown = fit.partial_effect(x, [20, 70] if x == "share" else values, [data["t"][29]])["estimate"]
    assert shown[1] - shown[0] == pytest.approx(ends[1] - ends[0])
    assert np.isfinite(fit.partial_effect(x)["estimate"]).all()


def test_a_symmetric_curve_brings_its_predictor_into_the_selected_terms():
    data = drawn("base").assign(**{"my x": lambda own: np.resize([-2.0, 1, 0, -1, 2, 0, 0], len(own))})
    fit = fitted(data.assign(y=data["y"] + data["my x"] ** 2), "y ~ x1 + I(2 * `my x`) | t")
    line, curve = "I(2 * `my x`)", "nonlinear(I(2 * `my x`))"
    assert {line, curve} <= set(fit.selected)
    assert fit.inclusion[line] < 0.5
    assert line in fit.overview().table["term"].tolist()


@pytest.mark.parametrize("terms", ["x + lag(x)", "x + past(x)", "x", "exp(x / 9) + exp(lag(x) / 9)", "g", "g + lag(g)"])
def test_the_effect_between_subjects_includes_earlier_values(terms):
    """y follows the last value about the subject's own mean, so subjects' means of x and y are unrelated."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(80), 30)
    x = 1.5 * rng.normal(size=80)[subject] + rng.normal(size=2400)
    acting = pd.Series(3.0 * (x > 0) if terms[0] == "g" else x)
    swing = (acting - acting.groupby(subject).transform("mean")).groupby(subject).shift().fillna(0)
    data = pd.DataFrame({"id": subject, "t": np.tile(np.arange(30), 80), "x": x, "g": np.where(x > 0, "b", "a")})
    table = fitted(data.assign(y=swing + 0.3 * rng.normal(size=2400)), f"y ~ {terms} | t").effects()["estimate"]
    between, means = (table[table.index.str.contains(own)] for own in ("between", "^mean"))
    assert 0 < between.abs().max() < 0.2 * abs(means.sum())


def late(rho=0.0, n_subjects=60):
    """y follows the last three values of z, and not its present one."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n_subjects), 40)
    z = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n_subjects, 70)))
    y = lfilter([0, 0.6, 0.3, 0.15], [1], z)[:, 30:].ravel() + 0.5 * rng.normal(size=len(subject))
    return pd.DataFrame({"id": subject, "t": np.tile(np.arange(40), n_subjects), "z": z[:, 30:].ravel(), "y": y})


@pytest.mark.parametrize("rho", [0.0, 0.8])
@pytest.mark.parametrize("blank", [False, True])
def test_skipped_rows_neither_shrink_a_delayed_effect_nor_make_it_immediate(rho, blank):
    data = late(rho, 150)
    skipped = np.random.default_rng(1).random(len(data)) < 0.3
    fit = fitted(data.assign(z=data["z"].mask(skipped)) if blank else data[~skipped], "y ~ z | t")
    found = fit.lag_effect("z", [0, 1, 2, 3], [20], cumulative=True)["estimate"]
    np.testing.assert_allclose(found, [0, 0.6, 0.9, 1.05], atol=0.09)


def test_an_interval_allows_for_a_past_that_is_guessed():
    fit = fitted(data := late(), "y ~ z | t")
    for new in (data, data.drop(columns="id")):
        limits = quietly(fit.predict_interval, new)
        assert data["y"].between(limits["lower"], limits["upper"]).mean() == pytest.approx(0.95, abs=0.025)


def test_lags_can_be_spans_of_time():
    fit = fitted(
        late().assign(t=lambda own: pd.Timestamp("2024-03-01") + pd.to_timedelta(own["t"] * 30, "min")), "y ~ z | t"
    )
    expected, spans = fit.lag_effect("z", [0, 0.5], "12:00"), pd.to_timedelta([0, 30], "min")
    for lags in (["0min", "30min"], spans, spans.to_numpy(), spans.to_pytimedelta()):
        pd.testing.assert_frame_equal(fit.lag_effect("z", lags, "12:00"), expected)


@pytest.mark.parametrize("name", ["dose_\u00b5g", "class", "None", "my z"])
def test_any_column_can_be_offered_and_what_was_selected_can_be_kept(name):
    data = late().rename(columns={"z": name})
    fit = fitted(data)
    assert fit.predictors().loc[name, "past"] > 0.99
    assert fitted(data, keep=fit.selected).inclusion[fit.selected].min() == 1


@pytest.mark.parametrize("term", ["I(z < -1)", "I(z > 2.2)", "exp(z / 4)", "scale(z)"])
@pytest.mark.parametrize("past", ["auto", False])
def test_the_lag_effect_is_per_unit_of_the_term(term, past):
    data = late()
    fit = fitted(data.assign(y=data["y"] + 3 * (data["z"].shift() > 2.2)), f"y ~ {term} | t", past=past, keep=term)
    assert fit.lag_effect("z", [0], [5])["estimate"].item() == pytest.approx(
        fit.coef([5], terms=term)["estimate"].item()
    )


def test_yes_and_no_can_be_numbers_in_one_term_and_text_in_another():
    data = late().assign(b=lambda own: np.where(own["z"] > 0, "yes", "no"))
    fit = fitted(data, "y ~ b + past(b == 'yes') | t")
    assert fit.partial_effect("b", ["yes"])["estimate"].abs().max() + fit.lag_effect("b")["estimate"].max() > 0.5


def test_questions_without_an_answer_are_refused():
    data = late().assign(g=lambda own: np.resize(["a", "b", "c"], len(own)))
    fit = fitted(data, "y ~ nonlinear(z) + g | t", past=False)
    for call in (
        lambda: fit.lag_effect("z"),
        lambda: fit.lag_effect("g"),
        lambda: fit.partial_effect("g", []),
        lambda: fit.partial_effect("z", t=[]),
        lambda: fitted(data, "y ~ nonlinear(g) | t"),
    ):
        with pytest.raises(flcm.DataError):
            call()


def test_a_term_that_is_out_beneath_a_product_claims_no_effect():
    data = drawn("base", signal=0).eval("x1 = x1 - x1.mean() + 0.02").eval("x2 = x2 - x2.mean() + 0.02")
    fit = fitted(data.eval("y = y + 2 * x1 * x2"), "y ~ x1 * x2 | t")
    table, if_in = fit.effects().loc[["x1", "x2"]], fit.effects(given_in=True).loc[["x1", "x2"]]
    assert (table["upper"] - table["lower"] > 0.9 * (if_in["upper"] - if_in["lower"])).all()
