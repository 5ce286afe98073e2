"""Models that several tests share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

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
