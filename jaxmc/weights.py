"""What is done with importance weights: the parts from which the library's samplers are built.

Every function takes log weights up to a constant, with -inf for a zero weight, and works under
`jit` and `vmap`.
"""

from jaxmc.estimation.weights.psis import psis
from jaxmc.estimation.weights.resampling import resample, resample_and_score
from jaxmc.estimation.weights.tempering import effective_size, normalize, temper

__all__ = ["effective_size", "normalize", "psis", "resample", "resample_and_score", "temper"]
