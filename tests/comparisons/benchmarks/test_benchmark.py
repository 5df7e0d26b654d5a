import shutil
from dataclasses import replace

import pytest
from helpers import SHARED, shared

import flcm
from flcm.comparisons.benchmarks import suites as benchmark
from flcm.comparisons.benchmarks.decoys import score_split
from flcm.comparisons.designs.real import REAL_DESIGNS
from flcm.comparisons.metrics import score_fit


def test_scores_notice_a_wrong_truth(sim, default_fit):
    truth = replace(sim.truth, domain=default_fit.domain)
    right = score_fit(default_fit, truth)
    wrong = score_fit(default_fit, replace(truth, functions=truth.functions | {"x4": lambda t: 2 + 0 * t}))
    assert (right["exact"], wrong["exact"], wrong["found"]) == (1, 0, 0.75)
    assert wrong["ise"] - right["ise"] == pytest.approx(4, abs=0.1)
    assert wrong["pointwise"] == pytest.approx(0.75 * right["pointwise"])


def test_speed_skips_bam_without_r(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.warns(flcm.DataWarning, match="Skipped mgcv"):
        table = benchmark.speed(benchmark.Plan(quick=True))
    assert list(table.columns) == ["case", "rows", "seconds", "peak_gb", "blas_seconds"]


def test_the_other_suites_run():
    assert benchmark.samplers(benchmark.Plan(quick=True))["method"].tolist() == ["gibbs", "vb"]
    assert benchmark.streaming(benchmark.Plan(quick=True))["rows"].item() == 20_000


def test_real_designs_are_skipped_without_their_files(tmp_path):
    with pytest.warns(flcm.DataWarning, match="--data"):
        assert benchmark.real(benchmark.Plan(data=tmp_path)).empty


def test_the_default_beats_the_mean_curve_on_diary_data():
    shared("ema_mpath.csv")
    assert score_split(REAL_DESIGNS["ema"], SHARED, 0)["error_ratio"] < 0.8
