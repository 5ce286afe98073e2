"""The evidence beside its peers, in float64: `python -m benchmarks.evidence_peers name`.

Times include compiling, so each problem needs a fresh process. Further arguments pick methods.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.evidence_problems import PROBLEMS, Problem

# nautilus stops at this ESS, an error of about 0.01.
_ESS = 10_000
_PARTICLES = 4096


def _ours(problem: Problem, n: int = 2**15) -> tuple[float, float]:
    sample = problem.run(jax.random.key(0), n)
    assert sample.log_normalizer is not None
    return float(sample.log_normalizer.value), float(sample.info.num_evaluations)


def _ours_as_a_black_box(problem: Problem) -> tuple[float, float]:
    """With the calls of a dear likelihood, and as many final draws as reach nautilus's ESS."""
    box = mc.black_box(jax.jit(jax.vmap(problem.log_density)), vectorized=True)
    return _ours(problem._replace(log_density=box), 2**14)


def _nautilus(problem: Problem) -> tuple[float, float]:
    from nautilus import Sampler

    batched = jax.jit(jax.vmap(lambda u: problem.log_density(problem.prior.from_uniform(u))))
    sampler = Sampler(
        lambda u: u,
        lambda u: np.asarray(batched(u)),
        n_dim=problem.prior.uniform_dim,
        vectorized=True,
        seed=0,
    )
    sampler.run(n_eff=_ESS, discard_exploration=True)
    return sampler.log_z, sampler.n_like


def _smc(problem: Problem) -> tuple[float, float]:
    """Adaptive tempering on normal scores, with random walks scaled to the population."""
    import blackjax
    from blackjax.smc.resampling import systematic

    dim = problem.prior.uniform_dim
    moves, walk = 10 * dim, blackjax.mcmc.random_walk

    def move(key: Any, state: Any, log_density: Any, scales: Any) -> Any:
        return walk.build_additive_step()(key, state, log_density, walk.normal(scales))

    @jax.jit
    def step(key: Any, state: Any) -> Any:
        scales = jnp.std(state.particles, axis=0) / dim**0.5
        return blackjax.adaptive_tempered_smc(
            lambda z: -jnp.sum(z**2) / 2,
            lambda z: problem.log_density(problem.prior.from_normal(z)),
            move,
            walk.init,
            {"scales": scales[None]},
            systematic,
            0.5,
            num_mcmc_steps=moves,
        ).step(key, state)

    state = blackjax.smc.tempered.init(jax.random.normal(jax.random.key(0), (_PARTICLES, dim)))
    log_z, turns = 0.0, 0
    while state.tempering_param < 1:
        turns += 1
        state, info = step(jax.random.key(turns), state)
        log_z += float(info.log_likelihood_increment)
    return log_z, turns * moves * _PARTICLES


def _nested(problem: Problem) -> tuple[float, float]:
    """Nested slice sampling on normal scores. Its calls are counted as its slices report them."""
    import blackjax

    dim = problem.prior.uniform_dim
    sampler = blackjax.nss(
        lambda z: -jnp.sum(z**2 + np.log(2 * np.pi)) / 2,
        lambda z: problem.log_density(problem.prior.from_normal(z)),
        num_inner_steps=max(5, 2 * dim),
        num_delete=_PARTICLES // 8,
    )
    state = sampler.init(jax.random.normal(jax.random.key(0), (_PARTICLES, dim)))
    step, calls, turns = jax.jit(sampler.step), _PARTICLES, 0
    while not state.integrator.logZ_live < state.integrator.logZ - 3:
        turns += 1
        state, info = step(jax.random.key(turns), state)
        calls += int(jnp.sum(info.update_info.num_expansions + info.update_info.num_shrink + 2))
    return float(jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live)), calls


_METHODS: dict[str, Callable[[Problem], tuple[float, float]]] = {
    "jaxmc": _ours,
    "jaxmc, black box": _ours_as_a_black_box,
    "BlackJAX SMC": _smc,
    "BlackJAX nested": _nested,
    "nautilus": _nautilus,
}


def main() -> None:
    """Prints the error, likelihood calls and seconds of each method."""
    jax.config.update("jax_enable_x64", True)
    problem = PROBLEMS[sys.argv[1]]()
    for name in sys.argv[2:] or _METHODS:
        jax.clear_caches()
        start = time.perf_counter()
        log_z, calls = _METHODS[name](problem)
        seconds = time.perf_counter() - start
        print(
            f"{name}: {log_z - problem.log_z:+.3f}, {calls:,.0f} calls, {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
