"""Markov chains: ARMS and the Gibbs sampler."""
