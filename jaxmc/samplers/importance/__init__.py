"""Importance sampling, and the ways of finding a proposal for it."""
