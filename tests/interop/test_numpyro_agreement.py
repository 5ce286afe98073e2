"""`from_numpyro` gives NumPyro's own density, over a range of models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import jaxmc as mc
from jaxmc.distributions.foreign.line import Tabulated
from tests.oracles import assert_counts, assert_near

Y = np.array([0.1, 0.9, -0.1, 1.1])
SEEN = np.array([True, False, True, True])


def mean():
    return numpyro.sample("m", dist.Normal())


def labels():
    def step(before, y):
        z = numpyro.sample("z", dist.Bernoulli(0.5 + 0 * before))
        numpyro.sample("y", dist.Normal(z, 0.5), obs=y)
        return z, None

    scan(step, 0, jnp.asarray(Y))


def walk():
    def step(x, y):
        x = numpyro.sample("x", dist.Normal(x, 1))
        numpyro.sample("y", dist.Normal(x, 0.5), obs=y)
        return x, None

    scan(step, mean(), jnp.asarray(Y))


def masked():
    m = mean()
    with numpyro.plate("rows", 4), handlers.mask(mask=SEEN):
        numpyro.sample("y", dist.LogNormal(m), obs=np.where(SEEN, 2.0, -1.0))


def censored():
    ends = np.array([[-np.inf, 0], [1, np.inf], [0, 1]])
    law = dist.IntervalCensoredDistribution(dist.Normal(mean()), *np.isinf(ends).T)
    numpyro.sample("y", law, obs=ends)


def right_censored():
    law = dist.RightCensoredDistribution(dist.Exponential(jnp.exp(mean())), SEEN)
    numpyro.sample("y", law, obs=1 + Y)


def fractional():
    numpyro.sample("y", dist.Poisson(jnp.exp(mean()), validate_args=False), obs=1 + Y)


def scaled():
    with handlers.scope(prefix="a"):
        m = mean()
    with handlers.scale(scale=0.3), handlers.scope(prefix="b"):
        numpyro.sample("y", dist.Normal(m + mean()), obs=Y)
    numpyro.factor("tilt", -(m**4))


def flat_below_a_parent():
    numpyro.sample("u", dist.Uniform(0, numpyro.sample("a", dist.Exponential())).mask(False))


MODELS = labels, walk, masked, censored, right_censored, fractional, scaled, flat_below_a_parent


@pytest.mark.parametrize("model", MODELS)
def test_the_density_is_numpyros(model):
    read = mc.from_numpyro(model)
    for step in 0, 0.05:
        point = {k: x + step if x.dtype.kind == "f" else x for k, x in read.init.items()}
        with jax.numpy_rank_promotion("allow"):
            theirs = log_density(model, (), {}, point)[0]
        assert np.isfinite(theirs)
        assert jax.jit(read.log_density)(point) == pytest.approx(float(theirs), rel=1e-5)


def test_a_masked_latent_site_keeps_to_its_support():
    assert mc.from_numpyro(flat_below_a_parent).log_density({"a": 1.0, "u": 2.0}) == -np.inf


def test_each_step_of_a_scan_has_a_uniform_of_its_own(key):
    z = mc.draw(key, mc.from_numpyro(labels).prior, 4096, points="sobol").values["z"]
    assert_counts(np.asarray(z) @ [1, 2, 4, 8], np.full(16, 1 / 16))


def test_missing_data_behind_a_mask_leave_the_evidence_proper(key):
    def model():
        m = mean()
        with numpyro.plate("rows", 4):
            numpyro.sample("y", dist.Normal(m), obs=Y, obs_mask=SEEN)

    read = mc.from_numpyro(model)
    truth = stats.multivariate_normal.logpdf(Y[SEEN], cov=1 + np.eye(3))
    assert_near(mc.importance(key, read.log_density, read.prior, 20_000).log_normalizer, truth)


@pytest.mark.parametrize(
    "law",
    [
        lambda w: dist.Categorical(w),
        lambda w: dist.Categorical(logits=jnp.log(w)),
        lambda w: dist.DiscreteUniform(0, 2),
    ],
)
def test_common_discrete_priors_need_no_table(key, law, monkeypatch):
    def model():
        numpyro.sample("z", law(numpyro.sample("w", dist.Dirichlet(np.ones(3)))))

    monkeypatch.setattr(Tabulated, "__init__", lambda *_: pytest.fail("A table was made."))
    prior = mc.from_numpyro(model).prior
    assert_counts(mc.draw(key, prior, 2048, points="latin").values["z"], np.full(3, 1 / 3))
