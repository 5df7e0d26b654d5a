"""Save and load results."""

from pathlib import Path
from typing import Any

from ..data.design import Design
from ..data.encoding import Encoder, Omissions
from ..data.errors import DataError
from ..data.formula import Formula
from ..data.rows import Rows
from ..data.scalar.fpca import CurveComponents
from ..data.scalar.preparation import Preparation
from ..data.scaling import Scaling
from ..data.subject_means import SubjectMeans
from ..data.time_axis import TimeAxis
from ..data.write import PathLike, atomic
from ..models.basis import Basis
from ..models.covariance.surface import Surface
from ..models.scalar.representation import Representation
from ..models.spike_slab import InverseGamma
from .archive import read_tree, write_tree
from .concurrent.components import Components
from .concurrent.estimate import Estimate, Factors, Samples
from .concurrent.fitted import FittedModel
from .concurrent.result import Fit, Training
from .concurrent.settings import Settings
from .concurrent.tuning import Tuning
from .covariance.result import CovarianceFit
from .posterior import Draws, Gaussian, Mixture
from .scalar.design import ScalarDesign
from .scalar.result import ScalarFit

# These names and their classes' fields are the file format. A field added later needs a default; any other change
# needs a new version and a migration, tested against the fixtures in tests/saved.
FORMAT_VERSION = 1
RESULTS: dict[str, type] = {"Fit": Fit, "ScalarFit": ScalarFit, "CovarianceFit": CovarianceFit}
TYPES: dict[str, type] = RESULTS | {
    "Basis": Basis,
    "Components": Components,
    "CurveComponents": CurveComponents,
    "Design": Design,
    "Draws": Draws,
    "Encoder": Encoder,
    "Estimate": Estimate,
    "Factors": Factors,
    "FittedModel": FittedModel,
    "Formula": Formula,
    "Gaussian": Gaussian,
    "InverseGamma": InverseGamma,
    "Mixture": Mixture,
    "Omissions": Omissions,
    "Preparation": Preparation,
    "Representation": Representation,
    "Rows": Rows,
    "Samples": Samples,
    "ScalarDesign": ScalarDesign,
    "Scaling": Scaling,
    "Settings": Settings,
    "SubjectMeans": SubjectMeans,
    "Surface": Surface,
    "TimeAxis": TimeAxis,
    "Training": Training,
    "Tuning": Tuning,
}


def save(result: Any, path: PathLike) -> None:
    with atomic(path) as temporary:
        write_tree(result, temporary, TYPES, {"format": "flcm", "format_version": FORMAT_VERSION})


def load(path: PathLike) -> Any:
    """Read a result that `save` wrote. No code in the file is ever run.

    >>> import flcm, pathlib, tempfile
    >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=4).data, id="id")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "fit.nc"))
    ...     flcm.load(path).selected
    ['x1', 'x2', 'x3']
    """
    import h5py  # h5netcdf leaves a damaged file open

    path = Path(path).expanduser()
    foreign = DataError(f"{path} is not a saved flcm result. Give a file that `save` or `flcm fit --out` wrote.")
    try:
        with path.open("rb") as raw:
            if raw.read(4) != b"\x89HDF":
                raise foreign
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) != "flcm":
                raise foreign
            if (version := file.attrs["format_version"].item()) > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade flcm."
                )
            result = read_tree(file, TYPES)
    except DataError:
        raise
    except Exception as error:  # HDF5, JSON and the records' constructors each have their own
        raise DataError(
            f"{path} is truncated or damaged ({error!r}). Copy it again, or save the result again."
        ) from error
    if type(result) not in RESULTS.values():
        raise foreign
    return result
