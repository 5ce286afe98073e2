import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_covers, assert_mean, assert_near

X = np.random.default_rng(0).random(2000)
CONTROLS = [(lambda u: u, 0.5), (lambda u: jnp.stack([u**2, 2 * u]), [1 / 3, 1])]


@pytest.mark.quick
def test_control_variates_equal_the_intercept_of_a_regression():
    estimate = mc.as_sample(X).expectation(lambda u: jnp.sin(5 * u), control_variates=CONTROLS)
    design = np.stack([np.ones_like(X), X - 0.5, X**2 - 1 / 3], axis=1)
    coefficients, (squares,), *_ = np.linalg.lstsq(design, np.sin(5 * X))
    error = np.sqrt(squares / (len(X) - 3) * np.linalg.inv(design.T @ design)[0, 0])
    np.testing.assert_allclose([estimate.value, estimate.mcse], [coefficients[0], error], rtol=1e-3)
    np.testing.assert_allclose(
        estimate.info.variance_saved, 1 - (error / stats.sem(np.sin(5 * X))) ** 2, rtol=1e-3
    )


@pytest.mark.long
def test_controlled_estimates_cover_and_have_gradients(key):
    def estimates(rate, key):
        controls = [(lambda x: x, 1 / rate)]
        held = mc.importance(
            key, lambda x: -rate * x, mc.Exponential(1), 1000, support=(0, None)
        ).expectation(jnp.sqrt, control_variates=controls)
        streamed = mc.expectation(
            key, jnp.sqrt, mc.Exponential(rate), 1000, control_variates=controls
        )
        both = jax.tree.map(
            lambda *x: jnp.stack(x),
            *[(e.value, e.interval(), e.info.variance_saved) for e in (held, streamed)],
        )
        return both[0], both[1:]

    run = jax.vmap(jax.jacfwd(estimates, has_aux=True), (None, 0))
    slopes, (bounds, saved) = jax.jit(run)(2.0, jax.random.split(key, 1000))
    truth = np.sqrt(np.pi / 8)
    assert_covers(*bounds, truth)
    # Fitting the coefficient biases an estimate by order 1 / n.
    assert_mean(slopes, -truth / 4, slack=truth / 1000)
    assert np.min(saved) > 0.8


def test_a_wrong_known_mean_is_flagged(key):
    wrong = [(lambda u: u, 0.6)]
    with pytest.warns(mc.ReliabilityWarning, match="stated mean"):
        mc.as_sample(X).expectation(jnp.exp, control_variates=wrong)
    with pytest.warns(mc.ReliabilityWarning, match="stated mean"):
        mc.expectation(key, jnp.exp, mc.Uniform(0, 1), 2000, control_variates=wrong)
    with pytest.raises(TypeError, match="pairs"):
        mc.as_sample(X).expectation(control_variates=(jnp.exp, 1))


@pytest.mark.quick
def test_rao_blackwellisation_reports_the_variance_saved(key):
    model = mc.Joint({"a": mc.Normal(0, 1), "b": lambda a: mc.Normal(a, 3)})
    sample = mc.draw(key, model, 20_000)
    estimate = sample.rao_blackwellize(lambda x: x["a"] + 0.0, lambda x: x["b"])
    assert_near(estimate, 0)
    # 1 - 1 / 10; the log of the ratio of variances has an sd below 2 / sqrt(n).
    np.testing.assert_allclose(1 - estimate.info.variance_saved, 0.1, rtol=4.4 * 2 / 20_000**0.5)
    with pytest.warns(mc.ReliabilityWarning, match="conditional expectation"):
        sample.rao_blackwellize(lambda x: x["a"] + 1.0, lambda x: x["b"])


@pytest.mark.quick
def test_running_estimates_equal_those_of_the_first_draws():
    path = mc.as_sample(X, -X).running(steps=6)
    assert path.info.num_draws[-1] == len(X)
    for value, mcse, ess, n in zip(
        path.value, path.mcse, path.info.weights_ess, path.info.num_draws, strict=True
    ):
        w = np.exp(-X[:n]) / np.exp(-X[:n]).sum()
        error = np.sqrt(np.sum((w * (X[:n] - w @ X[:n])) ** 2 / (1 - w)))
        np.testing.assert_allclose([value, mcse, ess], [w @ X[:n], error, 1 / (w @ w)], rtol=1e-4)


def test_draws_needed():
    assert mc.draws_needed(0.01) == 2500
    np.testing.assert_allclose(
        mc.as_sample(X).expectation().draws_needed(1e-3), X.var(ddof=1) * 1e6, atol=1.1
    )


@pytest.mark.quick
def test_the_summary_as_numbers_text_and_html():
    table = mc.as_sample({"<u>": X, "v": np.stack([100 * X, X + 5], axis=1)}).summary()
    assert table.names == ["<u>", "v[0]", "v[1]"]
    np.testing.assert_allclose(table["sd"], X.std() * np.array([1, 100, 1]), rtol=1e-4)
    np.testing.assert_allclose(
        table.to_pandas().loc["v[1]", "95%"], 5 + np.sort(X)[1899], rtol=1e-6
    )
    mean, error = f"{100 * X.mean():.1f}", f"{100 * stats.sem(X):.1f}"
    assert repr(table).splitlines()[2].split()[:3] == ["v[0]", mean, error]
    assert "&lt;u&gt;" in table._repr_html_() and "<u>" not in table._repr_html_()
