"""An object that was made eagerly works when a transformation closes over it."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.contract.distributions import DISTRIBUTIONS, A
from tests.contract.methods import METHODS

EXTRA_DISTRIBUTIONS = {
    "Transformed count": lambda a: mc.Transformed(mc.Poisson(a), lambda k: 2 * k, lambda y: y // 2)
}


@pytest.mark.parametrize("name", [*DISTRIBUTIONS, *EXTRA_DISTRIBUTIONS])
@pytest.mark.long("Transformed count", "Joint")
def test_every_method_of_a_distribution(name, key):
    dist = (EXTRA_DISTRIBUTIONS.get(name) or DISTRIBUTIONS[name].make)(A)

    def use(key, p):
        x, _ = dist.check().sample_and_score(key, 2)
        found = [dist.sample(key), dist.log_prob(x), dist.reliable, mc.draw(key, dist, 2).ess]
        assert repr(dist) and dist.support is not None
        for read in (lambda: dist.mean, lambda: dist.variance, dist.entropy):
            with formula_may_be_missing():
                found.append(read())
        with formula_may_be_missing():
            found += [
                f(jnp.full(dist.uniform_dim, p)) for f in (dist.from_uniform, dist.from_normal)
            ]
        if isinstance(dist, mc.Univariate):
            found += [f(x) for f in (dist.cdf, dist.sf, dist.log_cdf, dist.log_sf)]
            found += [dist.quantile(p), dist.upper_quantile(0.5), mc.Truncated(dist, -99).ok]
        return found

    assert len(jax.eval_shape(use, key, 0.5)) >= 4


@contextlib.contextmanager
def formula_may_be_missing():
    try:
        yield
    except TypeError as error:
        # JAX's errors about tracers are TypeErrors too.
        if type(error) is not TypeError:
            raise


def in_a_scan(function):
    return lambda a: jax.lax.scan(lambda total, x: (total + function(x), None), 0.0, a[None])[0]


def in_a_cond(function):
    return lambda a: jax.lax.cond(a > 0, function, jnp.zeros_like, a)


def in_an_expectation(function):
    return lambda a: mc.draw(jax.random.key(0), mc.PointMass(a), 50).expectation(function).value


@pytest.mark.parametrize("wrap", [in_a_scan, jax.jit, in_a_cond, in_an_expectation])
@pytest.mark.long("scan")
def test_draw_once_and_then_optimise(key, wrap):
    draws = mc.draw(key, mc.Exponential(1), 100)
    loss = wrap(lambda a: draws.expectation(lambda x: (x - a) ** 2).value)
    value, derivative = jax.value_and_grad(loss)(jnp.asarray(0.5))
    x = np.asarray(draws.values)
    np.testing.assert_allclose(
        [value, derivative], [np.mean((x - 0.5) ** 2), 1 - 2 * x.mean()], 1e-4
    )


@pytest.mark.parametrize("name", ["importance", "draw", "ars", "grid", "arms", "Sample.resample"])
@pytest.mark.long("importance")
def test_every_method_of_a_sample_and_its_estimates(name, key):
    draws = METHODS[name].run(key, A)
    estimate = draws.expectation()

    def use(key, a):
        def f(x):
            return a * x

        found = [
            draws.expectation(f, control_variates=[(jnp.sin, 0.5)]),
            draws.probability(lambda x: x > a),
            draws.quantile(0.5, f),
            draws.rao_blackwellize(f, f),
            draws.smooth().resample(key, 9).predict(key, mc.Normal).values,
            draws.log_normalizer,
            estimate.check().interval(),
            estimate.draws_needed(a),
        ]
        with formula_may_be_missing():
            found.append(draws.running(f))
        assert str(draws.check().summary()) == summary and repr(draws) and len(draws.to_pandas())
        assert f"{estimate:.2f}" and float(estimate) == float(estimate.value)
        return found

    summary = str(draws.summary())
    assert len(jax.eval_shape(use, key, 0.5)) >= 8


def test_the_methods_of_other_results(key):
    fit, left_out = mc.laplace(lambda x: -x * x, 1.0), METHODS["loo"].run(key, A)
    batch = jax.vmap(lambda m: mc.draw(key, mc.Normal(m, 1), 50))(jnp.arange(2.0))

    def use(key):
        assert repr(fit.check()) and repr(left_out) and repr(batch)
        assert repr(mc.compare({"a": left_out, "b": left_out}))
        return fit.as_proposal().sample(key), batch.expectation().value, batch.values

    assert [x.shape for x in jax.eval_shape(use, key)] == [(), (2,), (2, 50)]
