import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import jaxmc as mc
from jaxmc.tracing.versions import enable_x64
from tests.oracles import assert_counts, assert_law, assert_mean

INF = np.inf


def test_a_cdf_with_an_atom_and_a_flat_stretch(key):
    # Uniform on [0, 1], an atom at 2, and an exponential from 3 on.
    dist = mc.from_cdf(
        lambda x: (
            0.25 * jnp.clip(x, 0, 1) + 0.25 * (x >= 2) - 0.5 * jnp.expm1(-jnp.maximum(x - 3, 0))
        )
    )
    np.testing.assert_allclose(
        dist.quantile([0.125, 0.25, 0.26, 0.5, 0.75]), [0.5, 1, 2, 2, 3 + np.log(2)], rtol=1e-6
    )
    np.testing.assert_allclose(
        np.exp(dist.log_prob([0.5, 1.5, 2, 4])), [0.25, 0, 0.25, 0.5 / np.e], rtol=1e-5
    )
    x = np.asarray(dist.sample(key, 20_000))
    assert_counts(np.select([x <= 1, x == 2, x >= 3], [0, 1, 2], 3), [0.25, 0.25, 0.5, 0])
    assert_law(x[x >= 3], stats.expon(3).cdf)


def test_a_survival_function_keeps_the_upper_tail():
    dist = mc.from_cdf(jax.nn.sigmoid, sf=lambda x: jax.nn.sigmoid(-x))
    np.testing.assert_allclose(dist.upper_quantile(1e-30), stats.logistic.isf(1e-30), rtol=1e-6)


def test_gradients_see_mass_cross_a_gap(key):
    def mean(share, key):
        dist = mc.from_cdf(
            lambda x: share * jnp.clip(x, 0, 1) + (1 - share) * jnp.clip(x - 5, 0, 1)
        )
        return mc.draw(key, dist, 200).expectation().value

    assert_mean(jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(0.3, jax.random.split(key, 50)), -5)


@pytest.mark.parametrize(
    "cdf",
    [
        jnp.sin,
        lambda x: jnp.exp(-(x**2)),
        lambda x: 0.5 * jax.nn.sigmoid(x),
        lambda x: 1 - jnp.exp(-x),
    ],
)
def test_what_is_no_cdf_is_refused(cdf):
    with pytest.raises(ValueError, match="rise from 0 to 1"):
        mc.from_cdf(cdf)


def test_the_inverse_transform(key):
    dist, peer = mc.from_quantile(lambda u: (-jnp.log1p(-u)) ** 0.5), stats.weibull_min(2)
    assert_law(dist.sample(key, 20_000), peer.cdf)
    x = np.array([-1, 1e-6, 0.5, 2])
    np.testing.assert_allclose(dist.cdf(x), peer.cdf(x), rtol=1e-5)
    np.testing.assert_allclose(dist.log_prob(x), peer.logpdf(x), rtol=1e-4)
    assert [*map(float, dist.support)] == [0, INF]
    die = mc.from_quantile(lambda u: jnp.ceil(6 * u).astype(int))
    np.testing.assert_allclose(
        np.exp(die.log_prob([0, 1, 2.5, 6, 7])), [0, 1 / 6, 0, 1 / 6, 0], rtol=1e-5, atol=1e-30
    )
    with pytest.raises(ValueError, match="never fall"):
        mc.from_quantile(lambda u: -u)


PMFS = {
    "poisson": lambda k, p: k * jnp.log(p) - gammaln(k + 1),
    "power": lambda k, p: -p * jnp.log(k),
    "bell": lambda k, p: -((k - p) ** 2) / (2 * jnp.abs(p)),
    "twins": lambda k, p: jnp.logaddexp(-((k - 5) ** 2) / 2, -((k - p) ** 2) / 2),
    "even": lambda k, p: jnp.where(k % 2 == 0, -p * k, -jnp.inf),
}


def summed(name, p, **options):
    index, branches = list(PMFS).index(name), list(PMFS.values())
    return mc.from_log_pmf(lambda k: jax.lax.switch(index, branches, k, float(p)), **options)


@pytest.mark.parametrize(
    ("name", "p", "support", "k"),
    [
        ("poisson", 3.5, (0, INF), np.arange(60)),
        ("poisson", 3.5, (2, 4), np.arange(2, 5)),
        ("bell", 1e6, (0, INF), np.arange(990_000, 1_010_000)),
        ("bell", -5e6, (-INF, INF), np.arange(-5_020_000, -4_980_000)),
        ("twins", 3e5, (0, INF), np.r_[0:30, 299_980:300_020]),
        ("even", 0.05, (0, INF), np.arange(1000)),
    ],
)
@pytest.mark.long
def test_a_pmf_is_found_and_summed(key, dtype, name, p, support, k):
    dist = summed(name, p, support=support)
    with enable_x64(True):
        logs = np.asarray(PMFS[name](k.astype(float), p))
    pmf = np.exp(logs - special.logsumexp(logs))
    rounding = 64 * np.finfo(dtype).eps
    assert np.max(np.abs(dist.cdf(k) - np.cumsum(pmf))) <= dist.u_error + rounding
    assert abs(dist.log_normalizer - special.logsumexp(logs)) <= dist.u_error + 8 * rounding
    draws = np.asarray(dist.sample(key, 100_000))
    assert np.isin(draws, k).all()
    assert_counts(np.searchsorted(k, draws), pmf)
    likely = k[pmf > 0.3 * pmf.max()]
    np.testing.assert_array_equal(dist.quantile(dist.cdf(likely)), likely)


def test_a_heavy_tail_is_followed_and_a_divergent_one_refused():
    zipf = summed("power", 2, support=(1, INF))
    k = np.array([1, 10, 12_345])
    np.testing.assert_allclose(zipf.sf(k), special.zeta(2, k + 1) / special.zeta(2), rtol=1e-3)
    with pytest.raises(mc.SamplingError, match="not summable"):
        summed("power", 1, support=(1, INF))
    with pytest.raises(mc.SamplingError, match=r"\+inf at x = 0"):
        summed("power", 2)


def test_a_pmf_may_index_a_table():
    dist = mc.from_log_pmf(lambda k: jnp.log(jnp.array([1.0, 0.0, 3.0]))[k], support=(0, 2))
    np.testing.assert_allclose(dist.cdf([0, 1, 2]), [0.25, 0.25, 1], rtol=1e-6)


def test_truncation_keeps_an_atom_on_its_lower_bound():
    inflated = mc.from_cdf(lambda x: jnp.where(x < 0, 0, 1 - jnp.exp(-x) / 2))
    cut = mc.Truncated(inflated, 0, np.log(2))
    np.testing.assert_allclose(cut.cdf([-1, 0]), [0, 2 / 3], rtol=1e-5)
    assert cut.from_uniform(0.5) == 0


def test_the_score_follows_a_moving_bound_of_a_cdf(key):
    def chance(top):
        uniform = mc.from_cdf(lambda x: x / top, support=(0, top))
        return mc.draw(key, uniform, n).probability(lambda x: x < 1).value

    # The estimate is -p / top, for a share p whose standard deviation is 1 / (2 sqrt(n)).
    n = 4096
    np.testing.assert_allclose(jax.jit(jax.grad(chance))(2.0), -0.25, atol=4.4 / 4 / np.sqrt(n))
