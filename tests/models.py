"""Models that several tests share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxmc as mc

# Gelman et al., Bayesian Data Analysis, table 3.1.
LOG_DOSE = np.array([-0.86, -0.30, -0.05, 0.73])
DEATHS = np.array([0.0, 1.0, 3.0, 5.0])


def bioassay(theta):
    logits = theta[0] + theta[1] * LOG_DOSE
    return jnp.sum(DEATHS * logits - 5 * jax.nn.softplus(logits))


def bioassay_laplace():
    design = np.stack([np.ones(4), LOG_DOSE], axis=1)
    mode = optimize.fsolve(lambda t: design.T @ (DEATHS - 5 * special.expit(design @ t)), [0, 1])
    p = special.expit(design @ mode)
    return mode, np.linalg.inv(design.T * (5 * p * (1 - p)) @ design)


def pumps(t, x):
    """George, Makov and Smith (1993): the density, start, support and conjugate updates."""

    def log_density(p):
        rates = jax.scipy.stats.gamma.logpdf(p["theta"], p["alpha"], scale=1 / p["beta"])
        counts = x * jnp.log(p["theta"]) - p["theta"] * t
        return jnp.sum(rates + counts) - p["alpha"] - 0.9 * jnp.log(p["beta"]) - p["beta"]

    updates = {
        "theta": lambda key, p: mc.Gamma(p["alpha"] + x, p["beta"] + t).sample(key),
        "beta": lambda key, p: mc.Gamma(0.1 + len(x) * p["alpha"], 1 + p["theta"].sum()).sample(
            key
        ),
        "alpha": "ars",
    }
    init = {"alpha": 1, "beta": 1, "theta": np.ones(len(x))}
    return log_density, init, dict.fromkeys(init, (0, np.inf)), updates


def seeds(r, n, x1, x2):
    """Crowder (1978): a logistic regression with one random effect a plate."""
    design = np.stack([np.ones(len(r)), x1, x2, x1 * x2], axis=1)

    def log_density(p):
        logits = design @ p["alpha"] + p["b"]
        effects = -jnp.sum(p["b"] ** 2) / (2 * p["sigma"] ** 2) - len(r) * jnp.log(p["sigma"])
        return (
            jnp.sum(r * logits - n * jax.nn.softplus(logits))
            + effects
            - jnp.sum(p["alpha"] ** 2) / 2e6
        )

    init = {"alpha": np.zeros(4), "b": np.zeros(len(r)), "sigma": 1}
    return log_density, init, {"sigma": (0, 10)}, {"b": "independent"}
