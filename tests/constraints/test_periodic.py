"""Periodic supports, and the circular summaries of their draws. The oracles are von Mises's."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.constraints import Coordinates
from jaxmc.constraints.tails import measured_tails
from tests.oracles import assert_near

TURN = 2 * np.pi
CIRCLE = mc.Periodic(0, TURN)
LEVELS = np.array([0.05, 0.5, 0.95])


def von_mises(mean, concentration):
    return lambda x: concentration * (jnp.cos(x - mean) - 1)


def log_mass(concentration):
    return np.log(TURN * special.i0e(concentration))


def angles(key, mean, concentration, n=4096):
    flat = mc.Uniform(0, TURN, periodic=True)
    return mc.importance(key, von_mises(mean, concentration), flat, n)


def test_the_map_is_a_bijection_onto_the_circle_cut_opposite_the_start(dtype):
    support = {"a": mc.Periodic([0, -1], [24, 1]), "b": (0, 1)}
    coordinates, start = Coordinates.of({"a": [0, 0.8], "b": 0.5, "c": 0}, support)
    np.testing.assert_allclose(coordinates.cut[:2], [12, -0.2], atol=1e-5)

    @jax.jit
    @jax.vmap
    def examine(y):
        x, log_jacobian = coordinates.constrain(y)
        flat = jax.jacobian(lambda y: jnp.hstack(jax.tree.leaves(coordinates.constrain(y)[0])))(y)
        return x["a"], log_jacobian, flat, coordinates.unconstrain(x)

    y = np.random.default_rng(0).normal(size=(50, 4)).astype(dtype)
    y[:2, :2] = [[30], [-30]]  # These round onto the cut.
    x, log_jacobian, slopes, back = map(np.asarray, examine(y))
    assert np.all((x >= [[0, -1]]) & (x < [[24, 1]])) and np.isfinite(back).all()
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(slopes.astype(float))[1], atol=1e-3)
    np.testing.assert_allclose(back[2:], y[2:], atol=1e3 * np.finfo(dtype).eps)
    assert np.isnan(coordinates.unconstrain(start | {"a": [25, 0.8]})[0])


@pytest.mark.quick
def test_a_cut_moves_to_the_middle_of_the_widest_arc_of_next_to_no_weight():
    clock = Coordinates.of(1.0, mc.Periodic(0, 24))[0]
    hours = np.array([23, 2, 9, 15, 17, np.nan])
    move = jax.jit(lambda weights: clock.cut_away_from(hours, weights).cut[0])
    cases = {5.5: [1, 1, 1, 1, 1, 1], 16: [1, 1, 1, 1e-4, 0, 1], 1: [0, 0, 1, 0, 1, 0]}
    for cut, weights in cases.items():
        assert move(np.array(weights, float)) == pytest.approx(cut, abs=1e-4)
    assert move(np.zeros(6)) == 0
    plain = Coordinates.of(1.0, (0, 24))[0]
    assert plain.cut is None and plain.cut_away_from(hours) is plain
    with pytest.raises(ValueError, match="leading axis"):
        clock.cut_away_from(hours, np.ones(2))


def test_a_circle_has_no_edge_for_a_power_law():
    start, support = dict.fromkeys("ab", jnp.array(0.5)), {"a": mc.Periodic(0, 1), "b": (0, 1)}
    coordinates = Coordinates.like(start, support, float)

    def poles(x, _):
        return -0.9 * (jnp.log(x["a"]) + jnp.log(x["b"]))

    rates = jax.jit(lambda: measured_tails(coordinates, poles, start).tails.rates)()
    np.testing.assert_allclose(rates, [[0, 0], [0.1, 0]], atol=0.01)


def test_a_wrong_period_or_start_is_named():
    with pytest.raises(ValueError, match="finite ends"):
        mc.laplace(jnp.cos, 1.0, support=mc.Periodic(0, np.inf))
    with pytest.raises(ValueError, match="within its periodic support"):
        mc.laplace(jnp.cos, -1.0, support=CIRCLE)
    with pytest.raises(TypeError, match="True or False"):
        mc.Uniform(0, 1, periodic="no")


def test_distributions_declare_their_periods():
    flat = mc.Uniform(0, TURN, periodic=True)
    nodes = {
        "root": flat,
        "child": lambda root: flat,
        "moving": lambda root: mc.Uniform(0, 1 + root, periodic=True),
        "cut": mc.Truncated(flat, 1, 2),
        "plain": mc.Uniform(0, TURN),
        "batch": jax.vmap(lambda high: mc.Uniform(0, high, periodic=True))(jnp.ones(2)),
    }
    support = mc.Joint(nodes).support
    periodic = {name for name, own in support.items() if isinstance(own, mc.Periodic)}
    assert periodic == {"root", "child", "batch"} and support["moving"] == (0, np.inf)
    assert repr(pickle.loads(pickle.dumps(flat))).endswith("periodic=True)")


def test_laplace_finds_a_mode_on_the_cut_of_its_start():
    fit = mc.laplace(von_mises(0.02, 70), np.pi, support=CIRCLE)
    assert fit.reliable and fit.mode == pytest.approx(0.02, abs=2e-3)
    assert fit.log_normalizer == pytest.approx(log_mass(70), abs=0.01)


def test_marginalize_integrates_each_group_across_the_ends(key):
    terms = von_mises(jnp.array([0.05, 3.0, 6.2]), 30)
    found = mc.marginalize(key, terms, np.array([0, 3, 6.0]), support=CIRCLE)
    assert found.value == pytest.approx(3 * log_mass(30), abs=0.01)


@pytest.mark.quick
def test_a_phase_near_zero_has_circular_summaries(key):
    sample = angles(key, 6.2, 70)
    assert np.all((sample.values >= 0) & (sample.values < TURN))
    assert_near(sample.expectation(), 6.2)
    assert_near(sample.quantile(LEVELS), stats.vonmises(70, 6.2).ppf(LEVELS) % TURN)


def test_periods_stay_with_the_draws(key):
    def density(x):
        return von_mises(6.2, 70)(x["phase"]) + mc.Bernoulli(0.25).log_prob(x["coin"])

    proposal = mc.Joint({"coin": mc.Bernoulli(0.5), "phase": mc.Uniform(0, TURN)})
    sample = mc.importance(key, density, proposal, 4096, support={"phase": CIRCLE})
    sample = pickle.loads(pickle.dumps(jax.jit(lambda x: x)(sample)))
    table = sample.summary()
    np.testing.assert_allclose(table["mean"], [0.25, 6.2], atol=4 * table["mcse"].max())
    assert table["sd"][1] == pytest.approx(stats.vonmises(70).std(), rel=0.15)
    assert table["95%"][1] == pytest.approx(0.114, abs=0.04)
    assert sample.running(steps=2).value["phase"][-1] == pytest.approx(6.2, abs=0.03)
    moved = sample.reweight(lambda x: von_mises(6.3, 70)(x["phase"])).resample(key, 4096)
    assert_near(moved.expectation(transform=lambda x: 2 * x["phase"]), 12.5)
    wide = sample.predict(key, lambda x: mc.Normal(np.array([20.0, 30.0]), 1))
    assert_near(wide.expectation(), np.array([20, 30]))


def test_errors_and_gradients_hold_with_mass_all_round_the_circle(key):
    """Opposite the mean the density is a third of the mode's, so the mean moves the quantiles."""
    runs = 400

    @jax.jit
    @jax.vmap
    def run(key):
        def summaries(mean):
            sample = angles(key, mean, 0.5, 1024)
            found = sample.expectation(), sample.quantile(LEVELS)
            return jnp.hstack([x.value for x in found]), jnp.hstack([x.mcse for x in found])

        return jax.jvp(summaries, (6.2,), (1.0,), has_aux=True)

    values, slopes, errors = map(np.asarray, run(jax.random.split(key, runs)))
    exact = np.append(6.2, stats.vonmises(0.5, 6.2).ppf(LEVELS))
    misses = np.abs((values - exact + np.pi) % TURN - np.pi) > 1.96 * errors
    assert np.all(misses.sum(axis=0) < stats.binom(runs, 0.05).isf(1e-4))
    np.testing.assert_allclose(slopes.mean(axis=0), 1, atol=0.1)


def test_draws_that_favour_no_direction_have_no_mean(key):
    means = jax.vmap(lambda key: angles(key, 0.0, 0.0))(jax.random.split(key, 50)).expectation()
    assert np.all((means.doubts == mc.Doubt.NOT_LINEAR) | (means.mcse > 1))


def test_a_periodic_proposal_misses_a_density_that_does_not_repeat(key):
    with pytest.raises(mc.SamplingError) as caught:
        mc.importance(key, lambda x: -(x**2) / 2, mc.Uniform(0, TURN, periodic=True), 4096)
    assert caught.value.status == mc.Status.UNCOVERED


@pytest.mark.long
def test_a_fit_across_the_ends_has_one_mode_and_the_right_gradients(key):
    """Z = period i0e(20) top: the bound `top` and the period move, and the mean does not matter."""

    def fit(mean, top, period):
        def density(x):
            return von_mises(mean, 20)(TURN * x["phase"] / period)

        support = {"phase": mc.Periodic(0, period), "x": (0, top)}
        start = {"phase": 0, "x": 1}
        sample = mc.adaptive_importance(key, density, start, 4096, support=support, reach=0)
        return sample.log_normalizer.value, sample

    slopes, sample = jax.jit(jax.grad(fit, (0, 1, 2), has_aux=True))(6.2, 2.0, TURN)
    assert sample.info.num_modes == 1
    assert_near(sample.log_normalizer, log_mass(20) + np.log(2))
    assert_near(sample.expectation(), {"phase": 6.2, "x": 1})
    np.testing.assert_allclose(slopes, [0, 1 / 2, 1 / TURN], atol=0.03)
