"""Figures on a user's own axes and under their labels, and reports that open with findings."""

import numpy as np
import pytest
from helpers import quietly
from matplotlib.figure import Figure
from matplotlib.image import imread

import flcm

DATA = flcm.simulate(n_predictors=4).data
DATA["site"] = np.where(DATA["id"] % 2, "north", "south")


@pytest.fixture(scope="module")
def fit():
    return flcm.fit("y ~ x1 + x2 + x3 + x4 + C(site) | t", DATA)


def test_every_kind_draws_on_the_users_axes_and_leaves_their_figure_alone(fit):
    for kind in flcm.plot_kinds(fit):
        figure = Figure(figsize=(9, 3))
        axes = figure.subplots(1, 5)
        assert flcm.plot(fit, kind, ax=axes[:4]) is figure
        assert axes[0].has_data() and not axes[4].has_data()
        assert not (figure.texts or figure.legends) and figure.get_figwidth() == 9
    with pytest.raises(flcm.DataError, match="3 panels, and ax gives 1"):
        flcm.plot(fit, ax=Figure().subplots())


def test_names_are_readable_or_the_users_own(fit):
    figure = flcm.plot(fit, terms=["x1", "C(site)"], labels={"x1": "Stress", "t": "Hour", "y": "Mood"})
    assert [axes.get_title().split(" (")[0] for axes in figure.axes] == ["Stress", "site = south"]
    assert figure.axes[0].get_xlabel() == "Hour" and "Mood" in figure.get_supylabel()


def test_the_stretches_and_the_observed_times_are_marked(fit):
    axes = flcm.plot(fit, terms="x1").axes[0]
    drawn = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axes.patches]
    np.testing.assert_allclose(drawn, fit.when().query("term == 'x1'")[["start", "end"]])
    assert np.isin([mark[0, 0] for mark in axes.collections[-1].get_segments()], DATA["t"]).all()


def test_the_heat_map_the_scores_and_a_chosen_column_show_the_fits_numbers(fit):
    cells = flcm.plot(fit, "heat_map", terms=["x2", "x4"]).axes[0].collections[0].get_array()
    np.testing.assert_allclose(cells.ravel(), fit.coef(scale="standardized", terms=["x2", "x4"])["estimate"])
    points = flcm.plot(fit, "scores").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points * np.sqrt(fit.fpca.eigenvalues[:2]), fit.fpca.scores.iloc[:, :2])
    assert np.isin(flcm.plot(fit, "data", columns="x4").axes[0].lines[0].get_ydata(), DATA["x4"]).all()


def test_the_bounds_trace_leaves_the_gain_from_averaging_to_its_title(fit):
    figure = flcm.plot(fit, "elbo")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), fit.elbo[:-1])
    assert f"adds {fit.elbo[-1] - fit.elbo[-2]:.1f}" in figure.get_suptitle()


def test_resolution_and_vector_formats(fit, tmp_path):
    figure = flcm.plot(fit, "scree", tmp_path / "a.png", dpi=300)
    assert imread(tmp_path / "a.png").shape[1] == 300 * figure.get_figwidth()
    flcm.plot(fit, "scree", tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_a_report_opens_with_findings_curves_and_checks(fit, tmp_path):
    page = flcm.report(fit, tmp_path / "a.html").read_text()
    marks = [
        "x3: the effect of one unit on y averages",
        'id="effects"',
        'id="checks"',
        'id="predictive"',
        "<h2>Summary",
    ]
    assert (np.diff([page.index(mark) for mark in marks]) > 0).all()
    assert "clearly positive throughout" in page and "differ from yours" not in page


def test_a_report_says_when_the_predictive_check_fails(tmp_path):
    skewed = quietly(flcm.fit, "exp(y / 3) ~ x3 | t", DATA, residual="components")
    assert "differ from yours" in flcm.report(skewed, tmp_path / "a.html").read_text()


def test_a_studys_report_states_and_defines_its_result(tmp_path):
    cases = [{"n_subjects": 60, "n_predictors": 5, "signal": 3}]
    page = flcm.report(flcm.study("hard", ["default"], 2, cases=cases, quick=True, n_jobs=1), tmp_path / "a.html")
    for text in ("This was a quick run", "Share of true terms found: default 1.", "integrated over time"):
        assert text in page.read_text()
