"""What a newcomer tries first either works, or says what to write instead."""

import copy
import operator
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc

X = np.random.default_rng(0).gamma(3.0, size=400)


@pytest.fixture
def sample():
    return mc.as_sample(X)


@pytest.mark.parametrize(
    "misuse", [np.mean, np.sum, np.median, np.exp, len, list, operator.itemgetter("mu")]
)
def test_a_sample_used_as_an_array_names_its_values(sample, misuse):
    with pytest.raises(TypeError, match=r"not an array.*\.expectation.*\.values"):
        misuse(sample)


@pytest.mark.parametrize(
    "misuse", [lambda e: e + 1, lambda e: jnp.ones(2) * e, lambda e: e > 0, np.exp, round, abs]
)
def test_an_estimate_used_as_a_number_names_its_value(sample, misuse):
    with pytest.raises(TypeError, match=r"not a number.*\.value"):
        misuse(sample.expectation())


def test_results_still_serve_as_plain_objects(sample):
    pd = pytest.importorskip("pandas")
    estimate = sample.expectation()
    assert sample and not np.iterable(sample)
    assert np.array([estimate, estimate], float) == pytest.approx(X.mean())
    assert repr(estimate) in repr(pd.DataFrame({"mean": [estimate], "draws": [sample]}))


def test_a_format_applies_to_the_value_and_the_error(sample):
    estimate, text = sample.expectation(), f"{X.mean():.3f} ± {stats.sem(X):.3f}"
    assert f"{estimate:.3f}" == text and f"{estimate:+8.3f}" == f"  +{text}"
    assert f"{estimate}" == repr(estimate) and f"{estimate:>20}" == repr(estimate).rjust(20)
    assert f"{sample.expectation(lambda x: {'a': x[None]}):.3f}" == f"{{'a': [{text}]}}"
    with pytest.warns(mc.ReliabilityWarning):
        assert "unreliable" in f"{sample.probability(lambda x: x < 0):.1%}"


def test_a_missing_attribute_names_its_counterpart(sample):
    for owner, name, advice in [
        (sample, "mean", "expectation"),
        (sample, "value", "values"),
        (sample, "expectaton", "expectation"),
        (sample.expectation(), "stderr", "mcse"),
        (mc.Normal(), "logpdf", "log_prob"),
        (mc.Poisson(2), "ppf", "quantile"),
    ]:
        with pytest.raises(AttributeError, match=rf"'{name}'\. Use `\.{advice}"):
            getattr(owner, name)


def test_an_unknown_parameter_lists_the_known_ones():
    with pytest.raises(TypeError, match=r"takes \(shape, rate\)\. Pass rate=1 / scale"):
        mc.Gamma(2, scale=3)
    with pytest.raises(TypeError, match=r"'mu'; it takes \(loc, scale\)\.$"):
        mc.Normal(mu=0, sigma=1)
    assert mc.Gamma(shape=2, rate=3).rate == 3


def test_scipy_and_pandas_objects_are_named_as_the_trouble(key):
    with pytest.raises(TypeError, match="proposal is a SciPy distribution"):
        mc.importance(key, jnp.negative, stats.expon(), 100)
    column = pytest.importorskip("pandas").Series(X)
    with pytest.raises(TypeError, match="to_numpy"):
        mc.ars(key, lambda x: -jnp.sum((x - column) ** 2), 100)


def test_missing_data_are_named_as_a_cause_of_nan(key):
    data = np.array([1.0, np.nan])
    with pytest.raises(mc.SamplingError, match="NaN in the data"):
        mc.importance(key, lambda x: -jnp.sum((x - data) ** 2), mc.Normal(), 100)


@pytest.fixture
def hulled(key):
    return mc.ars(key, lambda x: 2 * jnp.log(x) - x, 100, support=(0, 50))


def test_a_density_in_place_of_its_log_is_suspected(key):
    with pytest.raises(mc.SamplingError, match="returns the log of the density"):
        mc.ars(key, lambda x: jnp.exp(-x * x), 100)


@pytest.mark.long
def test_a_pickled_sample_gives_the_same_answers(key, hulled):
    proposal = mc.Transformed(mc.Normal(1, 1), jnp.exp, jnp.log)
    weighted = mc.importance(key, lambda x: 2 * jnp.log(x) - x, proposal, 1000)
    for before in (hulled, weighted):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This Sample is pickled without info.proposal")
            after = pickle.loads(pickle.dumps(before))
        assert after.expectation().value == pytest.approx(before.expectation().value)
        assert after.log_normalizer.value == before.log_normalizer.value
        assert after.info.num_evaluations == before.info.num_evaluations
    with pytest.raises(TypeError, match="Pickle its parameters or its Sample"):
        pickle.dumps(proposal)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copied_sample_keeps_its_gradient(key, duplicate):
    def mean(p):
        return duplicate(mc.draw(key, mc.Bernoulli(p), 10_000)).expectation().value

    # The estimate is m (1 - m) / (p (1 - p)) for the mean m, so its sd is 0.009.
    assert jax.grad(mean)(0.3) == pytest.approx(1, abs=0.04)


def test_the_score_function_gives_a_second_derivative_across_a_kink(key):
    def price(spot):
        draws = mc.draw(key, mc.Normal(spot, 1), 100_000)
        return draws.expectation(lambda s: jnp.maximum(s, 0), gradient="score").value

    # The terms (f - mean) (z^2 - 1) have an sd below 3.
    gamma = jax.jit(jax.grad(jax.grad(price)))(0.5)
    assert gamma == pytest.approx(stats.norm.pdf(0.5), abs=4 * 3 / 100_000**0.5)


def test_laplace_prints_the_digits_of_its_mode_that_hold(dtype):
    def log_density(p):
        return -(((p["a"] - 1.2345678) / 3) ** 2) / 2 + 2 * jnp.log(p["b"]) - 7000 * p["b"]

    fit = mc.laplace(log_density, {"a": 0.0, "b": 1.0}, support={"b": (0, jnp.inf)})
    shown = [row[1] for row in fit._table()[1:]]
    assert f"mode {{'a': {shown[0]}, 'b': {shown[1]}}}" in repr(fit)
    for text, mode in zip(shown, (1.2345678, 3 / 7000), strict=True):
        digits = len(text.replace(".", "").lstrip("0"))
        assert digits in ((3, 4) if dtype is np.float32 else (5, 6))
        # Only the last digit is uncertain.
        assert abs(float(text) - mode) < 10.0 ** (1 - len(text.partition(".")[2]))


def test_a_hull_shows_its_knots_and_support(hulled):
    hull = hulled.info.hull
    assert f"Hull({len(np.unique(hull.knots))} knots, at " in repr(hulled.info)
    assert repr(hull).endswith(f"to {hull.knots[-1]:.4g}, support 0 to 50)")
    assert "2 batch elements" in repr(jax.tree.map(lambda x: np.stack([x, x]), hull))
    assert repr(jax.eval_shape(lambda: hull)).startswith("Hull(knots=")


def test_a_gibbs_state_shows_its_position():
    state = mc.GibbsState({"mu": jnp.array([1.5, 2.5]), "z": jnp.zeros((2, 50))}, {})
    assert repr(state) == "GibbsState(position={'mu': [1.5, 2.5], 'z': <array of shape (2, 50)>})"


def test_gibbs_takes_bfloat16_for_floats(key):
    start = {"x": jnp.bfloat16(1)}
    draws = jax.eval_shape(lambda: mc.gibbs(key, lambda p: -(p["x"] ** 2), start, 10).values)
    assert jnp.issubdtype(draws["x"].dtype, jnp.floating)
