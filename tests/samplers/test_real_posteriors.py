"""Posteriors with local modes and curved ridges, against published draws and long runs of NUTS."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxmc as mc
from tests.datasets import data_file

pytestmark = pytest.mark.long
N = 2**15


def solve(slope, start, step, count):
    """The classical Runge-Kutta rule."""

    def advance(y, t):
        a = slope(t, y)
        b = slope(t + step / 2, y + step / 2 * a)
        c = slope(t + step / 2, y + step / 2 * b)
        y += step / 6 * (a + 2 * b + 2 * c + slope(t + step, y + step * c))
        return y, y

    return jax.lax.scan(advance, start, step * jnp.arange(count))[1]


@pytest.mark.parametrize("verb", ["posterior", "adaptive_importance"])
def test_a_drug_model_has_its_published_medians(key, verb):
    data = json.loads(data_file("posteriordb/one_comp_mm_elim_abs.json").read_text())
    published = json.loads(data_file("posteriordb/reference.json").read_text())
    published, prior = published["one_comp_mm_elim_abs"], mc.HalfCauchy(np.ones(4))

    def log_likelihood(p):
        def slope(t, level):
            dose = data["D"] * p[0] * jnp.exp(-p[0] * t)
            return (dose - p[2] * level / (p[1] + jnp.abs(level))) / data["V"]

        levels = solve(slope, jnp.zeros(()), 0.1, 100)[4::5]
        fit = mc.Normal(jnp.log(levels), p[3]).log_prob(np.log(data["C_hat"])).sum()
        return jnp.where(jnp.all(levels > 0), fit, -jnp.inf)

    def log_density(p):
        return log_likelihood(p) + prior.log_prob(p).sum()

    def run(key):
        if verb == "posterior":
            return mc.posterior(key, log_likelihood, prior, N)
        return mc.adaptive_importance(key, log_density, np.ones(4), N, support=prior.support)

    # A fit about the mode often misses the thin ridge on which p[1] and p[2] grow together.
    for sample in map(run, (key, *jax.random.split(key, 4))):
        errors = sample.quantile(0.5).value - np.array(published["median"])
        assert np.all(np.abs(errors) < 0.05 * np.array(published["sd"]))


def latent_process():
    places, counts = np.linspace(-10, 10, 11), np.array([38, 35, 30, 14, 5, 2, 8, 21, 70, 85, 31])
    length = numpyro.sample("length", dist.Gamma(25.0, 4.0))
    size = numpyro.sample("size", dist.HalfNormal(2.0))
    white = numpyro.sample("white", dist.Normal(jnp.zeros(11), 1.0))
    cov = jnp.exp(-(((places[:, None] - places[None]) / length) ** 2) / 2) + 1e-4 * jnp.eye(11)
    rates = jnp.exp(size * jnp.linalg.cholesky(cov) @ white)
    numpyro.sample("counts", dist.Poisson(rates), obs=counts)


def predator_and_prey():
    def levels(rates):
        def slope(_, y):
            return jnp.stack(
                [rates[0] - rates[1] * jnp.exp(y[1]), rates[2] * jnp.exp(y[0]) - rates[3]]
            )

        return solve(lambda t, y: slope(t, jnp.clip(y, -20, 20)), jnp.array([1.0, 0.0]), 0.25, 60)[
            ::3
        ]

    seen = levels(jnp.array([0.9, 0.6, 0.5, 1.1])) + np.random.default_rng(0).normal(
        0, 0.2, (20, 2)
    )
    rates = numpyro.sample("rates", dist.LogNormal(jnp.zeros(4), 1.0))
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 1.0))
    numpyro.sample("seen", dist.Normal(levels(rates), noise), obs=seen)


def two_groups():
    seen = np.random.default_rng(0).normal(np.repeat([-1.0, 2.0], [25, 35]))
    first = numpyro.sample("first", dist.Normal(0.0, 3.0))
    gap = numpyro.sample("gap", dist.HalfNormal(3.0))
    share = numpyro.sample("share", dist.Beta(2.0, 2.0))
    spread = numpyro.sample("spread", dist.LogNormal(0.0, 1.0))
    left, right = (dist.Normal(mean, spread).log_prob(seen) for mean in (first, first + gap))
    numpyro.factor("seen", jnp.logaddexp(jnp.log(share) + left, jnp.log1p(-share) + right))


def changing_volatility():
    returns = np.random.default_rng(0).standard_t(5, 150) * (1.5 + np.sin(np.arange(150) / 8))
    floor = numpyro.sample("floor", dist.HalfNormal(2.0))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))

    def advance(variance, value):
        return floor + shares[0] * value**2 + shares[1] * variance, variance

    variances = jax.lax.scan(advance, jnp.ones(()), returns)[1]
    numpyro.sample("returns", dist.Normal(0.0, jnp.sqrt(variances)), obs=returns)


@pytest.mark.parametrize(
    "make", [latent_process, predator_and_prey, two_groups, changing_volatility]
)
def test_means_agree_with_nuts(key, make):
    with jax.numpy_rank_promotion("allow"):
        model = mc.from_numpyro(make)
        sample = mc.posterior(key, model.log_likelihood, model.prior, N)
        start = numpyro.infer.init_to_value(values=jax.tree.map(lambda x: x[0], sample.info.modes))
        kernel = numpyro.infer.NUTS(
            make, init_strategy=start, dense_mass=True, target_accept_prob=0.9
        )
        nuts = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=8000, progress_bar=False)
        nuts.run(key)
    ours, theirs = sample.expectation(), mc.as_sample(nuts.get_samples(), chains=1).expectation()
    for name in model.init:
        gap = np.abs(ours.value[name] - theirs.value[name])
        assert np.all(gap < 4.5 * np.hypot(ours.mcse[name], theirs.mcse[name]))
