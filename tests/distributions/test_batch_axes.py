"""Leading batch axes of the multivariate normal, the Dirichlet distribution and mixtures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import Z, assert_counts, assert_law, assert_mean

MEANS = np.array([[0, 0], [1, -2], [3, 4.0]])
COVS = np.array([[[1, 0.5], [0.5, 2]], [[4, -1], [-1, 1]], [[0.3, 0], [0, 0.2]]])
RATES, ZEROS = np.array([0.5, 3, 12]), np.array([0.1, 0.5, 0.8])


def assert_same(found, right, dtype):
    assert np.shape(found) == np.shape(right)
    np.testing.assert_allclose(found, right, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("mean", "cov"), [(MEANS, COVS[0]), (MEANS[1], COVS), (MEANS[:2, None], COVS)]
)
def test_means_and_matrices_broadcast(mean, cov, key, dtype):
    batch = np.broadcast_shapes(mean.shape[:-1], cov.shape[:-2])
    means, covs = np.broadcast_to(mean, (*batch, 2)), np.broadcast_to(cov, (*batch, 2, 2))
    each = list(map(stats.multivariate_normal, means.reshape(-1, 2), covs.reshape(-1, 2, 2)))
    x = np.array([[0.5, 1], [2, -1]])
    right = np.stack([one.logpdf(x) for one in each], -1).reshape(2, *batch)
    for form in ({"cov": cov}, {"scale_tril": np.linalg.cholesky(cov)}):
        dist = mc.MultivariateNormal(mean, **form)
        assert_same(dist.log_prob(x.reshape(2, *[1] * len(batch), 2)), right, dtype)
    assert_same(dist.mean, means, dtype)
    assert_same(dist.variance, np.diagonal(covs, 0, -2, -1), dtype)
    assert_same(dist.entropy(), np.reshape([one.entropy() for one in each], batch), dtype)
    draws = np.asarray(dist.sample(key, 4000))
    assert draws.shape == (4000, *batch, 2)
    white = np.linalg.solve(np.linalg.cholesky(covs), (draws - means)[..., None]).reshape(4000, -1)
    assert_law(white.sum(1), stats.norm(0, np.sqrt(white.shape[1])).cdf)
    assert_law(white, stats.norm.cdf)


def test_a_shared_covariance_is_held_once():
    dist = mc.MultivariateNormal(np.zeros((1000, 2)), COVS[0])
    assert sum(x.size for x in jax.tree.leaves(dist)) < 2100


def test_dirichlet_concentrations_have_batch_axes(key, dtype):
    concentration, x = np.array([[1, 2, 3], [0.5, 4, 9]]), np.array([0.25, 0.25, 0.5])
    dist = mc.Dirichlet(concentration)
    assert_same(dist.log_prob(x), [stats.dirichlet.logpdf(x, a) for a in concentration], dtype)
    assert_same(dist.mean, [stats.dirichlet.mean(a) for a in concentration], dtype)
    draws = dist.sample(key, 4000)
    assert_law(draws[:, 0, 0], stats.beta(1, 5).cdf)
    assert_law(draws[:, 1, 2], stats.beta(9, 4.5).cdf)


@pytest.mark.parametrize("zeros", [ZEROS, ZEROS[:1]], ids=["each", "shared"])
def test_a_zero_inflated_regression_has_a_choice_in_each_row(zeros, key, dtype):
    dist = mc.Mixture(np.stack([zeros, 1 - zeros], -1), [mc.PointMass(0), mc.Poisson(RATES)])
    k = np.arange(60)[:, None]
    masses = zeros * (k == 0) + (1 - zeros) * stats.poisson.pmf(k, RATES)
    assert isinstance(dist, mc.Mixture)
    assert_same(dist.log_prob(k), np.log(masses), dtype)
    assert_same(dist.cdf(k), np.cumsum(masses, 0), dtype)
    assert_same(dist.mean, (1 - zeros) * RATES, dtype)
    absent = dist.sample(key, 4000)[:, 1:] == 0
    first, second = ([1 - p, p] for p in masses[0, 1:])
    assert_counts(2 * absent[:, 0] + absent[:, 1], np.outer(first, second).ravel())


def test_weights_without_batch_axes_make_one_choice_for_a_whole_draw(dtype):
    parts, x = [mc.Normal(MEANS[0], 1), mc.Normal(MEANS[1], 1)], np.array([0.5, -1])
    densities = stats.norm.pdf(x, MEANS[:2])
    assert_same(mc.Mixture([1, 1], parts).log_prob(x), np.log(densities.prod(1).mean()), dtype)
    assert_same(mc.Mixture([[1, 1]], parts).log_prob(x), np.log(densities.mean(0)), dtype)
    with pytest.raises(ValueError, match=r"weights\[None\]"):
        mc.Mixture([1, 1], [mc.PointMass(0), mc.Poisson(RATES)])


def test_a_batch_axis_of_one_broadcasts_with_the_points(dtype):
    x = np.array([[0.25, 0.75], [0.5, 0.5], [0.125, 0.875]])
    assert_same(mc.Dirichlet([[2, 3]]).log_prob(x), stats.beta.logpdf(x[:, 0], 2, 3), dtype)
    right = stats.multivariate_normal.logpdf(x, MEANS[1], COVS[0])
    assert_same(mc.MultivariateNormal(MEANS[1:2], COVS[0]).log_prob(x), right, dtype)
    blend = mc.Mixture([[1, 3]], [mc.Uniform(0, 1), mc.Uniform(0, 2)])
    assert_same(blend.cdf(x), 5 / 8 * x, dtype)


def test_components_of_other_kinds_share_the_batch(dtype):
    weights = np.stack([ZEROS, 1 - ZEROS], -1)
    hurdle = mc.Mixture(weights, [mc.PointMass(0), mc.Truncated(mc.Poisson(RATES), 1)])
    positive = stats.poisson.pmf(2, RATES) / stats.poisson.sf(0, RATES)
    assert_same(hurdle.log_prob(2), np.log((1 - ZEROS) * positive), dtype)

    x = np.array([0.25, 0.75])
    vectors = mc.Mixture(weights, [mc.MultivariateNormal(MEANS, COVS[0]), mc.Dirichlet([[2, 3]])])
    normal = np.array([stats.multivariate_normal.pdf(x, mean, COVS[0]) for mean in MEANS])
    right = np.log(ZEROS * normal + (1 - ZEROS) * stats.beta.pdf(0.25, 2, 3))
    assert_same(vectors.log_prob(x), right, dtype)


def test_a_batch_of_mixed_vectors_has_the_right_gradient(key):
    def mean(a, key):
        parts = [mc.MultivariateNormal(a * MEANS, COVS[0]), mc.MultivariateNormal([0, 0], COVS[1])]
        draws, scores = mc.Mixture([[a, 1]], parts).sample_and_score(key)
        return draws.sum() * jnp.exp(scores)

    # The mean is 6 a^2 / (1 + a).
    assert_mean(
        jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(1.0, jax.random.split(key, 40_000)), 4.5
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda a: mc.MultivariateNormal([0, 0], a[:, None, None] * COVS[:1]),
        lambda a: mc.MultivariateNormal(jnp.log(a)[:, None] * jnp.ones((1, 2)), COVS[0]),
        lambda a: mc.Dirichlet(a[:, None] * jnp.ones((1, 2))),
        lambda a: mc.Mixture([[1, 1]], [mc.Normal(0, 1), mc.Normal(0, a)]),
    ],
    ids=["cov", "mean", "Dirichlet", "Mixture"],
)
def test_an_invalid_batch_element_spoils_only_its_own_term(make):
    terms = jax.jit(lambda a: make(a).log_prob([0.25, 0.75]))
    found, right = terms(jnp.array([2.0, -1])), terms(jnp.array([2.0, 1]))
    assert found[0] == right[0]
    assert np.isnan(found[1])
    with pytest.raises(ValueError, match="must be"):
        make(jnp.array([2.0, -1]))


def test_batches_that_do_not_fit_are_refused(key):
    with pytest.raises(ValueError, match="leading axes that broadcast"):
        mc.MultivariateNormal(MEANS[:2], COVS)
    with pytest.raises(ValueError, match="shaped like draws"):
        mc.MultivariateNormal(MEANS, COVS).log_prob(np.zeros((3, 1)))
    with pytest.raises(ValueError, match="a box takes one distribution"):
        mc.box_probability(key, mc.MultivariateNormal(MEANS, COVS[0]), 0, 1, 1024)
    with pytest.raises(ValueError, match="do not broadcast"):
        mc.Mixture(np.ones((2, 2)), [mc.PointMass(0), mc.Poisson(RATES)])
    with pytest.raises(ValueError, match="some weight must be positive"):
        mc.Mixture([[1, 1], [0, 0]], [mc.PointMass(0), mc.Poisson(1)])
    with pytest.raises(TypeError, match="cannot be split"):
        mc.Mixture([[1, 1]], [mc.PointMass(0), mc.Categorical(np.ones((3, 2)))])


def test_the_score_gradient_of_many_draws_of_a_batch_is_whole(key):
    def mean(locations):
        batch = jax.vmap(lambda loc: mc.Normal(loc, 1))(locations)
        return mc.expectation(key, jnp.sum, batch, 2**16, gradient="score").value

    # A draw's term is z1 (z1 + z2 + z3), whose variance is 4.
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(jnp.ones(3)), 1, atol=Z * 2 / 2**8)
