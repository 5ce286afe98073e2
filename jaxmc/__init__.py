"""Classical Monte Carlo in JAX: exact draws and honest error bars from a log density.

Import from `jaxmc` and `jaxmc.plot` only; the other subpackages are private.
"""

from jaxmc.distributions.base import Distribution
from jaxmc.distributions.continuous import Cauchy, Exponential, Normal, Uniform
from jaxmc.distributions.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions.univariate import Univariate
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.external import as_sample
from jaxmc.estimation.psis import SmoothedWeights, psis
from jaxmc.estimation.sample import Sample
from jaxmc.samplers.direct import draw
from jaxmc.samplers.importance import importance
from jaxmc.status import Doubt, ReliabilityWarning, SamplingError, Status

__all__ = [
    "Cauchy",
    "Distribution",
    "Doubt",
    "Estimate",
    "Exponential",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "ReliabilityWarning",
    "Sample",
    "SamplingError",
    "SmoothedWeights",
    "Status",
    "Uniform",
    "Univariate",
    "as_sample",
    "draw",
    "importance",
    "psis",
]
