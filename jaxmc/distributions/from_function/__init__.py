"""Distributions made from a user's log density, log pmf, CDF or quantile function."""
