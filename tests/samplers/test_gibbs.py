import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmc as mc
from tests import models
from tests.datasets import data_file
from tests.oracles import assert_counts, assert_law, assert_mean, assert_near

INF = np.inf


@pytest.mark.parametrize("method", ["arms", "student"])
@pytest.mark.long("student")
def test_the_joint_distribution_is_kept(key, method):
    """Geweke (2004): sweeps and fresh data, by turns, must leave the prior as it is."""
    model = mc.Joint({
        "scale": mc.Gamma(2, 2),
        "k": mc.Binomial(2, 0.3),
        "mu": lambda k: mc.Normal(k, 1),
        "b": lambda mu, scale: mc.StudentT(4, mu * jnp.ones(3), scale),
        "y": lambda b: mc.Cauchy(b, 0.5),
    })  # fmt: skip
    options = {
        "support": {"scale": (0, INF), "k": (0, 2)},
        "updates": {"k": "enumerate", "b": "independent"},
    }

    def log_density(p, y):
        prior = (
            jnp.log(p["scale"]) - 2 * p["scale"] + jnp.log(jnp.array([0.49, 0.42, 0.09]))[p["k"]]
        )
        effects = -2.5 * jnp.log1p(((p["b"] - p["mu"]) / p["scale"]) ** 2 / 4) - jnp.log(p["scale"])
        return (
            prior
            - (p["mu"] - p["k"]) ** 2 / 2
            + jnp.sum(effects - jnp.log1p(4 * (y - p["b"]) ** 2))
        )

    def turn(x, key):
        first, second = jax.random.split(key)
        y = mc.Cauchy(x["b"], 0.5).sample(first)
        sample = mc.gibbs(
            second, lambda p: log_density(p, y), x, 1, chains=1, warmup=0, method=method, **options
        )
        return jax.tree.map(lambda v: v[0], sample.values), None

    def walk(key):
        first, second = jax.random.split(key)
        start = {name: x for name, x in model.sample(first).items() if name != "y"}
        return start, jax.lax.scan(turn, start, jax.random.split(second, 5))[0]

    start, end = jax.device_get(jax.lax.map(walk, jax.random.split(key, 4000)))
    assert_law(end["scale"], stats.gamma(2, scale=0.5).cdf)
    assert_counts(end["k"], stats.binom(2, 0.3).pmf(range(3)))
    assert_law(end["mu"] - end["k"], stats.norm.cdf)
    assert_law((end["b"] - end["mu"][:, None]) / end["scale"][:, None], stats.t(4).cdf)
    # Standing still would keep the law too. Without a warm-up, Student's fits are often poor.
    assert np.mean(end["b"] != start["b"]) > (0.99 if method == "arms" else 0.5)
    assert np.mean(end["k"] != start["k"]) > 0.2


def run_published(key, model, file, with_updates, n):
    data = pd.read_csv(data_file(file))
    log_density, init, support, updates = model(*data.to_numpy(float).T)
    return mc.gibbs(
        key,
        log_density,
        init,
        n,
        warmup=200,
        support=support,
        updates=updates if with_updates else None,
    ), data


def assert_moments(sample, f, means, sds, slack):
    assert_near(sample.expectation(f), means, slack)
    variance = sample.expectation(lambda p: (f(p) - np.array(means)) ** 2)
    assert_near(variance, [sd**2 for sd in sds], 2 * np.array(sds) * slack)


@pytest.mark.parametrize("with_updates", [False, True])
@pytest.mark.long
def test_pumps(key, with_updates):
    sample, data = run_published(key, models.pumps, "pumps.csv", with_updates, 1500)
    assert_moments(
        sample,
        lambda p: jnp.stack([p["alpha"], p["beta"]]),
        [0.6972, 0.9268],
        [0.2708, 0.5428],
        1e-4,
    )
    t, x = data.to_numpy(float).T
    better = sample.rao_blackwellize(
        lambda p: (p["alpha"] + x) / (p["beta"] + t), lambda p: p["theta"]
    )
    assert np.all(better.mcse < sample.expectation(lambda p: p["theta"]).mcse)


@pytest.mark.parametrize("with_updates", [False, True])
@pytest.mark.long("True")
def test_seeds(key, with_updates):
    # A chain can spend hundreds of sweeps in the funnel at small sigma, whatever the step.
    sample, _ = run_published(key, models.seeds, "seeds.csv", with_updates, 6000)
    means, sds = [-0.548, 0.060, 1.36, -0.834, 0.354], [0.214, 0.348, 0.308, 0.485, 0.149]
    # Twice the published MCSE.
    assert_moments(sample, lambda p: jnp.append(p["alpha"], p["sigma"]), means, sds, 0.012)


def pair(correlation, gap=0.0, limit=INF):
    def log_density(p):
        def bell(x, y):
            return -(x**2 - 2 * correlation * x * y + y**2) / (2 * (1 - correlation**2))

        twins = jnp.logaddexp(bell(p["x"] - gap, p["y"] - gap), bell(p["x"] + gap, p["y"] + gap))
        return twins + jnp.where(p["y"] > limit, jnp.nan, 0) + jnp.where(p["x"] < -100, -jnp.inf, 0)

    return log_density


@pytest.mark.long
def test_a_run_continues_from_its_last_state(key):
    first = mc.gibbs(key, pair(0.8), {"x": 50.0, "y": 50.0}, 1000, chains=8, method="arms")
    np.testing.assert_array_equal(first.info.state.position["x"], first.values["x"][999::1000])
    second = mc.gibbs(jax.random.key(1), pair(0.8), first, 1000, warmup=0, method="arms")
    assert_near(second.expectation(lambda p: p["x"] * p["y"]), 0.8)
    x = np.asarray(second.values["x"]).reshape(8, 1000)
    # A sweep of exact draws makes x an autoregression with coefficient 0.8^2.
    assert_mean(np.mean(x[:, 1:] * x[:, :-1], axis=1), 0.64)
    assert second.info.acceptance_rate["x"] == 1


@pytest.mark.long
def test_each_variable_gets_the_step_that_suits_it(key):
    def log_density(p):
        twins = jnp.logaddexp(-((p["twins"] + 3) ** 2) / 2, np.log(3) - (p["twins"] - 3) ** 2 / 2)
        return twins - p["normal"] ** 2 / 2 - p["cliff"] + jnp.where(p["cliff"] < 0, -INF, 0)

    init = {"twins": -3.0, "normal": 0.0, "cliff": 1.0}
    sample = mc.gibbs(key, log_density, init, 4000, chains=8)
    assert_near(sample.expectation(), {"twins": 1.5, "normal": 0, "cliff": 1})
    assert_near(sample.expectation(lambda p: p["normal"] ** 2), 1)
    assert_near(sample.probability(lambda p: p["cliff"] > 4), np.exp(-4))
    # The Student step leans against the last draw, and ARMS draws all but independently.
    lagged = {n: np.corrcoef(x[1:], x[:-1])[0, 1] for n, x in sample.values.items()}
    assert lagged["normal"] < -0.3 and abs(lagged["cliff"]) < 0.1 and abs(lagged["twins"]) < 0.3
    # A continued run keeps that choice.
    more = mc.gibbs(jax.random.key(1), log_density, sample, 4000, warmup=0).values["normal"]
    assert np.corrcoef(more[1:], more[:-1])[0, 1] < -0.3


@pytest.mark.parametrize("updates", [None, {"sd": "independent"}])
def test_the_student_step_finds_a_skewed_peak_far_from_its_guess(key, updates):
    """As for a scale in a funnel. Without a warm-up, every search starts from 1."""
    scales = np.exp([-3, -2, -1, 1, 2])

    def log_density(p):
        return jnp.sum(-21 * jnp.log(p["sd"]) - 10 * (scales / p["sd"]) ** 2)

    sample = mc.gibbs(
        key, log_density, {"sd": scales}, 2000, chains=1, warmup=0, method="student",
        support={"sd": (0, INF)}, updates=updates,
    )  # fmt: skip
    assert np.all(np.mean(np.diff(sample.values["sd"], axis=0) != 0, axis=0) > 0.7)
    # These precisions follow Gamma(10, rate 10).
    assert_near(sample.expectation(lambda p: (scales / p["sd"]) ** 2), np.ones(5))


@pytest.mark.long
def test_effects_may_all_start_at_zero(key):
    """Given those effects their scale has no proper conditional, whatever its name."""

    def log_density(p):
        prior = 2 * jnp.log(p["a"]) - p["a"]
        return prior - jnp.sum((p["z"] / p["a"]) ** 2) / 2 - 5 * jnp.log(p["a"])

    sample = mc.gibbs(key, log_density, {"a": 1.0, "z": np.zeros(5)}, 6000, support={"a": (0, INF)})
    assert_near(sample.expectation(lambda p: p["a"]), 3)


def test_chains_that_disagree_are_flagged_and_failures_name_the_variable(key):
    def run(log_density, x=0.0):
        return mc.gibbs(key, log_density, {"x": x, "y": 0.0}, 1000, chains=8)

    with pytest.warns(mc.ReliabilityWarning, match="R-hat"):
        assert run(pair(0.0, gap=8.0)).info.r_hat["x"] > 1.2
    with pytest.raises(mc.SamplingError, match="variable 'x'.*zero density"):
        run(pair(0.0), x=-200.0)
    with pytest.raises(mc.SamplingError, match="variable 'y'.*NaN"):
        run(pair(0.0, limit=2.5))


def test_a_block_that_is_not_independent_is_caught(key, capsys):
    with pytest.raises(mc.SamplingError, match="variable 'b'.*depend on each other"):
        mc.gibbs(
            key, lambda p: -jnp.sum(p["b"] ** 2) - jnp.sum(p["b"]) ** 2, {"b": np.zeros(4)}, 30,
            warmup=0, updates={"b": "independent"}, progress=True,
        )  # fmt: skip
    assert "30/30" in capsys.readouterr().err


def test_the_program_does_not_grow_with_the_arrays_or_the_run(key):
    def lines(size, n):
        def run(key):
            init = {"a": jnp.zeros(size), "b": jnp.zeros(size)}
            return mc.gibbs(
                key,
                lambda p: -p["a"] @ p["a"] - p["b"] @ p["b"],
                init,
                n,
                updates={"b": "independent"},
            ).values

        return len(jax.jit(run).lower(key).as_text().splitlines())

    assert lines(500, 100_000) < 1.05 * lines(5, 100)


@pytest.mark.parametrize(
    ("init", "options", "error", "message"),
    [
        (None, {}, TypeError, "must be an array or a pytree"),
        ({"z": np.zeros(3, int)}, {}, TypeError, "enumerate"),
        ({"z": 0}, {"updates": {"z": "enumerate"}}, ValueError, "fixed support"),
        ({"z": 0}, {"updates": {"w": "ars"}}, ValueError, "'w'"),
        ({"z": 0}, {"updates": {"z": "slice"}}, ValueError, "'independent'"),
        (
            {"z": 0},
            {"updates": {"z": lambda key, p: jnp.zeros(2)}},
            ValueError,
            "must return shape",
        ),
        ({"z": 0}, {"support": {"z": (0, 1)}}, ValueError, r"init\['z'\].*inside"),
    ],
)
def test_wrong_arguments(key, init, options, error, message):
    with pytest.raises(error, match=message):
        mc.gibbs(key, lambda p: -jnp.sum(p["z"] ** 2), init, 10, **options)


def test_a_discrete_variable_with_no_update_is_a_failure(key, dtype):
    prior = mc.Joint({"k": mc.DiscreteUniform(0, 19), "rate": mc.Exponential(1)})

    def log_density(p):
        return prior.log_prob(p) + mc.Poisson(p["rate"] * (1 + p["k"])).log_prob(4)

    for start in 5, 0:
        with pytest.raises(
            mc.SamplingError, match=r"DISCRETE_VARIABLE: in variable 'k'.*enumerate"
        ):
            mc.gibbs(key, log_density, {"k": start, "rate": 1}, 100, support={"rate": (0, np.inf)})


def test_a_continuous_entry_that_never_moves_is_a_doubt(key):
    def log_density(x):
        return mc.Normal(0, 1).log_prob(x[0]) + jnp.where(x[1] == 5, 0, -1e3)

    with pytest.warns(mc.ReliabilityWarning, match="never moved"):
        mc.gibbs(key, log_density, [0.0, 5.0], 2000, chains=1, method="student")


def test_a_start_on_a_wall_or_in_a_tiny_range_is_not_taken_for_discrete(key):
    def log_density(x):
        return jnp.where((x >= 0) & (x <= 1e-9), 0.0, -jnp.inf)

    for start in 0.0, 5e-10, 1e-9:
        found = jax.jit(lambda x: mc.gibbs(key, log_density, x, 1, method="student").status)(start)
        assert found != mc.Status.DISCRETE_VARIABLE
