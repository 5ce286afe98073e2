"""Random bits and points of the open unit cube: uniform, Sobol, Halton and Latin."""
