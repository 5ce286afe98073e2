"""Draws that round onto the last float before a bound give the right answer, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc

N = 2**15


def pair(pole):
    return mc.Joint({"x": mc.Normal(jnp.zeros(3), 1), "p": pole})


def total(key, method, target, proposal):
    """An estimate of the target's mass, less 1."""
    if method == "importance":
        return mc.importance(key, target.log_prob, proposal, N).log_normalizer
    return mc.expectation(key, lambda x: 0.0, target, N, proposal=proposal, log=True)


# Each has a target and a proposal, for a power at which a fifth of the mass is out of reach.
BIASED = {
    "at one": lambda a, _: (mc.Beta(1, 2 * a), mc.Beta(1, a)),
    "at zero": lambda _, a: (mc.Gamma(1.5 * a, 1), mc.Gamma(a, 1)),
    "one of four coordinates": lambda a, _: (pair(mc.Beta(1, 2 * a)), pair(mc.Beta(1, a))),
}
SOUND = {
    "the same pole": lambda _, a: (mc.Gamma(a, 1), mc.Gamma(a, 0.5)),
    "no mass at the pole": lambda a, _: (mc.Beta(2, 2), mc.Beta(1, a)),
    "an atom": lambda *_: [
        mc.Mixture([1, w], [mc.PointMass(0.0), mc.Gamma(w / 4, 1)]) for w in (3, 2)
    ],
}


def powers(dtype):
    return [np.log(0.2) / np.log(float(x)) for x in (np.finfo(dtype).epsneg, np.finfo(dtype).tiny)]


@pytest.mark.parametrize("method", ["importance", "expectation"])
@pytest.mark.parametrize("name", BIASED)
@pytest.mark.long
def test_rounding_that_biases_the_answer_fails(key, method, name, dtype):
    with pytest.raises(mc.SamplingError, match="ROUNDED_TO_BOUND"):
        total(key, method, *BIASED[name](*powers(dtype)))


@pytest.mark.parametrize("method", ["importance", "expectation"])
@pytest.mark.parametrize("name", SOUND)
@pytest.mark.long
def test_harmless_rounding_does_not(key, method, name, dtype):
    estimate = total(key, method, *SOUND[name](*powers(dtype)))
    assert abs(estimate.value) < 4 * estimate.mcse
    assert estimate.reliable


def test_only_the_proposal_with_the_integrands_own_pole_is_trusted(key, dtype):
    a = powers(dtype)[0]

    def run(power):
        return mc.integrate(
            key, lambda x: a * (1 - x) ** (a - 1), 0, 1, N, proposal=mc.Beta(1, power)
        )

    found = jax.jit(jax.vmap(run))(jnp.array([a, a / 2]))
    np.testing.assert_array_equal(found.status, [0, mc.Status.ROUNDED_TO_BOUND])
    assert found.value[0] == pytest.approx(1, abs=1e-5)
