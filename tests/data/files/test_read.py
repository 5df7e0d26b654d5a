import gzip

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from helpers import quietly

import flcm
from flcm.support import limits

CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "7", "8"],
        "größe": [1.5, -0.25, 1234.5, np.nan],
        "heart rate": [60, 1200, 72, 80],
        "site": ["Zürich", "None", "a, b", "Zürich"],
    }
)
TEXT = CLEAN.to_csv(index=False)
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
VARIANTS = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "decomposed accents": TEXT.replace("ö", "o\u0308").replace("ü", "u\u0308"),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "semicolons": CLEAN.to_csv(index=False, sep=";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "point for thousands": GERMAN.replace("1200", "1.200").replace("1234,5", "1.234,5"),
    "comma for thousands": TEXT.replace("1200", '"1,200"'),
    "space for thousands": GERMAN.replace("1200", "1\u202f200"),
    "typographic minus": TEXT.replace("-0.25", "\u22120.25"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Export of 3 May, site 2\n\n" + TEXT,
    "padded title": "Export,,,\n,,,\n" + TEXT,
    "empty rows": TEXT.replace("\n7", "\n\n,,,\n7") + "\n\n",
    "stray spaces": TEXT.replace(",", " , ").replace("a ,  b", "a, b").replace("\n", "\xa0\n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    **{
        f"missing as {word}": TEXT.replace("8,,", f"8,{word},")
        for word in ("NA", "n/a", "NULL", ".", "-", "#N/A", "None")
    },
}


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return flcm.read(tmp_path / name, **{"id": "id"} | options)


def assert_clean(frame):
    pd.testing.assert_frame_equal(
        frame.astype({"id": str, "site": str}), CLEAN, check_dtype=False, check_column_type=False
    )


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name]))


def test_a_guessed_code_page_and_a_dropped_index_are_announced(tmp_path):
    with pytest.warns(flcm.DataWarning, match="cp1252.*größe.*--encoding"):
        assert_clean(read(tmp_path, TEXT.encode("cp1252")))
    assert_clean(read(tmp_path, TEXT.encode("cp850"), encoding="cp850"))
    with pytest.warns(flcm.DataWarning, match="no name"):
        assert_clean(read(tmp_path, CLEAN.to_csv()))


def test_leading_zeros_survive_without_an_id(tmp_path):
    assert read(tmp_path, TEXT, id=None)["id"].tolist() == ["007", "7", "7", "8"]


def test_codes_that_look_like_numbers_stay_text(tmp_path):
    table = read(tmp_path, "ID,code\n1.1,01\n1.10,02\n", id=None)
    assert table.to_numpy().tolist() == [["1.1", "01"], ["1.10", "02"]]


def test_a_hyphen_in_wide_columns_is_no_minus_and_bare_clock_times_are_queried(tmp_path):
    assert read(tmp_path, "id,bp-1,bp-2,bp_-3\na,5,6,7\n", wide="t")["t"].tolist() == [1, 2, -3]
    with pytest.raises(flcm.DataError, match="clock times or numbers"):
        read(tmp_path, "id,bp_0800,bp_0830,bp_1000\na,5,6,7\n", wide="t")


def test_binary_formats_and_other_frames(tmp_path):
    plain = CLEAN.set_axis(["id", "size", "rate", "site"], axis=1)
    CLEAN.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "t.parquet")
    for suffix, write in {
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
    }.items():
        write(plain, str(tmp_path / f"t.{suffix}"))
    for source in [*tmp_path.iterdir(), polars.from_pandas(CLEAN), polars.from_pandas(CLEAN).lazy()]:
        assert_clean(flcm.read(source, id="id").set_axis(CLEAN.columns, axis=1))


def test_value_labels_make_a_factor_only_when_complete(tmp_path):
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "refused"}}
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [2, 1], "age": [99, 40]}), str(tmp_path / "t.sav"), variable_value_labels=labels
    )
    with pytest.warns(flcm.DataWarning, match="refused.*--missing"):
        assert flcm.read(tmp_path / "t.sav")["arm"].tolist() == ["drug", "placebo"]
    assert quietly(flcm.read, tmp_path / "t.sav", missing=99)["age"].isna().tolist() == [True, False]


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in ("may", "june"):
            CLEAN.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(flcm.DataError, match=r"may, june.*--sheet"):
        flcm.read(tmp_path / "t.xlsx", id="id")
    assert_clean(flcm.read(tmp_path / "t.xlsx", id="id", sheet="june"))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("id;x\na;1,234\nb;2,500\n", "t.csv", "1,234.*line 2.*--decimal"),
        ("id;x\na;1.234\nb;980\n", "t.csv", "--decimal"),
        ("id,x\na,1\nb,2,3\nc,4\n", "t.csv", "more cells than the header in line 3"),
        ('id,x\na,1\nb,"2\nc,4\n', "t.csv", "quote"),
        ("id,x,x\na,1,2\n", "t.csv", "more than one column named x"),
        ("1,2\n3,4\n", "t.csv", "no header"),
        ("", "t.csv", "empty"),
        ("id;t;x\n1;0.5;1.250\n1;1.5;2,5\n", "t.csv", "1.250.*--decimal"),
        (("id,x\n" + "é,1\n" * 9).encode() + b"\xe9,2\n", "t.csv", "stray byte in line 11"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 256)), "t.csv", "not text|not a text"),
        (gzip.compress(TEXT.encode(), mtime=0)[:30], "t.csv.gz", "damaged"),
        *((TEXT, f"t.{suffix}", "damaged") for suffix in ("xlsx", "parquet", "dta", "sav", "sas7bdat")),
    ],
)
def test_doubtful_or_damaged_files_are_named(tmp_path, content, name, message):
    with pytest.raises(flcm.DataError, match=message):
        read(tmp_path, content, name)


def test_flags_settle_doubts(tmp_path):
    assert read(tmp_path, "id;x\na;1,234\n", decimal=",")["x"].item() == 1.234
    assert read(tmp_path, "id;x\na;1,234\n", decimal=".")["x"].item() == 1234
    assert read(tmp_path, "a:b\nid:x\nk:-999\n", delimiter=":", header_row=2, missing=-999)["x"].isna().all()


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("word", ["high", "no", "12%"])
def test_a_stray_word_is_an_error_that_names_its_line(frame, tmp_path, options, word):
    frame["x1"] = (
        frame["x1"].map(lambda x: str(x).replace(".", options.get("decimal", "."))).mask(frame.index == 5, word)
    )
    lines = frame.to_csv(index=False, **options).splitlines()
    (tmp_path / "t.csv").write_text("\n".join(["Title", *lines[:3], "", *lines[3:]]))
    with pytest.raises(flcm.DataError, match=rf"'x1'.*'{word}' in row 5 \(line 9 of"):
        flcm.fit("y ~ . | t", tmp_path / "t.csv")


def test_yes_and_no_are_one_and_zero(frame):
    answers = np.where(frame["x1"] > 0, np.where(frame["x2"] > 0, "Yes", "yes "), "NO")
    words, numbers = (
        flcm.fit("y ~ smoker | t", frame.assign(smoker=values)) for values in (answers, (frame["x1"] > 0) * 1)
    )
    pd.testing.assert_frame_equal(words.coef(), numbers.coef())


def test_a_wide_table_gives_the_long_tables_fit(frame):
    long = frame.assign(t=(frame["t"] * 8).round() / 2, age=frame["id"] % 5).drop_duplicates(["id", "t"])
    wide = long.pivot(index=["id", "age"], columns="t", values=["y", "x1", "x2"])
    wide = wide.set_axis([f"{name}_{time:g}" for name, time in wide.columns], axis=1).reset_index()
    fits = [flcm.fit("y ~ x1 + x2 + age | t", table) for table in (long, flcm.read(wide, wide="t"))]
    pd.testing.assert_frame_equal(fits[0].coef(), fits[1].coef(), atol=1e-9)
    with pytest.raises(flcm.DataError, match="--wide"):
        flcm.fit("y ~ x1 | t", wide)


def test_requests_beyond_the_limits_are_refused_with_an_estimate(monkeypatch):
    data = flcm.simulate(n_subjects=5000, n_predictors=2, n_rows=4).data
    for formula in ("y ~ C(id) | t", "y ~ . | t"):
        with pytest.raises(flcm.DataError, match=r"5,000 columns.* GB.*out of the formula"):
            flcm.fit(formula, data.assign(name="p" + data["id"].astype(str)))
    monkeypatch.setattr(limits, "total_memory", lambda: 2e9)
    with pytest.raises(flcm.DataError, match=r"GB of memory.*2.0 GB.*default prior"):
        flcm.fit("y ~ . | t", flcm.simulate(n_subjects=5, n_predictors=1500).data, method="supplement", v0=0.01)
