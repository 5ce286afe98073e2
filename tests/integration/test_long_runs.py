"""Streaming past the point where a float32 sum stalls, and watching it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.integration.streaming.derivatives import nested_sum
from jaxmc.integration.streaming.moments import Moments
from tests.oracles import assert_mean


def test_every_total_still_grows_after_two_to_the_25_batches(dtype):
    def moments(rows):
        used, replicate = jnp.ones((1, 256), bool), jnp.zeros(1, int)
        return Moments.of(jnp.asarray(rows)[None], jnp.zeros((1, 1, 1)), used, replicate, 1, 1)

    rows = np.random.default_rng(0).exponential(size=(256, 2)).astype(dtype)
    one, more = moments(rows), 20_000
    long = jax.lax.fori_loop(0, 25, lambda _, total: total.merged(total), one)
    longer = jax.lax.fori_loop(0, more, lambda _, total: total.merged(one), long)
    for name in ("size", "sums", "squares", "fourths", "cross"):
        wanted = (2**25 + more) * np.asarray(getattr(one, name), float)
        np.testing.assert_allclose(getattr(longer, name), wanted, rtol=4 * np.finfo(dtype).eps)


def test_a_gradient_still_grows_after_two_to_the_24_batches():
    count = 2**24 + 2**21

    def total(a):
        return nested_sum(lambda i: jnp.where(i < count, a, 0), count, jnp.zeros(()))

    # Sums of whole numbers are exact until they pass 2^24, which only the outer loop's do.
    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    np.testing.assert_allclose([value, slope], count, rtol=1024 * np.finfo(value.dtype).eps)


def test_the_gradient_over_several_thousand_batches(key):
    def moment(rate, key):
        return mc.expectation(key, jnp.square, mc.Exponential(rate), 4100, batch_size=2).value

    runs = jax.jit(jax.vmap(jax.grad(moment), (None, 0)))(2.0, jax.random.split(key, 32))
    assert_mean(runs, -4 / 2.0**3)


def test_more_batches_than_can_be_numbered_are_refused(key):
    with pytest.raises(ValueError, match="batch_size of at least"):
        mc.expectation(key, jnp.sin, mc.Normal(0, 1), 2**34, batch_size=4)


def test_a_progress_bar_counts_batches_and_changes_nothing(key, capsys):
    def run(**options):
        return mc.expectation(key, jnp.cos, mc.Normal(0, 1), 256 * 30, batch_size=256, **options)

    quiet = run()
    assert "callback" not in str(jax.make_jaxpr(run)())
    assert not capsys.readouterr().err
    shown = run(progress=True)
    jax.effects_barrier()
    assert "30/30" in capsys.readouterr().err
    np.testing.assert_allclose(shown.value, quiet.value, rtol=4 * np.finfo(quiet.value.dtype).eps)


def test_a_progress_bar_ends_where_a_tolerance_is_met_also_under_grad(key, capsys):
    def area(high):
        estimate = mc.integrate(
            key,
            jnp.exp,
            0,
            high,
            256 * 1001,
            points="random",
            tol=0.02,
            batch_size=256,
            progress=True,
        )
        return estimate.value, estimate.info.num_draws

    _, used = jax.grad(area, has_aux=True)(1.0)
    jax.effects_barrier()
    assert 256 < used < 2560
    assert f" {int(used) // 256}/1001" in capsys.readouterr().err.split("\r")[-1]


def test_a_lane_that_has_finished_opens_no_more_bars(key, capsys):
    def run(tol):
        law = mc.Normal(0, 1)
        return mc.expectation(key, jnp.cos, law, 256 * 30, tol=tol, batch_size=256, progress=True)

    used = jax.vmap(run)(jnp.array([0.1, 0.008])).info.num_draws
    jax.effects_barrier()
    assert used[1] > 5 * used[0]
    assert capsys.readouterr().err.count("\n") == 2
