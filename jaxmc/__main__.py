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
SIZES = [2**power for power in range(11, 17)]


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


def four_wells(x: Array) -> Array:
    """A log likelihood with four far-apart modes: Himmelblau's function, turned over."""
    return -((x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2) / 2


def every_mode(key: Array) -> mc.Sample:
    """A posterior with several modes, and its evidence."""
    print("\n4. Every mode and the evidence, from a prior and a likelihood")
    draws = mc.posterior(key, four_wells, mc.Uniform(np.full(2, -6.0), 6.0), 2**14)
    shares = np.asarray(draws.info.shares)[: int(draws.info.num_modes)]
    print(f"   {len(shares)} modes, which hold {', '.join(f'{x:.0%}' for x in shares)} of the mass")
    print(f"   log evidence: {draws.log_normalizer}")
    return draws


def narrow_peak(x: Array) -> Array:
    """A normal density whose sd is a 200th of the range that it is integrated over."""
    return jnp.exp(-((x - 30) ** 2) / 2) / jnp.sqrt(2 * jnp.pi)


def integrals(key: Array) -> dict[str, list[mc.Estimate]]:
    """An integral at each of the `SIZES`, with and without adapting."""
    print("\n5. A narrow peak in a wide range, whose integral is 1")
    found = {}
    for name, points in (("random points", "random"), ("adaptive, Sobol", "sobol")):
        with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
            runs = [mc.integrate(key, narrow_peak, -100, 100, n, points=points) for n in SIZES]
        print(f"   {name + ':':17}{runs[-1]}")
        found[name] = runs
    return found


def save_figure(
    exact: mc.Sample, modes: mc.Sample, runs: dict[str, list[mc.Estimate]], path: pathlib.Path
) -> None:
    """The hull as it tightens, the modes that were found, and the errors of the integrals."""
    from matplotlib.figure import Figure

    from jaxmc import plot

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plot.hull(exact, log_density=quartic, ax=left).set_title("ars: the hull tightens")
    x, weights = np.asarray(modes.values), np.exp(np.asarray(modes.log_weights))
    middle.hist2d(*x.T, 80, range=[(-5, 5)] * 2, weights=weights, cmap="Blues")
    for centre, share in zip(*map(np.asarray, (modes.info.modes, modes.info.shares)), strict=True):
        if share > 0:
            middle.annotate(
                f"{share:.0%}", centre, (0, 22), textcoords="offset points", ha="center"
            )
    middle.set(title="posterior: every mode, with its share", xlabel="x[0]", ylabel="x[1]")
    plot.convergence(runs, truth=1, n=SIZES, rates=(), ax=right)
    right.set_title("integrate: error bars and true errors")
    figure.savefig(path, dpi=90)
    print(f"\nSaved a figure to {path.resolve()}")


def main() -> None:
    """Runs the tour."""
    parser = argparse.ArgumentParser(prog="python -m jaxmc", description="A tour of jaxmc.")
    parser.add_argument("--figure", type=pathlib.Path, default="jaxmc-tour.png", help="its path")
    figure = parser.parse_args().figure
    print(f"jaxmc on {jax.devices()[0].device_kind}, with JAX {jax.__version__}")
    keys = jax.random.split(jax.random.key(0), 5)
    counts, means = np.arange(DENSITIES) % 12, np.linspace(-2, 2, DENSITIES)
    inputs = jax.random.split(keys[2], DENSITIES), counts, means
    with ThreadPoolExecutor(1) as pool:
        # Under jit the whole sampler is compiled with its density, so that starts first.
        program = pool.submit(log_rates.lower(*inputs).compile)
        draws = exact_draws(keys[0])
        posterior(keys[1])
        many_densities(program, inputs)
    modes, runs = every_mode(keys[3]), integrals(keys[4])
    if importlib.util.find_spec("matplotlib"):
        save_figure(draws, modes, runs, figure)
    else:
        print("\nInstall the `plot` extra to get a figure too.")


if __name__ == "__main__":
    main()
