"""Functions that need much memory for a point are evaluated in blocks, with the same answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.backend.devices import CPU
from jaxmc.tracing.blockwise import evaluate_blocks
from jaxmc.tracing.functions import trace_scalar
from tests.oracles import Z, assert_near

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
    step = jax.make_jaxpr(jax.vmap(f))(jnp.zeros(100)).eqns[-1]
    inputs = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in step.invars]
    program = jax.make_jaxpr(functools.partial(evaluate_blocks, CPU, **step.params))(*inputs)
    (loop,) = (x for x in program.eqns if x.primitive.name == "scan")
    assert "cholesky" in str(program) and "cholesky" not in str(loop)


@pytest.mark.parametrize("how", ["sharded lanes", "shard_map", "mesh"])
@pytest.mark.near_jax
def test_blocks_work_on_a_mesh_and_under_the_checking_modes(how, key, dtype):
    explicit, split = (jax.sharding.AxisType.Explicit,), jax.P("lanes")
    mesh = jax.make_mesh((1,), ("lanes",), axis_types=explicit, devices=jax.devices()[:1])
    rows = jnp.asarray(ROWS)

    def estimate(a, **options):
        def f(b):
            return jnp.mean((a * (rows @ b)) ** 2)

        return mc.expectation(key, f, mc.Normal(jnp.zeros(3), 1), 4096, **options).value

    a = jnp.full(1, 2.0)
    run = jax.vmap(jax.value_and_grad(estimate))
    if how == "mesh":
        run = jax.vmap(jax.value_and_grad(lambda a: estimate(a, mesh=mesh)))
    else:
        a = jax.device_put(a, jax.NamedSharding(mesh, split))
    if how == "shard_map":
        run = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        value, slope = jax.jit(run)(a)
    np.testing.assert_allclose(value, 4 * np.mean(ROWS**2) * 3, rtol=Z * (2 / 3 / 4096) ** 0.5)
    np.testing.assert_allclose(slope, value, rtol=1e-5)


def test_a_density_with_a_reverse_rule_alone_is_differentiated_in_blocks(key):
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, change: (2 * x * change,))

    def log_z(rows):
        def log_density(x):
            return -jnp.mean(square(rows * x)) / 2

        return mc.importance(key, log_density, mc.Normal(0, 1.5), 4096).log_normalizer.value

    # The density is normal, with a scale that is inversely proportional to the rows'.
    rows = jnp.asarray(ROWS.ravel())
    assert float(jax.grad(log_z)(rows) @ rows) == pytest.approx(-1, abs=Z * (2 / 4096) ** 0.5)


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


def test_the_mode_of_a_density_in_blocks_has_its_gradient():
    rows = np.linspace(0, 2, 5000)

    def mode(a):
        return mc.laplace(lambda x: -jnp.sum((x - a * rows) ** 2), 0.0).mode

    assert jax.grad(mode)(3.0) == pytest.approx(1, rel=1e-3)
