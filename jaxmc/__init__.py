"""Classical Monte Carlo in JAX: exact draws and honest error bars from a log density.

Import from `jaxmc`, the modules in its `__all__`, and `jaxmc.plot`; the others are private.
"""

import importlib as _importlib
import typing as _typing

from jaxmc import adapt, constraints, gradients, weights
from jaxmc.distributions import batched as _batched  # noqa: F401  It registers itself with `vmap`.
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.checking import check_univariate
from jaxmc.distributions.combinators.joint import Joint
from jaxmc.distributions.combinators.mixture import Mixture
from jaxmc.distributions.combinators.transformed import Transformed
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.families.beta import Beta
from jaxmc.distributions.families.binomial import Bernoulli, Binomial
from jaxmc.distributions.families.categorical import Categorical
from jaxmc.distributions.families.continuous import (
    Cauchy,
    Exponential,
    Laplace,
    Logistic,
    LogNormal,
    Normal,
    Uniform,
)
from jaxmc.distributions.families.even import DiscreteUniform, PointMass
from jaxmc.distributions.families.extremes import Gumbel, Pareto, Weibull
from jaxmc.distributions.families.gamma import ChiSquared, Gamma, InverseGamma
from jaxmc.distributions.families.half import HalfCauchy, HalfNormal
from jaxmc.distributions.families.matrices import LKJ, Wishart
from jaxmc.distributions.families.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions.families.poisson import Poisson
from jaxmc.distributions.families.shares import Dirichlet, Multinomial
from jaxmc.distributions.families.student import StudentT
from jaxmc.distributions.families.waiting import Geometric, NegativeBinomial
from jaxmc.distributions.foreign.numpyro_model import NumPyroModel, from_numpyro
from jaxmc.distributions.from_function import tabulated as _tabulated  # noqa: F401  It registers tables.
from jaxmc.distributions.from_function.from_cdf import from_cdf
from jaxmc.distributions.from_function.from_log_density import from_log_density
from jaxmc.distributions.from_function.from_log_pmf import from_log_pmf
from jaxmc.distributions.from_function.from_quantile import from_quantile
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate
from jaxmc.distributions.variates.textbook import (
    beta_from_exponentials,
    binomial_from_bernoullis,
    box_muller,
    coins_from_uniform,
    gamma_from_exponentials,
    rough_normal_quantile,
)
from jaxmc.estimation.combination import combine
from jaxmc.estimation.comparison import compare
from jaxmc.estimation.constructors import as_sample
from jaxmc.estimation.display.summary import Summary
from jaxmc.estimation.estimate import Estimate, draws_needed
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weights.loo import LeaveOneOut, loo
from jaxmc.estimation.weights.psis import SmoothedWeights, psis
from jaxmc.estimation.weights.resampling import resample, resample_and_score
from jaxmc.integration.box_probability import box_probability
from jaxmc.integration.bridge import bridge
from jaxmc.integration.casella_robert import casella_robert
from jaxmc.integration.expectation import expectation
from jaxmc.integration.integrate import integrate
from jaxmc.integration.quadrature.product_rule import quadrature
from jaxmc.integration.rare_event import rare_event
from jaxmc.points.sobol import sobol
from jaxmc.samplers.ars.envelope import Envelope
from jaxmc.samplers.ars.sampler import ars
from jaxmc.samplers.direct import draw
from jaxmc.samplers.grid import grid
from jaxmc.samplers.importance.adaptive import adaptive_importance
from jaxmc.samplers.importance.fit_proposal import FittedProposal, fit_proposal
from jaxmc.samplers.importance.laplace import LaplaceApproximation, laplace
from jaxmc.samplers.importance.likelihood_weighting import likelihood_weighting
from jaxmc.samplers.importance.posterior import posterior
from jaxmc.samplers.importance.sampler import importance
from jaxmc.samplers.markov.arms import ArmsStep, arms, arms_step
from jaxmc.samplers.markov.gibbs import GibbsState, gibbs
from jaxmc.samplers.rejection.sampler import rejection
from jaxmc.status import Doubt, ReliabilityWarning, SamplingError, Status
from jaxmc.tracing.black_box import black_box
from jaxmc.tracing.disk_cache import use_cache

__all__ = [
    "LKJ",
    "ArmsStep",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Doubt",
    "Envelope",
    "Estimate",
    "Exponential",
    "FittedProposal",
    "Gamma",
    "Geometric",
    "GibbsState",
    "Gumbel",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "Joint",
    "Laplace",
    "LaplaceApproximation",
    "LeaveOneOut",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "NumPyroModel",
    "Pareto",
    "PointMass",
    "Poisson",
    "ReliabilityWarning",
    "Sample",
    "SamplingError",
    "SmoothedWeights",
    "Status",
    "StudentT",
    "Summary",
    "Transformed",
    "Truncated",
    "Uniform",
    "Univariate",
    "Weibull",
    "Wishart",
    "adapt",
    "adaptive_importance",
    "arms",
    "arms_step",
    "ars",
    "as_sample",
    "beta_from_exponentials",
    "binomial_from_bernoullis",
    "black_box",
    "box_muller",
    "box_probability",
    "bridge",
    "casella_robert",
    "check_univariate",
    "coins_from_uniform",
    "combine",
    "compare",
    "constraints",
    "draw",
    "draws_needed",
    "expectation",
    "fit_proposal",
    "from_cdf",
    "from_log_density",
    "from_log_pmf",
    "from_numpyro",
    "from_quantile",
    "gamma_from_exponentials",
    "gibbs",
    "gradients",
    "grid",
    "importance",
    "integrate",
    "laplace",
    "likelihood_weighting",
    "loo",
    "parameter",
    "posterior",
    "psis",
    "quadrature",
    "rare_event",
    "rejection",
    "resample",
    "resample_and_score",
    "rough_normal_quantile",
    "sobol",
    "use_cache",
    "weights",
]

if _typing.TYPE_CHECKING:
    from jaxmc import plot as plot
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        """Imports `jaxmc.plot`, and with it matplotlib, when it is first used."""
        if name == "plot":
            return _importlib.import_module("jaxmc.plot")
        raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
