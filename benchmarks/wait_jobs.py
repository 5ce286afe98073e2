"""The jobs of the wait benchmark. Each process of it runs this module: `name variants folder`."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

LOG_DOSE, DEATHS = np.array([-0.86, -0.30, -0.05, 0.73]), np.array([0.0, 1.0, 3.0, 5.0])


def _line(theta: Any) -> Any:
    return theta[0] + theta[1] * LOG_DOSE


def _deaths(log_dead: Any, log_alive: Any) -> Any:
    return jnp.sum(DEATHS * log_dead + (5 - DEATHS) * log_alive)


# Three of each, all of different forms: the first, the edited one, and that of a later process.
DENSITIES = (
    lambda x: -(x**4) / 4,
    lambda x: 5 * x - jnp.exp(x) - (x - 1) ** 2 / 2,
    lambda x: -jnp.logaddexp(x, -2 * x) - x**2 / 2,
)
BIOASSAYS = (
    lambda t: jnp.sum(DEATHS * _line(t) - 5 * jax.nn.softplus(_line(t))),
    lambda t: (
        _deaths(jax.nn.log_sigmoid(_line(t)), jax.nn.log_sigmoid(-_line(t))) - t[1] ** 2 / 200
    ),
    lambda t: (
        jnp.sum(DEATHS * _line(t) - 5 * jnp.logaddexp(0, _line(t)))
        - jnp.sum(jnp.asarray(t) ** 4) / 1e5
    ),
)
CHILDREN = (
    lambda mu: mc.Normal(mu, 1),
    lambda mu: mc.Normal(jnp.tanh(mu), 2),
    lambda mu: mc.Normal(mu**3, jnp.exp(mu)),
)


class Job(NamedTuple):
    """A call of `(key, variant, n)`, its first `n`, and the most that each wait may be."""

    run: Callable[[Any, int, int], Any]
    n: int
    most: tuple[float, float, float, float] = (1, 0.2, 0.2, 0.5)


def _integrand(variant: int) -> Callable[[Any], Any]:
    return lambda x: jnp.exp(DENSITIES[variant](x))


def _numbers(variant: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(variant).normal(size=shape) / 2


def _gibbs(key: Any, variant: int, n: int) -> Any:
    return mc.gibbs(key, lambda p: BIOASSAYS[variant]((p["a"], p["b"])), {"a": 0, "b": 1}, n)


def _groups(key: Any, variant: int, n: int) -> Any:
    def log_density(p: Any) -> Any:
        return jnp.sum(DENSITIES[variant](p["b"]) - (p["b"] - p["mu"]) ** 2 / 2)

    return mc.gibbs(key, log_density, {"b": np.zeros(100), "mu": 0}, n)


def _weighting(key: Any, variant: int, n: int) -> Any:
    model = mc.Joint({"mu": mc.Normal(0, 1), "y": CHILDREN[variant]})
    return mc.likelihood_weighting(key, model, {"y": [0.5, 1.0]}, n)


def _correlated(variant: int) -> Any:
    root = _numbers(variant, 10, 20)
    return mc.MultivariateNormal(np.zeros(10), root @ root.T)


def _family(p: Any) -> Any:
    return mc.Normal(p[0], jnp.exp(p[1]))


_POSTERIOR, _CHAIN = (2, 0.3, 0.3, 0.8), (2, 1, 0.3, 1.3)
JOBS = {
    "ars": Job(lambda k, v, n: mc.ars(k, DENSITIES[v], n).expectation(), 10_000),
    "from_log_density": Job(
        lambda k, v, n: mc.draw(k, mc.from_log_density(DENSITIES[v]), n).expectation(), 10_000
    ),
    "importance": Job(
        lambda k, v, n: mc.importance(k, DENSITIES[v], mc.StudentT(4, 1, 1), n).expectation(),
        10_000,
    ),
    "integrate": Job(lambda k, v, n: mc.integrate(k, _integrand(v), -np.inf, np.inf, n), 4096),
    "adaptive_importance": Job(
        lambda k, v, n: mc.adaptive_importance(k, BIOASSAYS[v], np.zeros(2), n).summary(),
        2**14,
        _POSTERIOR,
    ),
    "posterior": Job(
        lambda k, v, n: mc.posterior(k, BIOASSAYS[v], mc.Normal(np.zeros(2), 20), n).summary(),
        2**14,
        (3, 0.45, 0.45, 1.2),
    ),
    "gibbs": Job(lambda k, v, n: _gibbs(k, v, n).summary(), 1000, _CHAIN),
    "gibbs, 100 groups": Job(lambda k, v, n: _groups(k, v, n).expectation(), 1000, _CHAIN),
    "integrate, 4-d": Job(
        lambda k, v, n: mc.integrate(k, lambda x: _integrand(v)(x).prod(), [-50] * 4, 50, n), 2**15
    ),
    "rejection": Job(
        lambda k, v, n: mc.rejection(k, DENSITIES[v], mc.Cauchy(1, 1), n).expectation(), 10_000
    ),
    "from_log_pmf": Job(
        lambda k, v, n: mc.draw(
            k, mc.from_log_pmf(lambda i: DENSITIES[v](i / 10)), n
        ).expectation(),
        10_000,
    ),
    "likelihood_weighting": Job(lambda k, v, n: _weighting(k, v, n).expectation(), 10_000),
    "grid": Job(lambda k, v, n: mc.grid(DENSITIES[v], -6, 6, n).expectation(), 200),
    "expectation": Job(
        lambda k, v, n: mc.expectation(k, _integrand(v), mc.Normal(0, 1), n), 10_000
    ),
    "quadrature": Job(lambda k, v, n: mc.quadrature(_integrand(v), -6, 6, n), 50),
    "rare_event": Job(
        lambda k, v, n: mc.rare_event(k, lambda x: 25 + DENSITIES[v](x), mc.Normal(0, 1), n), 10_000
    ),
    "box_probability": Job(lambda k, v, n: mc.box_probability(k, _correlated(v), 1, None, n), 4096),
    "casella_robert": Job(
        lambda k, v, n: mc.casella_robert(
            k, jnp.exp, DENSITIES[v], mc.Cauchy(1, 1), n, log_bound=(2.6, 4.6, 1.5)[v]
        ),
        1000,
    ),
    "bridge": Job(
        lambda k, v, n: mc.bridge(k, DENSITIES[v], mc.ars(jax.random.key(v), DENSITIES[v], n)),
        10_000,
        _POSTERIOR,
    ),
    "laplace": Job(lambda k, v, n: mc.laplace(BIOASSAYS[v], np.zeros(2)), 1, _POSTERIOR),
    "fit_proposal": Job(
        lambda k, v, n: mc.fit_proposal(k, DENSITIES[v], _family, [0, 0], n), 512, _POSTERIOR
    ),
    "arms": Job(lambda k, v, n: mc.arms(k, DENSITIES[v], 0, n).expectation(), 10_000, _CHAIN),
    "arms_step": Job(lambda k, v, n: mc.arms_step(k, DENSITIES[v], 0), 1, _CHAIN),
    "sobol": Job(lambda k, v, n: mc.sobol(k, n, 4)[-1], 4096),
    "as_sample": Job(lambda k, v, n: mc.as_sample(*_numbers(v, 2, n)).summary(), 10_000),
    "resample": Job(lambda k, v, n: mc.resample(k, _numbers(v, n), n)[-1], 10_000),
    "psis": Job(lambda k, v, n: mc.psis(_numbers(v, n)), 4000),
    "loo": Job(lambda k, v, n: mc.loo(_numbers(v, n, 20)), 4000),
}


def _yardstick() -> Callable[[], Any]:
    """NumPyro's NUTS on the bioassay."""
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    def model() -> None:
        theta = numpyro.sample("theta", ImproperUniform(constraints.real, (), (2,)))
        numpyro.factor("deaths", BIOASSAYS[0](theta))

    def run() -> Any:
        kernel = numpyro.infer.NUTS(model)
        chain = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
        chain.run(jax.random.key(0))
        return chain.get_samples()["theta"].mean(axis=0)

    return run


def _floor() -> Any:
    """The density and its gradient alone."""
    return jax.jit(jax.value_and_grad(BIOASSAYS[1]))(np.zeros(2))


def _seconds(call: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    str(call(*arguments))
    return time.process_time() - start


def main() -> None:
    """Prints the CPU seconds of each call that `variants` lists, as (variant, factor on n)."""
    name, variants, folder = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    if name == "yardstick":
        times = [_seconds(_yardstick()), _seconds(_floor)]
    else:
        mc.use_cache(folder)
        job, key = JOBS[name], jax.random.key(0)
        times = [_seconds(job.run, key, v, job.n * factor) for v, factor in json.loads(variants)]
    print(json.dumps(times))


if __name__ == "__main__":
    main()
