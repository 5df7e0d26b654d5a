import numpy as np
import pytest
from helpers import reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import flcm
from flcm.data import rows as rows_module
from flcm.data.design import learn_design
from flcm.data.formula.learning import learn_encoder
from flcm.data.moments import Moments
from flcm.data.neighbours import local_mean


def standardized(frame, formula, rule, between=False):
    encoder, rows, _ = learn_encoder(formula, frame, "id")
    design, moments = learn_design(
        encoder, rows, standardize=rule, between=between, intercept=False, scale_response=False
    )
    return design, *design.matrix(rows, moments)


def test_local_rule_matches_the_authors_package():
    _, y, x = standardized(reference("concurrent_input"), "y ~ x1 + x2 | t", "local")
    np.testing.assert_allclose(np.column_stack([y, x]), reference("vbvs_standardized")[["y", "x1", "x2"]], atol=1e-6)


@given(st.lists(st.integers(0, 30), min_size=3, max_size=80))
def test_neighbours_match_brute_force_with_ties(times):
    t, values = np.array(times, dtype=float), np.random.default_rng(0).standard_normal((len(times), 2))
    distance = np.abs(t[:, None] - t)
    inside = distance <= np.sort(distance)[:, [-(-len(t) // 5) - 1]]
    np.testing.assert_allclose(
        local_mean(t, values, t), inside @ values / inside.sum(axis=1, keepdims=True), atol=1e-12
    )


def test_many_distinct_times_are_binned_with_little_loss():
    t = np.random.default_rng(0).random(20_000)
    at = np.array([0.2, 0.5, 0.8])
    exact = [np.mean(t[np.argsort(np.abs(t - point))[:4000]] ** 2) for point in at]
    np.testing.assert_allclose(local_mean(t, t[:, None] ** 2, at)[:, 0], exact, atol=1e-3)


def test_global_subject_and_no_standardising(frame):
    frame["age"] = frame["id"] % 7
    raw = frame[["x1", "age"]]
    np.testing.assert_allclose(standardized(frame, "y ~ x1 + age | t", "global")[2], (raw - raw.mean()) / raw.std())
    _, y, x = standardized(frame, "y ~ x1 + age | t", False)
    np.testing.assert_array_equal(np.column_stack([y, x]), frame[["y", "x1", "age"]])
    x = standardized(frame, "y ~ x1 + age | t", "subject")[2]
    within = frame["x1"] - frame.groupby("id")["x1"].transform("mean")
    np.testing.assert_allclose(x[:, 0], within / np.sqrt((within**2).sum() / (len(frame) - 60)))
    assert x[:, 1].std(ddof=1) == pytest.approx(1)  # a subject-level predictor is not wiped out


def test_chunked_moments_survive_a_large_origin(monkeypatch):
    frame = flcm.simulate(n_subjects=800, n_predictors=2).data.sample(frac=1, random_state=0)
    frame["x1"] += 1e8
    monkeypatch.setattr(rows_module, "_CHUNK_CELLS", 1)
    moments = Moments.of(learn_encoder("y ~ . | t", frame, "id")[1])
    np.testing.assert_allclose(moments.sd, frame[["y", "x1", "x2"]].std(), rtol=1e-7)
    np.testing.assert_allclose(moments.subject_means, frame.groupby("id")[["y", "x1", "x2"]].mean(), atol=1e-6)


def test_means_are_offered_where_both_variances_matter_and_are_shrunk():
    frame = flcm.simulate("within-between", 400, n_predictors=1, n_rows=(1, 6)).data
    frame["level"] = frame.groupby("id")["x1"].transform("first")
    frame["white"] = frame["x1"] - frame.groupby("id")["x1"].transform("mean")
    design, _, x = standardized(frame, "y ~ . | t", "global", between=True)
    assert [name for name, term in design.terms.items() if term.averaged] == ["mean(x1)"]
    assert 0.6 < design.means.ratio[0] < 1.6  # both variances are 1
    groups = frame.groupby("id")["x1"]
    n, deviation = groups.transform("size"), groups.transform("mean") - frame["x1"].mean()
    np.testing.assert_allclose(x[:, -1] * design.means.scale, n / (n + design.means.ratio) * deviation)


def test_the_shrinkage_ratio_is_the_unbalanced_anova_estimate():
    frame = flcm.simulate("within-between", 30, n_predictors=1, n_rows=(1, 12)).data
    groups = frame.groupby("id")["x1"]
    within = ((frame["x1"] - groups.transform("mean")) ** 2).sum() / (len(frame) - 30)
    mean_square = within * stats.f_oneway(*(own for _, own in groups)).statistic
    typical_size = (len(frame) - (groups.size() ** 2).sum() / len(frame)) / 29
    design = standardized(frame, "y ~ x1 | t", "global", between=True)[0]
    assert design.means.ratio.item() == pytest.approx(within * typical_size / (mean_square - within))


@pytest.mark.parametrize(("p_value", "offered"), [(4e-4, True), (6e-4, False)])
def test_a_mean_is_offered_only_past_the_f_test(p_value, offered):
    """The level is 0.001, shared between the two columns."""
    frame = flcm.simulate(n_subjects=10, n_predictors=1, n_rows=4).data
    means = frame.groupby("id")["x1"].transform("mean")
    ratio = stats.f.isf(p_value, 9, 30) / stats.f_oneway(*(own for _, own in frame.groupby("id")["x1"])).statistic
    frame["x1"] += (np.sqrt(ratio) - 1) * means
    assert ("mean(x1)" in standardized(frame, "y ~ x1 | t", "global", between=True)[0].terms) == offered


def test_a_local_sd_is_held_at_a_fifth_of_the_overall_sd(frame):
    frame["x1"] *= frame["t"] > 0.5
    scaling = standardized(frame, "y ~ x1 + x2 | t", "local")[0].scaling
    assert scaling.at(np.array([0.1]))[1][0, 1] == pytest.approx(frame["x1"].std() / 5)
    assert scaling.floored.tolist() == [False, True, False]
