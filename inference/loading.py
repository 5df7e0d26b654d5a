"""`flcm.load`, and the migrations from earlier format versions."""

from typing import Any, cast

from ..support.records import RECORDS
from ..support.write import PathLike
from .concurrent.engines.catalogue import BUILT_IN
from .concurrent.results.result import Fit
from .concurrent.specification import Settings
from .covariance.result import CovarianceFit
from .scalar.result import ScalarFit
from .storage.saving import Builders, read


def load(path: PathLike) -> Fit | ScalarFit | CovarianceFit:
    """Open a result that `save` wrote, in this release or an earlier one. No code in the file is ever run.

    Args:
        path: The file.

    Returns:
        The result, which predicts and plots as the original does.

    Raises:
        DataError: The file is missing, damaged, of another kind, or from a later release.

    Examples:
        >>> import flcm, pathlib, tempfile
        >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=4).data, id="id")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder, "fit.nc"))
        ...     flcm.load(path).selected
        ['x1', 'x2', 'x3']
    """
    return cast(Fit | ScalarFit | CovarianceFit, read(path, (Fit, ScalarFit, CovarianceFit), _builders))


def _builders(version: int) -> Builders:
    return {**RECORDS, "Settings": _settings_of_version_1} if version == 1 else RECORDS


def _settings_of_version_1(**fields: Any) -> Settings:
    """Version 1 held only the engine's name. Every user's engine was then taken as Bayesian."""
    if engine := BUILT_IN.get(fields["method"]):
        return Settings(**fields, description=engine.description, bayesian=engine.bayesian)
    return Settings(**fields, description=fields["method"], bayesian=True)
