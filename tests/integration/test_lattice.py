"""The shifted lattice, and the pilot that picks it for an oscillating integrand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.points.lattice import GENERATOR
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from tests.oracles import assert_covers, assert_law, assert_near

FREQUENCIES = np.array([9.0, 4.0])


def points(key, start, count, dtype):
    stream = Stream.from_key(key)
    return replicate_levels("lattice", stream, jnp.uint32(start), count, 2**10, 5, dtype).cdf


def wave(x, phase=1.0):
    return jnp.cos(phase + x @ FREQUENCIES)


def integral_of_wave(phase=1.0):
    return np.cos(phase + FREQUENCIES.sum() / 2) * np.prod(np.sinc(FREQUENCIES / (2 * np.pi)))


def test_each_point_is_uniform(key, dtype):
    u = jax.vmap(lambda key: points(key, 8, 8, dtype)[5])(jax.random.split(key, 4000))
    assert_law(u, stats.uniform.cdf)


def test_the_points_are_those_of_the_formula_in_any_block(key, dtype):
    whole = np.asarray(points(key, 0, 256, dtype), float)
    np.testing.assert_array_equal(points(key, 128, 64, dtype), whole[128:192])
    inverses = np.array([int(f"{i:08b}"[::-1], 2) for i in range(256)])
    lattice = inverses[:, None] * GENERATOR[:5].astype(np.int64) % 256 / 256
    # The first point gives the shift but for the side of the tent.
    errors = [
        np.abs(1 - np.abs(2 * ((lattice + shift) % 1) - 1) - whole).max(axis=0)
        for shift in (whole[0] / 2, 1 - whole[0] / 2)
    ]
    assert np.all(np.min(errors, axis=0) < 8 * np.finfo(dtype).eps)


def test_a_wave_gets_a_far_smaller_error_than_from_sobol_points(key):
    def found(phase, **options):
        return mc.integrate(key, lambda x: wave(x, phase), [0, 0], [1, 1], 2**16, **options)

    assert_near(found(1.0), integral_of_wave())
    assert found(1.0).mcse < found(1.0, adapt=False).mcse / 4
    assert found(1.0).info.num_draws <= 2**16
    derivative = jax.grad(lambda phase: found(phase).value)(1.0)
    np.testing.assert_allclose(derivative, integral_of_wave(1 + np.pi / 2), atol=1e-6)


def test_each_element_of_a_batch_chooses_its_own_points(key):
    def found(step):  # A step keeps Sobol points, and a wave gets the lattice.
        def f(x):
            return (1 - step) * wave(x) + step * (x[0] + x[1] > 0.7)

        return mc.integrate(key, f, [0, 0], [1, 1], 2**16)

    steps = jnp.array([0.0, 1.0])
    together = jax.vmap(found)(steps)
    assert_near(together, [integral_of_wave(), 0.755])
    alone = [found(step).mcse for step in steps]
    np.testing.assert_allclose(together.mcse, alone, rtol=0.1)


@pytest.mark.long
def test_intervals_on_the_lattice_cover(key):
    def f(x):  # The step is too small to change the pilot's choice, but it sets its own error.
        return jnp.stack([wave(x), wave(x) + 0.01 * (x[0] + x[1] > 0.7)])

    def interval(key):
        return mc.integrate(key, f, [0, 0], [1, 1], 2**14).interval()

    low, high = jax.jit(lambda keys: jax.lax.map(interval, keys))(jax.random.split(key, 1000))
    assert_covers(low, high, integral_of_wave() + np.array([0, 0.01 * 0.755]), at_most=1)
