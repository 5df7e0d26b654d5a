"""Text that is or is not meant as levels, and covariates that are recorded once."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import flcm

DATA = flcm.simulate(n_subjects=24, n_predictors=3).data
PULSE = (70 + 9 * DATA["x1"]).round().astype(int)


def same(first, second, **options):
    np.testing.assert_allclose(first.coef()["estimate"], second.coef()["estimate"], atol=1e-6, **options)


def test_codes_with_leading_zeros_are_levels(tmp_path):
    DATA.assign(site=np.array(["01", "02", "10"])[DATA["id"] % 3]).to_csv(path := tmp_path / "a.csv", index=False)
    assert set(flcm.fit("y ~ site | t", path).coef()["term"]) == {"Intercept", "site[T.02]", "site[T.10]"}


@pytest.mark.parametrize("spelling", ["{} bpm", "{}bpm", "{} mg/dL", "{}%", "{} \u00b5g"])
def test_numbers_with_a_unit_are_refused_until_the_formula_takes_the_number(spelling):
    data = DATA.assign(x=PULSE.map(spelling.format))
    with pytest.raises(flcm.DataError, match=r"number\(x\)"):
        flcm.fit("y ~ x | t", data)
    same(flcm.fit("y ~ number(x) | t", data), flcm.fit("y ~ x | t", DATA.assign(x=PULSE)))


@pytest.mark.parametrize("limit", [60, 74])
def test_a_detection_limit_needs_a_value(limit):
    data = DATA.assign(x=PULSE.astype(str).where(limit <= PULSE, f"<{limit}"))
    with pytest.raises(flcm.DataError, match="--replace"):
        flcm.fit("y ~ x | t", data)
    assert flcm.read(data, replace={f"<{limit}": 30})["x"].tolist() == PULSE.where(limit <= PULSE, 30).tolist()


def test_mixed_units_are_refused():
    with pytest.raises(flcm.DataError, match="several units"):
        flcm.fit("y ~ number(x) | t", DATA.assign(x=PULSE.astype(str) + np.where(PULSE > 70, " kg", " lb")))


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        (["5 mg", "10 mg", "20 mg"], "looks like numbers"),
        (["Home", "home", "work"], "case"),
        (["a b", "a  b", "c"], "case"),
    ],
)
def test_doubtful_levels_are_announced(levels, said):
    with pytest.warns(flcm.FlcmWarning, match=said):
        flcm.fit("y ~ x | t", DATA.assign(x=np.array(levels)[DATA.index % 3]))


@pytest.mark.parametrize("form", [pd.DataFrame, lambda table: dd.from_pandas(table, 3)])
@pytest.mark.parametrize("own_row", [False, True])
def test_a_covariate_on_one_row_is_the_subjects(form, own_row):
    whole = DATA.assign(age=30.0 + DATA["id"] % 7, arm=np.where(DATA["id"] % 2, "a", "b"))
    first = ~whole["id"].duplicated()
    sparse = whole.assign(age=whole["age"].where(first & (not own_row)), arm=whole["arm"].where(first & (not own_row)))
    if own_row:
        sparse = pd.concat([whole.loc[first, ["id", "age", "arm"]], sparse], ignore_index=True)
    with pytest.warns(flcm.FlcmWarning) as said:
        fit = flcm.fit("y ~ x1 + age + arm | t", form(sparse))
    assert any("one row" in str(own.message) for own in said)
    same(fit, flcm.fit("y ~ x1 + age + arm | t", whole))
    np.testing.assert_allclose(quietly(fit.predict, sparse).dropna(), fit.predict(whole))


@pytest.mark.parametrize(
    "mixed", [lambda frame: frame.shuffle("x1"), lambda frame: frame.merge(frame[["t", "x3"]], on="t")]
)
def test_a_dask_frame_may_change_its_order_between_passes(mixed):
    frame = mixed(dd.from_pandas(DATA, 5))
    same(flcm.fit("y ~ x1 + x2 | t", frame), flcm.fit("y ~ x1 + x2 | t", DATA))


def test_a_partition_that_is_reordered_on_every_pass():
    frame = dd.from_pandas(DATA, 3).map_partitions(lambda part: part.sample(frac=1), meta=DATA.head(0))
    same(flcm.fit("y ~ x1 + x2 | t", frame), flcm.fit("y ~ x1 + x2 | t", DATA))


def test_the_id_may_be_in_the_index_and_splines_reach_just_beyond_their_range():
    fit = flcm.fit("y ~ bs(x1, df=4) | t", DATA.set_index("id"))
    edge = quietly(fit.predict, DATA.iloc[[0, 0]].assign(x1=DATA["x1"].max() + np.array([0, 1e-4])))
    assert edge.iloc[1] == pytest.approx(edge.iloc[0], abs=1e-2)
