"""Numerical inversion: from a log density to a table of its tails and quantiles."""
