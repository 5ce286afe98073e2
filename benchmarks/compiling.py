"""The wait for jaxmc to compile inside a user's model: `python -m benchmarks.compiling`."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.mixed_models import FIT, Trial, log_likelihood
from benchmarks.report import set_up, table
from jaxmc.tracing.versions import jaxprs_in_params

PROBLEMS, _RUNS = 256, 3
_COLUMNS = ("job", "equations", "tracing", "compiling", "in all", "must", "aim", "verdict")
_LEGEND = (
    "CPU time to trace (and lower) and to compile `jit(value_and_grad(loss))`, where the loss is a "
    f"sum over `vmap` of {PROBLEMS} problems in float32. The density is a normal prior times five "
    "logistic terms; `marginalize` has one model of 294 patients. Times are in yardsticks: "
    "NumPyro's first NUTS run on the bioassay, {yardstick:.1f} s here. Each job has a process of "
    "its own and an empty cache. All are the best of three runs."
)


class Job(NamedTuple):
    """`make()` gives one problem's loss, as a function of a key, a parameter and data."""

    make: Callable[[], Callable[..., jax.Array]]
    must: float
    aim: float
    # Those of a loss that stands alone, and is not mapped over problems.
    arguments: Callable[[], tuple[Any, ...]] | None = None


def log_density(theta: Any, y: Any) -> Callable[[jax.Array], jax.Array]:
    """The posterior of one random effect, up to its normaliser."""
    return lambda u: -0.5 * (u - theta) ** 2 + jnp.sum(jax.nn.log_sigmoid(y * u))


def _gamma(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return jnp.sum(mc.Gamma(jnp.exp(theta) + y[0] ** 2).sample(key, 8))


def _truncated(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return jnp.sum(mc.Truncated(mc.Normal(theta, 1.0), y[0], y[0] + 2).sample(key, 8))


def _importance(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    draws = mc.importance(key, log_density(theta, y), mc.Normal(0.0, 2.0), 256)
    return draws.log_normalizer.value


def _expectation(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    def likelihood(u: jax.Array) -> jax.Array:
        return jnp.exp(jnp.sum(jax.nn.log_sigmoid(y * u)))

    return mc.expectation(key, likelihood, mc.Normal(theta, 1.0), 256).value


def _rejection(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    draws = mc.rejection(key, log_density(theta, y), mc.Normal(0.0, 2.0), 64)
    return draws.expectation(jnp.square).value


def _ars(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return mc.ars(key, log_density(theta, y), 64).expectation(jnp.square).value


def _table(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return jnp.sum(mc.from_log_density(log_density(theta, y)).sample(key, 64))


def _integrate(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return mc.integrate(key, log_density(theta, y), -np.inf, np.inf, 1024, log=True).value


def _adaptive(key: jax.Array, theta: Any, y: Any) -> jax.Array:
    return mc.adaptive_importance(key, log_density(theta, y), 0.0, 1024).log_normalizer.value


def _importance_with_a_fit() -> Callable[..., jax.Array]:
    typical = log_density(0.0, np.zeros(5))
    proposal = mc.adaptive_importance(jax.random.key(1), typical, 0.0, 256).info.proposal

    def loss(key: jax.Array, theta: Any, y: Any) -> jax.Array:
        return mc.importance(key, log_density(theta, y), proposal, 256).log_normalizer.value

    return loss


def _integrate_with_a_fit() -> Callable[..., jax.Array]:
    line, typical = (-np.inf, np.inf), log_density(0.0, np.zeros(5))
    proposal = mc.adapt.fit_axes(jax.random.key(1), typical, *line, 1024, log=True)

    def loss(key: jax.Array, theta: Any, y: Any) -> jax.Array:
        f = log_density(theta, y)
        return mc.integrate(key, f, *line, 1024, log=True, proposal=proposal).value

    return loss


JOBS = {
    "Gamma.sample": Job(lambda: _gamma, 0.8, 0.5),
    "Truncated.sample": Job(lambda: _truncated, 0.5, 0.25),
    "importance": Job(lambda: _importance, 0.4, 0.25),
    "expectation": Job(lambda: _expectation, 0.5, 0.25),
    "rejection": Job(lambda: _rejection, 1.5, 0.7),
    "ars": Job(lambda: _ars, 1.5, 1),
    "from_log_density": Job(lambda: _table, 1.8, 1),
    "integrate": Job(lambda: _integrate, 1.8, 1),
    "adaptive_importance": Job(lambda: _adaptive, 5, 2),
    "importance, fitted": Job(_importance_with_a_fit, 0.7, 0.4),
    "integrate, fitted": Job(_integrate_with_a_fit, 0.7, 0.4),
    "marginalize": Job(lambda: log_likelihood, 0.7, 0.4, lambda: (FIT, Trial.simulated())),
}


def model(name: str) -> tuple[Any, tuple[Any, ...]]:
    """The jitted value and gradient of a job's loss, and its arguments."""
    one, arguments = JOBS[name].make(), JOBS[name].arguments
    if arguments is not None:
        return jax.jit(jax.value_and_grad(one)), arguments()

    def loss(theta: jax.Array, keys: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(one, (0, None, 0))(keys, theta, data))

    data = np.random.default_rng(0).normal(size=(PROBLEMS, 5)).astype(np.float32)
    keys = jax.random.split(jax.random.key(0), PROBLEMS)
    return jax.jit(jax.value_and_grad(loss)), (np.float32(0.3), keys, data)


def count_equations(jaxpr: Any) -> int:
    """Those of inner jaxprs count at each call, as XLA inlines them there."""
    parts = (part for step in jaxpr.eqns for part in jaxprs_in_params(step.params))
    return len(jaxpr.eqns) + sum(map(count_equations, parts))


def _measure(name: str) -> list[float]:
    """Equations, and the CPU seconds of tracing and of compiling."""
    function, arguments = model(name)
    jax.clear_caches()  # Or a fit would have traced some of the parts already.
    start = time.process_time()
    traced = function.trace(*arguments)
    lowered = traced.lower()
    middle = time.process_time()
    program = lowered.compile()
    end = time.process_time()
    if not np.all(np.isfinite(np.hstack(program(*arguments)))):
        raise RuntimeError(f"{name} gave a value or a gradient that is not finite.")
    return [count_equations(traced.jaxpr.jaxpr), middle - start, end - middle]


def _in_process(*arguments: str) -> list[float]:
    command = [sys.executable, "-m", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def report(names: Sequence[str]) -> str:
    """Measures these jobs and the yardstick by turns, and gives a Markdown table."""
    yardsticks, runs = [], {name: [] for name in names}
    for _ in range(_RUNS):
        yardsticks.append(_in_process("benchmarks.wait_jobs", "yardstick", "[]", "")[0])
        for name in names:
            runs[name].append(_in_process("benchmarks.compiling", "--one", name))
    unit, found = min(yardsticks), {name: min(own, key=sum) for name, own in runs.items()}
    rows = []
    for name, (equations, *seconds) in found.items():
        job, times = JOBS[name], [x / unit for x in (*seconds, sum(seconds))]
        cells = [f"`{name}`", f"{equations:,}", *(f"{x:.2f}" for x in times)]
        verdict = "met" if times[-1] <= job.must else "TOO SLOW"
        rows.append([*cells, f"{job.must:g}", f"{job.aim:g}", verdict])
    return f"{table(_COLUMNS, rows)}\n\n{_LEGEND.format(yardstick=unit)}\n\n{set_up(['numpyro'])}"


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compiling", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"any of: {', '.join(JOBS)}")
    parser.add_argument("--one", choices=JOBS, help="print one job's equations and CPU seconds")
    options = parser.parse_args()
    if unknown := [name for name in options.jobs if name not in JOBS]:
        parser.error(f"no job named {', '.join(unknown)}")
    print(json.dumps(_measure(options.one)) if options.one else report(options.jobs or list(JOBS)))


if __name__ == "__main__":
    main()
