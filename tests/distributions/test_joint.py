import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.datasets import data_file
from tests.oracles import assert_law, assert_mean, assert_near

FOUR_OF_SEVEN = 0.2035539


def trials():
    return mc.Joint(
        {
            "new": lambda p: mc.Binomial(7, p),
            "old": (("p",), lambda x: mc.Binomial(19, x)),
            "p": mc.Uniform(0, 1),
        }
    )


def test_student_t_as_a_gamma_mixture_of_normals(key):
    model = mc.Joint(
        {"x": lambda precision: mc.Normal(0, precision**-0.5), "precision": mc.Gamma(2, 2)}
    )
    u = np.random.default_rng(0).random((20_000, model.uniform_dim))
    for draws in model.sample(key, 20_000), model.from_uniform(u):
        assert_law(draws["x"], stats.t(4).cdf)
    value = model.log_prob({"x": [1.0, 1.0], "precision": [4.0, -1.0]})
    expected = stats.gamma(2, scale=0.5).logpdf(4) + stats.norm(0, 0.5).logpdf(1)
    np.testing.assert_allclose(value, [expected, -np.inf], rtol=1e-5)


@pytest.mark.long
def test_the_predictive_by_weighting_by_composition_and_by_rejection(key):
    model = trials()
    weighted = mc.likelihood_weighting(key, model, {"old": 6}, 20_000)
    assert_near(weighted.probability(lambda x: x["new"] >= 4), FOUR_OF_SEVEN)
    assert_near(weighted.log_normalizer, -np.log(20))
    composed = weighted.predict(jax.random.key(1), lambda x: mc.Binomial(7, x["p"]))
    assert_near(composed.probability(lambda k: k >= 4), FOUR_OF_SEVEN)
    exact = mc.rejection(
        key,
        lambda x: jnp.where(x["old"] == 6, model.log_prob(x), -jnp.inf),
        model,
        3000,
        log_bound=0,
    )
    assert_law(exact.values["p"], stats.beta(7, 14).cdf)
    assert_near(exact.probability(lambda x: x["new"] >= 4), FOUR_OF_SEVEN)


def read_network(text):
    """The nodes of a network of yes/no variables in BIF; 1 stands for yes."""
    nodes = {}
    for name, given, body in re.findall(r"probability \( (\w+) (?:\| (.*) )?\) \{([^}]*)\}", text):
        parents = given.split(", ") if given else []
        table = np.zeros((2,) * len(parents))
        for states, yes in re.findall(r"(?:table|\((.*)\)) ([\d.]+),", body):
            table[tuple(int(s == "yes") for s in states.split(", ") if s)] = float(yes)
        nodes[name] = parents, lambda *x, table=table: mc.Bernoulli(jnp.asarray(table)[x])
    return nodes


@pytest.mark.long
def test_the_asia_network_gives_its_published_probabilities(key):
    model = mc.Joint(read_network(data_file("asia.bif").read_text()))
    prior = mc.draw(key, model, 200_000).probability(lambda x: (x["tub"] == 1, x["lung"] == 1))
    assert_near(prior, (0.0104, 0.055))
    posterior = mc.likelihood_weighting(key, model, {"asia": 1, "dysp": 1}, 200_000)
    sick = posterior.probability(lambda x: tuple(x[name] == 1 for name in ("tub", "lung", "bronc")))
    assert_near(sick, (0.08775, 0.09953, 0.8114), slack=5e-5)
    assert_near(posterior.log_normalizer, np.log(0.004501375))


def test_gradients_cross_discrete_nodes_and_moving_bounds(key):
    def chance(top, key):
        model = mc.Joint(
            {"x": mc.Uniform(0, top), "heads": lambda x: mc.Bernoulli(jax.nn.sigmoid(x))}
        )
        return mc.draw(key, model, 1000).expectation(lambda x: 1.0 * x["heads"]).value

    slopes = jax.jit(jax.vmap(jax.grad(chance), (None, 0)))(2.0, jax.random.split(key, 200))
    assert_mean(slopes, special.expit(2) / 2 - np.log((1 + np.exp(2)) / 2) / 4)


def test_faults_of_the_graph_and_of_its_nodes_are_named(key):
    with pytest.raises(ValueError, match="cycle: a -> b -> a"):
        mc.Joint({"a": lambda b: mc.Normal(b, 1), "b": lambda a: mc.Normal(a, 1)})
    with pytest.raises(ValueError, match="'a' has the unknown parent 'mu'"):
        mc.Joint({"a": lambda mu: mc.Normal(mu, 1)})
    with pytest.raises(TypeError, match="node 'b' must be a distribution"):
        mc.Joint({"a": mc.Normal(0, 1), "b": lambda a: a + 1})
    careless = mc.Joint({"a": mc.Normal(0, 1), "b": lambda a: mc.Normal(0, a)})
    with pytest.raises(mc.SamplingError, match="Node 'b'"):
        careless.sample(key, 100)
    assert mc.draw(key, careless, 100, throw=False).status == mc.Status.INVALID_PARAMETER
    with pytest.raises(ValueError, match=r"observed names \['c'\]"):
        mc.likelihood_weighting(key, careless, {"c": 1}, 100)
    with pytest.raises(mc.SamplingError, match="no mass"):
        mc.likelihood_weighting(
            key, mc.Joint({"a": mc.Uniform(0, 1), "b": lambda a: mc.Uniform(0, a)}), {"b": 2}, 100
        )


def test_a_column_of_data_is_not_broadcast_against_a_vector(key):
    model = mc.Joint({"b": mc.Normal(0, 1), "y": lambda b: mc.Normal(b * jnp.arange(3), 1)})
    with pytest.raises(ValueError, match=r"ends in \(3,\), not \(3, 1\)"):
        mc.likelihood_weighting(key, model, {"y": np.ones((3, 1))}, 100)


def test_gradients_see_mass_move_between_the_pieces_of_a_conditional_law(key):
    def coin(p):
        return mc.from_cdf(lambda x: jnp.where(x < 0, 0, jnp.where(x < 1, 1 - p, 1)))

    def heads(top):
        model = mc.Joint({"u": mc.Uniform(0, 1), "side": lambda u: coin(top * u)})
        return mc.draw(key, model, n).expectation(lambda x: x["side"]).value

    # The terms are (side - 1/4) * score, whose variance is below 1.
    n = 4096
    np.testing.assert_allclose(jax.jit(jax.grad(heads))(0.5), 0.5, atol=4.4 / np.sqrt(n))
