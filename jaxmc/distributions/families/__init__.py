"""The named laws, such as Normal, Gamma and Poisson."""
