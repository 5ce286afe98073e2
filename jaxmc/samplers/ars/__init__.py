"""Adaptive rejection sampling. `sampler` has the algorithm and its accept test."""
