"""The algebra of each kind of part. A module that ends in `_jax` does for NumPyro what its neighbour does in NumPy."""
