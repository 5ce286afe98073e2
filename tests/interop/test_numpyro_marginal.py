"""`from_numpyro(...).marginalize`, against exact answers and a published fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, special, stats

import jaxmc as mc
from tests.mixed_models import Linear, differences, salamander_columns
from tests.oracles import assert_mean, assert_near, optimised

DATA = Linear(6, 2, empty=1)
GROUP, X, Y = DATA.group, DATA.x[:, 1], DATA.y
AT = {"mean": 1.3, "tau": 0.5}


def hyperprior():
    return numpyro.sample("mean", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(1))


def observe(intercept, slope, **options):
    with numpyro.plate("rows", len(Y)):
        numpyro.sample("y", dist.Normal(intercept + slope * X, 0.8), obs=Y, **options)


def two_sites():
    prior = dist.Normal(*hyperprior())
    with numpyro.plate("groups", 7):
        a, b = numpyro.sample("a", prior), numpyro.sample("b", prior)
    observe(a[GROUP], b[GROUP])


def groups_last():
    prior = dist.Normal(*hyperprior())
    with numpyro.plate("groups", 7), numpyro.plate("effects", 2):
        a = numpyro.sample("a", prior)
    observe(*a[:, GROUP])


def events_and_a_design_matrix():
    mean, tau = hyperprior()
    z = numpyro.sample("a", dist.Normal().expand([7, 2]).to_event(2))
    observe(*(np.eye(7)[GROUP] @ (mean + tau * z)).T)


def vectors_and_a_factor():
    mean, tau = hyperprior()
    with numpyro.plate("groups", 7):
        a = numpyro.sample("a", dist.MultivariateNormal(jnp.full(2, mean), tau**2 * np.eye(2)))
    numpyro.factor("y", dist.Normal(jnp.sum(a[GROUP] * DATA.x, axis=1), 0.8).log_prob(Y))


@pytest.fixture(autouse=True)
def _numpyro_broadcasts():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "model", [two_sites, groups_last, events_and_a_design_matrix, vectors_and_a_factor]
)
def test_groups_are_found_however_the_model_is_written(model):
    whole = mc.from_numpyro(model)
    reduced = whole.marginalize(*(set(whole.init) - set(AT)))
    assert reduced.init.keys() == reduced.support.keys() == AT.keys()
    np.testing.assert_allclose(reduced.pointwise(AT), DATA.exact_terms(1.3, 0.5, 0.8), atol=1e-3)


def test_densities_draws_and_the_model_for_nuts(key):
    reduced = mc.from_numpyro(two_sites).marginalize("a").marginalize("b")
    likelihood = DATA.exact([1.3, 0.5, 0.8])
    prior = stats.norm.logpdf(1.3, 0, 5) + stats.halfnorm.logpdf(0.5)
    np.testing.assert_allclose(reduced.prior.log_prob(AT), prior, atol=1e-5)
    np.testing.assert_allclose(reduced.log_likelihood(AT), likelihood, atol=1e-3)
    both = jax.jit(jax.value_and_grad(lambda x: log_density(reduced.model, (), {}, x)[0]))
    value, gradient = both(AT)
    np.testing.assert_allclose(value, prior + likelihood, atol=1e-3)
    exact = differences(lambda p: DATA.exact([*p, 0.8]), np.array([1.3, 0.5])) - [1.3 / 25, 0.5]
    np.testing.assert_allclose([gradient["mean"], gradient["tau"]], exact, atol=5e-3)

    x, y = DATA.x[GROUP == 2], Y[GROUP == 2]
    centre = np.linalg.solve(x.T @ x / 0.64 + 4 * np.eye(2), x.T @ y / 0.64 + 4 * 1.3)
    draws, mode = reduced.effects(key, AT, 500), reduced.estimate(AT).info.mode
    assert_mean(np.c_[draws["a"][:, 2], draws["b"][:, 2]], centre)
    np.testing.assert_allclose([mode["a"][2], mode["b"][2]], centre, atol=1e-2)


def test_nested_effects_of_unequal_groups_with_masked_rows():
    school, seen = np.array([0, 0, 0, 1, 2, 2, 1]), np.arange(len(Y)) % 5 > 0

    def model():
        mean, tau = hyperprior()
        schools = numpyro.sample("schools", dist.Normal(mean, tau).expand([3]))
        classes = numpyro.sample("classes", dist.Normal(schools[school], 0.3))
        numpyro.sample("y", dist.Normal(classes[GROUP], 0.8).mask(seen), obs=np.where(seen, Y, 0))

    same = [(x[:, None] == x) for x in (school[GROUP[seen]], GROUP[seen], np.flatnonzero(seen))]
    covariance = 0.25 * same[0] + 0.09 * same[1] + 0.64 * same[2]
    exact = stats.multivariate_normal(np.full(seen.sum(), 1.3), covariance).logpdf(Y[seen])
    whole = mc.from_numpyro(model)
    assert abs(whole.marginalize("schools", "classes").log_likelihood(AT) - exact) < 1e-3
    with pytest.raises(ValueError, match="'classes' .* integrated out"):
        _ = whole.marginalize("schools").prior


def test_bounded_effects_and_shares():
    counts, picks = np.array([0, 4, 1]), np.array([[3, 0, 5], [1, 1, 6]])

    def model():
        a = numpyro.sample("a", dist.Exponential(1))
        rates = numpyro.sample("rates", dist.Gamma(a, 2).expand([3]))
        numpyro.sample("counts", dist.Poisson(rates), obs=counts)
        shares = numpyro.sample("shares", dist.Dirichlet(a * np.ones(3)).expand([2]))
        numpyro.sample("picks", dist.Multinomial(8, shares), obs=picks)

    found = mc.from_numpyro(model).marginalize("rates", "shares").pointwise({"a": 1.7})
    shares = stats.dirichlet_multinomial.logpmf(picks, np.full(3, 1.7), 8)
    np.testing.assert_allclose(
        found, [*stats.nbinom.logpmf(counts, 1.7, 2 / 3), *shares], atol=1e-3
    )


def test_terms_with_no_derivative_in_the_effects_and_a_fitted_parameter():
    passed = np.array([1, 0, 1])

    def model():
        mean, half = numpyro.sample("mean", dist.Normal(0, 5)), numpyro.param("half", 1.0)
        u = numpyro.sample("u", dist.Uniform(mean - half, mean + half).expand([3]))
        numpyro.sample("y", dist.Bernoulli(jnp.where(u > 0, 0.9, 0.1)), obs=passed)

    def exact(half):
        return stats.bernoulli.logpmf(passed, 0.1 + 0.8 * (0.5 + half) / (2 * half))

    reduced = mc.from_numpyro(model).marginalize("u")
    np.testing.assert_allclose(jax.jit(reduced.pointwise)({"mean": 0.5}), exact(1), atol=2e-3)
    found = log_density(reduced.model, (), {}, {"mean": 0.5, "half": 2.0})[0]
    assert abs(found - exact(2).sum() - stats.norm.logpdf(0.5, 0, 5)) < 3e-3


def test_what_cannot_be_integrated_out_is_refused():
    def model(y):
        numpyro.sample("coin", dist.Bernoulli(0.5))
        u = numpyro.sample("u", dist.Normal().expand([100]))
        numpyro.factor("total", -jnp.sum((u - y) ** 2))

    whole = mc.from_numpyro(model, np.zeros(100))
    for names in [(), ("coin",), ("total",), ("v",)]:
        with pytest.raises(ValueError, match=r"continuous latent sites, of \['u'\]"):
            whole.marginalize(*names)
    with pytest.raises(ValueError, match=r"\['total'\] tie 100 effects"):
        whole.marginalize("u")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: mc.from_numpyro(model, y).marginalize("u").init)(np.zeros(100))


def by_importance(key, model):
    proposal = mc.laplace(model.log_density, model.init, support=model.support).as_proposal()
    return mc.importance(key, model.log_density, proposal, 1000, support=model.support)


def by_posterior(key, model):
    return mc.posterior(key, model.log_likelihood, model.prior, 1000)


@pytest.mark.long("importance")
@pytest.mark.parametrize("sampler", [by_importance, by_posterior])
def test_the_posterior_and_evidence_of_85_centred_means(key, sampler):
    data = Linear(85, 1, rows=10)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10))
        tau, sigma = (numpyro.sample(name, dist.HalfCauchy(1)) for name in ("tau", "sigma"))
        with numpyro.plate("counties", 85):
            u = numpyro.sample("u", dist.Normal(mean, tau))
        numpyro.sample("y", dist.Normal(u[data.group], sigma), obs=data.y)

    draws = sampler(key, mc.from_numpyro(model).marginalize("u"))

    axes = np.linspace(1, 2, 60), np.linspace(0.15, 0.75, 60), np.linspace(0.55, 0.85, 60)
    mean, tau, sigma = (x[..., None] for x in np.meshgrid(*axes))
    rows = np.bincount(data.group)
    averages = np.bincount(data.group, data.y) / rows
    within = np.bincount(data.group, (data.y - averages[data.group]) ** 2)
    logs = stats.norm.logpdf(averages, mean, np.sqrt(tau**2 + sigma**2 / rows)) - np.log(rows) / 2
    logs -= (rows - 1) / 2 * np.log(2 * np.pi * sigma**2) + within / (2 * sigma**2)
    logs = logs.sum(-1, keepdims=True) + stats.norm.logpdf(mean, 0, 10)
    logs += stats.halfcauchy.logpdf(tau) + stats.halfcauchy.logpdf(sigma)
    exact = {"mean": mean, "tau": tau, "sigma": sigma}
    assert draws.reliable
    assert_near(
        draws.expectation(), {k: np.sum(special.softmax(logs) * x) for k, x in exact.items()}
    )
    cell = np.prod([x[1] - x[0] for x in axes])
    assert_near(draws.log_normalizer, special.logsumexp(logs) + np.log(cell), slack=1e-3)


def test_crossed_salamanders_fall_into_blocks_and_give_the_published_fit():
    cross, female, male, mated = salamander_columns()

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 3).expand([4]))
        sd = numpyro.sample("sd", dist.HalfNormal(2).expand([2]))
        f, m = (numpyro.sample(k, dist.Normal(0, sd[i]).expand([60])) for i, k in enumerate("fm"))
        numpyro.sample("y", dist.Bernoulli(logits=beta[cross] + f[female] + m[male]), obs=mated)

    whole = mc.from_numpyro(model)
    rough, fine = whole.marginalize("f", "m", n=2**13), whole.marginalize("f", "m", tol=3e-3)

    def values(p):
        return {"beta": p[:4], "sd": jnp.exp(p[4:])}

    loss = optimised(jax.value_and_grad(lambda p: -rough.log_likelihood(values(p))))
    fit = optimize.minimize(
        lambda p: [np.asarray(x, float) for x in loss(p)], np.zeros(6), jac=True, method="L-BFGS-B"
    )
    found = optimised(fine.estimate)(values(fit.x))
    assert found.reliable and found.info.terms.shape == (6,) and abs(found.value + 207.596) < 0.01
    published = [1.018, 0.321, -1.941, 0.997, *np.log([1.177, 1.113])]
    np.testing.assert_allclose(fit.x, published, atol=0.01)


def test_predictions_draw_the_effects_given_the_data(key):
    def schools(y):
        mean = numpyro.sample("mean", dist.Normal(0, 10))
        with numpyro.plate("schools", 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("u", dist.Normal(mean, 1)), 1), obs=y)

    y = np.array([4.0, -2.0])
    reduced = mc.from_numpyro(schools, y).marginalize("u")
    predicted = reduced.predict(key, mc.draw(key, mc.Joint({"mean": mc.Normal(0, 1)}), 1000))
    moments = predicted.expectation(lambda p: (p["y"], (p["y"] - y / 2) ** 2))
    assert_near(moments, (y / 2, np.full(2, 1.75)))
    with pytest.raises(TypeError, match="integrated"):
        reduced.deterministic({"mean": 0.0})
