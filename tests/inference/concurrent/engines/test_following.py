"""The gain as the variances follow a model, against fitting them again; and optima that compete."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, shared

import flcm
from flcm.inference.concurrent.variational import corrections, structured
from flcm.inference.concurrent.variational.elbo import step
from flcm.inference.concurrent.variational.following import Following, _share
from flcm.inference.concurrent.variational.variance_steps import step_variances
from flcm.inference.selection import DenseInformation, Model, moved
from flcm.support.policy import POLICY


def between_groups(seed, n=16, rows=12):
    """A difference between two groups, which the subjects' levels can take up."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), rows)
    level = rng.normal(size=n)
    level -= np.array([level[::2].mean(), level[1::2].mean()])[np.arange(n) % 2]
    y = 3 * (subject % 2) + (level / level.std())[subject] + rng.normal(size=len(subject))
    return pd.DataFrame({"id": subject, "t": rng.random(len(subject)), "g": subject % 2, "y": y})


def optimum_of(monkeypatch, *arguments, **options):
    found = []
    monkeypatch.setattr(
        structured, "corrected", lambda task, own: found.append(own) or corrections.corrected(task, own)
    )
    quietly(flcm.fit, *arguments, **options)
    return found[-1]


@pytest.mark.parametrize("change", [-0.6, 1e-9, 0.3, 20.0])
def test_the_share_is_exact_for_a_lone_variance(change):
    count, squares = 7, 7 * (1 + change)

    def log_likelihood(variance):
        return -(count * np.log(variance) + squares / variance) / 2

    gain = log_likelihood(squares / count) - log_likelihood(1.0)
    assert _share(np.array(change)) * (squares - count) / 2 * change == pytest.approx(gain, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_formula_is_near_a_refit(monkeypatch, seed):
    options = {"residual": ["slopes"], "n_basis": 4, "tol": 1e-7}
    (point, *_), evidence, best, *_ = optimum_of(monkeypatch, "y ~ g | t", between_groups(seed), **options)
    without, every = evidence.scan(moved(best.states, 1, 0)), np.arange(point.statistics.size)
    information = DenseInformation(evidence.information.square(every), evidence.information.vector)
    following = Following(point, None, every, information)
    held = refitted = point.with_state(states=without.states)
    for _ in range(30):
        refitted = step_variances(step(refitted), POLICY, 1e-8).point
    gains = following([as_model(best), as_model(without)])
    assert best.states[1] > 0 and refitted.elbo - held.elbo > 3
    assert gains[1] - gains[0] == pytest.approx(refitted.elbo - held.elbo, rel=0.25)


def as_model(scan):
    return Model(*scan[:4])


def test_the_variances_follow_at_any_size():
    data = flcm.simulate("nested", 80, n_predictors=4, n_days=42).data
    weak = np.random.default_rng(0).normal(size=len(data))
    fits = (
        quietly(flcm.fit, "y ~ x1 + weak | t", data.assign(weak=weak, y=data["y"] + size * weak), ("id", "day"))
        for size in (0.02, 0.03, 0.01)
    )
    assert len(data) > 20_000 and any("variances follow" in fit.corrections for fit in fits)


def test_a_far_model_does_not_overtake_the_best():
    """One subject has next to no noise, so that without the curve the variances would have to move far."""
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(1800), 120)
    x, noise = rng.exponential(size=1800), np.where(subject == 0, 0.002, 0.3)
    data = pd.DataFrame({"id": subject, "t": t, "x": x, "z": rng.normal(size=1800), "w": rng.normal(size=1800)})
    data["y"] = np.log1p(3 * x) + 0.0001 * data["z"] + rng.normal(size=15)[subject] + noise * rng.normal(size=1800)
    assert quietly(flcm.fit, "y ~ x + I(log1p(3 * x)) + z + w | t", data).inclusion.iloc[1] > 0.99


def test_an_optimum_about_as_high_is_named(monkeypatch, frame):
    def with_another(task, optimum):
        point = optimum.ascent.point
        others = [(point.elbo - 1, moved(point.state.states, 1, 0)), (point.elbo - 9, moved(point.state.states, 2, 0))]
        return corrections.corrected(task, optimum._replace(others=others))

    assert flcm.fit("y ~ x1 + x2 + x3 | t", frame).contested == []
    monkeypatch.setattr(structured, "corrected", with_another)
    with pytest.warns(flcm.SelectionWarning, match="Another optimum fits about as well, and disagrees on x1, so"):
        fit = flcm.fit("y ~ x1 + x2 + x3 | t", frame)
    assert fit.contested == ["x1"] and "Another optimum" in fit.summary()


@pytest.mark.validate
def test_two_paths_to_one_model_leave_the_yeast_stand_ins_in_doubt():
    data = shared("yeast542.csv.gz")
    chosen = quietly(flcm.fit, "expr ~ . | minute", data, "gene")
    named = quietly(flcm.fit, "expr ~ . | minute", data, "gene", n_basis=chosen.n_basis)
    assert (chosen.inclusion - named.inclusion).abs().max() < 0.8
    assert all(("GAT3", "YAP5") in fit.stand_ins for fit in (chosen, named))
