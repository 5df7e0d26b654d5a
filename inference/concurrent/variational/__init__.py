"""Variational Bayes: the mean-field updates, the structured ascent with its corrections, and SVI."""
