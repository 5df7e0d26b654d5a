"""A file for each person, and the timestamps that a device leaves out."""

import numpy as np
import pandas as pd
import pytest

import flcm

PEOPLE = {"007": [1, 2], "7": [3], "10": [4, 5]}
STACKED = {"id": ["007", "007", "7", "10", "10"], "y": [1, 2, 3, 4, 5]}


def write(folder, name="{}.csv", with_id=False):
    paths = []
    for person, values in PEOPLE.items():
        paths.append(path := folder / name.format(person))
        path.parent.mkdir(exist_ok=True)
        table = pd.DataFrame({"id": person, "y": values} if with_id else {"y": values})
        {".xlsx": table.to_excel, ".parquet": table.to_parquet}.get(path.suffix, table.to_csv)(path, index=False)
    return paths


def as_lists(table):
    return table.sort_values("y").to_dict("list")


@pytest.mark.parametrize("name", ["{}.csv", "{}.csv.gz", "{}.xlsx", "{}.parquet", "{}/export.csv"])
@pytest.mark.parametrize("with_id", [False, True])
def test_a_folder_or_a_list_is_one_table(tmp_path, name, with_id):
    paths = write(tmp_path, name, with_id)
    assert as_lists(flcm.read(paths, "id")) == STACKED
    assert as_lists(flcm.read(tmp_path, "id")) == STACKED


def test_a_pattern_marks_the_id_and_chooses_the_files(tmp_path):
    write(tmp_path, "cgm_{}_week1.csv")
    (tmp_path / "notes.csv").write_text("note\nhello\n")
    assert as_lists(flcm.read(tmp_path / "cgm_{id}_week*.csv", "id")) == STACKED
    assert set(flcm.read(tmp_path / "cgm*.csv", "who")["who"]) == {f"cgm_{person}_week1" for person in PEOPLE}


def test_files_may_differ_in_dialect_and_in_the_order_of_their_columns(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,2\n")
    (tmp_path / "b.csv").write_text("y;x\n4;3,5\n", encoding="utf-16")
    assert flcm.read(tmp_path).to_dict("list") == {"id": ["a", "b"], "x": [1.5, 3.5], "y": [2, 4]}


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("z.csv", "y,extra\n1,2\n", "Only some files have the columns extra"),
        ("z.csv", "y\n", "no rows: z.csv"),
        ("z.pdf", "", "left out z.pdf"),
    ],
)
def test_an_odd_file_is_reported(tmp_path, name, text, said):
    write(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.warns(flcm.FlcmWarning, match=said):
        flcm.read(tmp_path)


def test_sets_of_files_that_cannot_be_one_table(tmp_path):
    paths = write(tmp_path)
    with pytest.raises(flcm.DataError, match="named twice"):
        flcm.read([tmp_path, paths[0]])
    with pytest.raises(flcm.DataError, match="No file matches"):
        flcm.read(tmp_path / "*.tsv")
    (tmp_path / "z.csv").write_text("id,y\n1,2\n")
    with pytest.raises(flcm.DataError, match="Only some files have the column 'id'"):
        flcm.read(tmp_path, "id")


def test_a_bad_cell_is_named_by_its_own_file_and_line(tmp_path):
    for person, rows in flcm.simulate(n_subjects=4, n_predictors=3).data.groupby("id"):
        rows = rows.drop(columns="id").astype(object)
        rows.iloc[2, rows.columns.get_loc("y")] = "oops" if person == 3 else 0.0
        rows.to_csv(tmp_path / f"{person}.csv", index=False)
    with pytest.raises(flcm.DataError, match=r"line 4 of 3\.csv"):
        flcm.fit("y ~ x1 | t", tmp_path)


@pytest.mark.parametrize(
    ("date", "time"),
    [
        (["2024-03-13", "2024-03-14"], ["23:30", "00:15"]),
        (["13/03/2024", "14/03/2024"], ["11:30 PM", "12:15 AM"]),
        ([20240313, 20240314], [2330, 15]),
        (pd.to_datetime(["2024-03-13", "2024-03-14"]), pd.to_timedelta(["23:30:00", "00:15:00"])),
        (["13MAR2024", "14MAR2024"], [23.5, 0.25]),
    ],
)
def test_a_date_and_a_time_become_one_timestamp(date, time):
    table = flcm.read(pd.DataFrame({"date": date, "time": time}), timestamp=["date", "time"])
    assert table.to_dict("list") == {"timestamp": list(pd.to_datetime(["2024-03-13 23:30", "2024-03-14 00:15"]))}


@pytest.mark.parametrize("epoch", ["30s", "00:00:30", "0.5min", pd.Timedelta(seconds=30)])
def test_epochs_count_from_the_start_in_each_file_or_subject(tmp_path, epoch):
    write(tmp_path)
    expected = pd.Timestamp("2024-03-01 23:59:30") + pd.to_timedelta(30 * np.array([0, 1, 0, 0, 1]), "s")
    for source in (tmp_path, pd.DataFrame(STACKED)):
        table = flcm.read(source, "id", start="2024-03-01 23:59:30", epoch=epoch)
        assert as_lists(table)["timestamp"] == list(expected)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"start": "08:00"}, "both a start and an epoch"),
        ({"start": "08:00", "epoch": 60}, "with its unit"),
        ({"start": "08:00", "epoch": "0s"}, "longer than zero"),
        ({"timestamp": ["y"]}, "two columns"),
        ({"timestamp": ["y", "id"]}, "holds no dates"),
    ],
)
def test_times_that_cannot_be_made(options, said):
    with pytest.raises(flcm.DataError, match=said):
        flcm.read(pd.DataFrame(STACKED), **options)
