"""Gibbs sampling on the Seeds model, beside JAGS. Run alone, it shows how a sweep grows."""

import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

import jaxmc as mc
from benchmarks.harness import Row, best_times, compiled
from benchmarks.report import duration, set_up, table

# Seeds that germinated, of those sown, on 21 plates (Crowder 1978, table 3).
GERMINATED = np.array(
    [10, 23, 23, 26, 17, 5, 53, 55, 32, 46, 10, 8, 10, 8, 23, 0, 3, 22, 15, 32, 3]
)
SOWN = np.array([39, 62, 81, 51, 39, 6, 74, 72, 51, 79, 13, 16, 30, 28, 45, 4, 12, 41, 30, 51, 7])
VARIETY, EXTRACT = np.repeat([0, 0, 1, 1], [5, 6, 5, 5]), np.repeat([0, 1, 0, 1], [5, 6, 5, 5])
DESIGN = np.stack([np.ones(21), VARIETY, EXTRACT, VARIETY * EXTRACT], axis=1)
MEANS = np.array([-0.548, 0.06, 1.36, -0.834, 0.354])
SDS = np.array([0.214, 0.348, 0.308, 0.485, 0.149])
WARMUP = 200

_MODEL = """model {
  for (i in 1:length(r)) {
    r[i] ~ dbin(p[i], n[i])
    b[i] ~ dnorm(0, pow(sigma, -2))
    logit(p[i]) <- alpha[1] + alpha[2] * x1[i] + alpha[3] * x2[i] + alpha[4] * x1[i] * x2[i] + b[i]
  }
  for (j in 1:4) { alpha[j] ~ dnorm(0, 1.0E-6) }
  sigma ~ dunif(0, 10)
}"""


class Plates(NamedTuple):
    """The data."""

    germinated: np.ndarray
    sown: np.ndarray
    design: np.ndarray

    @staticmethod
    def of(count: int) -> "Plates":
        """Crowder's 21, or as many simulated from his posterior means."""
        if count == len(SOWN):
            return Plates(GERMINATED, SOWN, DESIGN)
        rng, like = np.random.default_rng(0), np.arange(count) % len(SOWN)
        logits = DESIGN[like] @ MEANS[:4] + rng.normal(0, MEANS[4], count)
        return Plates(rng.binomial(SOWN[like], special.expit(logits)), SOWN[like], DESIGN[like])

    def log_density(self, p: dict[str, Array]) -> Array:
        """Of the coefficients `alpha`, the plates' effects `b` and their scale."""
        logits = jnp.sum(self.design * p["alpha"][None], axis=1) + p["b"]
        effects = -jnp.sum(p["b"] ** 2) / (2 * p["sigma"] ** 2) - len(logits) * jnp.log(p["sigma"])
        fit = jnp.sum(self.germinated * logits - self.sown * jax.nn.softplus(logits))
        return fit + effects - jnp.sum(p["alpha"] ** 2) / 2e6

    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode and sds of `alpha` and `sigma`, with the effects integrated out."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)

        def loss(p: np.ndarray) -> float:
            logits = (self.design @ p[:4])[:, None] + p[4] * nodes
            fits = self.germinated[:, None] * logits - self.sown[:, None] * np.logaddexp(0, logits)
            return -special.logsumexp(fits, axis=1, b=weights).sum()

        found = optimize.minimize(loss, MEANS, options={"gtol": 0.01})
        return found.x, np.sqrt(np.diag(found.hess_inv))


def _ours(count: int, chains: int, size: int) -> tuple[Any, ...]:
    def run(key: Array) -> Array:
        start = {"alpha": np.zeros(4), "b": np.zeros(count), "sigma": 1.0}
        options = {"chains": chains, "warmup": WARMUP, "support": {"sigma": (0, 10)}}
        draws = mc.gibbs(key, Plates.of(count).log_density, start, size, **options).values
        return jnp.column_stack([draws["alpha"], draws["sigma"]])

    return run, jax.random.key(0)


def _jags(count: int, chains: int, size: int) -> Callable[[], Any]:
    germinated, sown, design = Plates.of(count)
    data = {"r": germinated, "n": sown, "x1": design[:, 1], "x2": design[:, 2]}
    starts = [f'parameters in "start{chain}.R", chain({chain + 1})' for chain in range(chains)]
    script = [
        "load glm",
        'model in "model.bug"',
        'data in "data.R"',
        f"compile, nchains({chains})",
        *starts,
        "initialize",
        f"adapt {WARMUP}",
        "monitor alpha",
        "monitor sigma",
        f"update {size}",
        "coda *",
    ]
    files = {
        "model.bug": _MODEL,
        "data.R": "\n".join(f"{name} <- c({', '.join(map(str, x))})" for name, x in data.items()),
        "run.cmd": "\n".join(script),
    }
    for chain in range(chains):
        files[f"start{chain}.R"] = (
            f'sigma <- 1\n.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {chain + 1}'
        )

    def run() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in files.items():
                Path(folder, name).write_text(text + "\n")
            subprocess.run(["jags", "run.cmd"], cwd=folder, check=True, capture_output=True)
            paths = (Path(folder, f"CODAchain{chain + 1}.txt") for chain in range(chains))
            return np.vstack([np.loadtxt(path)[:, 1].reshape(5, size).T for path in paths])

    return run


def row_of(name: str, count: int, chains: int, size: int, must: float, aim: float) -> Row:
    """For `count` plates, and that many chains of `size` sweeps."""

    def worst_ess(draws: Any) -> float:
        return float(mc.as_sample(draws, chains=chains).ess)

    def check(draws: Any) -> None:
        means, sds = (MEANS, SDS) if count == len(SOWN) else Plates.of(count).laplace()
        # The second term is the error of the reference, which for many plates is a mode.
        errors = np.hypot(sds / np.sqrt(worst_ess(draws)), np.minimum(0.006, sds / 20))
        np.testing.assert_array_less(np.abs(np.mean(np.asarray(draws), 0) - means), 4.5 * errors)

    return Row(
        name=name,
        job=f"Gibbs on Seeds, {count:,} plates, {chains} chains of {size:,}: worst ESS a second",
        ours=functools.partial(_ours, count, chains),
        size=size,
        # A candidate and its test, for each coordinate.
        uniforms=2 * (count + 5) * chains * (WARMUP + size),
        peer=functools.partial(_jags, count, chains, size),
        peer_name="JAGS (with its glm module)",
        peer_package="jags",
        check=check,
        effective_size=worst_ess,
        must=must,
        aim=aim,
    )


ROWS = [row_of("gibbs", 21, 16, 3000, 3, 10), row_of("gibbs-1000", 1000, 4, 1000, 5, 20)]


def _diagnostics(count: int) -> tuple[Any, ...]:
    draws = jax.random.normal(jax.random.key(0), (4 * WARMUP, count))
    return lambda draws: mc.as_sample(draws, chains=4).info, draws


def main() -> None:
    """Prints the cost of a sweep of four chains, in float64, with no update declared."""
    jax.config.update("jax_enable_x64", True)
    jobs = {count: compiled(*_ours(count, 4, WARMUP)) for count in (100, 1000, 10_000)}
    times = best_times([job.call for job in jobs.values()], 2)
    checks = [compiled(*_diagnostics(count)) for count in jobs]
    check_times = best_times([check.call for check in checks], 2)
    rows = [
        [
            f"{count:,}",
            duration(time / (2 * WARMUP)),
            f"{job.memory / 1e6:.1f} MB",
            duration(job.first),
            f"{duration(check_time / WARMUP)}, {check.memory / 1e6:.1f} MB",
        ]
        for (count, job), time, check, check_time in zip(
            jobs.items(), times, checks, check_times, strict=True
        )
    ]
    columns = "plates", "a sweep", "peak memory", "first call", "diagnostics of a sweep"
    print(f"{table(columns, rows)}\n\n{set_up()}")


if __name__ == "__main__":
    main()
