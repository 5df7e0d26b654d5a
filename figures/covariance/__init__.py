"""Figures of covariances."""
