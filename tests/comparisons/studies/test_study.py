"""The harness: seeds, resuming, failures, workers, and users' own parts."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import run

import flcm

SMALL = {"cases": {"n_subjects": [20, 30], "n_predictors": 3, "signal": 3}, "engines": ["vb"], "replicates": 4}
ENGINE = """
import os, pathlib, signal
import flcm

def mine(sim, seed):
    with open("calls", "a") as log:
        log.write("x")
    if pathlib.Path("kill").exists() and os.path.getsize("calls") == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    return flcm.fit(sim.formula, sim.data, domain=sim.truth.domain, seed=seed)
"""


def untimed(table):
    return table[table["metric"] != "seconds"].reset_index(drop=True)


def draws(seed, n=5, scale=1.0):
    return scale * np.random.default_rng(seed).standard_normal(n)


def average(sample):
    return {"mean": sample.mean()}


@pytest.fixture(scope="module")
def serial():
    return flcm.study("hard", **SMALL, n_jobs=1)


def assert_same(result, serial):
    pd.testing.assert_frame_equal(untimed(result.table), untimed(serial.table), check_exact=True)
    pd.testing.assert_frame_equal(result.curves, serial.curves, check_exact=True)


def test_two_processes_give_the_serial_result_and_so_does_the_store(serial, tmp_path):
    for _ in range(2):
        assert_same(flcm.study("hard", **SMALL, n_jobs=2, out=tmp_path), serial)


def test_a_two_worker_cluster_gives_the_serial_result(serial):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert_same(flcm.study("hard", **SMALL, scheduler=cluster.scheduler_address), serial)
        where = flcm.study(
            lambda seed: 0, {"pid": lambda _: {"pid": os.getpid()}}, 4, scheduler=cluster.scheduler_address
        )
    assert os.getpid() not in set(where.table["value"])


def test_a_killed_command_resumes_to_the_serial_result(serial, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(ENGINE)
    (tmp_path / "kill").touch()
    arguments = (
        "study hard --engine own.py:mine --replicates 4 --jobs 1 -o n_subjects=20,30 -o n_predictors=3 -o signal=3"
    )
    assert subprocess.run([sys.executable, "-m", "flcm", *arguments.split()]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("flcm-hard/replicates/case-*"))) == 4
    (tmp_path / "kill").unlink()
    assert run(capsys, *arguments.split())[0] == 0
    assert (tmp_path / "calls").stat().st_size == 5 + 4
    written = pd.read_csv("flcm-hard/table.csv")
    np.testing.assert_allclose(untimed(written)["value"], untimed(serial.table)["value"], rtol=1e-12, atol=1e-15)
    assert {"scores.png", "report.html", "estimates.csv"} <= set(os.listdir("flcm-hard"))


def test_a_replicate_can_be_drawn_again_from_its_seed(serial):
    row = serial.table.query("n_subjects == 30 and replicate == 2 and term == 'x1' and metric == 'ise'").iloc[0]
    sim = flcm.simulate("hard", 30, row["seed"], n_predictors=3, signal=3)
    t = (np.arange(2000) + 0.5) / 2000
    estimate = flcm.fit(sim.formula, sim.data, domain=(0, 1)).coef(t, terms="x1")["estimate"]
    assert row["value"] == pytest.approx(np.mean((estimate - 1.5 * np.sin(2 * np.pi * t)) ** 2), rel=0.02)


def test_estimates_are_means_with_their_standard_errors():
    result = flcm.study(draws, [average], 30, cases={"n": [2, 8], "scale": [1, 10]}, n_jobs=1)
    seeds = result.table["seed"].unique()
    assert len(seeds) == 30 and not set(seeds) & set(flcm.study(draws, [average], 30, seed=1, n_jobs=1).table["seed"])
    rows = result.estimates.query("metric == 'mean'")
    assert len(rows) == 4
    for row in rows.itertuples():
        values = [draws(seed, row.n, row.scale).mean() for seed in seeds]
        assert (row.mean, row.standard_error) == pytest.approx((np.mean(values), np.std(values, ddof=1) / 30**0.5))


def test_a_frame_of_estimates_is_scored_against_the_truth():
    def constant(sim):
        return pd.DataFrame({"term": ["x1", "x1", "x4", "x4"], "time": [0, 1, 0, 1], "estimate": [0, 0, 2, 2]})

    result = flcm.study("goldsmith-schwartz", [constant], 1, cases={"n_subjects": 5}, n_jobs=1)
    scores = result.table.query("term == ''").set_index("metric")["value"]
    assert scores[["found", "false", "ise"]].tolist() == pytest.approx([0, 1, 0.5 + 0.5 + 1 + 4])


def test_a_failure_is_recorded_spares_the_other_engines_and_is_tried_again(tmp_path):
    def fragile(sample):
        if sample[0] == draws(seeds[1])[0] and not (tmp_path / "mended").exists():
            raise MemoryError("no room")
        return average(sample)

    seeds = flcm.study(draws, [average], 3, n_jobs=1).table["seed"].unique()
    with pytest.warns(flcm.DataWarning, match="fragile in replicate 1 of all: MemoryError: no room"):
        result = flcm.study(draws, [fragile, average], 3, n_jobs=1, out=tmp_path)
    counts = result.estimates.query("metric == 'mean'").set_index("engine")["replicates"]
    assert counts.to_dict() == {"fragile": 2, "average": 3}
    assert len(pd.read_csv(tmp_path / "failures.csv")) == 1
    (tmp_path / "mended").touch()
    assert flcm.study(draws, [fragile, average], 3, n_jobs=1, out=tmp_path).failures.empty


def test_a_replicate_that_kills_its_worker_does_not_end_the_run():
    def fatal(n):
        return os._exit(1) if n == 1 else {"n": n}

    with pytest.warns(flcm.DataWarning, match="worker process died"):
        result = flcm.study(lambda seed, n: n, [fatal], 1, cases={"n": range(4)}, n_jobs=2)
    assert result.failures["n"].tolist() == [1]
    assert result.table.query("metric == 'n'")["value"].tolist() == [0, 2, 3]


def test_warnings_and_unconverged_fits_are_reported():
    with pytest.warns(flcm.DataWarning, match="did not converge, which are in the estimates: 2"):
        result = flcm.study("hard", {"hasty": {"max_iter": 1}}, 1, cases=SMALL["cases"], n_jobs=1)
    assert result.warnings["message"].str.startswith("ConvergenceWarning").sum() == 2


def test_the_store_refuses_another_study_and_survives_damage(tmp_path):
    def scaled(factor):
        return lambda sample: {"mean": factor * sample.mean()}

    def means(engine, replicates=2, **options):
        result = flcm.study(draws, {"a": engine}, replicates, n_jobs=1, out=tmp_path, **options)
        return result.table.query("metric == 'mean'")["value"].tolist()

    first = means(scaled(1))
    for changed, engine, options in ("engines", scaled(2), {}), ("seed", scaled(1), {"seed": 1}):
        with pytest.raises(flcm.DataError, match=f"differ from this study in: {changed}. .*fresh"):
            means(engine, **options)
    next(tmp_path.glob("replicates/case-*")).write_text('{"scores": [')
    with pytest.warns(flcm.DataWarning, match="damaged"):
        assert means(scaled(1), 3)[:2] == first
    assert means(scaled(2), fresh=True) == [2 * value for value in first]


def test_an_engine_that_keeps_a_log_and_a_cache_resumes(tmp_path):
    log, cache = [], {}

    def engine(sample, seed):
        log.append(seed)
        cache[seed] = sample.mean()
        return {"mean": cache[seed]}

    for replicates in (2, 3):
        flcm.study(draws, [engine], replicates, n_jobs=1, out=tmp_path)
    assert len(log) == len(cache) == 3


def test_the_store_notices_a_changed_constant_of_a_script(tmp_path):
    def script(factor):
        source = f"FACTOR = {factor}\ndef helper(x): return FACTOR * x\ndef engine(sample): return dict(a=helper(1))"
        exec(source, names := {})
        return flcm.study(draws, [names["engine"]], 1, n_jobs=1, out=tmp_path)

    script(1)
    script(1)
    with pytest.raises(flcm.DataError, match="differ from this study in: engines"):
        script(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "goldsmith"}, "Did you mean 'goldsmith-schwartz'"),
        ({"engines": ["gibs"]}, "Did you mean 'gibbs'"),
        ({"engines": {"a": {"n_bases": 5}}}, "Did you mean 'n_basis'"),
        ({"engines": [lambda sim: 1, lambda sim: 2]}, "name of its own"),
        ({"engines": [lambda sim: 1]}, "No replicate gave a score.*Cannot score"),
        ({"cases": {"n_subject": 5}}, "No replicate gave a score.*Did you mean 'n_subjects'"),
        ({"cases": {"seed": [1]}}, "a column of the results"),
        ({"cases": [3]}, "cases must map"),
        ({"replicates": 0}, "replicates must be"),
        ({"design": "sugar"}, "--data"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "one or the other"),
    ],
)
def test_bad_requests_name_the_remedy(arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.study(**{"design": "hard", "replicates": 1, "n_jobs": 1} | arguments)
