import numpy as np
import pytest
from helpers import small_fit

import flcm


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "supplement", "v0": [1e-3, 0.1]},
        {"method": "ols", "n_basis": [4, 5]},
        {"signal": 0},
        {"method": "gibbs", "draws": 30, "n_jobs": 1},
    ],
    ids=str,
)
def test_every_available_figure_has_data_and_labels(arguments):
    fit = small_fit(**arguments)
    for kind in flcm.plot_kinds(fit):
        assert all(axes.has_data() and axes.get_xlabel() for axes in flcm.plot(fit, kind).axes), kind


def test_the_curves_drawn_are_the_coefficients(default_fit):
    figure = flcm.plot(default_fit, terms=["x2"], scale="standardized")
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_ydata(), default_fit.coef(terms="x2", scale="standardized")["estimate"]
    )


def test_names_with_dollars_are_drawn_as_text(frame, tmp_path):
    fit = flcm.fit("y ~ . | t", frame.rename(columns={"x1": r"$\nonsense{$"}))
    for kind in ("inclusion", "coefficients", "data"):
        flcm.plot(fit, kind, tmp_path / "figure.png")
        assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_bad_requests(default_fit, tmp_path):
    for arguments, message in [
        ({"kind": "screee"}, "Did you mean 'scree'"),
        ({"kind": "tuning"}, "not cross-validated"),
        ({"kind": "trace"}, "no chains"),
        ({"kind": "scree", "level": 0.5}, "level"),
        ({"path": tmp_path / "figure.doc"}, "image format"),
    ]:
        with pytest.raises(flcm.DataError, match=message):
            flcm.plot(default_fit, **arguments)
