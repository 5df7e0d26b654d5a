"""Inference for the functional linear concurrent model."""
