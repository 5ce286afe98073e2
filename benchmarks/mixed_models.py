"""`marginalize` on the toenail trial, beside its peers: `python -m benchmarks.mixed_models`."""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

import jaxmc as mc
from benchmarks.harness import best_times, compiled
from benchmarks.report import duration, set_up, table

# The fit of De Backer et al.'s (1998) data, which are not shipped: four coefficients and log sigma.
FIT = np.array([-1.6183, -0.1608, -0.3910, -0.1368, np.log(4.0066)])
_FOLDER = os.environ.get("JAXMC_DATA")
_GLMER = """suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
fit <- function() glmer(y ~ x1 + x2 + x3 + (1 | g), d, binomial, nAGQ = 50,
                        control = glmerControl(calc.derivs = FALSE))
cat(min(replicate(3, system.time(m <<- fit())[["elapsed"]])), logLik(m))"""


class Trial(NamedTuple):
    """Each visit's covariates, outcome and patient. `init` has a zero for each patient."""

    x: Any
    y: Any
    patient: Any
    init: Any

    @staticmethod
    def simulated(patients: int = 294) -> "Trial":
        """Seven visits each, from the published fit."""
        rng, patient = np.random.default_rng(0), np.repeat(np.arange(patients), 7)
        drug, month = patient % 2, np.tile([0, 1, 2, 3, 6, 9, 12], patients)
        x = np.c_[np.ones(len(drug)), drug, month, drug * month]
        logits = x @ FIT[:4] + rng.normal(0, np.exp(FIT[4]), patients)[patient]
        return Trial(x, rng.binomial(1, special.expit(logits)), patient, np.zeros(patients))

    @staticmethod
    def real() -> "Trial":
        """From toenail.csv under the folder JAXMC_DATA."""
        d = np.genfromtxt(next(Path(str(_FOLDER)).rglob("toenail.csv")), delimiter=",", names=True)
        x = np.c_[np.ones(len(d)), d["terbinafine"], d["time"], d["terbinafine"] * d["time"]]
        patient = np.unique(d["patient"], return_inverse=True)[1]
        return Trial(x, d["severe"].astype(int), patient, np.zeros(patient.max() + 1))


def log_likelihood(p: Array, trial: Trial) -> Array:
    """By `marginalize`, with its default settings."""

    def terms(u: Array) -> Array:
        rows = mc.Bernoulli(logits=trial.x @ p[:4] + u[trial.patient]).log_prob(trial.y)
        prior = mc.Normal(0, jnp.exp(p[4])).log_prob(u)
        return jax.ops.segment_sum(rows, trial.patient, len(u)) + prior

    return mc.marginalize(jax.random.key(0), terms, trial.init).value


def _terms_by_hand(u: Array, p: Array, trial: Trial) -> Array:
    rows = jax.nn.log_sigmoid((2 * trial.y - 1) * (trial.x @ p[:4] + u[trial.patient]))
    prior = jax.scipy.stats.norm.logpdf(u, 0, jnp.exp(p[4]))
    return jax.ops.segment_sum(rows, trial.patient, len(u)) + prior


def _gauss_hermite(nodes: int) -> Callable[[Array, Trial], Array]:
    """The adaptive rule as one writes it by hand: six clipped Newton steps, and no checks."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)

    def by_hand(p: Array, trial: Trial) -> Array:
        gradient = jax.grad(lambda u: jnp.sum(_terms_by_hand(u, jax.lax.stop_gradient(p), trial)))

        def step(u: Array, _: None) -> tuple[Array, Array]:
            first, second = jax.jvp(gradient, (u,), (jnp.ones_like(u),))
            return u - jnp.clip(first / second, -2, 2), second

        mode, curvatures = jax.lax.scan(step, trial.init, length=6)
        sd = (-curvatures[-1]) ** -0.5
        logs = jax.vmap(_terms_by_hand, (0, None, None))(mode + sd * z[:, None], p, trial)
        return jnp.sum(
            jax.nn.logsumexp(logs + (np.log(weights) + z**2 / 2)[:, None], 0) + jnp.log(sd)
        )

    return by_hand


def _row(job: str, peer: str, theirs: float, ours: float, gain: float = 1) -> list[str]:
    return [job, peer, duration(theirs), duration(ours), f"{gain * theirs / ours:.3g}x"]


def _gradient_row(trial: Trial) -> list[str]:
    truth = _gauss_hermite(150)(FIT, trial)
    # The error swings with the count, so it must stay within 1e-3 for all that are tried above it.
    counts = range(80, 10, -4)
    nodes = 4 + next(n for n in counts if abs(_gauss_hermite(n)(FIT, trial) - truth) > 1e-3)
    sides = [
        compiled(jax.value_and_grad(f), FIT, trial) for f in (_gauss_hermite(nodes), log_likelihood)
    ]
    np.testing.assert_allclose([side.output[0] for side in sides], truth, atol=1e-3)
    times = best_times([side.call for side in sides], 200)
    return _row(
        "value and gradient, to 1e-3", f"adaptive Gauss-Hermite by hand, {nodes} nodes", *times
    )


def _fit_row(trial: Trial) -> list[str]:
    loss = compiled(jax.value_and_grad(lambda p, trial: -log_likelihood(p, trial)), FIT, trial).call

    def fit() -> Any:
        return optimize.minimize(
            lambda p: jax.device_get(loss(p)), 0 * FIT, jac=True, method="L-BFGS-B"
        )

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        rows = np.c_[trial.y, trial.x[:, 1:], trial.patient]
        np.savetxt(file.name, rows, delimiter=",", header="y,x1,x2,x3,g", comments="")
        command = ["Rscript", "-e", _GLMER, file.name]
        seconds, value = map(float, subprocess.check_output(command).split())
    np.testing.assert_allclose(-fit().fun, value, atol=2e-3)
    return _row(
        "the fit from zero, by L-BFGS", "lme4's `glmer`, `nAGQ=50`", seconds, *best_times([fit], 3)
    )


def _log_prior(p: Array) -> Array:
    """N(0, 10) for each coefficient, and half-N(0, 5) for sigma."""
    return p[4] - jnp.sum(p[:4] ** 2) / 200 - jnp.exp(2 * p[4]) / 50


def _natural(p: Array) -> Array:
    return p[:5].at[4].set(jnp.exp(p[4]))


def _posterior_rows(trial: Trial) -> list[list[str]]:
    from numpyro.infer import MCMC, NUTS

    def log_density(p: Array) -> Array:
        return _log_prior(p) + log_likelihood(p, trial)

    def potential(x: Array) -> Array:
        """With effects that are not centred, which mixes better here."""
        terms = _terms_by_hand(jnp.exp(x[4]) * x[5:], x[:5], trial) + x[4]
        return -_log_prior(x) - jnp.sum(terms)

    def nuts(key: Array) -> Array:
        chain = MCMC(
            NUTS(potential_fn=potential), num_warmup=500, num_samples=4000, progress_bar=False
        )
        chain.run(key, init_params=jnp.zeros(5 + len(trial.init)))
        return jax.vmap(_natural)(chain.get_samples())

    def by_importance(key: Array) -> mc.Sample:
        proposal = mc.laplace(log_density, 0 * FIT).as_proposal()
        return mc.importance(key, log_density, proposal, 2**12, points="sobol")

    def adaptively(key: Array) -> mc.Sample:
        return mc.adaptive_importance(key, log_density, 0 * FIT, 2**13)

    def timed(function: Callable[[Array], Any]) -> tuple[Any, float]:
        program = jax.jit(function).lower(jax.random.key(0)).compile()
        start = time.perf_counter()
        return jax.block_until_ready(program(jax.random.key(0))), time.perf_counter() - start

    draws, theirs = timed(nuts)
    peer, rows = mc.as_sample(draws, chains=1).expectation(), []
    for name, sampler in (
        ("`laplace`, `importance`", by_importance),
        ("`adaptive_importance`", adaptively),
    ):
        found, ours = timed(lambda key, sampler=sampler: sampler(key).expectation(_natural))
        np.testing.assert_array_less(
            abs(found.value - peer.value), 5 * np.hypot(found.mcse, peer.mcse)
        )
        errors = [np.max(x.mcse**2 / np.var(draws, axis=0)) for x in (peer, found)]
        job = f"posterior means by {name}, error x time"
        rows.append(
            _row(
                job,
                "NUTS on all parameters, 500 + 4,000 draws",
                theirs,
                ours,
                errors[0] / errors[1],
            )
        )
    return rows


def _growth() -> str:
    rows = []
    for patients in (1000, 10_000, 100_000):
        job = compiled(
            jax.value_and_grad(log_likelihood), FIT, jax.device_put(Trial.simulated(patients))
        )
        seconds = best_times([job.call], 3)[0]
        rows.append([f"{patients:,}", duration(seconds), f"{job.memory / 1e6:,.0f} MB"])
    return table(("patients", "value and gradient", "peak memory"), rows)


def main() -> None:
    """The command line."""
    argparse.ArgumentParser(
        prog="python -m benchmarks.mixed_models", description=__doc__
    ).parse_args()
    jax.config.update("jax_enable_x64", True)
    trial = jax.device_put(Trial.real() if _FOLDER else Trial.simulated())
    rows = [_gradient_row(trial), *([_fit_row(trial)] if shutil.which("Rscript") else [])]
    columns = "job", "peer", "peer's time", "jaxmc's time", "ratio"
    print(table(columns, rows + _posterior_rows(trial)), _growth(), set_up(["numpyro"]), sep="\n\n")


if __name__ == "__main__":
    main()
