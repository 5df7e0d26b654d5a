"""The families by name."""

from importlib import import_module
from typing import get_args

from ...support.choices import FamilyName
from .family import CanonicalFamily, Family

FAMILIES: dict[str, Family] = {name: import_module(f".{name}", __package__).FAMILY for name in get_args(FamilyName)}
CANONICAL = {name: family for name, family in FAMILIES.items() if isinstance(family, CanonicalFamily)}
