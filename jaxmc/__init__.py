"""Classical Monte Carlo in JAX: exact draws and honest error bars from a log density.

Import from `jaxmc`, the modules in its `__all__`, and `jaxmc.plot`; the others are private.
"""

import importlib as _importlib
import typing as _typing

from jaxmc import (
    adapt as adapt,
    constraints as constraints,
    gradients as gradients,
    weights as weights,
)
from jaxmc.constraints.periodic import Periodic as Periodic
from jaxmc.distributions import batched as _batched  # noqa: F401  It registers itself with `vmap`.
from jaxmc.distributions.base import Distribution as Distribution
from jaxmc.distributions.checking import check_univariate as check_univariate
from jaxmc.distributions.combinators.joint import Joint as Joint
from jaxmc.distributions.combinators.mixture import Mixture as Mixture
from jaxmc.distributions.combinators.transformed import Transformed as Transformed
from jaxmc.distributions.combinators.truncated import Truncated as Truncated
from jaxmc.distributions.families.beta import Beta as Beta
from jaxmc.distributions.families.binomial import Bernoulli as Bernoulli, Binomial as Binomial
from jaxmc.distributions.families.categorical import Categorical as Categorical
from jaxmc.distributions.families.continuous import (
    Cauchy as Cauchy,
    Exponential as Exponential,
    Laplace as Laplace,
    Logistic as Logistic,
    LogNormal as LogNormal,
    Normal as Normal,
    Uniform as Uniform,
)
from jaxmc.distributions.families.even import (
    DiscreteUniform as DiscreteUniform,
    PointMass as PointMass,
)
from jaxmc.distributions.families.extremes import (
    Gumbel as Gumbel,
    Pareto as Pareto,
    Weibull as Weibull,
)
from jaxmc.distributions.families.gamma import (
    ChiSquared as ChiSquared,
    Gamma as Gamma,
    InverseGamma as InverseGamma,
)
from jaxmc.distributions.families.half import HalfCauchy as HalfCauchy, HalfNormal as HalfNormal
from jaxmc.distributions.families.matrices import LKJ as LKJ, Wishart as Wishart
from jaxmc.distributions.families.multivariate import (
    MultivariateNormal as MultivariateNormal,
    MultivariateStudentT as MultivariateStudentT,
)
from jaxmc.distributions.families.poisson import Poisson as Poisson
from jaxmc.distributions.families.shares import Dirichlet as Dirichlet, Multinomial as Multinomial
from jaxmc.distributions.families.student import StudentT as StudentT
from jaxmc.distributions.families.waiting import (
    Geometric as Geometric,
    NegativeBinomial as NegativeBinomial,
)
from jaxmc.distributions.foreign.to_numpyro import to_numpyro as to_numpyro
from jaxmc.distributions.from_function import tabulated as _tabulated  # noqa: F401  It registers tables.
from jaxmc.distributions.from_function.from_cdf import from_cdf as from_cdf
from jaxmc.distributions.from_function.from_log_density import from_log_density as from_log_density
from jaxmc.distributions.from_function.from_log_pmf import from_log_pmf as from_log_pmf
from jaxmc.distributions.from_function.from_quantile import from_quantile as from_quantile
from jaxmc.distributions.parameters import parameter as parameter
from jaxmc.distributions.univariate import Univariate as Univariate
from jaxmc.distributions.variates.textbook import (
    beta_from_exponentials as beta_from_exponentials,
    binomial_from_bernoullis as binomial_from_bernoullis,
    box_muller as box_muller,
    coins_from_uniform as coins_from_uniform,
    gamma_from_exponentials as gamma_from_exponentials,
    rough_normal_quantile as rough_normal_quantile,
)
from jaxmc.estimation.combination import combine as combine
from jaxmc.estimation.comparison import compare as compare
from jaxmc.estimation.constructors import as_sample as as_sample
from jaxmc.estimation.display.summary import Summary as Summary
from jaxmc.estimation.estimate import Estimate as Estimate, draws_needed as draws_needed
from jaxmc.estimation.loo import LeaveOneOut as LeaveOneOut, loo as loo
from jaxmc.estimation.sample import Sample as Sample
from jaxmc.estimation.weights.psis import SmoothedWeights as SmoothedWeights, psis as psis
from jaxmc.estimation.weights.resampling import (
    resample as resample,
    resample_and_score as resample_and_score,
)
from jaxmc.integration.box_probability import box_probability as box_probability
from jaxmc.integration.bridge import bridge as bridge
from jaxmc.integration.casella_robert import casella_robert as casella_robert
from jaxmc.integration.expectation import expectation as expectation
from jaxmc.integration.integrate import integrate as integrate
from jaxmc.integration.latent.marginalize import marginalize as marginalize
from jaxmc.integration.quadrature.product_rule import quadrature as quadrature
from jaxmc.integration.rare_event import rare_event as rare_event
from jaxmc.models.numpyro_model import (
    MarginalModel as MarginalModel,
    NumPyroModel as NumPyroModel,
    from_numpyro as from_numpyro,
)
from jaxmc.points.sobol import sobol as sobol
from jaxmc.samplers.ars.envelope import Envelope as Envelope
from jaxmc.samplers.ars.sampler import ars as ars
from jaxmc.samplers.direct import draw as draw
from jaxmc.samplers.grid import grid as grid
from jaxmc.samplers.importance.adaptive import adaptive_importance as adaptive_importance
from jaxmc.samplers.importance.fit_proposal import (
    FittedProposal as FittedProposal,
    fit_proposal as fit_proposal,
)
from jaxmc.samplers.importance.laplace import (
    LaplaceApproximation as LaplaceApproximation,
    laplace as laplace,
)
from jaxmc.samplers.importance.likelihood_weighting import (
    likelihood_weighting as likelihood_weighting,
)
from jaxmc.samplers.importance.posterior import posterior as posterior
from jaxmc.samplers.importance.sampler import importance as importance
from jaxmc.samplers.markov.arms import ArmsStep as ArmsStep, arms as arms, arms_step as arms_step
from jaxmc.samplers.markov.gibbs import GibbsState as GibbsState, gibbs as gibbs
from jaxmc.samplers.rejection.sampler import rejection as rejection
from jaxmc.status import (
    Doubt as Doubt,
    ReliabilityWarning as ReliabilityWarning,
    SamplingError as SamplingError,
    Status as Status,
)
from jaxmc.tracing.black_box import black_box as black_box
from jaxmc.tracing.disk_cache import use_cache as use_cache

if _typing.TYPE_CHECKING:
    from jaxmc import plot as plot
else:
    # An import above makes a name public. Type checkers read that from its `as`.
    __all__ = ["adapt", "constraints", "gradients", "weights"]
    __all__ += [name for name, x in globals().items() if name[0] != "_" and callable(x)]

    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        """Imports `jaxmc.plot`, and with it matplotlib, when it is first used."""
        if name == "plot":
            return _importlib.import_module("jaxmc.plot")
        raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
