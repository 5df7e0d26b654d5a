"""Deprecated: where programs written for release 0.1 import `METHODS` from. See `flcm.register_engine`."""

from .engines.deprecated import METHODS

__all__ = ["METHODS"]
