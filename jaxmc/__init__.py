"""Classical Monte Carlo in JAX."""
