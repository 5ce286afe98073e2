"""Integrators: each turns an integrand into an Estimate."""
