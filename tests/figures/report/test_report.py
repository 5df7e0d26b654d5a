import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import quietly, small_fit
from playwright.sync_api import sync_playwright

import flcm

MARKUP = "</script><img src=x onerror=alert(1)><b>"


@contextmanager
def opened(path):
    """The page in headless Chromium. It must log no error, raise no dialog and ask for nothing."""
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page, faults = browser.new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url.startswith(("data:", path.as_uri())) or faults.append(request.url)
        )
        page.goto(path.as_uri())
        yield page
        assert page.locator(".chart").count() == page.locator(".chart.js-plotly-plot").count() > 0
        browser.close()
    assert not faults


def drawn(page, section, trace):
    return page.evaluate(f"document.querySelector('#{section} .chart').data.at({trace}).y")


def test_the_controls_work_and_markup_stays_text(frame, tmp_path):
    data = frame.rename(columns={"x1": MARKUP, "y": "<i>y</i>"}).assign(id=MARKUP + frame["id"].astype(str))
    data.loc[0, "x2"] = np.nan
    fit = quietly(flcm.fit, "`<i>y</i>` ~ . | t", data)
    with opened(flcm.report(fit, tmp_path / "report.html")) as page:
        lead = page.inner_text(".lead")
        assert MARKUP in lead and "Dropped 1 row" in lead and "converged" in lead
        assert MARKUP in page.text_content("#inclusion .chart") and "<i>y</i>" in page.text_content("#subjects .chart")
        assert page.locator("b, i, img[src=x]").count() == 0

        page.select_option("#coefficients select", index=1)
        np.testing.assert_allclose(drawn(page, "coefficients", -1), fit.coef(terms="x2")["estimate"], atol=1e-4)
        page.select_option("#subjects select", label=f"{MARKUP}7")
        np.testing.assert_allclose(drawn(page, "subjects", 0), frame.query("id == 7")["y"], atol=1e-4)
        page.select_option("#components select", index=1)
        page.fill("#components input", "-2")
        shift = np.subtract(drawn(page, "components", 1), drawn(page, "components", 0))
        np.testing.assert_allclose(
            shift, -2 * np.sqrt(fit.fpca.eigenvalues[1]) * fit.fpca.functions["PC2"].to_numpy()[::2], atol=1e-4
        )
        before = page.text_content("#residuals .chart")
        page.select_option("#residuals select", index=1)
        assert "Fitted" in page.text_content("#residuals .chart") and "Fitted" not in before


def test_a_comparison_that_did_not_converge_says_so(frame, tmp_path):
    comparison = quietly(flcm.compare, "y ~ x1 | t", frame, methods=["vb"], draws=20, warmup=5, n_jobs=1)
    with opened(flcm.report(comparison, tmp_path / "report.html")) as page:
        assert "NOT converged: gibbs" in page.inner_text(".lead.alarm")
        assert (
            page.evaluate("[...document.images].every(image => image.naturalWidth > 0) && document.images.length") == 7
        )


def test_the_page_stays_small_and_can_omit_participants(tmp_path):
    small, large = (flcm.report(small_fit(n_subjects=n), tmp_path / f"{n}.html").stat().st_size for n in (20, 8000))
    assert large - small < 400_000
    assert 'id="subjects"' in (tmp_path / "20.html").read_text()
    assert 'id="subjects"' not in flcm.report(small_fit(), tmp_path / "bare.html", data=False).read_text()


def test_a_scalar_fit(tmp_path):
    sim = flcm.simulate("gertheiss-toy")
    fit = flcm.spike_slab(sim.y, {"other": sim.curves["x2"], MARKUP: sim.curves["x1"]})
    with opened(flcm.report(fit, tmp_path / "report.html")) as page:
        assert MARKUP in page.inner_text(".lead")
        np.testing.assert_allclose(
            drawn(page, "coefficients", -1), fit.coef().query("term == @MARKUP")["estimate"], atol=1e-5
        )
