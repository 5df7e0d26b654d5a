"""A tree of records and arrays as one netCDF-4 file. Nothing is pickled, and reading builds only listed types.

The variable `structure` holds the tree as UTF-8 JSON. Each array is a variable of its own, named by its place in
the tree. docs/saving.md describes the format.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...support.arrays import Array
from .format import stored_records

if TYPE_CHECKING:
    import h5py


Node = dict[str, Any]


def write_tree(tree: object, path: Path, attributes: dict[str, str | int]) -> None:
    """Write nested records, containers and arrays. The `attributes` go on the file."""
    import h5netcdf

    names, arrays = {record.kind: name for name, record in stored_records().items()}, {}

    def store(values: Array, place: str) -> dict[str, object]:
        if values.dtype.kind not in "fiub":
            return {
                "$": "labels",
                "values": [item if isinstance(item, str | int | float) else str(item) for item in values.tolist()],
            }
        node = {"$": "array", "dtype": values.dtype.name, "shape": values.shape, "fortran": np.isfortran(values)}
        if values.size:  # netCDF takes a length of zero to mean unlimited
            arrays[place] = np.atleast_1d(values.astype(np.int8) if values.dtype == bool else values)
            node["variable"] = place
        return node

    def encode(value: Any, place: str) -> object:
        if type(value) in names:
            fields = stored_records()[names[type(value)]].attributes.items()
            return {"$": names[type(value)]} | {
                name: encode(getattr(value, own), f"{place}.{name}") for name, own in fields
            }
        if isinstance(value, np.ndarray):
            return store(value, place)
        if isinstance(value, pd.Index):
            return {"$": "index", "values": store(value.to_numpy(), place), "name": value.name}
        if isinstance(value, pd.Series):
            return {"$": "series", "frame": encode(value.to_frame(), place)}
        if isinstance(value, pd.DataFrame):
            columns = [store(column.to_numpy(), f"{place}.{k}") for k, (_, column) in enumerate(value.items())]
            return {
                "$": "frame",
                "index": encode(value.index, f"{place}.index"),
                "names": list(value.columns),
                "columns": columns,
            }
        if isinstance(value, dict):
            return {"$": "dict", "items": [encode(list(pair), f"{place}.{k}") for k, pair in enumerate(value.items())]}
        if isinstance(value, list | tuple):
            items = [encode(item, f"{place}.{k}") for k, item in enumerate(value)]
            return items if isinstance(value, list) else {"$": "tuple", "items": items}
        return value.item() if isinstance(value, np.generic) else value

    arrays["structure"] = np.frombuffer(json.dumps(encode(tree, "result")).encode(), np.uint8)
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, values in arrays.items():
            dimensions = tuple(f"n{length}_{axis}" for axis, length in enumerate(values.shape))
            file.dimensions.update(
                {key: n for key, n in zip(dimensions, values.shape, strict=True) if key not in file.dimensions}
            )
            compression = {"compression": "gzip", "compression_opts": 1} if 500 < values.size < 10**7 else {}
            file.create_variable(name, dimensions, data=values, fletcher32=True, **compression)


def read_tree(file: "h5py.File", migrated: Callable[[Node], Node]) -> object:
    """Rebuild the tree in an open HDF5 file, with each record's node `migrated` to the present format first."""

    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return [decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["$"]:
            case "array":
                values = file[node["variable"]][...] if "variable" in node else np.empty(0)
                return np.asarray(values, node["dtype"], "F" if node["fortran"] else "C").reshape(node["shape"])
            case "labels":
                return node["values"]
            case "index":
                return pd.Index(decode(node["values"]), name=node["name"])
            case "frame":
                return pd.DataFrame(
                    dict(zip(node["names"], decode(node["columns"]), strict=True)), decode(node["index"])
                )
            case "series":
                return decode(node["frame"]).iloc[:, 0]
            case "dict":
                return dict(decode(node["items"]))
            case "tuple":
                return tuple(decode(node["items"]))
            case kind:
                (build, attributes), fields = stored_records()[kind], migrated(node)
                return build(**{attributes[name]: decode(value) for name, value in fields.items() if name != "$"})

    return decode(json.loads(file["structure"][...].tobytes()))
