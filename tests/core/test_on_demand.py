"""Diagnostics under `jit`: absent unless they are read, and then those of an eager call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.tracing.versions import enable_x64

pytestmark = pytest.mark.near_jax

ESTIMATES = {
    "importance": lambda key, a: (
        mc.importance(key, lambda x: -a * x**2, mc.Normal(0, 1), 300).log_normalizer
    ),
    "bounded draws": lambda key, a: mc.draw(key, mc.Exponential(a), 300).expectation(jnp.square),
    "one batch": lambda key, a: mc.expectation(key, jnp.square, mc.Exponential(a), 300),
    "many batches": lambda key, a: mc.expectation(
        key, jnp.square, mc.Exponential(a), 600, batch_size=256
    ),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_loss_holds_no_fit_of_a_tail(name, key):
    def text(field):
        def loss(a, keys):
            return jnp.sum(getattr(jax.vmap(ESTIMATES[name], (0, None))(keys, a), field))

        return jax.jit(jax.value_and_grad(loss)).lower(2.0, jax.random.split(key)).as_text()

    assert "top_k" not in text("value") and "top_k" in text("mcse")


@pytest.mark.parametrize("name", ["importance", "one batch"])
def test_what_is_read_is_as_in_an_eager_call(name, key):
    def figures(key, a):
        found = ESTIMATES[name](key, a)
        return jnp.stack([found.value, found.mcse, found.ess, found.df, found.doubts * 1.0])

    keys, rates = jax.random.split(key), jnp.array([1.0, 2.0, 3.0])
    both = jax.vmap(jax.vmap(figures, (None, 0)), (0, None))
    traced = jax.jit(both).trace(keys, rates)
    # What is expanded late keeps the types of its trace. JAX cannot lower float64 without x64.
    with enable_x64(True):
        lowered = traced.lower()
    np.testing.assert_allclose(lowered.compile()(keys, rates)[1, 2], figures(keys[1], 3.0), 1e-3)
