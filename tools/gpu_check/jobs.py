"""A large problem for every function. Most have a regression of 20,000 rows for their density."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmc as mc

ROWS, COLUMNS, DRAWS, GROUPS = 20_000, 4, 2**20, 10_000
ZERO = [0.0] * COLUMNS


@dataclasses.dataclass
class Job:
    """`run(key, a, data)` gives a number that depends on `a`.

    Attributes:
        run: The call.
        differentiable: Whether it has a gradient in `a`.
        most_turns: The limit on its turns, those of `numbers` included.
        wide: Whether each lane holds so many numbers that it gets the whole limit on scratch.
        slow: Whether it takes so long to compile that it gets the plain mode, unless told.
        numbers: How many random numbers its loops of unknown length must make, if all is accepted.
    """

    run: Callable[[Array, Array, Array], Array]
    differentiable: bool = True
    most_turns: int = 5000
    wide: bool = False
    slow: bool = False
    numbers: int = 0


def regression(a: Array, data: Array) -> Callable[[Array], Array]:
    """The log likelihood of a logistic regression."""
    return lambda b: -jnp.sum(jax.nn.softplus(a * (data @ b)))


def line(a: Array, data: Array) -> Callable[[Array], Array]:
    """The same, along one direction."""
    return lambda x: regression(a, data)(jnp.full(COLUMNS, x))


def _prior() -> mc.Distribution:
    return mc.Normal(jnp.zeros(COLUMNS), 1)


def _mean(sample: mc.Sample) -> Array:
    return sum(map(jnp.sum, jax.tree.leaves(sample.expectation().value)))


def _weighted(key: Array, a: Array, data: Array) -> Array:
    model = mc.Joint({"b": _prior(), "y": lambda b: mc.Normal(a * (data @ b), 1)})
    return _mean(mc.likelihood_weighting(key, model, {"y": data[:, 0]}, DRAWS))


def _groups(key: Array, a: Array, data: Array) -> Array:
    def log_density(p: dict[str, Array]) -> Array:
        logits = a * p["b"][jnp.arange(ROWS) % GROUPS] + data @ p["beta"]
        return -jnp.sum(jax.nn.softplus(logits)) - p["b"] @ p["b"]

    init = {"b": jnp.zeros(GROUPS), "beta": ZERO}
    return mc.gibbs(key, log_density, init, 64, chains=16, warmup=64).ess


def _marginal(key: Array, a: Array, data: Array, dim: int) -> Array:
    group = jnp.arange(ROWS) % GROUPS

    def terms(u: Array) -> Array:
        rows = jax.nn.softplus(a * data[:, 0] + jnp.sum(u[group], axis=1))
        return -jax.ops.segment_sum(rows, group, GROUPS) - jnp.sum(u**2, axis=1)

    return mc.marginalize(key, terms, jnp.zeros((GROUPS, dim))).value


def _diagnosed(key: Array, a: Array, data: Array) -> Array:
    sample = mc.as_sample(a * jax.random.normal(key, (4000, GROUPS)), chains=4)
    return sample.ess + sample.reliable


def _fitted(key: Array, a: Array, data: Array) -> Array:
    fit = mc.fit_proposal(key, line(a, data), lambda loc: mc.Cauchy(loc, 1), 0.0, 2**16, steps=20)
    return fit.params


def _elliptical(a: Array) -> mc.Distribution:
    return mc.MultivariateNormal(jnp.zeros(100), a * jnp.eye(100) + 1)


def _loo(key: Array, a: Array, data: Array) -> Array:
    return mc.loo(-((a * _prior().sample(key, 4000)[:, :1] - data[None, :1000, 0]) ** 2)).elpd


JOBS: dict[str, Job] = {
    "importance": Job(lambda k, a, d: _mean(mc.importance(k, regression(a, d), _prior(), DRAWS))),
    "likelihood_weighting": Job(_weighted, most_turns=5200),  # Its gradient makes five passes.
    "draw": Job(
        lambda k, a, d: (
            mc.draw(k, mc.Gamma(a * jnp.ones(COLUMNS), 1), DRAWS)
            .expectation(regression(1, d))
            .value
        ),
        wide=True,
    ),
    "expectation": Job(lambda k, a, d: mc.expectation(k, regression(a, d), _prior(), DRAWS).value),
    "expectation, tol, 1e9 draws": Job(
        lambda k, a, d: mc.expectation(k, jnp.cos, mc.Normal(a, 1), 10**9, tol=1e-6).value,
        most_turns=1000,
        numbers=10**9,
    ),
    "integrate": Job(
        lambda k, a, d: mc.integrate(k, regression(a, d), ZERO, 1, DRAWS).value, slow=True
    ),
    "quadrature": Job(lambda k, a, d: mc.quadrature(regression(a, d), ZERO, 1, 32).value),
    "marginalize": Job(lambda k, a, d: _marginal(k, a, d, 1)),
    "marginalize, 5 effects": Job(lambda k, a, d: _marginal(k, a, d, 5)),
    "grid": Job(lambda k, a, d: _mean(mc.grid(regression(a, d), ZERO, 1, 32))),
    "rejection": Job(lambda k, a, d: _mean(mc.rejection(k, regression(a, d), _prior(), DRAWS))),
    "rejection, 100-d, 1e6 draws": Job(
        lambda k, a, d: (
            mc.rejection(
                k, lambda x: -a * (x @ x), mc.Normal(jnp.zeros(100), 1), 10**6, log_bound=92
            ).log_normalizer.value
        ),
        most_turns=100,
        wide=True,
        numbers=10**8,
    ),
    "casella_robert": Job(
        lambda k, a, d: (
            mc.casella_robert(
                k, jnp.sum, regression(a, d), _prior(), DRAWS // 16, log_bound=0
            ).value
        )
    ),
    "ars": Job(lambda k, a, d: _mean(mc.ars(k, line(a, d), DRAWS))),
    "from_log_density": Job(lambda k, a, d: mc.from_log_density(line(a, d)).sample(k, DRAWS).sum()),
    "arms": Job(lambda k, a, d: mc.arms(k, line(a, d), 0, 2**10, chains=2**10).values.sum(), False),
    "arms_step": Job(lambda k, a, d: mc.arms_step(k, line(a, d), 0.0).value, False),
    "gibbs": Job(_groups, False, wide=True, slow=True),
    "laplace": Job(lambda k, a, d: mc.laplace(regression(a, d), ZERO).mode.sum()),
    "adaptive_importance": Job(
        lambda k, a, d: _mean(mc.adaptive_importance(k, regression(a, d), ZERO, DRAWS, reach=0))
    ),
    "fit_proposal": Job(_fitted, False),
    "posterior": Job(
        lambda k, a, d: mc.posterior(k, regression(a, d), _prior(), DRAWS).log_normalizer.value,
        slow=True,
    ),
    "bridge": Job(
        lambda k, a, d: (
            mc.bridge(jax.random.fold_in(k, 1), regression(a, d), mc.draw(k, _prior(), DRAWS)).value
        )
    ),
    "rare_event": Job(
        lambda k, a, d: mc.rare_event(k, regression(1, d), mc.Normal(jnp.zeros(4), a), DRAWS).value
    ),
    "box_probability": Job(
        lambda k, a, d: mc.box_probability(k, _elliptical(a), 0, 9, DRAWS).value,
        slow=True,
        wide=True,
        most_turns=25_000,  # A batch walks through its 100 coordinates.
    ),
    "loo": Job(_loo),
    "resample": Job(
        lambda k, a, d: mc.resample(k, a * mc.sobol(k, DRAWS, 1)[:, 0], DRAWS).sum(), False
    ),
    "as_sample": Job(_diagnosed, False, wide=True),
}
LANES = 8
# Plain JAX, in a long loop. It must break all three limits, or they would show nothing.
CONTROL = Job(
    lambda k, a, d: jax.lax.map(
        lambda k: jnp.sum(jnp.sin(jax.random.normal(k, (2**16, COLUMNS)) @ d.T) @ d),
        jax.random.split(k, 10**4),
    )
)


def in_mode(job: Job, mode: str) -> Callable[[Array, Array, Array], Any]:
    """A function of a key, `LANES` values of `a`, and the data."""

    def call(key: Array, lanes: Array, data: Array) -> Any:
        run = jax.value_and_grad(job.run, 1) if "grad" in mode else job.run
        if "vmap" in mode:
            return jax.vmap(run, (0, 0, None))(jax.random.split(key, LANES), lanes, data)
        return run(key, lanes[0], data)

    return call
