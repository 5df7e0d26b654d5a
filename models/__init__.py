"""What is assumed: spline bases, priors and NumPyro models."""
