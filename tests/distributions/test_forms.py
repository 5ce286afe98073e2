"""Families by their logits, mean or Cholesky factor, against mpmath and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_counts

LOGITS = [0, 1e-6, -0.4, 3, 17, -17, 60, -100, 100, 1e4, -1e4]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


def exactly(function, *arrays):
    """An mpmath function of the very numbers that jaxmc is given."""
    return np.vectorize(lambda *x: float(function(*map(mp.mpf, x))))(
        *(np.asarray(x, float) for x in arrays)
    )


def assert_close(found, right, ulps, size=0):
    """Within so many roundings of the value, and of the size of what else it is made of."""
    grain, found = np.finfo(found.dtype), np.asarray(found, float)
    allowed = ulps * grain.eps * (np.abs(right) + size) + 1e6 * grain.tiny
    assert np.all(np.abs(found - right) <= allowed), np.max(np.abs(found - right) / allowed)


def derivatives(function, x, order):
    """Of an elementwise function: its value, and its derivatives up to that order."""
    functions = [function]
    for _ in range(order):
        functions.append(jax.grad(lambda x, last=functions[-1]: last(x).sum()))
    return jax.jit(lambda x: [f(x) for f in functions])(x)


def binomial_log_mass(n, k, logits):
    softplus = [mp.log1p(mp.exp(x)) for x in (-logits, logits)]
    return mp.log(mp.binomial(n, k)) - k * softplus[0] - (n - k) * softplus[1]


@pytest.mark.quick
def test_logits_keep_the_tail_that_p_rounds_away():
    dist = mc.Bernoulli(logits=[17, -1e4, np.inf, -np.inf])
    np.testing.assert_allclose(dist.log_prob([0, 1, 1, 1]), [-17, -1e4, 0, -np.inf], rtol=1e-7)


@pytest.mark.parametrize("n", [None, 7])
def test_the_log_mass_and_three_derivatives_are_right_at_all_logits(n, dtype):
    def log_prob(logits):
        return (mc.Binomial(n, logits=logits) if n else mc.Bernoulli(logits=logits)).log_prob(k)

    trials = n or 1
    k, logits = np.meshgrid(np.arange(trials + 1), np.array([*LOGITS, 1e30, -1e30], dtype))
    p, q = (special.expit(sign * logits.astype(float)) for sign in (1, -1))
    found = derivatives(log_prob, logits, 3)
    assert_close(found[0], exactly(binomial_log_mass, trials, k, logits), 16)
    assert_close(found[1], k * q - (trials - k) * p, 4, k * q)
    assert_close(found[2], -trials * p * q, 8)
    assert_close(found[3], trials * p * q * (p - q), 8, trials * p * q)

    k, logits = np.array([0, 0, trials, trials, -1, 0.5]), np.inf * np.array([-1, 1, -1, 1, 1, 1])
    found = derivatives(log_prob, logits.astype(dtype), 3)
    assert found[0].tolist() == [0, -np.inf, -np.inf, 0, -np.inf, -np.inf]
    assert found[1].tolist() == [0, -trials, trials, 0, 0, 0]
    assert not np.any(found[2:])


def test_many_trials_cost_no_more_than_a_rounding_of_the_logits(dtype):
    n, logits, z = np.meshgrid([1000, 10**6, 2 * 10**9], [0, 0.7, -5, 19.5, -19.5], [0, 1, -4])
    logits = logits.astype(dtype)
    p, q = (special.expit(sign * logits.astype(float)) for sign in (1, -1))
    k = np.clip(np.round(n * p + z * np.sqrt(n * p * q)), 0, n).astype(int)
    right = exactly(binomial_log_mass, n, k, logits)
    condition = np.abs(k * q - (n - k) * p) * (1 + np.abs(logits))
    assert_close(mc.Binomial(n, logits=logits).log_prob(k), right, 8, condition)
    assert mc.Binomial(0, logits=[np.inf, -np.inf, 3]).log_prob(0).tolist() == [0, 0, 0]


@pytest.mark.parametrize("n", [None, 9])
def test_tails_moments_and_draws_follow_the_logits(n, key, dtype):
    def log_tail(first, last, logits):
        counts = range(int(first), int(last) + 1)
        masses = [mp.exp(binomial_log_mass(trials, k, logits)) for k in range(trials + 1)]
        tail = sum(masses[k] for k in counts)
        rest = sum(x for k, x in enumerate(masses) if k not in counts)
        return mp.log(tail) if tail < rest else mp.log1p(-rest)

    trials, logits = n or 1, np.array(LOGITS, dtype)
    dist = mc.Binomial(n, logits=logits) if n else mc.Bernoulli(logits=logits)
    k = np.arange(trials)[:, None]
    for found, ends in ((dist.log_cdf(k), (0, k)), (dist.log_sf(k), (k + 1, trials))):
        right = exactly(log_tail, *ends, logits)
        # A log near 0 is the exp of the other tail's.
        assert_close(found, right, 32, np.abs(right * np.log(np.clip(-right, 1e-300, 1))))
    p, q = (special.expit(sign * logits.astype(float)) for sign in (1, -1))
    assert_close(dist.mean, trials * p, 4)
    assert_close(dist.variance, trials * p * q, 8)
    assert dist.quantile(1e-9).tolist() == (trials - stats.binom.isf(1e-9, trials, q)).tolist()
    draws = dist.sample(key, 4000)
    for column, rarer in zip(
        np.where(p > q, trials - draws, draws).T, np.minimum(p, q), strict=True
    ):
        assert_counts(column, stats.binom.pmf(np.arange(trials + 1), trials, rarer))


def test_the_rare_failures_of_many_trials_are_drawn(key):
    failures = 10**9 - mc.Binomial(10**9, logits=20).sample(key, 4000)
    assert_counts(failures, stats.binom.pmf(np.arange(30), 10**9, special.expit(-20)))


def test_the_entropy_keeps_the_small_tail(dtype):
    def entropy(x):
        return sum(mp.log1p(mp.exp(y)) / (1 + mp.exp(y)) for y in (x, -x))

    logits = np.array(LOGITS, dtype)
    value, gradient = derivatives(lambda x: mc.Bernoulli(logits=x).entropy(), logits, 1)
    assert_close(value, exactly(entropy, logits), 8)
    spread = special.expit(logits.astype(float)) * special.expit(-logits.astype(float))
    assert_close(gradient, -logits * spread, 8, spread)


def negative_binomial_log_mass(n, k, mean):
    ways = mp.loggamma(n + k) - mp.loggamma(n) - mp.loggamma(k + 1)
    return ways - n * mp.log1p(mean / n) - k * mp.log1p(n / mean)


def test_a_negative_binomial_is_right_at_any_size_and_mean(dtype):
    def log_prob(n, mean):
        return mc.NegativeBinomial(n, mean=mean).log_prob(k)

    n, mean, z = np.meshgrid([0.01, 3, 1e4, 1e9, 1e15], [1e-12, 0.3, 5, 1e8, 1e25], [-9, 0, 1, 5])
    k = np.clip(np.ceil(mean + z * np.sqrt(mean + mean**2 / n)), 0, 2e9).astype(int)
    n, mean = n.astype(dtype), mean.astype(dtype)
    value, gradient = derivatives(lambda mean: log_prob(n, mean), mean, 1)
    assert_close(value, exactly(negative_binomial_log_mass, n, k, mean), 64)
    right = exactly(lambda n, k, m: (k - m) / m * n / (n + m), n, k, mean)
    assert_close(gradient, right, 64, n / (n + mean.astype(float)) * (mean < 1e9))

    def by_size(n, k, m):
        return mp.digamma(n + k) - mp.digamma(n) - mp.log1p(m / n) + (m - k) / (n + m)

    # So that the error is that of a derivative in log n, on the scale of the log mass.
    size = (1 + np.abs(np.asarray(value, float))) / n
    assert_close(
        derivatives(lambda n: log_prob(n, mean), n, 1)[1], exactly(by_size, n, k, mean), 64, size
    )


def test_a_negative_binomial_tends_to_poisson_and_may_have_a_mean_of_zero(key, dtype):
    n, mean, k = np.array([1e9, 2.5, 3]), np.array([5, 5, 0.0], dtype), np.arange(30)[:, None]
    dist, right = mc.NegativeBinomial(n, mean=mean), [stats.poisson(5), stats.nbinom(2.5, 1 / 3)]
    # An n of 1e9 is itself within (k - 5)^2 / 2n of the limit.
    rtol = 4e-7 + 200 * np.finfo(dtype).eps
    for method in ("cdf", "sf"):
        found = getattr(dist, method)(k)
        np.testing.assert_allclose(
            found[:, :2], np.hstack([getattr(x, method)(k) for x in right]), rtol
        )
        assert set(found[:, 2].tolist()) == {float(method == "cdf")}
    assert dist.quantile(0.999).tolist() == [*(x.ppf(0.999) for x in right), 0]
    np.testing.assert_allclose(dist.variance, [5, 15, 0], rtol)
    draws = dist.sample(key, 10_000)
    for column, oracle in zip(draws.T, [*right, stats.poisson(0)], strict=True):
        assert_counts(column, oracle.pmf(np.arange(100)))
    value, gradient = derivatives(
        lambda m: mc.NegativeBinomial(3, mean=m).log_prob([0, 1]), np.zeros(2, dtype), 1
    )
    assert (value.tolist(), gradient.tolist()) == ([0, -np.inf], [-1, 0])
    assert mc.NegativeBinomial(n, mean=5).mean.tolist() == [5, 5, 5]


def test_a_cholesky_factor_is_used_as_it_is(dtype):
    # Its covariance rounds to a singular matrix, in either precision.
    tiny = 2.0**-40
    lower = np.array([[1, 0], [1, tiny]], dtype)
    dist = mc.MultivariateNormal([0, 0], scale_tril=lower)
    np.testing.assert_array_equal(dist.scale_tril, lower)
    right = stats.norm.logpdf([0, 3]).sum() - np.log(tiny)
    assert_close(dist.log_prob([0, 3 * tiny]), right, 4)
    assert_close(dist.entropy(), 2 * stats.norm.entropy() + np.log(tiny), 4)
    assert_close(dist.from_normal([0, 3]), np.array([0, 3 * tiny]), 4)

    def total(lower):
        dist = mc.MultivariateNormal([0, 0], scale_tril=lower)
        return dist.log_prob([1, 1]) + dist.from_normal([1, 2]).sum()

    assert_close(jax.grad(total)(jnp.eye(2)), np.array([[1, 0], [2, 2]]), 4)
    for bad in ([[1, 0.5], [0.5, 1]], [[1, 0], [0, 0]], [[-1, 0], [0, -1]], [[1, 0], [np.inf, 1]]):
        with pytest.raises(ValueError, match="scale_tril must be finite and lower triangular"):
            total(bad)
        assert np.isnan(jax.jit(total)(jnp.array(bad, dtype)))


def test_a_singular_covariance_has_a_triangular_factor_too(dtype):
    cov = np.array([[1, 1, 0, 0], [1, 3, 1, 1], [0, 1, 1, 0], [0, 1, 0, 1]], dtype)
    lower = mc.MultivariateNormal(np.zeros(4), cov).scale_tril
    assert not np.triu(lower, 1).any()
    assert_close(lower @ lower.T, cov, 16, 1)


def test_a_pickle_that_names_no_form_is_of_a_covariance():
    dist = mc.MultivariateNormal([0], [[4]])
    del vars(dist)["_form"]
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(dist)).log_prob([1]), stats.norm(0, 2).logpdf(1), 1e-6
    )


FORMS = {
    "Bernoulli(logits=0.5)": ("p", special.expit(0.5)),
    "Bernoulli(p=0.25)": ("logits", -np.log(3)),
    "Binomial(n=3, logits=0.5)": ("p", special.expit(0.5)),
    "Binomial(n=3, p=0.25)": ("logits", -np.log(3)),
    "NegativeBinomial(n=3., mean=9.)": ("p", 0.25),
    "NegativeBinomial(n=3., p=0.25)": ("mean", 9),
    "MultivariateNormal(mean=[0., 0.], scale_tril=[[2., 0.], [1., 1.]])": ("cov", [[4, 2], [2, 2]]),
    "MultivariateNormal(mean=[0., 0.], cov=[[4., 0.], [0., 1.]])": ("scale_tril", [[2, 0], [0, 1]]),
}


@pytest.mark.parametrize("text", FORMS)
def test_each_form_is_of_its_family_prints_pickles_and_has_the_other(text):
    dist = pickle.loads(pickle.dumps(eval(text, vars(mc).copy())))
    dist = jax.jit(lambda dist: dist)(dist)
    assert isinstance(dist, getattr(mc, text.partition("(")[0]))
    assert repr(dist) == text
    np.testing.assert_allclose(getattr(dist, FORMS[text][0]), FORMS[text][1], rtol=1e-6)


def test_exactly_one_form_is_given_and_is_checked():
    for family, first, other in (
        (mc.Bernoulli, (), "logits"),
        (mc.Binomial, (3,), "logits"),
        (mc.NegativeBinomial, (3,), "mean"),
        (mc.MultivariateNormal, ([0],), "scale_tril"),
    ):
        name = family.__name__
        with pytest.raises(TypeError, match=f"^{name}: give exactly one of .* and {other}"):
            family(*first)
        with pytest.raises(TypeError, match=f"^{name}: give exactly one"):
            family(*first, 0.5, **{other: 0.5})
        with pytest.raises(ValueError, match=f"^{name}: {other} must"):
            family(*first, **{other: [[np.nan]]})


@pytest.mark.parametrize(
    ("make", "bad", "method"),
    [
        (mc.Poisson, np.inf, "log_prob"),
        (lambda a: mc.Normal(0, a), 0, "log_prob"),
        (lambda a: mc.Exponential(a), -1, "log_sf"),
        (lambda a: mc.Bernoulli(logits=a), np.nan, "log_prob"),
        (lambda a: mc.Categorical(jnp.stack([a, a**2], -1)), -2, "log_prob"),
        (lambda a: mc.Truncated(mc.Exponential(a), 0.5), -1, "log_prob"),
    ],
)
def test_an_invalid_parameter_spoils_only_its_own_term(make, bad, method):
    def terms(a):
        return getattr(make(a), method)(1)

    mixed, good = jnp.array([2, bad, 3.0]), jnp.array([2, 1, 3.0])
    for found, right in zip(*(derivatives(terms, a, 1) for a in (mixed, good)), strict=True):
        assert np.isnan(found[1])
        assert found[::2].tolist() == right[::2].tolist()
    assert jax.jit(make)(mixed).status == mc.Status.INVALID_PARAMETER
