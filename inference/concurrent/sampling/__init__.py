"""Markov chain Monte Carlo: the chains, and the moves of Gibbs and NUTS."""
