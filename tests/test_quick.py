"""What `make test` needs beside the tests that it borrows, and that it leaves nothing out."""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_near
from tests.test_public_api import public_api

pytestmark = pytest.mark.quick
TESTS = pathlib.Path(__file__).parent


def test_every_public_function_and_method_is_called():
    source = pathlib.Path(__file__).read_text()
    for name in ("methods", "distributions", "test_plain_functions"):
        source += (TESTS / "contract" / f"{name}.py").read_text()
    for path in TESTS.rglob("test_*.py"):
        marked = re.findall(r"mark\.quick\ndef .*?\n(?=\S|\Z)", path.read_text(), re.DOTALL)
        source += "".join(marked)
    api = "\n".join(public_api())
    names = set(re.findall(r"^(?:\w+\.)?(\w+)\(", api, re.MULTILINE))
    # NumPyro comes with `make test-all` alone.
    models = re.findall(r"^(?:NumPyro|Marginal)Model\.(\w+)", api, re.MULTILINE)
    names -= {"from_numpyro", "to_numpyro", *models}
    assert not [name for name in names if f".{name}(" not in source]


def test_the_methods_of_a_law_are_scipys():
    law, oracle, x, p = mc.Logistic(1, 2), stats.logistic(1, 2), np.array([-9, 0.5, 30]), 0.125
    pairs = [
        (law.check().log_prob(x), oracle.logpdf(x)),
        (law.cdf(x), oracle.cdf(x)),
        (law.sf(x), oracle.sf(x)),
        (law.log_cdf(x), oracle.logcdf(x)),
        (law.log_sf(x), oracle.logsf(x)),
        (law.quantile(p), oracle.ppf(p)),
        (law.upper_quantile(p), oracle.isf(p)),
        (law.entropy(), oracle.entropy()),
        (law.from_uniform([p]), oracle.ppf(p)),
        (law.from_normal([2.0]), oracle.isf(stats.norm.sf(2))),
    ]
    for found, right in pairs:
        np.testing.assert_allclose(found, right, rtol=1e-5)


def test_a_formula_that_disagrees_with_the_density_is_named(key):
    class Stretched(mc.Univariate):
        def log_prob(self, x):
            return mc.Logistic().log_prob(x)

        def cdf(self, x):
            return jax.nn.sigmoid(1.1 * x)

    with pytest.raises(AssertionError, match="cdf"):
        mc.check_univariate(key, Stretched())


def test_plain_sobol_points_are_scipys():
    np.testing.assert_array_equal(
        mc.sobol(None, 16, 5), stats.qmc.Sobol(5, scramble=False).random(16)
    )


def test_predictions_add_their_own_variance(key):
    draws = mc.draw(key, mc.Exponential(2.0), 1000)
    predicted = draws.predict(jax.random.fold_in(key, 1), lambda x: mc.Normal(x, 1))
    assert_near(predicted.expectation(jnp.square), 1.5)


def test_fitted_axes_follow_the_integrand(key):
    proposal = mc.adapt.fit_axes(key, lambda x: jnp.exp(-x / 50), 0, np.inf)
    other = jax.random.fold_in(key, 1)
    draws = mc.importance(other, lambda x: -x / 50, proposal, 1000, support=(0, np.inf))
    assert_near(draws.log_normalizer, np.log(50))
    assert draws.ess > 800
