"""Simulation designs, engine comparisons and benchmarks."""
