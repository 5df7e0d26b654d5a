"""The parts by name."""

from importlib import import_module
from typing import get_args

from ....support.choices import FamilyName, ResidualPart
from ...families.catalogue import FAMILIES
from .levels import LEVELS
from .part import Effects, Part

# After the levels, one for each word of `residual` but the paper's components.
PARTS: dict[str, Part] = {"levels": LEVELS} | {
    name: import_module(f".{name}", __package__).PART for name in get_args(ResidualPart)[1:]
}


def parts_lacking(family: FamilyName) -> list[str]:
    """Those that describe a normal noise, where the family has none."""
    return [] if FAMILIES[family].exact else [name for name, part in PARTS.items() if not isinstance(part, Effects)]
