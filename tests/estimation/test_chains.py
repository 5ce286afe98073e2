import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxmc as mc
from jaxmc.estimation.constructors import chain_sample
from jaxmc.estimation.estimate import Info
from jaxmc.status import Fault
from tests.oracles import assert_covers, assert_near, optimised

REFERENCE = pd.read_csv(pathlib.Path(__file__).parents[1] / "reference" / "chains.csv")
wrap = jax.jit(mc.as_sample, static_argnames="chains")


def autoregression(rho, *shape):
    """Stationary standard normal chains, along the last axis."""
    noise = np.random.default_rng(0).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def sticky(rate, *shape):
    """Chains that take a fresh exponential draw with that chance, and otherwise repeat."""
    rng = np.random.default_rng(0)
    latest = np.maximum.accumulate((rng.random(shape) < rate) * np.arange(shape[-1]), axis=-1)
    return np.take_along_axis(rng.exponential(size=shape), latest, axis=-1)


@pytest.mark.parametrize(("chains", "length"), [(4, 250), (3, 101), (1, 15)])
def test_diagnostics_are_those_of_r(chains, length, dtype):
    i = np.arange(1, chains * length + 1)
    noise = stats.norm.ppf(((i * i * 7919 + i * 104729) % 1000003 + 0.5) / 1000003)

    def walk(rho):
        return np.round(4096 * signal.lfilter([1], [1, -rho], noise)) / 4096

    shapes = {
        "plain": walk(0),
        "slow": walk(0.9),
        "antithetic": walk(-0.6),
        "tied": np.floor(walk(0.5)).astype(int),
        "shifted": walk(0.3) + 2 * (i <= length),
        "scaled": walk(0.3) * (1 + 3 * (i <= length)),
        "binary": walk(0.5) > 0.5,
    }
    sample, rows = wrap(shapes, chains=chains), REFERENCE[REFERENCE["chains"] == chains]
    # An ESS sums up to `length` correlations, each rounded.
    tolerance = max(1e-10, 250 * np.finfo(dtype).eps)
    for field in ("r_hat", "ess_bulk", "ess_tail"):
        found = np.array([getattr(sample.info, field)[name] for name in rows["shape"]])
        known = rows[field].notna().to_numpy()
        np.testing.assert_allclose(found[known], rows[field][known], tolerance, err_msg=field)
        assert np.isfinite(found).all()
    np.testing.assert_allclose(sample.ess, rows["ess_bulk"].min(), tolerance)


def test_many_coordinates_are_diagnosed_as_by_arviz_in_little_memory(dtype):
    az = pytest.importorskip("arviz")
    draws = np.round(autoregression(0.5, 401, 4, 500), 2).astype(dtype)
    rows = draws.reshape(401, -1).T
    program = jax.jit(lambda x: mc.as_sample(x, chains=4).info).lower(rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * draws.nbytes
    info, picked = program(rows), [0, 1, 199, 399, 400]
    for found, oracle in (info.r_hat, az.rhat), (info.ess_bulk, az.ess):
        expected = [oracle(x.astype(float)) for x in draws[picked]]
        np.testing.assert_allclose(np.asarray(found)[picked], expected, 1e-4)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.long
def test_intervals_cover(chains):
    @optimised
    def intervals(x):
        sample = mc.as_sample(x, chains=chains)
        means = sample.expectation(lambda x: (x, jax.numpy.exp(x / 2), x > 0.5))
        return means.interval(), sample.quantile(0.7).interval(), means.mcse[0]

    for rho in (-0.5, 0, 0.7, 0.95):
        x = autoregression(rho, 2000, chains, 1000 // chains).reshape(2000, -1).T
        means, quantiles, mcse = intervals(x)
        for low, high, truth in zip(*means, (0, np.exp(1 / 8), stats.norm.sf(0.5)), strict=True):
            assert_covers(low, high, truth, at_most=0.99)
        assert_covers(*quantiles, stats.norm.ppf(0.7), at_most=1)
        # Coverage is not bought with width: the MCSE is near the true standard error.
        assert 0.85 < np.median(mcse) / np.sqrt((1 + rho) / (1 - rho) / 1000) < 1.15


def test_alarms_sound_for_bad_chains_alone():
    def doubts(x):
        return mc.Doubt(int(wrap(x.reshape(len(x), -1).T, chains=4).doubts))

    good = autoregression(0.7, 300, 4, 500)
    good[1] = 3.0
    assert not doubts(good)
    chain = np.arange(4)[:, None]
    for bad, doubt in [
        (good[0] + 1.5 * (chain == 0), mc.Doubt.HIGH_R_HAT),
        (good[0] * (1 + 3 * (chain == 0)), mc.Doubt.HIGH_R_HAT),
        (good[0] + np.linspace(0, 3, 500), mc.Doubt.HIGH_R_HAT),
        (good[0] * (chain > 0), mc.Doubt.HIGH_R_HAT),
        (chain + np.zeros(500), mc.Doubt.HIGH_R_HAT),
        (autoregression(0.995, 4, 500), mc.Doubt.LOW_ESS),
    ]:
        assert doubt in doubts(np.concatenate([bad[None], good[1:]]))
    assert doubts(np.ones_like(good)) == mc.Doubt.STUCK_CHAIN


def test_repeats_are_no_heavy_tail_but_a_heavy_tail_is():
    @jax.jit
    @jax.vmap
    def heavy(x):
        return mc.as_sample(x, chains=1).expectation().doubts & int(mc.Doubt.HEAVY_TERMS) != 0

    for rate in (0.05, 0.2, 0.6):
        assert np.sum(heavy(sticky(rate, 200, 2000))) <= stats.binom.isf(0.01, 200, 0.005)
    assert np.mean(heavy(np.exp(1.2 * sticky(0.8, 200, 2000)))) > 0.8


def test_weights_running_estimates_and_unseen_events():
    x = autoregression(0.8, 4, 2000)
    sample = mc.as_sample(x.ravel(), 0.3 * x.ravel(), chains=4)
    path = sample.running(steps=4)
    early = x[:, : path.info.num_draws[2] // 4]
    np.testing.assert_allclose(path.value[2], np.average(early, weights=np.exp(0.3 * early)), 1e-4)
    assert_near(path, 0.3)
    assert "4 chains" in repr(sample)
    assert sample.ess < sample.info.ess_bulk
    assert sample.probability(lambda x: x < 9).ess <= sample.ess


def test_a_samplers_figures_and_failures_pass_through():
    @jax.jit
    def build(failed):
        fault, doubts = Fault.when(failed, mc.Status.NAN_DENSITY), np.int32(mc.Doubt.NO_HITS)
        return chain_sample(jax.numpy.arange(8.0), 2, fault, info=Info(rate=0.5), doubts=doubts)

    assert build(False).info.rate == 0.5
    assert build(False).ess == 2
    assert build(False).doubts == mc.Doubt.NO_HITS | mc.Doubt.TOO_FEW_DRAWS
    assert np.isnan(build(True).ess)
    assert np.isnan(build(True).values).all()
    for values in (np.zeros(10), np.zeros((4, 100))):
        with pytest.raises(ValueError, match="one after another"):
            mc.as_sample(values, chains=4)
