"""The generalised functional linear model for a scalar response."""
