"""Inference for a scalar response with functional and scalar predictors."""
