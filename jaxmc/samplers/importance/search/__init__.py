"""Finds every mode of a density, and fits a mixture to them all."""
