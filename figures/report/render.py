"""`flcm.report`: one HTML page that works offline. Jinja2 and Plotly load on first use."""

from importlib.resources import files
from pathlib import Path

from ...comparisons.comparison import Comparison
from ...comparisons.covariances import CovarianceComparison
from ...comparisons.sensitivity import Sensitivity
from ...comparisons.studies.result import Study
from ...inference.concurrent.results.result import Fit
from ...inference.covariance.result import CovarianceFit
from ...inference.scalar.result import ScalarFit
from ...support.errors import DataError
from ...support.progress import shows_wait
from ...support.write import PathLike, atomic

Reportable = Fit | Comparison | Sensitivity | ScalarFit | CovarianceFit | CovarianceComparison | Study


@shows_wait("Writing the report")
def report(result: Reportable, path: PathLike = "report.html", data: bool = True) -> Path:
    """Write an interactive page about a result, as one HTML file that works offline.

    Args:
        result: A fit, a comparison or a study.
        path: The file to write.
        data: False leaves the participants' rows and ids out of a concurrent fit's page.

    Returns:
        The path of the page.

    Raises:
        DataError: There is no report for this kind of object.
    """
    from jinja2 import Environment, StrictUndefined

    from . import fit_page, pages

    if isinstance(result, Fit):
        page = fit_page.fit_page(result := result if data else result.without_participants())
    elif isinstance(result, ScalarFit):
        page = pages.scalar_page(result)
    elif isinstance(result, CovarianceFit | CovarianceComparison):
        page = pages.covariance_page(result)
    elif isinstance(result, Comparison):
        page = pages.comparison_page(result)
    elif isinstance(result, Sensitivity):
        page = pages.sensitivity_page(result)
    elif isinstance(result, Study):
        page = pages.study_page(result)
    else:
        raise DataError(
            f"Cannot report on a {type(result).__name__}. Pass a result of this package, such as that of flcm.fit."
        )
    template = (files(__package__) / "report.html.j2").read_text(encoding="utf-8")
    text = (
        Environment(autoescape=True, undefined=StrictUndefined)
        .from_string(template)
        .render(
            overview=result.overview(),
            views={section.name: section.views for section in page.sections if section.views},
            plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
            **page._asdict(),
        )
    )
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return Path(path)
