"""The papers' studies, at sizes that show only that each measures and draws the right thing."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, quietly, run, shared

import flcm
from flcm.comparisons.studies.catalogue import named


def small(name, engines=None, **arguments):
    return quietly(flcm.study, name, engines, 1, n_jobs=1, **arguments)


def value(result, **wanted):
    return result.table[np.all([result.table[key] == item for key, item in wanted.items()], axis=0)]["value"].item()


def assert_draws(result, *kinds):
    assert result.failures.empty
    assert flcm.plot_kinds(result) == ["scores", *kinds]
    for kind in kinds:
        figure = flcm.plot(result, kind)
        assert result.protocol.title in figure.get_suptitle()
        assert all(axes.get_ylabel() for axes in figure.axes) and figure.axes[-1].get_xlabel()


def test_the_full_simulation_has_the_papers_size():
    protocol = named("goldsmith-schwartz", False, None)
    assert (protocol.replicates, [case["n_subjects"] for case in protocol.cases]) == (250, [25, 50, 100, 200])
    assert len(protocol.design(seed=0).truth.terms) == 50


def test_goldsmith_schwartz():
    result = small("goldsmith-schwartz", cases={"n_subjects": 50, "n_predictors": 4, "signal": 2})
    assert value(result, engine="slab-only", metric="size") == 4
    assert value(result, engine="published", metric="one_fit_seconds") > 0
    assert_draws(result, "estimates", "selection", "estimates_no_components", "selection_no_components")
    assert flcm.plot(result, "estimates").axes[0].lines[0].get_ydata().max() == pytest.approx(2)
    with pytest.raises(flcm.DataError, match="kind of plot for this study"):
        flcm.plot(result, "loss")


def test_vb_is_measured_against_the_sampler_of_its_own_prior():
    result = small("vb-mcmc", ["supplement"], cases=[{"n_subjects": 40, "n_predictors": 3, "signal": 3}])
    assert result.engines == ["published gibbs", "supplement"]
    assert 0.7 < value(result, metric="sd_ratio") < 1.1
    assert value(result, engine="supplement", metric="brier") < 0.01
    assert_draws(result, "calibration")


def test_the_toy_penalties_are_on_the_papers_scale():
    """Along the ray through a solution, the paper's objective (4) must be least at the solution."""
    protocol = named("gertheiss-toy", False, None)
    sim = protocol.design(seed=0)
    table = protocol.engines["lambda 1e+02, phi 1e+08"](sim, 0).coef()
    fitted, penalty = 0.0, 0.0
    for name, curves in sim.curves.items():
        t, beta = table[table["term"] == name][["time", "estimate"]].to_numpy().T
        fitted += np.trapezoid((curves - curves.mean()).to_numpy() * beta, t)
        penalty += 1e2 * np.sqrt(np.trapezoid(beta**2, t) + 1e8 * np.sum(np.diff(beta, 2) ** 2))
    assert 2 * fitted @ (sim.y - sim.y.mean() - fitted) == pytest.approx(penalty, rel=0.01)
    assert_draws(small("gertheiss-toy"), "penalties")


def test_gertheiss():
    result = small("gertheiss", ["pfr", "spike_slab"], cases={"sparse": False})
    assert 9.5 < value(result, engine="spike_slab", metric="test_error") < 15
    assert 0.3 < value(result, metric="log_score") < np.log(2)
    assert_draws(result, "squared_errors", "test_error", "proportions")


@pytest.mark.validate
def test_sugar():
    shared("sugar_spectra.csv.gz")
    result = small("sugar", ["Standard"], data=SHARED)
    assert value(result, metric="fitted_ratio") < value(result, metric="cv_ratio") < 0.3
    assert_draws(result, "spectra")


def test_covariance_losses_have_their_closed_form():
    engines = {"double": lambda sim: 2 * sim.truth, "zero": lambda sim: 0 * sim.truth, "cholesky": "cholesky"}
    result = small("covariance", engines, cases={"structure": "ar1", "missing": 0.0})
    assert value(result, engine="double", metric="entropy_loss") == pytest.approx(20 * (1 - np.log(2)))
    assert value(result, engine="double", metric="frobenius_loss") == pytest.approx(1)
    assert result.estimates.query("engine == 'zero' and metric == 'entropy_loss'")["mean"].item() == np.inf
    assert_draws(result, "loss")
    assert small("covariance", ["polynomial"], cases=[{"irregular": True}]).failures.empty


def test_the_synthetic_study_has_the_shape_of_the_real_one_and_says_what_it_is():
    sim = flcm.simulate("synthetic-ambulatory")
    rows = sim.data.groupby("id").size()
    assert (len(rows), rows.min(), len(sim.truth.terms)) == (563, 10, 32)
    assert sim.data["hour"].between(10, 22).all()
    protocol = named("synthetic-ambulatory", False, None)
    assert "SYNTHETIC" in protocol.title
    assert protocol.design(0, 200).validation["id"].nunique() == 350


def test_prediction_errors_are_those_of_held_out_subjects():
    data, splits = flcm.simulate(n_subjects=40, n_predictors=3, signal=2).data, []
    data["y"] += 3 * data["x2"]

    def zero(split):
        splits.append(split)
        return np.zeros(len(split.validation))

    engines = ["intercept only", "single predictor", "default", zero]
    result = flcm.prediction_study(
        "y ~ . | t", data, "id", engines, 1, sizes=[25], n_validation=12, quick=True, n_jobs=1
    )
    ((training, held),) = [(split.data, split.validation) for split in splits]
    assert (training["id"].nunique(), held["id"].nunique(), pd.concat([training, held])["id"].nunique()) == (25, 12, 37)
    assert value(result, engine="zero", metric="apmse") == pytest.approx((held["y"] ** 2).mean())
    alone = flcm.fit("y ~ x2 | t", training, method="supplement", select=False, domain=data["t"].agg(["min", "max"]))
    expected = ((held["y"] - alone.predict(held)) ** 2).mean()
    assert value(result, engine="single predictor", metric="apmse") == pytest.approx(expected, rel=1e-3)
    assert_draws(result, "frequency", "prediction_error", "curves", "whole_data", "components")


def test_a_level_that_training_lacks_leaves_out_rows_not_the_replicate():
    data = flcm.simulate(n_subjects=20, n_predictors=2).data
    data["site"] = np.where(data["id"] > 10, "site " + data["id"].astype(str), "main")
    arguments = {"sizes": [12], "quick": True, "n_jobs": 1}
    result = quietly(flcm.prediction_study, "y ~ . | t", data, "id", ["default"], 3, **arguments)
    assert result.failures.empty and result.warnings["message"].str.contains("training lacks").any()


def test_the_prediction_command_names_what_is_wrong(tmp_path, capsys):
    flcm.simulate(n_subjects=20, n_predictors=2).data.to_csv(tmp_path / "rows.csv", index=False)
    given = "study", "prediction", "--data", tmp_path / "rows.csv", "--formula", "y ~ . | t", "--out", tmp_path
    for arguments, message in [
        (given[:2], "needs --data"),
        ((*given, "-o", "sizes=10,20"), "20 subjects, too few for 20 in training"),
        ((*given, "-o", "single=x9"), "Choose from: x1, x2"),
        (("study", f"{tmp_path}/none.py:design"), "Cannot load"),
    ]:
        status, _, errors = run(capsys, *arguments)
        assert status == 2 and message in errors
