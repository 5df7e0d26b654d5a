import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import quietly

import flcm

FORMULA = "y ~ . + x2:site | t"


@pytest.fixture(scope="module")
def table():
    """Shuffled, so that subjects span partitions, with a level and missing cells that only some partitions see."""
    data = flcm.simulate("within-between", 60, n_predictors=3).data.sample(frac=1, random_state=0, ignore_index=True)
    data["site"] = np.where(data.index > 650, "a", np.where(data["x3"] > 0, "b", "c"))
    data["late"], data["same"] = (data.index > 400) * 1.0, 1.0
    data.loc[100:220, "x2"] = np.nan
    return data.assign(id="p" + data["id"].astype(str))


def assert_same(streamed, whole, table):
    assert streamed.omissions == whole.omissions and streamed.selected == whole.selected
    pd.testing.assert_frame_equal(streamed.coef(), whole.coef(), atol=1e-8, rtol=0)
    pd.testing.assert_frame_equal(streamed.fpca.scores, whole.fpca.scores, atol=1e-8, rtol=0, check_index_type=False)
    np.testing.assert_allclose(quietly(streamed.predict, table), quietly(whole.predict, table), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"standardize": "subject"}, {"method": "cavi", "prior": "published", "v0": [0.01, 0.1], "folds": 2}],
    ids=str,
)
def test_chunks_of_parquet_give_the_same_fit(table, tmp_path, arguments):
    table.to_parquet(tmp_path / "t.parquet")
    streamed = quietly(flcm.fit, FORMULA, tmp_path / "t.parquet", chunk_rows=100, **arguments)
    assert_same(streamed, quietly(flcm.fit, FORMULA, table, **arguments), table)
    with pytest.raises(flcm.DataError, match="streamed"):
        streamed.residuals()


def test_a_partitioned_folder_with_dates(table, tmp_path):
    dated = table.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta((table["t"] * 200).round(), unit="D"))
    dated.to_parquet(tmp_path / "parts", partition_cols="site")
    formula = "y ~ x1 + x2 + site | t"
    assert_same(quietly(flcm.fit, formula, tmp_path / "parts", chunk_rows=90), quietly(flcm.fit, formula, dated), dated)


def test_a_dask_cluster_gives_the_same_fit(table):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        streamed = quietly(flcm.fit, FORMULA, dd.from_pandas(table, npartitions=5))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 20
    assert_same(streamed, quietly(flcm.fit, FORMULA, table), table)


def test_faults_name_the_row_of_the_whole_table(table, tmp_path):
    table.assign(x1=table["x1"].mask(table.index == 555, np.inf)).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(flcm.DataError, match="infinite in row 555"):
        flcm.fit("y ~ x1 | t", tmp_path / "t.parquet", chunk_rows=100)
    with pytest.raises(flcm.DataError, match=r"poly.*cannot be streamed"):
        flcm.fit("y ~ poly(x2, 2) | t", tmp_path / "t.parquet", chunk_rows=100)
