"""Deterministic product rules, and their error."""
