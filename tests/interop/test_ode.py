"""Densities that solve a differential equation, and so have only reverse-mode derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxmc as mc
from tests.oracles import assert_near

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"]),
]


def by_odeint(start):
    return odeint(lambda y, t: -y, start, jnp.array([0.0, 1.0]), rtol=1e-6, mxstep=200)[1]


def by_diffrax(start):
    decay = diffrax.ODETerm(lambda t, y, _: -y)
    return diffrax.diffeqsolve(decay, diffrax.Tsit5(), 0, 1, 0.25, start, max_steps=8).ys[0]


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
@pytest.mark.long
def test_the_start_of_a_decay_from_its_end(solve, key):
    """The end is the start over e, and is seen with unit noise: the start is N(e seen, e)."""

    def log_density(seen):
        return lambda start: -((solve(start) - seen) ** 2) / 2

    with jax.numpy_rank_promotion("allow"):
        fit = mc.laplace(log_density(2.0), 0.0)
        assert (fit.mode, fit.cov[0, 0]) == pytest.approx((2 * np.e, np.e**2), rel=1e-2)
        assert_near(
            mc.adaptive_importance(key, log_density(2.0), 0.0, 1024).expectation(), 2 * np.e
        )
        slope = jax.grad(lambda seen: mc.ars(key, log_density(seen), 100).values.mean())(2.0)
    assert slope == pytest.approx(np.e, rel=1e-3)
