"""A tour of jaxmc: `python -m jaxmc`."""

import argparse
import importlib.util
import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc

STEPS, LEARNING_RATE = 100, 0.05
# The normal distribution nearest to exp(-x^4 / 4) has mean 0 and this standard deviation.
BEST_SD = 3**-0.25


def quartic(x: Any) -> Any:
    """A log density that no library has a sampler for."""
    return -(x**4) / 4


def exact_draws(key: Array) -> mc.Sample:
    """Adaptive rejection sampling."""
    print("\n1. Exact draws from exp(-x^4 / 4), by adaptive rejection")
    draws = mc.ars(key, quartic, 50_000)
    print(f"   50,000 draws took {int(draws.info.num_evaluations):,} evaluations of the density")
    print(f"   E[x^2] = {draws.expectation(jnp.square)}")
    return draws


def four_wells(x: Array) -> Array:
    """A log likelihood with four far-apart modes: Himmelblau's function, turned over."""
    return -((x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2) / 2


def every_mode(key: Array) -> mc.Sample:
    """A posterior with several modes, and its evidence."""
    print("\n2. Every mode and the evidence, from a prior and a likelihood")
    draws = mc.posterior(key, four_wells, mc.Uniform(np.full(2, -6.0), 6.0), 2**14)
    masses = np.asarray(draws.info.shares)[: int(draws.info.num_modes)]
    print(f"   {len(masses)} modes, which hold {', '.join(f'{x:.0%}' for x in masses)} of the mass")
    print(f"   log evidence: {draws.log_normalizer}")
    return draws


def variational_loss(parameters: Array, key: Array) -> Array:
    """Minus the evidence lower bound of a normal with this mean and log sd, up to a constant."""
    mean, log_sd = parameters[0], parameters[1]
    expected: Array = mc.expectation(key, quartic, mc.Normal(mean, jnp.exp(log_sd)), 1024).value
    return -expected - log_sd


def training(key: Array) -> np.ndarray:
    """Gradient descent through an estimate. It returns the mean and the sd after each step."""
    print("\n3. A gradient inside a model: fitting a normal to exp(-x^4 / 4), under jit and grad")
    gradient, path = jax.jit(jax.grad(variational_loss)), [np.array([1.5, -1.5])]
    for step_key in jax.random.split(key, STEPS):
        path.append(path[-1] - LEARNING_RATE * np.asarray(gradient(path[-1], step_key)))
    means, log_sds = np.transpose(path)
    print(f"   after {STEPS} steps: mean {means[-1]:.2f}, sd {np.exp(log_sds[-1]):.2f}")
    print(f"   the best normal: mean 0.00, sd {BEST_SD:.2f}")
    return np.stack([means, np.exp(log_sds)], axis=1)


def narrow_peak(x: Array) -> Array:
    """A normal density whose sd is a 200th of the range that it is integrated over."""
    return jnp.exp(-((x - 30) ** 2) / 2) / jnp.sqrt(2 * jnp.pi)


def integral(key: Array) -> None:
    """Adaptive integration with Sobol points."""
    print("\n4. A narrow peak in a wide range, whose integral is 1")
    print(f"   from 16,384 evaluations: {mc.integrate(key, narrow_peak, -100, 100, 2**14)}")


def save_figure(exact: mc.Sample, modes: mc.Sample, fits: np.ndarray, path: pathlib.Path) -> None:
    """The hull as it tightens, the modes that were found, and the course of the training."""
    from matplotlib.figure import Figure

    from jaxmc import plot

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plot.hull(exact, log_density=quartic, ax=left).set_title("ars: the hull tightens")
    x, weights = np.asarray(modes.values), np.exp(np.asarray(modes.log_weights))
    middle.hist2d(*x.T, 80, range=[(-5, 5)] * 2, weights=weights, cmap="Blues")
    for centre, mass in zip(*map(np.asarray, (modes.info.modes, modes.info.shares)), strict=True):
        if mass > 0:
            middle.annotate(f"{mass:.0%}", centre, (0, 22), textcoords="offset points", ha="center")
    middle.set(title="posterior: every mode, with its mass", xlabel="x[0]", ylabel="x[1]")
    right.plot(fits, label=["mean", "sd"])
    right.hlines([0, BEST_SD], 0, STEPS, colors="gray", linestyles="dotted")
    right.set(title="expectation: a fit by gradient descent", xlabel="step")
    right.legend()
    figure.savefig(path, dpi=90)
    print(f"\nSaved a figure to {path.resolve()}")


def main() -> None:
    """Runs the tour."""
    parser = argparse.ArgumentParser(prog="python -m jaxmc", description="A tour of jaxmc.")
    parser.add_argument("--figure", type=pathlib.Path, default="jaxmc-tour.png", help="its path")
    figure = parser.parse_args().figure
    print(f"jaxmc on {jax.devices()[0].device_kind}, with JAX {jax.__version__}")
    keys = jax.random.split(jax.random.key(0), 4)
    draws, modes, fits = exact_draws(keys[0]), every_mode(keys[1]), training(keys[2])
    integral(keys[3])
    if importlib.util.find_spec("matplotlib"):
        save_figure(draws, modes, fits, figure)
    else:
        print("\nInstall the `plot` extra to get a figure too.")


if __name__ == "__main__":
    main()
