"""The modified Cholesky model of a covariance."""
