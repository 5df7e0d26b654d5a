import numpy as np
import pytest
from helpers import ROOT, quietly, small_fit

import flcm


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    small_fit().save(path := tmp_path_factory.mktemp("damage") / "fit.nc")
    return path.read_bytes()


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_any_change_is_refused_before_the_file_is_parsed(content, tmp_path):
    places = np.random.default_rng(0).integers(len(content) - 600, size=30)
    changed = [flipped(content, at) for at in (*places, len(content) - 1)]
    changed += [content[:at] + bytes(512) + content[at + 512 :] for at in places]
    for own in set(changed) - {content}:
        (tmp_path / "fit.nc").write_bytes(own)
        with pytest.raises(flcm.DataError, match="damaged"):
            flcm.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("cut", [1, 76, 5000])
def test_a_file_that_lost_its_end_is_refused(content, tmp_path, cut):
    (tmp_path / "fit.nc").write_bytes(content[:-cut])
    with pytest.raises(flcm.DataError, match=r"damaged|cut short"):
        flcm.load(tmp_path / "fit.nc")


def test_a_version_1_file_with_a_damaged_index_is_refused_or_unchanged(tmp_path):
    path = min((ROOT / "tests" / "saved").rglob("*vb*.nc"))
    content, refused = path.read_bytes(), 0
    counts = [at + 6 for at in range(len(content)) if content[at : at + 5] == b"TREE\1"]
    for at in counts[:: len(counts) // 3]:
        (tmp_path / "fit.nc").write_bytes(flipped(content, at))
        try:
            assert quietly(flcm.load, tmp_path / "fit.nc").coef().equals(flcm.load(path).coef())
        except flcm.DataError:
            refused += 1
    assert refused
