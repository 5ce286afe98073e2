import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from jaxmc.numerics.quadrature_rules import make_rule

RULES = ["gauss", "midpoint", "trapezoid", "simpson"]


def assert_within_error(estimate, truth):
    error = np.abs(np.asarray(estimate.value, float) - truth)
    assert np.all(error <= 1.96 * estimate.mcse), np.max(error / estimate.mcse)


@pytest.mark.parametrize("n", [1, 2, 5, 24, 25, 26, 301, 20_000])
def test_gauss_nodes_are_exact_to_their_degree(n):
    distances, upper, weights = make_rule("gauss", n, np.float64)
    logs = np.where(upper, np.log1p(-distances), np.log(distances))
    for degree in (0, 1, n, 2 * n - 1):
        assert np.sum(weights * np.exp(degree * logs)) * (degree + 1) == pytest.approx(1, rel=1e-11)
    if n < 1000:
        nodes = np.where(upper, 1 - 2 * distances, 2 * distances - 1)
        np.testing.assert_allclose(nodes, special.roots_legendre(n)[0], atol=1e-14)


@pytest.mark.parametrize(("rule", "order"), [("midpoint", 2), ("trapezoid", 2), ("simpson", 4)])
def test_errors_fall_at_their_rate_and_are_estimated_closely(rule, order):
    """Halving the width at a fixed n halves the step, and needs no second compilation."""
    errors = []
    for width in (8.0, 4.0):
        estimate = mc.quadrature(jnp.exp, 0, width, 17, rule=rule)
        error = abs(float(estimate) - np.expm1(width))
        assert error < estimate.mcse < 2 * error
        errors.append(error / np.expm1(width))
    # The next term of the expansion is at most step^2 / 8 = 3% of the first.
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.04)


def test_simpson_with_an_even_count_is_exact_for_cubics(dtype):
    estimate = mc.quadrature(lambda x: x**3, 1, 3, 6, rule="simpson")
    assert abs(float(estimate) - 20) <= estimate.mcse < 20 * 32 * np.finfo(dtype).eps


@pytest.mark.parametrize("rule", RULES)
def test_errors_are_honest_wherever_the_trouble_lies(rule):
    def f(c):
        def parts(x):
            peak = jnp.exp(-(((x - 0.2 - 0.6 * c) / 0.01) ** 2) / 2)
            return jnp.stack([x > c, jnp.abs(x - c), x**c, jnp.cos(200 * c * x), 1 + peak])

        return parts

    c = np.linspace(0.003, 0.997, 400)
    estimate = jax.vmap(lambda c: mc.quadrature(f(c), 0, 1, 40, rule=rule))(c)
    kink, peak = (c**2 + (1 - c) ** 2) / 2, 1 + 0.01 * np.sqrt(2 * np.pi) + 0 * c
    truth = np.stack([1 - c, kink, 1 / (1 + c), np.sin(200 * c) / (200 * c), peak], axis=1)
    assert_within_error(estimate, truth)
    assert np.max(estimate.mcse[:, 0]) < 2 / 40
    assert np.max(estimate.mcse[:, 1]) < 2 / 40**2


@pytest.mark.parametrize("rule", ["gauss", "midpoint"])
def test_poles_on_either_bound(rule):
    def run(power):
        return mc.quadrature(lambda x: jnp.stack([x, 1 - x]) ** -power, 0, 1, 3000, rule=rule)

    powers = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.97])
    estimate = jax.vmap(run)(np.append(powers, 1))
    assert estimate.reliable[:3].all()
    assert not estimate.reliable[-1]
    assert_within_error(jax.tree.map(lambda x: x[:-1], estimate), 1 / (1 - powers[:, None]))


def test_a_glimpsed_or_missed_peak_is_in_doubt():
    def run(floor, sd):
        return mc.quadrature(lambda x: floor + jnp.exp(-(((x - 0.41) / sd) ** 2)), 0, 1, 20)

    assert run(1.0, 0.2).reliable
    for floor, sd in [(0.0, 0.01), (1.0, 0.004), (0.0, 1e-6)]:
        with pytest.warns(mc.ReliabilityWarning, match="too far apart"):
            run(floor, sd)


def test_a_product_rule_in_blocks_with_a_pytree_of_outputs(dtype):
    def f(x):
        return {"smooth": jnp.exp(x[0] - 2 * x[1]) * x[2], "wedge": x[0] < x[1]}

    estimate = mc.quadrature(f, 0, [1, 1, 2], 61)
    truth = {"smooth": -np.expm1(1) * np.expm1(-2), "wedge": 1}
    for name, right in truth.items():
        assert abs(estimate.value[name] - right) <= 1.96 * estimate.mcse[name]
    assert estimate.mcse["smooth"] < 32 * np.finfo(dtype).eps
    # Both axes count half a cell of each rule, with a margin of 1.25, over a volume of 2.
    # The cell that holds a uniform point of [0, 1] has a mean width of pi^2 / 8n.
    assert estimate.mcse["wedge"] < 2 * 1.25 * np.pi**2 / 8 * (1 / 61 + 1 / 146)


def test_memory_does_not_grow_with_the_points_even_under_grad():
    slope = jax.grad(lambda a: mc.quadrature(lambda x: jnp.sin(a * x @ x), 0, [1] * 4, 100).value)
    memory = jax.jit(slope).lower(1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100**4 / 4


def test_log_scale_with_gradients():
    """The product of 600 normal densities underflows; the cut adds a region without mass."""
    data = np.linspace(-3, 4, 600)

    def run(scale):
        def log_f(m):
            squares = jnp.sum((data - m) ** 2) / (2 * scale**2)
            return jnp.log(scale * (m > -0.5)) - squares - 601 * jnp.log(scale)

        estimate = mc.quadrature(log_f, -1, 2, 100, log=True)
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(run, has_aux=True))(1.0)
    assert estimate.reliable
    assert estimate.mcse < 1e-2
    assert_within_error(estimate, -300 * data.var() + np.log(2 * np.pi / 600) / 2)
    assert slope == pytest.approx(600 * data.var() - 599, rel=1e-4)


def test_gradients_in_the_bounds():
    def area(low, high):
        return mc.quadrature(jnp.exp, low, high, 33, rule="simpson").value

    slopes = jax.jit(jax.grad(area, (0, 1)))(0.5, 1.0)
    np.testing.assert_allclose(slopes, [-np.exp(0.5), np.e], rtol=1e-5)
    step = jax.grad(lambda b: mc.quadrature(lambda x: x > 0.3, 0, b, 1001).value)(1.0)
    assert step == pytest.approx(1, abs=2e-3)  # The value itself errs by up to a cell.


def test_bad_input_and_rounding_are_loud(dtype):
    for message, arguments in {
        "integrate": (0, np.inf, 5),
        r"100\^12.*limit.*integrate": (0, np.ones(12), 100),
        "must not be NaN": (np.nan, 0, 5),
    }.items():
        with pytest.raises(ValueError, match=message):
            mc.quadrature(jnp.sum, *arguments)
    with pytest.raises(ValueError, match="at least 3"):
        mc.quadrature(jnp.sum, 0, 1, 2, rule="simpson")
    with pytest.raises(mc.SamplingError, match="NaN or infinite at x = 0"):
        mc.quadrature(lambda x: jnp.log(x - 0.0), 0, 1, 9, rule="trapezoid")
    far = 0.1 / np.finfo(dtype).eps
    remedy = "jax_enable_x64" if dtype is np.float32 else "single precision"
    with pytest.warns(mc.ReliabilityWarning, match=remedy):
        mc.quadrature(lambda x: jnp.log(x - float(far - 1)), far, far + 1, 9, rule="trapezoid")
