"""Generators: the algorithms that turn random bits into the draws of a distribution."""
