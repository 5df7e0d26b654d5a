"""Covariance estimation for longitudinal data."""
