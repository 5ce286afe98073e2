import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_counts, assert_law, assert_mean


def test_a_falling_map_of_a_scalar(key):
    dist, peer = (
        mc.Transformed(mc.Exponential(1), lambda x: -jnp.log(x), lambda y: jnp.exp(-y)),
        stats.gumbel_r,
    )
    y = np.array([-3.0, 0.0, 2.0, 40.0])
    np.testing.assert_allclose(dist.log_prob(y), peer.logpdf(y), rtol=1e-5)
    np.testing.assert_allclose(dist.log_sf(y), peer.logsf(y), rtol=1e-4)
    np.testing.assert_allclose(dist.upper_quantile([1e-20, 0.7]), peer.isf([1e-20, 0.7]), rtol=1e-5)
    assert [*map(float, dist.support)] == [-np.inf, np.inf]
    assert_law(dist.sample(key, 20_000), peer.cdf)


def test_a_saturating_map_has_bounds_that_move(key):
    def squashed(top):
        return mc.Transformed(
            mc.Logistic(0, 1), lambda x: top * jax.nn.sigmoid(x), lambda y: jnp.log(y / (top - y))
        )

    np.testing.assert_allclose(
        squashed(2.0).log_prob([-1, 0.5, 3]), [-np.inf, -np.log(2), -np.inf], rtol=1e-5
    )
    below = jax.grad(
        lambda top, key: mc.draw(key, squashed(top), 1000).probability(lambda y: y < 1).value
    )
    assert_mean(jax.jit(jax.vmap(below, (None, 0)))(2.0, jax.random.split(key, 100)), -0.25)


def test_a_map_of_vectors_gets_its_jacobian(key):
    matrix = np.array([[2.0, 1.0], [-1.0, 0.5]])
    dist = mc.Transformed(
        mc.Normal(jnp.zeros(2), 1),
        lambda x: jnp.exp(matrix @ x),
        lambda y: np.linalg.inv(matrix) @ jnp.log(y),
    )
    logs = np.log(np.asarray(dist.sample(key, 20), float))
    expected = stats.multivariate_normal(cov=matrix @ matrix.T).logpdf(logs) - logs.sum(axis=1)
    np.testing.assert_allclose(dist.log_prob(np.exp(logs)), expected, rtol=1e-4, atol=1e-5)
    assert dist.log_prob([-1.0, 1.0]) == -np.inf


def test_a_map_of_a_discrete_law_has_no_jacobian():
    signs = mc.Transformed(mc.Bernoulli(0.25), lambda k: 4 * k - 2, lambda y: (y + 2) / 4)
    np.testing.assert_allclose(np.exp(signs.log_prob([-2, 1, 2])), [0.75, 0, 0.25], rtol=1e-6)


@pytest.mark.parametrize(
    ("forward", "inverse"), [(jnp.square, jnp.sqrt), (jnp.exp, jnp.exp), (jnp.log, jnp.exp)]
)
def test_maps_that_do_not_undo_each_other_are_refused(forward, inverse):
    with pytest.raises(ValueError, match="one-to-one"):
        mc.Transformed(mc.Normal(0, 1), forward, inverse)


@pytest.mark.parametrize(
    ("forward", "inverse"), [(jnp.reciprocal, jnp.reciprocal), (jnp.log, jnp.exp)]
)
def test_a_map_that_breaks_only_in_a_far_tail_is_refused(forward, inverse):
    with pytest.raises(ValueError, match="monotone"):
        mc.Transformed(mc.Normal(10, 1), forward, inverse)


def test_only_the_continuous_coordinates_of_a_mixed_law_get_a_jacobian():
    dist = mc.Transformed(
        mc.Joint({"k": mc.Bernoulli(0.25), "z": mc.Normal(0, 1)}),
        lambda x: jnp.stack([x["k"] / 2, jnp.exp(x["z"] + x["k"])]),
        lambda y: {"k": 2 * y[0], "z": jnp.log(y[1]) - 2 * y[0]},
    )
    expected = np.log(0.25) + stats.lognorm(1, scale=np.e).logpdf(3)
    np.testing.assert_allclose(
        dist.log_prob([[0.5, 3], [0.4, 3], [0.5, -1]]), [expected, -np.inf, -np.inf], rtol=1e-5
    )


def test_float32_components_mix_with_others_and_meet_finer_levels():
    narrow = mc.Logistic(np.float32(0), np.float32(1))
    np.testing.assert_allclose(mc.Mixture([1, 1], [narrow, mc.Logistic(0, 1)]).cdf(0), 0.5, 1e-6)

    def quantile(loc):
        return mc.Mixture([1], [mc.Logistic(loc, np.float32(1))]).quantile(0.3)

    np.testing.assert_allclose(jax.jit(jax.grad(quantile))(np.float32(0)), 1, rtol=1e-5)


def test_a_mixture_of_different_families(key):
    weights, peers = (
        np.array([0.2, 0, 0.8]),
        [stats.norm(-30, 1), stats.cauchy(), stats.expon(0, 0.5)],
    )
    dist = mc.Mixture(5 * weights, [mc.Normal(-30, 1), mc.Cauchy(0, 1), mc.Exponential(2)])

    def blend(method):
        return lambda x: weights @ [getattr(peer, method)(np.asarray(x, float)) for peer in peers]

    assert_law(dist.sample(key, 50_000), blend("cdf"))
    p = np.array([1e-25, 0.1, 0.3])
    np.testing.assert_allclose(blend("cdf")(dist.quantile(p)), p, rtol=1e-4)
    np.testing.assert_allclose(blend("sf")(dist.upper_quantile(p)), p, rtol=1e-4)
    x = np.array([-35.0, -15.0, 1.0])
    np.testing.assert_allclose(dist.log_prob(x), np.log(blend("pdf")(x)), rtol=1e-5)


def test_mixture_draws_move_with_their_components_but_not_their_weights(key):
    def draws(loc, weight):
        parts = [mc.Normal(0, 1), mc.Normal(loc, 1)]
        return mc.Mixture([weight, 1 - weight], parts).sample(key, 20_000)

    assert_mean(jax.jit(jax.jacfwd(draws))(2.0, 0.3), 0.7)
    with pytest.raises(TypeError, match="sample_and_score"):
        jax.jacfwd(draws, 1)(2.0, 0.3)


def test_a_vector_takes_all_its_coordinates_from_one_component(key):
    dist = mc.Mixture(
        [1, 3], [mc.Normal(jnp.zeros(2), 1), mc.MultivariateNormal([50, 50], np.eye(2))]
    )
    u = np.random.default_rng(0).random((10_000, dist.uniform_dim))
    for x in dist.sample(key, 10_000), dist.from_uniform(u):
        assert np.all((x[:, 0] > 25) == (x[:, 1] > 25))
        assert_counts(np.asarray(x[:, 0] > 25, int), [0.25, 0.75])
    np.testing.assert_allclose(dist.log_prob([0, 0]), np.log(0.25 / (2 * np.pi)), rtol=1e-5)


def test_bad_mixtures_are_named():
    two = [mc.Normal(0, 1), mc.Normal(1, 1)]
    for weights, components, message in [
        ([1, -1], two, "not negative"),
        ([0, 0], two, "positive"),
        ([1], two, "one a component"),
        ([1, 1], [mc.Normal(0, 1), mc.Bernoulli(0.5)], "one shape and type"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.Mixture(weights, components)


def test_textbook_constructions(dtype):
    u = np.random.default_rng(0).random((50_000, 5))
    pairs = mc.box_muller(u[:, :2])
    assert_law(pairs, stats.norm.cdf)
    assert_law(np.sum(pairs**2, axis=1), stats.chi2(2).cdf)
    assert_law(mc.gamma_from_exponentials(u), stats.gamma(5).cdf)
    assert_law(mc.beta_from_exponentials(u, 2), stats.beta(2, 3).cdf)
    assert_counts(mc.binomial_from_bernoullis(u, 0.3), stats.binom(5, 0.3).pmf(range(6)))
    assert_counts(mc.coins_from_uniform(u[:, 0], 5) @ 2 ** np.arange(5), np.full(32, 1 / 32))
    p = np.append(np.geomspace(1e-30, 0.5, 200), np.linspace(0.5, 0.999, 200))
    np.testing.assert_allclose(mc.rough_normal_quantile(p), special.ndtri(p), atol=4.5e-4, rtol=0)
    with pytest.raises(ValueError, match="fair digits"):
        mc.coins_from_uniform(0.3, 60)
