"""`as_sample` takes draws as people have them."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxmc as mc
from tests.oracles import assert_covers

only_float32 = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def chains(rho, *shape):
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 300))
    return signal.lfilter([1], [1, -rho], noise)[..., 300:]


UNLABELLED = {
    "slow": lambda: chains(0.95, 1000, 4000),
    "mild": lambda: chains(0.3, 1000, 4000),
    "independent": lambda: chains(0, 1000, 4000),
    "interleaved": lambda: chains(0.7, 1000, 8, 500).transpose(0, 2, 1).reshape(1000, -1),
    "sorted": lambda: np.sort(chains(0, 1000, 4000)),
}


@pytest.mark.parametrize("name", UNLABELLED)
def test_errors_allow_for_the_autocorrelation_that_shows(name):
    found = jax.jit(jax.vmap(lambda x: mc.as_sample(x).expectation()))(UNLABELLED[name]())
    assert_covers(*found.interval(), 0)
    assert np.mean(found.reliable) > 0.98


def test_the_ess_of_an_unlabelled_chain():
    assert mc.as_sample(chains(0.9, 20_000)).ess == pytest.approx(20_000 / 19, rel=0.3)
    with pytest.warns(mc.ReliabilityWarning, match="effective sample size"):
        mc.as_sample(chains(0.999, 1000))


def through_a_file(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


@pytest.mark.parametrize(
    "stored", [lambda x: x, through_a_file, lambda x: x.sort_index(level="draw")]
)
def test_a_frame_is_read_back_with_its_weights_and_chains(stored):
    x = chains(0.5, 4, 500).ravel()
    draws = mc.as_sample({"x": x}, 0.3 * x, chains=4)
    again = mc.as_sample(stored(draws.to_pandas()))
    assert list(again.values) == ["x"]
    first, second = draws.expectation(), again.expectation()
    assert second.value["x"] == pytest.approx(float(first.value["x"]), rel=1e-5)
    assert second.mcse["x"] == pytest.approx(float(first.mcse["x"]), rel=1e-4)
    assert again.info.r_hat["x"] == pytest.approx(float(draws.info.r_hat["x"]), rel=1e-4)


def test_failed_integer_draws_stay_failed(key):
    found = jax.jit(lambda rate: mc.as_sample(mc.Poisson(rate).sample(key, 100)).expectation())
    assert found(2.0).ok and not found(-2.0).ok


@only_float32
def test_long_integers_give_what_floats_give():
    assert mc.as_sample(np.full(100, 3_500_000_000)).expectation().value == np.float32(3.5e9)
    assert mc.as_sample([-3_500_000_000, 0] * 20).expectation().value == pytest.approx(-1.75e9)
    assert mc.Normal(np.int64(5e9), 1e6).mean == np.float32(5e9)
    assert mc.quadrature(jnp.ones_like, 0, np.uint64(5e9), 8).value == pytest.approx(5e9)
    assert mc.as_sample(np.arange(100)).values.dtype == np.int32


@only_float32
def test_what_float32_would_blur_is_kept_or_refused():
    z = chains(0, 1000)
    with pytest.raises(mc.SamplingError, match="jax_enable_x64"):
        mc.as_sample({"time": 1.7e9 + 10 * z, "z": z})
    assert mc.as_sample(1.7e9 + 1e5 * z).reliable
    shifted, plain = (mc.as_sample(z, c + z / 2).expectation().value for c in (-1e9, 0))
    assert shifted == pytest.approx(float(plain), rel=1e-5)
