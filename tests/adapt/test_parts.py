"""The public parts of `jaxmc.adapt` and `jaxmc.constraints`, each against its own oracle."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc as mc
from tests.oracles import Z, assert_law, assert_mean, assert_near

WEIGHTS, DF = np.array([1.0, 0.0, 3.0]), (2, 6, 4)


def three_places(dim):
    rng = np.random.default_rng(dim)
    means, lower = 3 * rng.normal(size=(3, dim)), np.tril(rng.normal(size=(3, dim, dim)), -1)
    return means, lower + np.eye(dim) * rng.uniform(0.5, 2, (3, dim, 1))


def two_modes(x):
    """Of mass 4, three quarters of it at the narrow mode."""
    return jnp.logaddexp(norm.logpdf(x, -3, 1).sum(), np.log(3) + norm.logpdf(x, 4, 0.2).sum())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mixture_has_scipys_density_gradient_and_marginals(key, dim, dtype):
    means, scales = three_places(dim)
    mixture = mc.adapt.StudentMixture(WEIGHTS, means, scales, DF)
    shapes, y = scales @ scales.transpose(0, 2, 1), np.asarray(mixture.sample(key, 20_000), float)

    def exact(y):
        parts = [stats.multivariate_t(*p).logpdf(y) for p in zip(means, shapes, DF, strict=True)]
        return special.logsumexp(np.reshape(parts, (3, -1)), 0, b=WEIGHTS[:, None] / 4)

    np.testing.assert_allclose(mixture.log_densities(y[:50]), exact(y[:50]), atol=1e-4)
    steps = 1e-5 * np.eye(dim)
    differences = (exact(y[0] + steps) - exact(y[0] - steps)) / 2e-5
    np.testing.assert_allclose(jax.grad(mixture.log_prob)(y[0]), differences, atol=1e-3)
    sums = stats.t(DF, means.sum(axis=1), np.sqrt(shapes.sum(axis=(1, 2))))
    assert_law(y.sum(axis=1), lambda x: sums.cdf(np.asarray(x)[:, None]) @ WEIGHTS / 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"df": 3}, "even"),
        ({"weights": [1, -2, 3]}, "not negative"),
        ({"weights": [0, 0, 0]}, "not all zero"),
        ({"scales": np.ones((3, 2, 2))}, "lower triangular"),
        ({"means": np.zeros((2, 2))}, "capacity"),
    ],
)
def test_a_mixture_names_a_bad_parameter(change, message):
    good = dict(zip(("weights", "means", "scales"), (WEIGHTS, *three_places(2)), strict=True))
    with pytest.raises(ValueError, match=message):
        mc.adapt.StudentMixture(**good | change)


@pytest.mark.quick
def test_an_em_step_is_the_formula_in_its_docstring(dtype):
    """In one dimension, where a scatter matrix has no shape to shrink."""
    rng = np.random.default_rng(0)
    y, weights = rng.gamma(2, 2, (300, 1)), rng.uniform(size=300)
    y[0], weights[0] = np.nan, 0
    means, sds, before = np.array([[1.0], [6.0]]), np.array([[1.0], [2.0]]), np.array([0.4, 0.6])
    old = mc.adapt.StudentMixture(before, means, sds[..., None])
    new, fit = mc.adapt.em_step(old, y, weights, robustness=10, prior_count=30)

    x, weights = y[1:].T, weights[1:] / weights.sum()
    parts = before[:, None] * stats.t.pdf(x, 6, means, sds)
    r = weights * parts / parts.sum(axis=0)
    u, ess = r / (10 + ((x - means) / sds) ** 2), r.sum(axis=1) ** 2 / (r**2).sum(axis=1)
    u, trust = u / u.sum(axis=1, keepdims=True), (ess / (ess + 30))[:, None]
    mean = (u * x).sum(axis=1, keepdims=True)
    variance = (u * (x - mean) ** 2).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit.ess, ess, rtol=1e-4)
    np.testing.assert_allclose(new.weights, r.sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(new.means, means + trust * (mean - means), rtol=1e-4)
    np.testing.assert_allclose(
        new.scales[:, 0] ** 2, sds**2 + trust * (variance - sds**2), rtol=1e-4
    )


@pytest.mark.quick
def test_a_mixture_grows_to_fit_two_modes_and_keeps_its_defences(key):
    rng = np.random.default_rng(0)
    y = np.vstack([rng.normal(-3, 1, (1000, 2)), rng.normal(4, 0.2, (3000, 2))])
    wide = mc.adapt.StudentMixture.single([0, 0], 9 * np.eye(2), capacity=8)
    fitted = wide
    for _ in range(2):  # A call makes a few steps, and does not converge.
        fitted = mc.adapt.fit_mixture(fitted, y, np.ones(4000), jax.vmap(two_modes)(y))
    assert float(fitted.weights @ (fitted.means[:, 0] > 1)) == pytest.approx(0.75, abs=0.02)
    defended = mc.adapt.defend(fitted, wide)
    draws = mc.importance(key, two_modes, defended, 4000)
    assert_near(draws.log_normalizer, np.log(4))
    assert draws.ess > 2000
    far = wide.sample(key, 1000)
    assert np.all(defended.log_densities(far) >= wide.log_densities(far) + np.log(4 / 64) - 1e-4)


def test_defences_keep_the_references_tails_and_leave_free_places_free():
    fitted = mc.adapt.StudentMixture([1, 0], [[0], [30]], np.ones((2, 1, 1)))
    reference = mc.adapt.StudentMixture.single([0], [[100]], df=2)
    defended = mc.adapt.defend(fitted, reference, flattening=0)
    assert not np.any(defended.weights * (defended.means[:, 0] == 30))
    assert defended.log_prob([1e4]) > stats.t.logpdf(1e4, 2, 0, 100) + np.log(4 / 64) - 1e-4


def test_particles_given_as_rows_keep_a_mode_that_the_start_lacks(key):
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(-3, 1, (250, 4)), rng.normal(4, 0.2, (750, 4))])
    start = mc.adapt.StudentMixture.single(np.full(4, -3), np.eye(4), capacity=4)
    refitting = mc.adapt.Refitting(mc.adapt.Target.of(two_modes, np.zeros(4)), start)
    state = mc.adapt.run(key, refitting, refitting.init(start, rows), 40)
    draws = mc.importance(jax.random.fold_in(key, 1), two_modes, refitting.proposal(state), 4000)
    assert_near(draws.log_normalizer, np.log(4))


@pytest.mark.quick
def test_a_transport_map_straightens_a_funnel_and_has_its_jacobian():
    z = np.random.default_rng(0).normal(size=(5000, 3))
    y = np.column_stack([np.exp(z[:, 1]) * z[:, 0], 2 + z[:, 1], np.exp(z[:, 1]) * z[:, 2]])
    transport = mc.adapt.fit_transport(y, np.ones(5000))
    white, log_dets = jax.vmap(transport.inverse)(y)
    # The mean log ratio of the truth to the fit is their Kullback-Leibler divergence.
    exact = stats.norm.logpdf(z).sum(axis=1) - 2 * z[:, 1]
    assert abs(np.mean(exact - (stats.norm.logpdf(white).sum(axis=1) - log_dets))) < 0.02
    back, log_det = transport.forward(white[0])
    np.testing.assert_allclose(back, y[0], atol=1e-4)
    jacobian = jax.jacfwd(lambda z: transport.forward(z)[0])(white[0])
    assert float(log_det) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)


@pytest.mark.quick
def test_starts_lead_to_a_mode_that_the_mixture_lacks(key):
    target = mc.adapt.Target.of(two_modes, np.zeros(2))
    known = mc.adapt.StudentMixture.single([-3, -3], np.eye(2), capacity=4)
    starts = np.array([[-7, 2], [3.5, 4.5], [4.2, 3], [0, 0]])
    maxima = np.asarray(mc.adapt.local_maxima(target, starts).point).round(2)
    assert set(map(tuple, maxima)) == {(-3, -3), (4, 4)}
    found = mc.adapt.add_modes(target, known, 0.0, starts)
    assert found.num_added == 1 and float(found.log_normalizer) == pytest.approx(
        np.log(4), abs=1e-3
    )
    np.testing.assert_allclose(found.mixture.weights, [0.25, 0.75, 0, 0], atol=1e-3)
    np.testing.assert_allclose(found.mixture.scales[1], 0.2 * np.eye(2), atol=1e-3)


@pytest.mark.quick
def test_a_multistart_settles_only_when_a_new_mode_has_been_found_again(key):
    target = mc.adapt.Target.of(two_modes, np.zeros(2))
    known = mc.adapt.StudentMixture.single([-3, -3], np.eye(2), capacity=4)
    sweep = mc.adapt.Sweep.of(two_modes, mc.Uniform(np.full(2, -8), 8), 1024)
    search = mc.adapt.Multistart(target, sweep, num_starts=8)
    particles = np.random.default_rng(0).normal(-3, 1, (64, 2))
    first = search.step(key, search.init(known, particles))
    np.testing.assert_allclose(first.mixture.means[1], 4, atol=0.01)
    assert not first.settled and not first.done
    second = search.step(jax.random.fold_in(key, 1), first)
    assert second.settled and second.done and second.num_evaluations > 4 * 1024
    # Had the new mode never been reached again, the search could not have settled.
    blind = dataclasses.replace(
        search, sweep=mc.adapt.Sweep.of(two_modes, mc.Uniform(np.full(2, -8), 0), 1024)
    )
    assert not blind.step(key, first._replace(hits=first.hits.at[1].set(1))).settled


@pytest.mark.quick
def test_annealing_keeps_the_ess_and_ends_at_the_target(key):
    """From N(0, 1) to N(6, 1) the ESS of a step of size b is exp(-36 b^2) a draw."""
    first, second = jax.random.split(key)
    target, reference = (mc.adapt.Target.of(mc.Normal(m, 1).log_prob, 0.0) for m in (6, 0))
    annealing = mc.adapt.Annealing(target, reference, ess=0.8)
    mixture = mc.adapt.StudentMixture.single([0], [[1]], capacity=2)
    state = annealing.init(jax.random.normal(first, (4000, 1)), mixture)
    step = np.sqrt(-np.log(0.8) / 36)
    assert float(annealing.step(second, state).beta) == pytest.approx(step, rel=0.1)
    assert not mc.adapt.run(second, annealing, state, 2).done
    end = mc.adapt.run(second, annealing, state, 50)
    # Resampling and too few moves leave the particles worth about a quarter as many draws.
    assert end.done and abs(end.particles.y.mean() - 6) < Z / 1000**0.5


@pytest.mark.quick
def test_refitting_gives_a_proposal_within_the_support(key):
    def log_density(p):
        return dirichlet.log_prob(p["shares"]) + 2 * jnp.log(p["rate"]) - p["rate"]

    dirichlet, support = mc.Dirichlet([2, 3, 5]), {"shares": "simplex", "rate": (0, None)}
    target = mc.adapt.Target.of(log_density, {"shares": np.ones(3) / 3, "rate": 1}, support=support)
    start = mc.adapt.StudentMixture.single(np.zeros(3), 2 * np.eye(3), capacity=4)
    refitting = mc.adapt.Refitting(target, start, efficiency=0.6, n=2048)
    state = mc.adapt.run(key, refitting, refitting.init(start), 40)
    assert state.done and state.num_evaluations == 2048 * state.rounds
    draws = mc.importance(jax.random.fold_in(key, 1), log_density, refitting.proposal(state), 4000)
    assert draws.ess > 0.6 * 4000
    assert_near(draws.log_normalizer, np.log(2))
    assert_near(draws.expectation(), {"shares": [0.2, 0.3, 0.5], "rate": 3})


@pytest.mark.quick
def test_run_takes_a_users_own_algorithm_and_gives_each_step_a_key(key):
    class State(NamedTuple):
        total: jax.Array
        steps: jax.Array
        done: jax.Array

    @dataclasses.dataclass
    class AddUniforms:
        def step(self, key, state):
            total = state.total + jax.random.uniform(key)
            return State(total, state.steps + 1, total > 1)

    first = State(jnp.zeros(()), jnp.int32(0), jnp.array(False))
    ends = jax.vmap(lambda key: mc.adapt.run(key, AddUniforms(), first, 20))(
        jax.random.split(key, 4000)
    )
    assert_mean(ends.steps, np.e)


def test_a_bare_function_and_rows_of_the_wrong_shape_are_refused():
    with pytest.raises(TypeError, match=r"Target\.of"):
        mc.adapt.local_maxima(two_modes, np.zeros((3, 2)))
    wide = mc.adapt.StudentMixture.single([0, 0], np.eye(2))
    with pytest.raises(TypeError, match=r"Target\.of"):
        mc.adapt.Annealing(two_modes, wide).init(np.zeros((3, 2)), wide)
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        mc.adapt.Target.of(two_modes, np.zeros(2)).log_densities(np.zeros(2))


@pytest.mark.quick
def test_coordinates_have_their_jacobian_and_their_inverse(dtype):
    start = {"a": [1.5, 2.0], "b": -1, "c": [0.0, 1.0], "d": 0}
    support = {"a": (1, 3), "b": (None, 0), "c": "ordered"}
    coordinates, _ = mc.constraints.Coordinates.of(start, support)
    y = jnp.linspace(-1, 2, 6)
    point, log_jacobian = coordinates.constrain(y)
    jacobian = jax.jacfwd(lambda y: jnp.hstack(jax.tree.leaves(coordinates.constrain(y)[0])))(y)
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    np.testing.assert_allclose(coordinates.unconstrain(point), y, atol=1e-5)
    x, log_derivative = mc.constraints.to_bounded([0.5], 1, 3)
    np.testing.assert_allclose(x, 1 + 2 * special.expit(0.5), rtol=1e-6)
    np.testing.assert_allclose(log_derivative, np.log(2) + stats.logistic.logpdf(0.5), rtol=1e-5)
    np.testing.assert_allclose(mc.constraints.to_free(x, 1, 3), 0.5, rtol=1e-5)
