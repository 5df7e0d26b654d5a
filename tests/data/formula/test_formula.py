import formulaic
import numpy as np
import pandas as pd
import pytest

from flcm import DataError
from flcm.data.formula.learning import learn_encoder


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.random(60) + 1 for name in ("t", "y", "a", "b", "größe (cm)", "blood.pressure")}
    labels = {"f": rng.choice(["u", "v", "w"], 60), "g": rng.integers(1, 3, 60), "flag": rng.random(60) < 0.5}
    return pd.DataFrame({"id": np.arange(60) // 6} | numbers | labels)


@pytest.mark.parametrize(
    "right",
    [
        "a + b",
        "a * b",
        "f",
        "a * f",
        "a:f",
        "f * C(g)",
        "f:C(g)",
        "log(a) + I(b ** 2)",
        "poly(a, 3)",
        "bs(a, df=4)",
        "(a + b + f) ** 2",
    ],
)
def test_columns_span_the_same_space_as_formulaics(table, right):
    _, rows, _ = learn_encoder(f"y ~ {right} | t", table, "id")
    ours = np.column_stack([np.ones(60), rows.values[:, 1:]])
    theirs = formulaic.model_matrix(right, table).to_numpy()
    assert (
        np.linalg.matrix_rank(np.hstack([ours, theirs]))
        == np.linalg.matrix_rank(ours)
        == ours.shape[1]
        == theirs.shape[1]
    )


def test_dot_leaves_out_the_response_time_id_and_subtracted_columns(table):
    encoder, _, _ = learn_encoder("log(y) ~ . - b - g | t * 24", table, "id")
    assert list(encoder.terms) == ["a", "größe (cm)", "blood.pressure", "f", "flag"]
    assert encoder.terms["f"] == ["f[T.v]", "f[T.w]"]


def test_awkward_names_work_inside_functions(table):
    _, rows, _ = learn_encoder("y ~ log(`größe (cm)`) + np.sqrt(blood.pressure) + I(f == 'u') | t", table, "id")
    expected = [np.log(table["größe (cm)"]), np.sqrt(table["blood.pressure"]), table["f"] == "u"]
    np.testing.assert_allclose(rows.values[:, 1:], np.column_stack(expected))


def test_reference_levels(table):
    assert learn_encoder("y ~ C(f, Treatment('w')) | t", table, "id")[0].columns[0].endswith("[T.u]")
    table["f"] = pd.Categorical(table["f"], ["w", "unused", "v", "u"])
    assert learn_encoder("y ~ f | t", table, "id")[0].columns == ["f[T.v]", "f[T.u]"]


def test_new_rows_replay_what_was_learnt(table):
    encoder, rows, _ = learn_encoder("y ~ scale(a) + poly(b, 2) + bs(a, df=4) + f + C(g) | t", table, "id")
    again, _ = encoder.encode(table.iloc[[7, 3]].astype({"g": float}), response=True)
    np.testing.assert_allclose(again.values, rows.values[[7, 3]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a", r"\| time"),
        ("y ~ a |", r"\| time"),
        ("a + b | t", "response"),
        ("y ~ | t", "no predictors"),
        ("y ~ flagg | t", "Did you mean 'flag'"),
        ("y ~ a | T", "Did you mean 't'"),
        ("y ~ lgo(a) | t", "Did you mean 'log'"),
        ("y ~ a + y | t", "also a predictor"),
        ("y ~ a + (b | t", "time"),
        ("y ~ a b | t", "backticks"),
        ("y ~ 2:a | t", "bare number"),
        ("y ~ log(a - 1.5) | t", "infinite or undefined"),
        ("y ~ log(f) | t", "numbers"),
        ("y ~ I(f > 'u') | t", "only by =="),
        ("y ~ I(g == 'yes') | t", "holds numbers"),
        ("f ~ a | t", "should hold numbers"),
        ("y ~ C(f, 'z') | t", "reference level"),
    ],
)
def test_bad_formulas(table, formula, message):
    with pytest.raises(DataError, match=message):
        learn_encoder(formula, table, "id")


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "np.save('{}', a)", "a.to_csv('{}')", "__import__('os').mkdir('{}')"]
)
def test_a_formula_cannot_run_code(table, tmp_path, code):
    with pytest.raises(DataError):
        learn_encoder(f"y ~ I({code.format(tmp_path / 'made')}) | t", table, "id")
    assert not list(tmp_path.iterdir())
