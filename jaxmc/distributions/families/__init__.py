"""The named distributions, such as Normal, Gamma and Poisson."""
