"""Distributions made of other distributions: Truncated, Transformed, Mixture and Joint."""
