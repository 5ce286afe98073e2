"""A law that is built only as a Joint is drawn still passes its doubts on."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc


def table(heavy):
    rate = jnp.where(heavy, 3000.0, 1.0)
    return mc.from_log_density(lambda x: jnp.sin(rate * x), support=(0, 10))


def model(share):
    """For that share of the parents, the child swings too fast for its table."""
    return mc.Joint({"heavy": mc.Bernoulli(share), "x": table})


def nested(share):
    return mc.Mixture([1], [mc.Transformed(model(share), lambda x: x, lambda x: x)])


METHODS = {
    "draw": lambda key, share: mc.draw(key, model(share), 40),
    "expectation": lambda key, share: mc.expectation(key, lambda x: x["x"], model(share), 40),
    "observed": lambda key, share: (
        mc.likelihood_weighting(key, model(share), {"x": 1.0}, 40).log_normalizer
    ),
    "nested": lambda key, share: mc.draw(key, nested(share), 40),
    "proposal": lambda key, share: mc.importance(key, lambda x: 0, model(share), 40).log_normalizer,
    "rejection": lambda key, share: mc.rejection(key, lambda x: 0, table(share), 40, log_bound=4),
    "predict": lambda key, share: mc.draw(key, mc.Bernoulli(share), 40).predict(key, table),
}


@pytest.mark.parametrize("verb", METHODS)
@pytest.mark.long
def test_the_doubts_of_a_conditional_node_reach_the_result(verb, key):
    missed = jax.jit(
        lambda share: METHODS[verb](key, share).doubts & int(mc.Doubt.TOLERANCE_MISSED)
    )
    assert missed(0.3)
    assert not missed(0.0)
