"""Checks jaxmc on the machine's accelerator, and times it there.

It runs from a checkout, and needs only JAX, Optax, chex, SciPy and NumPyro. On a CPU it rehearses
every row at a tiny size.
"""
