import pandas as pd
import pytest

from flcm import DataError
from flcm.support.write import atomic, write_csv


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    target = tmp_path / "result.txt"
    target.write_text("whole")
    with pytest.raises(KeyboardInterrupt), atomic(target) as temporary:
        temporary.write_text("ha")
        raise KeyboardInterrupt
    assert target.read_text() == "whole"
    assert list(tmp_path.iterdir()) == [target]


def test_an_unwritable_place_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DataError, match="Cannot write"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "file" / "table.csv")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(pd.DataFrame({"=head": ["=1+1", "@x", "-a", "-3", "plain"], "n": [-1.5] * 5}), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines == ["'=head,n", "'=1+1,-1.5", "'@x,-1.5", "'-a,-1.5", "-3,-1.5", "plain,-1.5"]
