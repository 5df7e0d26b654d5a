"""Figures for a scalar response and its curves."""
