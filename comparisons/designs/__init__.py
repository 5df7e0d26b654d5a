"""Simulation designs, and the public data sets."""
