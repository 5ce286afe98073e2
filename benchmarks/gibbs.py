"""Gibbs sampling on the Seeds model, beside JAGS."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc
from benchmarks.harness import Row

# Seeds that germinated, of those sown, on 21 plates (Crowder 1978, table 3).
GERMINATED = np.array(
    [10, 23, 23, 26, 17, 5, 53, 55, 32, 46, 10, 8, 10, 8, 23, 0, 3, 22, 15, 32, 3]
)
SOWN = np.array([39, 62, 81, 51, 39, 6, 74, 72, 51, 79, 13, 16, 30, 28, 45, 4, 12, 41, 30, 51, 7])
VARIETY, EXTRACT = np.repeat([0, 0, 1, 1], [5, 6, 5, 5]), np.repeat([0, 1, 0, 1], [5, 6, 5, 5])
DESIGN = np.stack([np.ones(21), VARIETY, EXTRACT, VARIETY * EXTRACT], axis=1)
MEANS, SDS = (
    np.array([-0.548, 0.06, 1.36, -0.834, 0.354]),
    np.array([0.214, 0.348, 0.308, 0.485, 0.149]),
)
CHAINS, DRAWS, WARMUP = 16, 3000, 200

_MODEL = """model {
  for (i in 1:21) {
    r[i] ~ dbin(p[i], n[i])
    b[i] ~ dnorm(0, pow(sigma, -2))
    logit(p[i]) <- alpha[1] + alpha[2] * x1[i] + alpha[3] * x2[i] + alpha[4] * x1[i] * x2[i] + b[i]
  }
  for (j in 1:4) { alpha[j] ~ dnorm(0, 1.0E-6) }
  sigma ~ dunif(0, 10)
}"""


def _log_density(p: dict[str, Array]) -> Array:
    logits = jnp.sum(DESIGN * p["alpha"][None], axis=1) + p["b"]
    effects = -jnp.sum(p["b"] ** 2) / (2 * p["sigma"] ** 2) - 21 * jnp.log(p["sigma"])
    fit = jnp.sum(GERMINATED * logits - SOWN * jax.nn.softplus(logits))
    return fit + effects - jnp.sum(p["alpha"] ** 2) / 2e6


def _ours(size: int) -> tuple[Any, ...]:
    def run(key: Array) -> Array:
        start = {"alpha": np.zeros(4), "b": np.zeros(21), "sigma": 1.0}
        options = {"support": {"sigma": (0, 10)}, "updates": {"b": "independent"}}
        draws = mc.gibbs(
            key, _log_density, start, size, chains=CHAINS, warmup=WARMUP, **options
        ).values
        return jnp.column_stack([draws["alpha"], draws["sigma"]])

    return run, jax.random.key(0)


def _jags() -> Callable[[], Any]:
    data = {"r": GERMINATED, "n": SOWN, "x1": VARIETY, "x2": EXTRACT}
    starts = [f'parameters in "start{chain}.R", chain({chain + 1})' for chain in range(CHAINS)]
    script = [
        "load glm",
        'model in "model.bug"',
        'data in "data.R"',
        f"compile, nchains({CHAINS})",
        *starts,
        "initialize",
        f"adapt {WARMUP}",
        "monitor alpha",
        "monitor sigma",
        f"update {DRAWS}",
        "coda *",
    ]
    files = {
        "model.bug": _MODEL,
        "data.R": "\n".join(f"{name} <- c({', '.join(map(str, x))})" for name, x in data.items()),
        "run.cmd": "\n".join(script),
    }
    for chain in range(CHAINS):
        files[f"start{chain}.R"] = (
            f'sigma <- 1\n.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {chain + 1}'
        )

    def run() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in files.items():
                Path(folder, name).write_text(text + "\n")
            subprocess.run(["jags", "run.cmd"], cwd=folder, check=True, capture_output=True)
            paths = (Path(folder, f"CODAchain{chain + 1}.txt") for chain in range(CHAINS))
            return np.vstack([np.loadtxt(path)[:, 1].reshape(5, DRAWS).T for path in paths])

    return run


def _worst_ess(draws: Any) -> float:
    return float(mc.as_sample(draws, chains=CHAINS).ess)


def _check(draws: Any) -> None:
    errors = np.hypot(SDS / np.sqrt(_worst_ess(draws)), 0.006)
    np.testing.assert_array_less(np.abs(np.mean(np.asarray(draws), axis=0) - MEANS), 4.5 * errors)


ROWS = [
    Row(
        name="gibbs",
        job="Gibbs on Seeds, 16 chains of 3,000: worst ESS a second",
        ours=_ours,
        size=DRAWS,
        # A candidate and its test, for each of 26 coordinates.
        uniforms=2 * 26 * CHAINS * (WARMUP + DRAWS),
        peer=_jags,
        peer_name="JAGS (with its glm module)",
        peer_package="jags",
        check=_check,
        effective_size=_worst_ess,
        must=1,
        aim=5,
    )
]
