"""The families by name."""

from importlib import import_module
from typing import get_args

from ...data.formula.parsing import Outcome
from ...support.choices import FamilyName
from ...support.errors import check_choice
from .family import CanonicalFamily, Family

FAMILIES: dict[str, Family] = {name: import_module(f".{name}", __package__).FAMILY for name in get_args(FamilyName)}
CANONICAL = {name: family for name, family in FAMILIES.items() if isinstance(family, CanonicalFamily)}


def outcome_of(family: FamilyName, weights: str | None, trials: str | None) -> Outcome:
    """What the reader of a table must know about the response."""
    check_choice("family", family, FAMILIES)
    return Outcome(family, weights, trials, FAMILIES[family].events)
