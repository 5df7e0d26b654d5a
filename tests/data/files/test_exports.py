"""The shapes of exports, and values that must keep their meaning in every format."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import flcm
from flcm.data.time.axis import learn_time_axis

TABLE = pd.DataFrame({"id": list("aabbcc"), "t": [1, 2] * 3, "x": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5], "y": range(6)})
HEADER, *ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
STATISTICAL = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}


def written(folder, rows, kind):
    """Rows of cells as a workbook, or as text with this separator."""
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := folder / "table.xlsx")
    else:
        (path := folder / "table.txt").write_text("".join(kind.join(map(str, row)) + "\n" for row in rows))
    return path


def assert_is_the_table(table):
    assert table[HEADER].to_dict("list") == TABLE.to_dict("list")


kinds = pytest.mark.parametrize("kind", [",", ";", "\t", "xlsx"])


@kinds
@pytest.mark.parametrize("id", [None, "id"])
@pytest.mark.parametrize("preamble", [[["Export"], []], [["Data", "Made on", "2024-01-01", "By", "Clinic"]]])
def test_a_preamble_above_mostly_empty_rows(tmp_path, kind, id, preamble):
    names = [*HEADER, *(f"note{k}" for k in range(12))]
    table = flcm.read(written(tmp_path, [*preamble, names, *([*row, *[""] * 12] for row in ROWS)], kind), id)
    assert list(table) == names
    assert_is_the_table(table)


@kinds
@pytest.mark.parametrize("count", [1, 2])
def test_further_header_rows(tmp_path, kind, count):
    extra = [["Your code", "Which day", "How calm", "How happy"], ["QID1", "QID2", "QID3", "QID4"]][:count]
    path = written(tmp_path, [HEADER, *extra, *ROWS], kind)
    with pytest.warns(flcm.FlcmWarning, match=f"Skipped {count} further"):
        assert_is_the_table(flcm.read(path, "id"))
    assert_is_the_table(flcm.read(path, "id", extra_headers=count))


@pytest.mark.parametrize("kind", [",", ";", "\t", " "])
def test_row_names_as_r_writes_them(tmp_path, kind):
    rows = [[f'"{name}"' for name in HEADER], *([f'"{k + 1}"', *row] for k, row in enumerate(ROWS))]
    assert_is_the_table(quietly(flcm.read, written(tmp_path, rows, kind), "id"))


@kinds
@pytest.mark.parametrize(
    "closing",
    [
        [["Total", 9, 18, 15]],
        [["Everyone (n=6)", 9, 18, 15]],
        [[], ["Grand Total", "", 18, 15]],
        [["Sum", 9, 18, 15], ["Mean", 1.5, 3, 2.5]],
    ],
)
def test_closing_totals_are_left_out_with_a_word(tmp_path, kind, closing):
    with pytest.warns(flcm.FlcmWarning, match="as totals or notes"):
        assert_is_the_table(flcm.read(written(tmp_path, [HEADER, *ROWS, *closing], kind), "id"))


@kinds
def test_a_file_without_names(tmp_path, kind):
    path = written(tmp_path, [[1, *row[1:]] for row in ROWS], kind)
    with pytest.raises(flcm.DataError, match="--names"):
        flcm.read(path, "id")
    assert flcm.read(path, "id", names=HEADER)["x"].equals(TABLE["x"])


@pytest.mark.parametrize("suffix", STATISTICAL)
@pytest.mark.parametrize("dtype", ["int32", "float64"])
@pytest.mark.parametrize("labels", [{}, {-9: "refused"}, {-9: "refused", 1: "low", 2: "high"}])
@pytest.mark.parametrize("missing", [-9, "-9", [-9.0]])
def test_missing_applies_to_the_stored_codes(tmp_path, suffix, dtype, labels, missing):
    path, codes = tmp_path / f"a.{suffix}", pd.DataFrame({"q": np.array([1, -9, 2], dtype)})
    STATISTICAL[suffix](codes, path, variable_value_labels={"q": labels} if labels else None)
    assert flcm.read(path, missing=missing)["q"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("suffix", STATISTICAL)
def test_a_labelled_column_is_what_its_place_in_the_formula_asks(tmp_path, suffix):
    rng = np.random.default_rng(0)
    codes = pd.DataFrame({"id": np.repeat(range(20), 4), "t": [0, 2, 4, 9] * 20, "q": rng.choice([1, 2, 5], 80)})
    codes["y"] = np.clip(codes["q"] + rng.integers(-1, 2, 80), 1, 5)
    labels = {name: {int(code): f"{name} is {'I' * code}" for code in set(codes[name])} for name in ("t", "q", "y")}
    STATISTICAL[suffix](codes, path := tmp_path / f"a.{suffix}", variable_value_labels=labels)
    for labelled, plain in (("log(q)", "log(q)"), ("q", "C(q)"), ("I(q * 1)", "q")):
        ours, theirs = (quietly(flcm.fit, f"y ~ {x} | t", data) for x, data in ((labelled, path), (plain, codes)))
        np.testing.assert_allclose(ours.predict(path), theirs.predict(codes), atol=1e-6)


def test_a_workbooks_names_and_ids_read_as_they_are_shown(tmp_path):
    book = openpyxl.load_workbook(
        path := written(tmp_path, [["id", 0, 0.1, 1.5], [1.1, 4, 5, 6], [7, 1, 2, 3]], "xlsx")
    )
    assert flcm.read(path, "id").to_dict("list") == {"id": ["1.1", "7"], "0": [4, 1], "0.1": [5, 2], "1.5": [6, 3]}
    book.active["A2"].number_format, book.active["A3"].number_format = "0.00", "000"
    book.save(path)
    assert flcm.read(path, "id")["id"].tolist() == ["1.10", "007"]


DATES = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d%b%Y:%H:%M:%S", "%d-%b-%y %H:%M", "%Y%m%d%H%M"]


def hours(column):
    subjects = pd.Series(1, column.index)
    order = "mdy" if "/" in str(column.iloc[0]) else "dmy"
    axis = learn_time_axis(column, subjects, "elapsed", None, order)
    return axis.numbers(column, subjects)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "sav", "dta"])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), spelling=st.sampled_from([None, "duration", *DATES]))
def test_one_table_reads_the_same_in_every_format_and_spelling(tmp_path_factory, suffix, seed, spelling):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("formats") / f"table.{suffix}"
    minutes = np.sort(np.append(0, rng.integers(60 * 60, size=11)))
    since = pd.Series(pd.to_timedelta(minutes, "min"))
    when = pd.Timestamp("2023-12-30 08:00") + pd.Timedelta(days=int(rng.integers(400))) + since
    table = pd.DataFrame(
        {
            "id": rng.choice(["007", "7", "1.10"], 12),
            "at": since.astype(str) if spelling == "duration" else when.dt.strftime(spelling) if spelling else when,
            "x": np.where(rng.random(12) < 0.2, -99, rng.normal(size=12).round(4)),
            "site": ["01", *rng.choice(["01", "02", "10"], 11)],
        }
    )
    if suffix in STATISTICAL:
        STATISTICAL[suffix](table, path)
    elif suffix in ("xlsx", "parquet"):
        (table.to_excel if suffix == "xlsx" else table.to_parquet)(path, index=False)
    else:
        table.to_csv(path, index=False, **({"sep": "\t", "decimal": ","} if suffix == "tsv" else {}))
    read = flcm.read(path, "id", missing=-99)
    assert read[["id", "site"]].to_dict("list") == table[["id", "site"]].to_dict("list")
    np.testing.assert_allclose(read["x"], table["x"].replace(-99, np.nan))
    np.testing.assert_allclose(hours(read["at"]), minutes / 60, atol=1e-6)
