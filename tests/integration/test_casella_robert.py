import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.integration.casella_robert import acceptance_chances
from tests.oracles import assert_covers, assert_mean

chances = jax.jit(acceptance_chances, static_argnums=2)


@pytest.mark.parametrize(
    "w",
    [
        [0.9, 0.1, 0.5, 0.35, 0.02, 0.77, 0.6, 0.2, 0.4],
        [1.0, 0.0, 0.5, 1e-12, 1e-9, 0.5, 0.999, 0.0, 0.1],
        [1e-15, 2e-15, 3e-15, 1e-14, 1e-15, 5e-15, 1e-16, 1e-15, 1.0],
        [1.0, 1.0, 0.3, 1.0, 0.2, 0.9, 0.0, 0.5, 0.5],
    ],
)
def test_the_weights_by_enumeration(w, dtype):
    w = np.array(w)
    outcomes = np.array([a for a in itertools.product([0, 1], repeat=8) if sum(a) == 3])
    odds = np.prod(np.where(outcomes, w[:8], 1 - w[:8]), axis=1)
    exact = [*(odds @ outcomes / odds.sum()), 1, 0]
    found = chances(jnp.log(jnp.append(w, 0.5)), 8, 4)
    # A log of size 35 is itself rounded by 16 eps.
    np.testing.assert_allclose(found, exact, rtol=64 * np.finfo(dtype).eps, atol=1e-15)


@pytest.mark.parametrize("shape", [(0.5, 1.0), (0.002, 0.004), (1.0, 0.02)])
def test_the_weights_of_a_long_run_against_a_recursion(shape, dtype):
    rng = np.random.default_rng(0)
    w = rng.beta(*shape, 9000).clip(1e-30, 1 - 1e-6)
    last = np.flatnonzero(rng.random(9000) < w)[1999]

    def law_without(i):
        law = np.eye(1, 2000)[0]
        for p in np.delete(w[:last], i):
            law = (1 - p) * law + p * np.append(0, law[:-1])
        return law

    found, whole = chances(jnp.asarray(np.log(w)), last, 2000), law_without([])[-1]
    for i in np.argsort(np.abs(w[:last] - 0.5))[[0, 20]]:
        # The oracle rounds once for each proposal.
        allowed = 64 * np.finfo(dtype).eps + last * 1e-16
        assert found[i] == pytest.approx(w[i] * law_without(i)[-2] / whole, rel=allowed)
    assert np.sum(np.asarray(found, float)) == pytest.approx(2000, rel=allowed)


def run(key, n=100, log_bound=-0.5, **options):
    """Gamma(2, 2) under Exponential(1), where the log ratio is at most -1."""
    return mc.casella_robert(
        key,
        lambda x: {"mean": x, "tail": x > 1},
        lambda x: jnp.log(x) - 2 * x,
        mc.Exponential(1),
        n,
        log_bound=log_bound,
        max_proposals=384,
        **options,
    )


def test_it_is_unbiased_honest_and_between_its_rivals(key):
    runs = jax.vmap(run)(jax.random.split(key, 3000))
    assert np.mean(runs.reliable) > 0.97
    low, high = runs.interval()
    for name, truth in {"mean": 1, "tail": 3 * np.exp(-2)}.items():
        assert_mean(runs.value[name], truth)
        assert_covers(low[name], high[name], truth)
        own, plain, weighted = (
            (np.asarray(e.value[name], float) - truth) ** 2
            for e in (runs, runs.info.plain, runs.info.importance)
        )
        assert weighted.mean() < own.mean() < plain.mean()
        reported = np.mean(runs.info.variance_saved[name])
        assert_mean(own - (1 - reported) * plain, 0)


def test_failures_name_their_remedy(key):
    with pytest.raises(mc.SamplingError, match="bound exceeded"):
        run(key, log_bound=-1.5)
    with pytest.raises(mc.SamplingError, match="Raise `max_proposals`"):
        run(key, log_bound=2.0)
    with pytest.raises(ValueError, match="max_proposals"):
        run(key, n=500)
