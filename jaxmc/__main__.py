"""A tour of jaxmc: `python -m jaxmc`."""

import argparse
import importlib.util
import pathlib
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc

# Four groups of five animals (Gelman et al., Bayesian Data Analysis, table 3.1).
LOG_DOSE, DEATHS = np.array([-0.86, -0.30, -0.05, 0.73]), np.array([0.0, 1.0, 3.0, 5.0])
DENSITIES = 100_000


def quartic(x: Any) -> Any:
    """A log density that no library has a sampler for."""
    return -(x**4) / 4


def bioassay(theta: Array) -> Array:
    """The log posterior of a logistic regression's intercept and slope, under a flat prior."""
    logits = theta[0] + theta[1] * LOG_DOSE
    return jnp.sum(DEATHS * logits - 5 * jax.nn.softplus(logits))


def exact_draws(key: Array) -> mc.Sample:
    """Adaptive rejection sampling."""
    print("\n1. Exact draws from exp(-x^4 / 4), by adaptive rejection")
    draws = mc.ars(key, quartic, 50_000)
    print(f"   50,000 draws took {int(draws.info.num_evaluations):,} evaluations of the density")
    print(f"   E[x^2] = {draws.expectation(jnp.square)}")
    return draws


def posterior(key: Array) -> None:
    """Importance sampling, with a proposal that fails its diagnostics and one that passes."""
    print("\n2. The bioassay posterior, by importance sampling")
    approximation = mc.laplace(bioassay, jnp.zeros(2))
    mode, cov = approximation.mode, approximation.cov
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        poor = mc.importance(key, bioassay, mc.MultivariateNormal(mode, cov), 50_000)
    print(f"   normal approximation: {poor}")
    draws = mc.importance(key, bioassay, mc.MultivariateStudentT(3, mode, 2 * cov), 50_000)
    print(f"   Student-t proposal:   {draws}")
    print(f"   mean of (alpha, beta): {draws.expectation()}")
    ld50 = draws.quantile([0.025, 0.5, 0.975], lambda theta: -theta[0] / theta[1])
    print(f"   LD50 = -alpha / beta, at its 2.5%, 50% and 97.5% points: {ld50}")


@jax.jit
@jax.vmap
def log_rates(key: Array, count: Array, prior_mean: Array) -> Array:
    """One exact draw from the posterior of a Poisson count's log rate."""
    draws = mc.ars(key, lambda x: count * x - jnp.exp(x) - (x - prior_mean) ** 2 / 2, 1)
    value: Array = draws.values[0]
    return value


def many_densities(program: Future[jax.stages.Compiled], inputs: tuple[Any, ...]) -> None:
    """One draw from each of many densities, under jit and vmap."""
    print(f"\n3. One draw from each of {DENSITIES:,} different densities, in one call")
    program.result()(*inputs).block_until_ready()
    start = time.perf_counter()
    program.result()(*inputs).block_until_ready()
    print(f"   {DENSITIES / (time.perf_counter() - start):,.0f} densities a second, once compiled")


def save_figure(draws: mc.Sample, path: pathlib.Path) -> None:
    """The draws against their density."""
    from matplotlib.figure import Figure

    x, log_z = np.linspace(-2.5, 2.5, 200), float(draws.info.log_normalizer_bounds[1])
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    ax.hist(np.asarray(draws.values), 60, density=True, alpha=0.5, label="draws")
    ax.plot(x, np.exp(quartic(x) - log_z), label="target")
    ax.legend()
    figure.savefig(path)
    print(f"\nSaved a figure to {path.resolve()}")


def main() -> None:
    """Runs the tour."""
    parser = argparse.ArgumentParser(prog="python -m jaxmc", description="A tour of jaxmc.")
    parser.add_argument("--figure", type=pathlib.Path, default="jaxmc-tour.png", help="its path")
    figure = parser.parse_args().figure
    print(f"jaxmc on {jax.devices()[0].device_kind}, with JAX {jax.__version__}")
    keys = jax.random.split(jax.random.key(0), 3)
    counts, means = np.arange(DENSITIES) % 12, np.linspace(-2, 2, DENSITIES)
    inputs = jax.random.split(keys[2], DENSITIES), counts, means
    with ThreadPoolExecutor(1) as pool:
        # Under jit the whole sampler is compiled with its density, so that starts first.
        program = pool.submit(log_rates.lower(*inputs).compile)
        draws = exact_draws(keys[0])
        posterior(keys[1])
        many_densities(program, inputs)
    if importlib.util.find_spec("matplotlib"):
        save_figure(draws, figure)
    else:
        print("\nInstall the `plot` extra to get a figure too.")


if __name__ == "__main__":
    main()
