"""`jaxmc.gradients`, called with closures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc


@pytest.mark.quick
def test_a_coupled_root_is_right_at_second_order():
    def root(a):  # x y = a and x = y^2, so that y = a^(1/3).
        still = jax.lax.stop_gradient(a)  # JAX 0.7.2 fails on a second gradient of this loop.
        found = jax.lax.while_loop(lambda y: y**3 < still - 0.5, lambda y: y + 1, still * 0 + 1)

        def residual(z):
            return jnp.array([z[0] * z[1] - a, z[0] - z[1] ** 2])

        return mc.gradients.implicit_root(residual, [found**2, found])[1]

    found = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(root))))(jnp.array([1.0, 8.0]))
    np.testing.assert_allclose(found, [[1 / 3, 1 / 12], [-2 / 9, -1 / 144]], rtol=1e-5)


def test_separate_roots_need_no_jacobian():
    def roots(a):
        return mc.gradients.implicit_root(lambda x: x**2 - a, [1, 2], elementwise=True)

    np.testing.assert_allclose(jax.jacrev(roots)(jnp.array([1.0, 4.0])), np.diag([0.5, 0.25]))
    with pytest.raises(ValueError, match="shape"):
        mc.gradients.implicit_root(jnp.sum, [1.0, 2.0])


@pytest.mark.quick
def test_scores_are_zero_and_hold_the_draws_still():
    def scores(rate):
        return mc.gradients.score_term(lambda x: jnp.log(rate) - rate * x, jnp.arange(3) / rate)

    value, derivative = jax.jit(lambda x: jax.jvp(scores, (x,), (1.0,)))(2.0)
    np.testing.assert_array_equal(value, 0)
    np.testing.assert_allclose(derivative, [0.5, 0, -0.5])


@pytest.mark.quick
def test_only_what_is_forbidden_raises():
    def product(a, b):
        return a * mc.gradients.forbid_gradient({"b": b}, "Not in b.")["b"]

    assert jax.grad(jax.jit(product))(2.0, 3.0) == 3
    with pytest.raises(TypeError, match="Not in b"):
        jax.grad(jax.jit(product), 1)(2.0, 3.0)
