"""Engines, tuning, the fit entry points and their results."""
