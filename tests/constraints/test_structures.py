"""The maps onto constraints, and the verbs that take them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import helmert

import jaxmc as mc
from jaxmc.constraints.coordinates import Coordinates
from tests.datasets import data_file
from tests.oracles import assert_near

# A start with a batch axis, and the entries that determine the rest.
CASES = {
    (-1, 2): (np.zeros((2, 3)), lambda x: x),
    "simplex": (np.full((2, 4), 0.25), lambda x: x[:, :-1]),
    "ordered": (np.array([[-1, 0, 2.0]] * 2), lambda x: x),
    "positive_ordered": (np.array([[1, 2, 4.0]] * 2), lambda x: x),
    "correlation": (np.stack([np.eye(4)] * 2), lambda x: x[:, *np.tril_indices(4, -1)]),
    "covariance": (np.stack([np.eye(3)] * 2), lambda x: x[:, *np.tril_indices(3)]),
    "corr_cholesky": (np.stack([np.eye(4)] * 2), lambda x: x[:, *np.tril_indices(4, -1)]),
    "lower_cholesky": (np.stack([np.eye(3)] * 2), lambda x: x[:, *np.tril_indices(3)]),
    "zero_sum": (np.zeros((2, 4)), lambda x: x @ helmert(4).T),
    "zero_sum_matrix": (np.zeros((2, 3, 4)), lambda x: helmert(3)[None] @ x @ helmert(4).T),
}


@pytest.mark.parametrize("support", CASES)
def test_each_map_has_its_jacobian_and_its_inverse(support, dtype):
    start, free = CASES[support]
    coordinates, _ = Coordinates.of(start, support)

    @jax.jit
    def examine(y):
        x, log_jacobian = coordinates.constrain(y)
        slopes = jax.jacobian(lambda y: free(coordinates.constrain(y)[0]).ravel())(y)
        return x, log_jacobian, slopes, coordinates.unconstrain(x)

    y = np.random.default_rng(0).normal(size=len(coordinates.low)).astype(dtype)
    x, log_jacobian, slopes, back = examine(y)
    Coordinates.of(x, support)
    exact = np.linalg.slogdet(np.asarray(slopes, float))[1]
    assert log_jacobian == pytest.approx(exact, rel=1e-4, abs=1e-5)
    np.testing.assert_allclose(back, y, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("support", "start", "words"),
    [
        ("simplex", [0.5, 0.6], "sum to 1"),
        ("simplex", [0.0, 1.0], "positive"),
        ("simplex", 1.0, "a vector"),
        ("ordered", [1.0, 1.0], "increasing"),
        ("positive_ordered", [-1.0, 1.0], "positive"),
        ("correlation", 2 * np.eye(2), "diagonal of ones"),
        ("covariance", np.array([[1, 2], [2, 1]]), "positive definite"),
        ("covariance", np.ones((2, 3)), "square"),
        ("corr_cholesky", np.array([[1, 0], [0.6, 0.7]]), "unit length"),
        ("corr_cholesky", np.array([[1, 0], [0.6, -0.8]]), "positive diagonal"),
        ("lower_cholesky", np.ones((2, 2)), "lower triangular"),
        ("zero_sum", [1.0, -0.9], "sum to 0"),
        ("zero_sum_matrix", np.array([[1, -1], [1, -1]]), "rows and columns"),
        ("zero_sum_matrix", [1.0, -1.0], "a matrix"),
    ],
)
def test_a_start_that_breaks_its_constraint_is_named(support, start, words):
    with pytest.raises(ValueError, match=rf"init\['b'\] must .*{words}"):
        mc.laplace(lambda p: 0.0, {"a": 0.0, "b": start}, support={"b": support})


def test_other_verbs_say_that_they_take_only_bounds(key):
    for call in (
        lambda: mc.ars(key, jnp.sin, 5, support="simplex"),
        lambda: mc.grid(jnp.sin, 0, 1, 5, support="ordered"),
        lambda: mc.gibbs(key, lambda p: 0.0, {"x": [0.5, 0.5]}, 5, support={"x": "simplex"}),
    ):
        with pytest.raises(TypeError, match="adaptive_importance"):
            call()
    with pytest.raises(ValueError, match="'positive_ordered'"):
        mc.laplace(jnp.sum, [1.0, 2.0], support="sorted")


def test_every_law_knows_its_support():
    model = mc.Joint(
        {
            "shares": mc.Dirichlet([1, 2]),
            "top": mc.HalfNormal(),
            "below": lambda top: mc.Uniform(-1, top),
            "spread": lambda top: mc.Wishart(3, top * jnp.eye(2)),
            "vector": mc.MultivariateNormal([0, 0], np.eye(2)),
        }
    )
    assert model.support == {
        "shares": "simplex",
        "top": (0, np.inf),
        "below": (-1, np.inf),
        "spread": "covariance",
        "vector": (-np.inf, np.inf),
    }
    assert jax.vmap(lambda a: mc.LKJ(2, a))(jnp.ones(2)).support == "correlation"


@pytest.mark.long
def test_a_prior_on_its_own_support_has_a_mass_of_one(key):
    laws = {
        "a": mc.Dirichlet([2, 3, 4]),
        "b": mc.LKJ(3, 3),
        "c": mc.Wishart(8, np.array([[2, 0.5], [0.5, 1]])),
        "d": mc.InverseGamma(6, 2),
    }
    prior = mc.Joint(laws)
    draws = mc.adaptive_importance(
        key, prior.log_prob, prior.mean, 2**13, support=prior.support, reach=0
    )
    assert_near(draws.log_normalizer, 0)
    assert_near(draws.expectation(), prior.mean, 1e-6)
    fit = mc.laplace(prior.log_prob, prior.mean, support=prior.support)
    np.testing.assert_allclose(fit.mode["a"], laws["a"].mean, 1e-2)
    assert "c[1, 1]" in fit._repr_html_()


@pytest.mark.long
def test_a_hidden_markov_model_has_its_published_means(key):
    data = json.loads(data_file("posteriordb/bball_drive_event_0.json").read_text())
    published = json.loads(data_file("posteriordb/reference.json").read_text())[
        "bball_drive_event_0"
    ]
    u, v, alpha = (jnp.array(data[name], float) for name in ("u", "v", "alpha"))

    def log_density(p):
        def forward(before, emitted):
            return jax.nn.logsumexp(before[:, None] + jnp.log(p["theta"]), 0) + emitted, None

        emitted = mc.Exponential(p["phi"]).log_prob(u[:, None])
        emitted += mc.Exponential(p["lambda"]).log_prob(v[:, None])
        prior = mc.Normal(np.array([0, 3]), 1).log_prob(jnp.stack([p["phi"], p["lambda"]])).sum()
        prior += jax.vmap(mc.Dirichlet)(alpha).log_prob(p["theta"]).sum()
        return prior + jax.nn.logsumexp(jax.lax.scan(forward, emitted[0], emitted[1:])[0])

    start = {"theta": np.full((2, 2), 0.5), "phi": [1.0, 2.0], "lambda": [0.05, 0.1]}
    support = {"theta": "simplex", "phi": "positive_ordered", "lambda": "positive_ordered"}
    draws = mc.adaptive_importance(key, log_density, start, 2**13, support=support, reach=0)
    found = draws.expectation(lambda p: jnp.hstack([p["theta"].ravel(), p["phi"], p["lambda"]]))
    assert_near(found, np.array(published["mean"]), 4 * np.array(published["mcse_mean"]))
    assert np.all(found.mcse < 0.02 * np.array(published["sd"]))
