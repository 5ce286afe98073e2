"""Posteriors with several modes, funnels or walls, whose evidence is known."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

import jaxmc as mc
from benchmarks.posteriors import EFFECTS, ERRORS


class Problem(NamedTuple):
    """A likelihood with its prior or, if that is None, a bare density with a start and a support.

    `shares` are those of its modes, largest first.
    """

    log_density: Callable[[Any], Array]
    prior: Any
    log_z: float
    shares: tuple[float, ...] = (1.0,)
    init: Any = None
    support: Any = None

    def run(self, key: Array, n: int = 2**15, **options: Any) -> mc.Sample:
        """By the function that suits it."""
        if self.prior is None:
            return mc.adaptive_importance(
                key, self.log_density, self.init, n, support=self.support, throw=False, **options
            )
        return mc.posterior(key, self.log_density, self.prior, n, throw=False, **options)


def cube(low: float, high: float, dim: int) -> mc.Uniform:
    """The uniform law on a cube."""
    return mc.Uniform(np.full(dim, float(low)), np.full(dim, float(high)))


def _egg_box() -> Problem:
    def log_likelihood(x: Array) -> Array:
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5

    shares = (0.08,) * 8 + (0.04,) * 8 + (0.02,) * 2
    return Problem(log_likelihood, cube(0, 10 * np.pi, 2), 235.85594, shares)


def _shells(dim: int, log_z: float) -> Problem:
    centres = 3.5 * np.outer([1, -1], np.eye(dim)[0])

    def log_likelihood(x: Array) -> Array:
        return jax.nn.logsumexp(norm.logpdf(jnp.linalg.norm(x[None] - centres, axis=1), 2, 0.1))

    return Problem(log_likelihood, cube(-6, 6, dim), log_z, (0.5, 0.5))


def _spike_on_a_slab(x: Array) -> Array:
    return jnp.logaddexp(np.log(100) + norm.logpdf(x, 0, 0.01).sum(), norm.logpdf(x, 0, 0.1).sum())


def _two_modes(x: Array) -> Array:
    left, right = (norm.logpdf(x, mean, 0.5).sum() for mean in (-4, 4))
    return jnp.logaddexp(np.log(0.3) + left, np.log(0.7) + right)


def _far_normal(x: Array) -> Array:
    return norm.logpdf(3, x, 0.1).sum()


def _funnel(x: Array) -> Array:
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def _centred_schools() -> Problem:
    def log_density(p: Any) -> Array:
        prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5) + np.log(2)
        effects = norm.logpdf(p["theta"], p["mu"], p["tau"])
        return prior + jnp.sum(effects + norm.logpdf(EFFECTS, p["theta"], ERRORS))

    # Given tau all else is normal. The nodes are even in its log.
    log_tau, step = np.linspace(-20, 10, 600, retstep=True)
    tau = np.exp(log_tau)
    logs = [
        stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + t**2)).logpdf(EFFECTS) for t in tau
    ]
    log_z = special.logsumexp(logs + stats.halfcauchy.logpdf(tau, 0, 5) + log_tau) + np.log(step)
    init = {"mu": 0, "tau": 1, "theta": np.zeros(8)}
    return Problem(log_density, None, log_z, init=init, support={"tau": (0, np.inf)})


def _sinusoid() -> Problem:
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 20, 60)
    seen = 1.2 * np.sin(3.7 * times + 1) + rng.normal(0, 0.7, 60)

    def log_density(p: Any) -> Array:
        wave = p["size"] * jnp.sin(p["frequency"] * times + p["phase"])
        return norm.logpdf(seen, wave, 0.7).sum()

    # The midpoint rule. Other frequencies have under 1e-6 of the mass.
    middles = (np.arange(100) + 0.5) / 100
    waves = np.sin((3.5 + 0.4 * middles)[:, None, None] * times + 2 * np.pi * middles[:, None])
    logs = [stats.norm.logpdf(seen, 2.5 * u * waves, 0.7).sum(axis=2) for u in middles]
    log_z = special.logsumexp(logs) + np.log(0.4 * 2 * np.pi * 2.5 / 100**3)
    # The phase wraps round, so a tail of the peak is a mode at the other bound.
    wrapped = special.softmax(logs)[:, :, 50:].sum()
    support = {"size": (0, 5), "frequency": (0, 20), "phase": (0, 2 * np.pi)}
    return Problem(
        log_density, None, log_z, (1 - wrapped, wrapped), dict.fromkeys(support, 1), support
    )


def unknown_period(seed: int = 0, period: float = 3.7, span: float = 1000.0) -> Problem:
    """A sinusoid whose period may be anything up to the span. Its basin is 1e-5 of the prior."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, span, 60)
    seen = 2 * np.sin(2 * np.pi * times / period + 1) + rng.normal(size=60)

    def log_likelihood(p: Any) -> Array:
        wave = p["size"] * jnp.sin(2 * np.pi * times / p["period"] + p["phase"])
        return norm.logpdf(seen, wave).sum()

    # The midpoint rule, over the one peak that has any mass.
    middles, width = (np.arange(100) + 0.5) / 100, 0.6 * period**2 / span
    periods = period + width * (middles - 0.5)
    waves = np.sin(2 * np.pi * (times / periods[:, None, None] + middles[:, None]))
    logs = [stats.norm.logpdf(seen, 3 * u * waves).sum(axis=2) for u in middles]
    log_z = special.logsumexp(logs) + np.log(width / (span - 1) / 100**3)
    bounds = {"size": (0, 3), "phase": (0, 2 * np.pi), "period": (1, span)}
    return Problem(log_likelihood, mc.Joint({k: mc.Uniform(*v) for k, v in bounds.items()}), log_z)


def narrow_and_broad(dim: int = 8, sd: float = 0.1) -> Problem:
    """Half of the mass in each of two far modes. The narrow one's basin is 1e-6 of the prior."""

    def log_likelihood(x: Array) -> Array:
        both = jnp.logaddexp(norm.logpdf(x, -5, 1).sum(), norm.logpdf(x, 5, sd).sum())
        return both - np.log(2)

    return Problem(log_likelihood, cube(-10, 10, dim), -dim * np.log(20), (0.5, 0.5))


# Davies (1967): the yields of five samples from each of six batches of a dyestuff.
_YIELDS = 1400.0 + np.array(
    [
        [145, 40, 40, 120, 180],
        [140, 155, 90, 160, 95],
        [195, 150, 205, 110, 160],
        [45, 40, 195, 65, 145],
        [195, 230, 115, 235, 225],
        [120, 55, 50, 80, 45],
    ]
)


def dyes(form: str = "Joint") -> Problem:
    """Centred batch means with vague priors on both precisions: a "Joint", "NumPyro" or "bare"."""
    log_z, vague = -185.422, mc.Gamma(1e-3, 1e-3)
    nodes = {"centre": mc.Normal(0, 1e5), "within": vague, "between": vague}
    prior = mc.Joint(
        nodes | {"means": lambda centre, between: mc.Normal(centre * jnp.ones(6), between**-0.5)}
    )

    def log_likelihood(p: Any) -> Array:
        return norm.logpdf(_YIELDS, p["means"][:, None], p["within"] ** -0.5).sum()

    def log_density(p: Any) -> Array:
        return prior.log_prob(p) + log_likelihood(p)

    def model() -> None:
        import numpyro
        import numpyro.distributions as dist

        centre = numpyro.sample("centre", dist.Normal(0, 1e5))
        numpyro.sample("within", dist.Gamma(1e-3, 1e-3))
        between = numpyro.sample("between", dist.Gamma(1e-3, 1e-3))
        numpyro.sample("means", dist.Normal(centre * jnp.ones(6), between**-0.5))

    if form == "bare":
        init = {"centre": 1500, "within": 1e-3, "between": 1e-3, "means": np.full(6, 1500)}
        support = dict.fromkeys(("within", "between"), (0, np.inf))
        return Problem(log_density, None, log_z, init=init, support=support)
    return Problem(
        log_likelihood, prior if form == "Joint" else mc.from_numpyro(model).prior, log_z
    )


def growth_curve(on_call: Callable[[int], Any] = int) -> Problem:
    """A logistic curve and its noise as a black box, which reports the size of each batch."""
    rng, times = np.random.default_rng(0), np.linspace(0, 20, 30)
    seen = 10 * special.expit(0.6 * (times - 8)) + 0.4 * rng.normal(size=30)
    low, high = np.array([0, 0, 0, 0.01]), np.array([50, 5, 20, 5])

    def residuals(p: Any) -> Any:
        return seen - p[:, :1] * special.expit(p[:, 1:2] * (times - p[:, 2:3]))

    def log_likelihood(p: Any) -> Any:
        on_call(len(p))
        return stats.norm.logpdf(residuals(p), 0, p[:, 3:]).sum(axis=1)

    # The noise is integrated in closed form, and the curve by the midpoint rule about its mode.
    sizes = np.array([2.4, 0.8, 2.0])
    cells = (np.indices((50,) * 3).reshape(3, -1).T + 0.5) / 50 - 0.5
    squares = np.sum(residuals([10, 0.65, 8] + sizes * cells) ** 2, axis=1)
    logs = special.gammaln(14.5) - np.log(2) - 14.5 * np.log(squares / 2) - 15 * np.log(2 * np.pi)
    log_z = special.logsumexp(logs) + np.log(sizes.prod() / 50**3 / np.prod(high - low))
    return Problem(mc.black_box(log_likelihood, vectorized=True), mc.Uniform(low, high), log_z)


def _tent(x: Array) -> Array:
    return jnp.log(jnp.maximum(1 - jnp.abs(x - 3), 0)).sum()


def _banana(x: Array) -> Array:
    bent = norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 0.03 * x[0] ** 2 - 3)
    return bent + norm.logpdf(x[2:]).sum()


def _walled(x: Array) -> Array:
    return jnp.where(x.sum() < 1, norm.logpdf(x, 1, 0.5).sum(), -jnp.inf)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "egg box": _egg_box,
    "two shells, 2-d": functools.partial(_shells, 2, -1.74564),
    "two shells, 10-d": functools.partial(_shells, 10, -14.59049),
    "spike on a slab, 20-d": lambda: Problem(
        _spike_on_a_slab, cube(-0.5, 0.5, 20), 4.61512, (100 / 101, 1 / 101)
    ),
    "two modes, 4-d": lambda: Problem(_two_modes, cube(-8, 8, 4), -4 * np.log(16), (0.7, 0.3)),
    "far normal, 50-d": lambda: Problem(
        _far_normal, mc.Normal(np.zeros(50), 1), 50 * stats.norm.logpdf(3, 0, 1.01**0.5)
    ),
    "unknown period": unknown_period,
    "narrow and broad, 8-d": narrow_and_broad,
    "thin support": lambda: Problem(_tent, cube(-100, 100, 2), -2 * np.log(200)),
    "dyes": dyes,
    "growth curve, black box": growth_curve,
    "bare: two modes": lambda: Problem(_two_modes, None, 0, (0.7, 0.3), -np.ones(4)),
    "bare: funnel, 10-d": lambda: Problem(_funnel, None, 0, init=np.zeros(10)),
    "bare: centred schools": _centred_schools,
    "bare: sinusoid": _sinusoid,
    "bare: banana, 5-d": lambda: Problem(_banana, None, 0, init=np.zeros(5)),
    "bare: mode at a wall": lambda: Problem(
        _walled, None, stats.norm.logcdf(1, 2, 0.5**0.5), init=np.zeros(2)
    ),
}
