"""Samples, estimates and their diagnostics."""
