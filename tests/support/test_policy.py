import re
from dataclasses import asdict, fields, replace

import pytest
from helpers import ROOT, SOURCES, quietly, with_policy

import flcm
from flcm.support.policy import POLICY, Policy


def test_each_threshold_is_read_and_follows_its_reason():
    code = "\n".join(path.read_text(encoding="utf-8") for path in SOURCES)
    assert [own.name for own in fields(Policy) if not re.search(rf"policy\.{own.name}\b", code)] == []
    assert re.findall(r"# ---.*\n    \w+:", (ROOT / "support" / "policy.py").read_text(encoding="utf-8")) == []


def test_a_fit_follows_its_policy_and_keeps_it(monkeypatch, tmp_path):
    sim = flcm.simulate("slopes", n_predictors=4)
    assert "slopes" in set(flcm.fit(sim.formula, sim.data).residual_parts["part"])
    with_policy(monkeypatch, most_slopes=0, following_chance=2.0)
    quietly(flcm.fit, sim.formula, sim.data).save(tmp_path / "fit.nc", data=False)
    monkeypatch.undo()
    fit = flcm.load(tmp_path / "fit.nc")
    assert "slopes" not in set(fit.residual_parts["part"]) and "variances follow" not in fit.corrections
    assert fit.policy == asdict(replace(POLICY, most_slopes=0, following_chance=2.0))


@pytest.mark.parametrize(
    ("design", "arguments", "ran", "skipped"),
    [
        ("goldsmith-schwartz", {}, {"quadrature", "components", "heavy tails"}, {"linear response", "subjects' noise"}),
        ("goldsmith-schwartz", {"prior": "published", "v0": 0.01}, {"components"}, {"quadrature", "heavy tails"}),
        ("spread", {}, {"subjects' noise"}, {"linear response"}),
        ("counts", {"family": "poisson"}, {"linear response"}, {"subjects' noise"}),
        ("clean", {"method": "cavi"}, set(), {"models nearby"}),
    ],
)
def test_a_fit_names_the_corrections_that_ran(design, arguments, ran, skipped):
    sim = flcm.simulate(design, 40, n_predictors=4)
    corrections = set(quietly(flcm.fit, sim.formula, sim.data, **arguments).corrections)
    assert ran <= corrections and not skipped & corrections


def test_an_earlier_file_does_not_claim_todays_policy():
    fit = flcm.load(ROOT / "tests" / "saved" / "v3-gaussian-vb.nc")
    assert fit.policy is None and fit.corrections is None
