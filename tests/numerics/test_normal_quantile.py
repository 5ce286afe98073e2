import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy import stats

from jaxmc.numerics.special import normal
from jaxmc.tracing import elementary


def ulps(found, exact, dtype):
    errors = [abs(mp.mpf(float(x)) / y - 1) for x, y in zip(np.asarray(found), exact, strict=True)]
    return float(max(errors)) / np.finfo(dtype).eps


def test_log_is_within_two_ulp(dtype):
    limits, near = np.finfo(dtype), np.geomspace(np.finfo(dtype).eps, 0.6, 200)
    wide = np.geomspace(float(limits.tiny) * 2, float(limits.max) / 2, 300)
    x = np.concatenate([wide, 1 + near, 1 - near]).astype(dtype)
    with mp.workdps(40):
        assert ulps(jax.jit(elementary.log)(x), [mp.log(float(v)) for v in x], dtype) < 2


def test_log_special_values_and_derivatives(dtype):
    x = jnp.array([0, -0.0, -1, np.inf, np.nan, 1], dtype)
    np.testing.assert_array_equal(jax.jit(elementary.log)(x), jnp.log(x))
    assert jax.jit(jax.hessian(elementary.log))(dtype(4)) == -1 / 16


def test_quantile_is_within_a_few_ulp(dtype):
    limits = np.finfo(dtype)
    centre = 0.5 - np.geomspace(limits.eps, 0.45, 60)
    p = np.concatenate([np.geomspace(limits.tiny, 0.4, 100), centre, 1 - centre]).astype(dtype)
    with mp.workdps(50):
        # One Newton step doubles the digits of SciPy's answer.
        starts = zip(map(mp.mpf, stats.norm.isf(p.astype(float))), map(float, p), strict=True)
        exact = [z + (mp.ncdf(-z) - level) / mp.npdf(z) for z, level in starts]
        assert ulps(jax.jit(normal.upper_quantile)(p), exact, dtype) < 6


def test_quantile_ends_and_derivatives(dtype):
    p = jnp.array([0, 1, 0.5, -0.1, 1.1, np.nan], dtype)
    ends = [np.inf, -np.inf, 0, np.nan, np.nan, np.nan]
    np.testing.assert_array_equal(jax.jit(normal.upper_quantile)(p), ends)

    p = np.array([1e-10, 0.2, 0.5, 0.9], dtype)
    z = stats.norm.isf(p.astype(float))
    slope, curve = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(normal.upper_quantile))))(p)
    rtol = 6 * np.finfo(dtype).eps * 2 * z.max() ** 2  # The condition number of exp(z^2).
    np.testing.assert_allclose(slope, -1 / stats.norm.pdf(z), rtol)
    np.testing.assert_allclose(curve, z / stats.norm.pdf(z) ** 2, rtol)
