"""Functions that need much memory for a point are evaluated in blocks, with the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.tracing import trace_scalar
from tests.oracles import assert_near

ROWS = np.random.default_rng(0).normal(size=(2000, 3))


def likelihood(a):
    return lambda b: -jnp.mean(jax.nn.softplus(a * (ROWS @ b))) - b @ b


def mapped(f):
    return lambda a, x: jax.vmap(f(a))(x)


TRANSFORMS = {
    "values": mapped,
    "slopes": lambda f: mapped(lambda a: jax.grad(f(a))),
    "gradient": lambda f: jax.grad(lambda a, x: jnp.sum(mapped(f)(a, x) ** 2), (0, 1)),
    "curvature": lambda f: jax.hessian(lambda a, x: jnp.sum(mapped(f)(a, x))),
    "lanes": lambda f: lambda a, x: jax.vmap(mapped(f), (0, None))(a * jnp.arange(3), x),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("batch_size", [None, 2])
def test_blocks_change_no_answer_and_bound_the_memory(name, batch_size, dtype):
    def blocked(a):
        return trace_scalar(likelihood(a), jnp.zeros(3), batch_size=batch_size)

    def scratch(f):
        compiled = jax.jit(TRANSFORMS[name](f)).lower(a, jnp.zeros((2**16, 3))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    a, x = jnp.asarray(0.7, dtype), jnp.asarray(ROWS[: 7 if batch_size else 1999])
    ours, plain = (jax.jit(TRANSFORMS[name](f))(a, x) for f in (blocked, likelihood))
    for found, right in zip(*map(jax.tree.leaves, (ours, plain)), strict=True):
        np.testing.assert_allclose(
            found, right, atol=100 * np.finfo(dtype).eps * np.abs(right).max()
        )
    assert scratch(blocked) < 2**26 and scratch(likelihood) > 2**28


def test_what_all_points_share_is_computed_once(dtype):
    def log_density(x):
        return jnp.sum(jnp.cos(jnp.linalg.cholesky(jnp.eye(50) + 1)[:, 0] * x))

    f = trace_scalar(log_density, jnp.zeros(()), batch_size=10)
    text = jax.jit(jax.vmap(f)).lower(jnp.zeros(100)).compile().as_text()
    assert "potrf" in text.partition("ENTRY")[2] and "potrf" not in text.partition("ENTRY")[0]


def bump(x):
    return -(np.asarray(x) ** 2) / 2


CALLS = {
    "importance": lambda key, f, **k: mc.importance(key, f, mc.Normal(0, 2), 500, **k),
    "rejection": lambda key, f, **k: mc.rejection(key, f, mc.Normal(0, 2), 500, log_bound=2, **k),
    "ars": lambda key, f, **k: mc.ars(key, f, 500, **k),
    "arms": lambda key, f, **k: mc.arms(key, f, 0, 500, **k),
    "grid": lambda key, f, **k: mc.grid(f, -9, 9, 100, **k),
    "adaptive": lambda key, f, **k: mc.adaptive_importance(key, f, 0.0, 512, reach=0, **k),
    "posterior": lambda key, f, **k: mc.posterior(key, f, mc.Uniform(-9, 9), 512, **k),
}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_vectorised_black_box_gets_at_most_batch_size_points(name, key):
    sizes = []
    f = mc.black_box(lambda x: sizes.append(len(x)) or bump(x), vectorized=True)
    assert_near(CALLS[name](key, f, batch_size=12).expectation(jnp.square), 1, 1e-6)
    assert 1 < max(sizes) <= 12


@pytest.mark.parametrize("batch_size", [0, 1.5, "many"])
def test_a_wrong_batch_size_is_named(key, batch_size):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        mc.importance(key, jnp.cos, mc.Normal(), 10, batch_size=batch_size)
