"""Finding the mass of a function of one variable, and tabulating it."""
