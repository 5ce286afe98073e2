"""Posterior means by adaptive importance sampling and by NUTS, against exact values."""

import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import jaxmc as mc
from benchmarks.harness import Row

DRAWS, NUTS_WARMUP, NUTS_DRAWS = 2**16, 500, 4000

# Racine, Grieve, Flühler and Smith (1986): deaths among five animals at each log dose.
LOG_DOSE, DEATHS = np.array([-0.86, -0.30, -0.05, 0.73]), np.array([0.0, 1, 3, 5])
# Rubin (1981): the effect of coaching in eight schools, and its standard error.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
# Gelman and Hill's (2007) children, as in posteriordb. They are not shipped with jaxmc.
_FOLDER = os.environ.get("JAXMC_DATA")


class Posterior(NamedTuple):
    """A model, whose entry "scale" is positive, with the exact moments of `parameters`."""

    log_density: Callable[[Any], Array]
    init: dict[str, Any]
    parameters: Callable[[Any], Array]
    mean: np.ndarray
    variance: np.ndarray


def _moments(log_mass: np.ndarray, means: np.ndarray, variances: Any = 0.0) -> tuple[Any, Any]:
    """Of a mixture over even nodes: the trapezoid rule, exact to rounding for these densities."""
    weights = special.softmax(log_mass)
    mean = weights @ means
    return mean, weights @ ((means - mean) ** 2 + variances)


@functools.cache
def _bioassay() -> Posterior:
    def log_density(p: Any) -> Array:
        logits = p["b"][0] + p["b"][1] * LOG_DOSE
        return jnp.sum(DEATHS * logits - 5 * jax.nn.softplus(logits))

    nodes = np.mgrid[-20:40:0.2, -20:160:0.25].reshape(2, -1).T
    logits = nodes[:, :1] + nodes[:, 1:] * LOG_DOSE
    log_mass = np.sum(DEATHS * logits - 5 * np.logaddexp(0, logits), axis=1)
    return Posterior(log_density, {"b": np.zeros(2)}, lambda p: p["b"], *_moments(log_mass, nodes))


def _children() -> tuple[np.ndarray, np.ndarray]:
    if not _FOLDER:
        rng = np.random.default_rng(0)
        iq = rng.normal(100, 15, 434)
        return iq, rng.normal(26 + 0.6 * iq, 18)
    for path in Path(_FOLDER).rglob("kidiq.json"):
        data = json.loads(path.read_text())
        return np.array(data["mom_iq"], float), np.array(data["kid_score"], float)
    raise FileNotFoundError(f"JAXMC_DATA is {_FOLDER}, but there is no kidiq.json under it.")


@functools.cache
def _kidiq() -> Posterior:
    iq, score = _children()

    def log_density(p: Any) -> Array:
        squares = jnp.sum((score - p["b"][0] - p["b"][1] * iq) ** 2) / p["scale"] ** 2
        return -squares / 2 - len(iq) * jnp.log(p["scale"]) - jnp.log1p((p["scale"] / 2.5) ** 2)

    # Given the scale, the coefficients are normal about their least-squares values.
    design = np.stack([np.ones_like(iq), iq], axis=1)
    fit, (residual,), *_ = np.linalg.lstsq(design, score)
    scale = np.sqrt(residual / len(iq)) * np.linspace(0.5, 2, 2000)
    log_mass = (
        -(len(iq) - 2) * np.log(scale) - residual / scale**2 / 2 - np.log1p((scale / 2.5) ** 2)
    )
    means = np.column_stack([np.tile(fit, (len(scale), 1)), scale])
    variances = np.outer(scale**2, [*np.diag(np.linalg.inv(design.T @ design)), 0])
    return Posterior(
        log_density,
        {"b": np.zeros(2), "scale": 1.0},
        lambda p: jnp.append(p["b"], p["scale"]),
        *_moments(log_mass, means, variances),
    )


@functools.cache
def _schools() -> Posterior:
    def parameters(p: Any) -> Array:
        return jnp.hstack([p["mu"] + p["scale"] * p["z"], p["mu"], p["scale"]])

    def log_density(p: Any) -> Array:
        misfit = (EFFECTS - p["mu"] - p["scale"] * p["z"]) / ERRORS
        squares = jnp.sum(misfit**2 + p["z"] ** 2) + (p["mu"] / 5) ** 2
        return -squares / 2 - jnp.log1p((p["scale"] / 5) ** 2)

    # Given the scale, all else is normal. The nodes are even in its log.
    scale = np.exp(np.linspace(-30, 10, 2000))[:, None]
    precisions = 1 / (ERRORS**2 + scale**2)
    mu_variance = 1 / (1 / 25 + precisions.sum(axis=1, keepdims=True))
    mu = mu_variance * (precisions @ EFFECTS)[:, None]
    log_mass = np.sum(np.log(precisions) - precisions * EFFECTS**2, axis=1, keepdims=True) / 2
    log_mass += (np.log(mu_variance) + mu**2 / mu_variance) / 2 + np.log(scale / (25 + scale**2))
    pull = ERRORS**2 * precisions
    means = np.hstack([pull * mu + (1 - pull) * EFFECTS, mu, scale])
    variances = np.hstack([pull * scale**2 + pull**2 * mu_variance, mu_variance, 0 * scale])
    init = {"z": np.zeros(8), "mu": 0.0, "scale": 1.0}
    return Posterior(log_density, init, parameters, *_moments(log_mass[:, 0], means, variances))


def _ours(model: Posterior, size: int) -> tuple[Any, ...]:
    support = {"scale": (0, np.inf)} if "scale" in model.init else None

    def run(key: Array, init: Any) -> tuple[Array, ...]:
        sample = mc.adaptive_importance(key, model.log_density, init, size, support=support)
        estimate = sample.expectation(model.parameters)
        # Returned so that the compiler keeps the error bars and diagnostics.
        return estimate.value, estimate.mcse, estimate.reliable

    return run, jax.random.key(0), jax.tree.map(jnp.asarray, model.init)


def nuts(model: Posterior, draws: int = NUTS_DRAWS) -> Callable[..., Any]:
    """From a key to the means of one chain."""
    from numpyro.infer import MCMC, NUTS

    def natural(free: Any) -> Any:
        return {name: jnp.exp(x) if name == "scale" else x for name, x in free.items()}

    def potential(free: Any) -> Array:
        return -model.log_density(natural(free)) - free.get("scale", 0)

    @jax.jit
    def run(key: Array) -> tuple[Array]:
        kernel = NUTS(potential_fn=potential, dense_mass=True)
        chain = MCMC(kernel, num_warmup=NUTS_WARMUP, num_samples=draws, progress_bar=False)
        chain.run(key, init_params={name: jnp.zeros(np.shape(x)) for name, x in model.init.items()})
        return (jnp.mean(jax.vmap(model.parameters)(natural(chain.get_samples())), axis=0),)

    return lambda key=None: run(jax.random.key(0) if key is None else key)


MODELS = {"bioassay": _bioassay, "kidiq": _kidiq, "schools": _schools}


def _row(name: str, job: str, must: float, aim: float) -> Row:
    model = MODELS[name]

    def squared_errors(output: Any) -> np.ndarray:
        return (np.asarray(output[0], float) - model().mean) ** 2 / model().variance

    return Row(
        name=name,
        job=f"posterior means of {job}, error x time",
        ours=lambda size: _ours(model(), size),
        size=DRAWS,
        uniforms=0,
        peer=lambda: nuts(model()),
        peer_name=f"NumPyro NUTS (dense mass, jitted, {NUTS_WARMUP} + {NUTS_DRAWS:,} draws)",
        peer_package="numpyro",
        # Five standard errors of 400 effective draws.
        check=lambda output: np.testing.assert_array_less(squared_errors(output), 25 / 400),
        squared_errors=squared_errors,
        must=must,
        aim=aim,
    )


ROWS = [
    _row("bioassay", "bioassay", 3000, 30_000),
    _row("kidiq", f"kidiq ({'real' if _FOLDER else 'simulated'} data)", 3000, 30_000),
    _row("schools", "eight schools", 100, 1000),
]
