"""Distributions: families, combinators and numerical inversion."""
