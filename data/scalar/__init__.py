"""Predictor curves for a scalar response."""
