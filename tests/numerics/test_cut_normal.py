import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxmc.numerics.special.cut_normal import Interval, moments, tilted_draw

# A lower end and a width, on both sides of each change of formula.
STARTS = [-300, -31, -29, -8.5, -7.5, -2, -0.0625, 0, 0.5, 7.5, 8.5, 29, 31, 300]
WIDTHS = [2.0**-20, 2.0**-8, 2.0**-4, 0.125, 1, 16, np.inf]
LOW, WIDTH = (x.ravel() for x in np.meshgrid(STARTS, WIDTHS))


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(40):
        yield


def mass(low, high):
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


def each(formula):
    pairs = zip(map(mp.mpf, LOW), map(mp.mpf, WIDTH), strict=True)
    return np.array([float(formula(low, low + width)) for low, width in pairs])


def interval():
    return Interval(*map(jnp.asarray, (LOW, LOW + WIDTH, WIDTH)))


def mean(low, high):
    return (mp.npdf(low) - mp.npdf(high)) / mass(low, high)


def test_moments(dtype):
    found, eps = jax.jit(moments)(interval()), np.finfo(dtype).eps
    area = each(lambda a, b: mp.log(mass(a, b) / mp.npdf(min(max(a, 0), b))))
    np.testing.assert_allclose(found.log_area, area, rtol=4 * eps, atol=64 * eps)
    np.testing.assert_allclose(found.mean, each(mean), rtol=64 * eps, atol=64 * eps)


@pytest.mark.parametrize("level", [2.0**-60, 0.25, -0.375, -(2.0**-60)])
def test_draws_and_their_slopes(level, dtype):
    tilt, eps = 0.25, np.finfo(dtype).eps

    @jax.jit
    def draw(shift, level):
        return jax.jvp(
            lambda shift: tilted_draw(interval().less(shift), jnp.asarray(tilt), level),
            (shift,),
            (-jnp.ones_like(shift),),
        )

    found, change = draw(jnp.full(len(LOW), -tilt), jnp.full(len(LOW), level))
    y, share = np.asarray(found.z, float) - tilt, mp.mpf(level) + (level < 0)
    points = iter(map(mp.mpf, y))

    def miss(low, high):
        """Newton's step to the true quantile."""
        x, whole = next(points), mass(low, high)
        short = mass(x, high) - (1 - share) * whole if level < 0 else share * whole - mass(low, x)
        return short / mp.npdf(x)

    assert np.all(np.abs(each(miss)) < 16 * eps * (1 + np.abs(y)))
    log_mass = each(lambda a, b: mp.log(mass(a, b)))
    grain = eps * (32 + 4 * np.abs(log_mass))
    assert np.all(np.abs(found.log_weight + tilt * (y + tilt / 2) - log_mass) < grain)
    error = change.log_weight + tilt * change.z + each(mean)
    assert np.all(
        np.abs(error) < 16 * grain * (1 + np.abs(each(mean)) + 1 / np.maximum(WIDTH, 0.1))
    )
