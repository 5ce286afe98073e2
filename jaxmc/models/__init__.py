"""Models that were written for NumPyro."""
