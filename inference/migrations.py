"""Bring the records of earlier format versions up to date. Each step works on a record as the file has it."""

from .concurrent.engines.catalogue import BUILT_IN
from .storage.archive import Node

# The parameters of versions 2 and 3: each kind's part and transform, and each family's own.
_KINDS = {
    **dict.fromkeys(("level", "curve", "day level", "day curve"), ("levels", "variance")),
    **dict.fromkeys(("slope", "slope curve"), ("slopes", "variance")),
    "serial share": ("serial", "logit"),
    "serial range": ("serial", "log"),
    "spread": ("spread", "itself"),
}
_OF_FAMILIES: dict[str, list[Node]] = {
    "student": [
        {"name": "scale", "floor": 1e-6, "site": "scale"},
        {"name": "dof", "transform": "log", "floor": 2.0, "site": "log_excess_dof"},
    ],
    "negative_binomial": [{"name": "dispersion", "floor": 1e-6, "site": "root_dispersion"}],
}


def migrated(version: int, node: Node) -> Node:
    """One record of a file of this version, in the present format. The records within it come later."""
    if version < 2 and node["$"] == "Settings":  # it held only the engine's name, and took a user's as Bayesian
        engine = BUILT_IN.get(node["method"])
        node = node | {
            "description": engine.description if engine else node["method"],
            "bayesian": engine.bayesian if engine else True,
        }
    return _to_version_4(node) if version < 4 else node


def _to_version_4(node: Node) -> Node:
    match node["$"]:
        case "Parts":
            dof, family = node["spread_dof"], node.get("family", "gaussian")
            return {
                "parameters": {"$": "tuple", "items": [_parameter(own, family) for own in node["parameters"]["items"]]},
                "scales": {"$": "SubjectScales", "dof": dof, "part": "spread" if dof else ""},
                "first": node.get("first"),
            }
        case "Samples" if node.get("shared") is None:
            return node | {
                "shared": {
                    "$": "array",
                    "dtype": "float64",
                    "shape": [*node["noise_variance"]["shape"], 0],
                    "fortran": False,
                }
            }
        case "Outcome":
            return node | {"events": node["family"] == "binomial"}
        case "Estimate":
            return node | {"corrections": None}
    return node


def _parameter(node: Node, family: str) -> Node:
    prior = {"$": "Parameter", "centre": node["centre"], "width": node["width"]}
    if node["kind"] == "family":
        return prior | _OF_FAMILIES[family][node["column"]]
    part, transform = _KINDS[node["kind"]]
    return prior | {"name": node["kind"], "transform": transform, "column": node["column"], "part": part}
