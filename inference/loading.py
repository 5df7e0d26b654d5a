"""`flcm.load`."""

from typing import cast

from ..support.write import PathLike
from .concurrent.results.result import Fit
from .covariance.result import CovarianceFit
from .migrations import migrated
from .scalar.result import ScalarFit
from .storage.saving import read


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
    return cast(Fit | ScalarFit | CovarianceFit, read(path, (Fit, ScalarFit, CovarianceFit), migrated))
