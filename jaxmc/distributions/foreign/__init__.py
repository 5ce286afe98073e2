"""NumPyro's, Distrax's and users' own distributions, as jaxmc's."""
