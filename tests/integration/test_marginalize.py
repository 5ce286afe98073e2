"""`marginalize` against exact answers, SciPy's quadrature and published fits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, laplace, norm, t as student
from scipy import optimize, special, stats

import jaxmc as mc
from tests import mixed_models
from tests.mixed_models import Linear, differences
from tests.oracles import FALSE_ALARM, assert_law, assert_near, optimised

P = np.array([1.3, 0.5, 0.8])


def value_and_gradient(estimate, jit=jax.jit):
    """From a function that gives an Estimate, to one that also gives its value's gradient."""

    def both(*arguments):
        found = estimate(*arguments)
        return found.value, found

    return jit(lambda *x: jax.grad(both, has_aux=True)(*x)[::-1])


@pytest.mark.long("-2]", "-7]")
@pytest.mark.parametrize("dim", [1, 2, 3, 7, 50])
def test_a_linear_model_has_its_exact_terms_and_derivatives(key, dim):
    model = Linear(12, dim, empty=2)
    found, gradient = value_and_gradient(lambda p: model.estimate(key, p))(P)
    assert found.reliable and abs(found.value - model.exact(P)) < 1e-3
    np.testing.assert_allclose(found.info.terms, model.exact_terms(*P), atol=1e-3)
    np.testing.assert_allclose(gradient, differences(model.exact, P), atol=5e-3)
    np.testing.assert_allclose(found.info.mode[-2:], P[0], atol=1e-2)


@pytest.mark.long("-1]", "-4]")
@pytest.mark.parametrize("dim", [1, 2, 4])
def test_second_derivatives_of_each_term_under_vmap(key, dim, dtype):
    model, points = Linear(3, dim), np.stack([P, 0.1 * P])
    found = jax.jit(jax.vmap(jax.hessian(lambda p: model.estimate(key, p).info.terms)))(points)
    for p, hessians in zip(points, found, strict=True):
        exact = differences(
            lambda p: differences(lambda p: model.exact_terms(*p), p, 1e-5), p, 1e-5
        )
        # A variance of scores is rounded at the square of their mean.
        rounding = 8 * np.finfo(dtype).eps * differences(lambda p: model.exact_terms(*p), p) ** 2
        np.testing.assert_allclose(
            hessians, exact, atol=2e-3 * np.abs(exact).max() + rounding.max()
        )


def test_scales_from_nearly_nothing_to_vast(key, dtype):
    model = Linear(200, 1, empty=3)
    # Without the optimiser, kernels differ in how they round a node, by 1e-3 of this prior's sd.
    both = value_and_gradient(lambda p: model.estimate(key, [p[0], *jnp.exp(p[1:])]), optimised)

    def exact(p):
        mean, tau, sigma = p[0], *np.exp(p[1:])
        rows, gaps = np.bincount(model.group), model.y - mean
        shrunk = np.bincount(model.group, gaps) ** 2 * tau**2 / (sigma**2 + rows * tau**2)
        logs = len(gaps) * np.log(2 * np.pi * sigma**2) + np.log1p(rows * (tau / sigma) ** 2).sum()
        return -(logs + (gaps @ gaps - shrunk.sum()) / sigma**2) / 2

    small = 1e-4 if dtype is np.float32 else 1e-8
    rounding = 5 * np.finfo(dtype).eps / small * model.count**0.5
    for mean, tau, sigma in [(1.5, small, 0.7), (0, small, 0.7), (1.5, 1e4, 0.7), (1.5, 0.3, 1e-9)]:
        p = np.array([mean, np.log(tau), np.log(sigma)], dtype).astype(float)
        found, gradient = both(p)
        assert found.reliable
        np.testing.assert_allclose(found.value, exact(p), atol=2e-3, rtol=2e-6)
        if sigma > 0.1:
            np.testing.assert_allclose(
                gradient, differences(exact, p), atol=rounding + 1e-3, rtol=1e-4
            )
    # Below the spacing of floats at the mean the value is still right, and the gradient is NaN.
    p = np.array([1.5, np.log(small**2 / 100), np.log(0.7)])
    found, gradient = both(p)
    assert abs(found.value - exact(p)) < 2e-3 and np.isnan(gradient[0])


def mixture(u, centre, sd, weight=0.5):
    return jnp.logaddexp(
        np.log1p(-weight) + norm.logpdf(u), np.log(weight) + norm.logpdf(u, centre, sd)
    )


# Each integrates to 1.
SHAPES = {
    "skewed": lambda u: 0.1 * u - jnp.exp(u) - special.gammaln(0.1),
    "down a wall": lambda u: 2 * (u + 50) - jnp.exp(u + 50),
    "steep": lambda u: norm.logpdf(u) + jax.nn.log_sigmoid(30 * u) + np.log(2),
    "Cauchy": lambda u: cauchy.logpdf(u, 5, 0.1),
    "Student": lambda u: student.logpdf(u, 1.5, 30),
    "narrow kink": lambda u: laplace.logpdf(u, 0, 0.05),
    "wide kink": lambda u: laplace.logpdf(u, 10, 1e3),
    "flat top": lambda u: -(u**4) - np.log(2 * special.gamma(1.25)),
    "far modes": lambda u: mixture(u, -700, 1),
    "small mode": lambda u: mixture(u, 20, 0.3, 0.02),
    "saddle": lambda u: mixture(u + 30, 60, 1),
    "slab": lambda u: mixture(u, 0, 1e4, 0.01),
    "five modes": lambda u: jax.nn.logsumexp(norm.logpdf(u, np.r_[-40, -9, 1, 14, 70])) - np.log(5),
    "underflow": lambda u: jnp.log(norm.pdf(u, 1, 0.2) / 2 + norm.pdf(u, 7, 0.2) / 2),
}


def test_one_hard_group_among_many_is_right_and_so_is_its_gradient(key):
    def estimate(shift, shape):
        def terms(u):
            hard = jax.lax.switch(shape, list(SHAPES.values()), u[37] - shift) + 2 * shift
            return norm.logpdf(u).at[37].set(hard)

        return mc.marginalize(key, terms, jnp.zeros(300))

    both = value_and_gradient(estimate)
    for number, name in enumerate(SHAPES):
        found, gradient = both(0.0, number)
        assert found.reliable and abs(found.value) < 2e-3, name
        assert abs(gradient - 2) < 0.01, name


@pytest.mark.long("-2]", "-5]")
@pytest.mark.parametrize("dim", [2, 3, 5])
def test_skew_tails_and_modes_in_several_dimensions(key, dim):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]

    def normal(u, *parameters):
        return jnp.sum(norm.logpdf(u, *parameters))

    shapes = [
        lambda u: jnp.sum(5 * (turn @ u) - jnp.exp(turn @ u) - special.gammaln(5)),
        lambda u: jnp.sum(student.logpdf(u, 4)),
        lambda u: jnp.logaddexp(normal(u), normal(turn @ u, 30)) - np.log(2),
        lambda u: jnp.logaddexp(normal(u, -4), normal(u, 4.5, 0.5)) - np.log(2),
    ]

    @jax.jit
    def estimate(number):
        return mc.marginalize(key, lambda u: jax.lax.switch(number, shapes, u), jnp.zeros(dim))

    for number in range(len(shapes)):
        found = estimate(number)
        assert found.reliable
        assert_near(found, 0, slack=1e-5)


def test_sobol_errors_are_calibrated_and_their_bias_does_not_add_up(key):
    def estimate(key):
        def terms(u):
            return jnp.sum(3 * u - jnp.exp(u) - np.log(2), axis=1)

        return mc.marginalize(key, terms, jnp.zeros((2000, 4)), 64, tol=1e3)

    runs = optimised(lambda keys: jax.lax.map(estimate, keys))(jax.random.split(key, 30))
    assert np.all(runs.mcse > 1)  # Half its square, the bias, would be several times that.
    z = np.asarray(runs.value / runs.mcse, float)
    assert FALSE_ALARM < stats.chi2.sf(z @ z, len(z)) < 1 - FALSE_ALARM


@pytest.mark.parametrize("dtype", [np.float64], indirect=True, ids=["f64"])
def test_a_sobol_gradient_is_that_of_its_own_value(key):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 30, 6)), rng.integers(2, size=(3, 30))

    def estimate(p):
        def terms(u):
            rows = mc.Bernoulli(logits=p[0] + jnp.einsum("gnk,gk->gn", x, u)).log_prob(y)
            return jnp.sum(rows, axis=1) + jnp.sum(mc.Normal(p[1], p[2]).log_prob(u), axis=1)

        return mc.marginalize(key, terms, jnp.zeros((3, 6)), 1024)

    both = value_and_gradient(estimate)
    found, gradient = both(P)
    # Still nodes would differ by about the MCSE. The correction of the bias is of its square.
    slopes = differences(lambda p: float(both(p)[0].value), P)
    np.testing.assert_allclose(gradient, slopes, atol=found.mcse / 20)


def test_bounded_pytrees_with_poles_and_moving_bounds(key):
    """Gamma-Poisson counts beside a beta-binomial share of the range (0, top)."""
    counts, hits = np.array([0, 0, 3, 40]), np.array([0, 9, 4, 9])

    def estimate(p):
        def terms(u):
            rate, share = u["rate"], u["level"] / p[2]
            first = (p[0] + counts - 1) * jnp.log(rate) - 3 * rate
            return first + (p[1] + hits - 1) * jnp.log(share) + (8.6 - hits) * jnp.log1p(-share)

        init = {"rate": np.ones(4), "level": np.full(4, 0.5)}
        return mc.marginalize(key, terms, init, support={"rate": (0, None), "level": (0, p[2])})

    def exact(p):
        logs = special.gammaln(p[0] + counts) - (p[0] + counts) * np.log(3)
        logs += special.betaln(p[1] + hits, 9.6 - hits)
        return np.sum(logs + np.log(p[2]))

    p = np.array([0.1, 0.3, 2.0])
    found, gradient = value_and_gradient(estimate)(p)
    assert found.reliable and abs(found.value - exact(p)) < 2e-3
    np.testing.assert_allclose(gradient, differences(exact, p), rtol=2e-3, atol=2e-3)


def test_a_simplex_for_each_group(key):
    counts, concentration = np.array([[3, 0, 5], [0, 0, 0]]), np.array([2.0, 0.7, 1.0])

    def terms(u):
        return jnp.sum(counts * jnp.log(u), axis=1) + mc.Dirichlet(concentration).log_prob(u)

    def log_beta(a):
        return special.gammaln(a).sum(-1) - special.gammaln(a.sum(-1))

    found = mc.marginalize(key, terms, np.full((2, 3), 1 / 3), support="simplex")
    exact = log_beta(concentration + counts) - log_beta(concentration)
    np.testing.assert_allclose(found.info.terms, exact, atol=1e-3)


def test_a_derivative_that_lacks_a_term_is_nan_and_the_others_are_right(key):
    def value(p, wall):
        def log_density(u):
            inside = norm.logpdf(u, p[0]) - jnp.abs(p[0] * (u - p[1])) / p[0]
            return jnp.where(u > p[2], inside, -jnp.inf) if wall else inside

        return mc.marginalize(key, log_density, 2.0).value

    def exact(p):
        gap = p[0] - p[1]
        return 0.5 + np.logaddexp(norm.logcdf(gap - 1) - gap, norm.logcdf(-gap - 1) + gap)

    gradient = jax.jit(jax.grad(value), static_argnums=1)
    np.testing.assert_allclose(gradient(P, False), differences(exact, P, 1e-2), atol=0.01)
    assert np.isnan(gradient(P, True)[2]) and np.isfinite(gradient(P * [1, 1, -20], True)).all()
    assert np.isnan(jax.jit(jax.hessian(value), static_argnums=1)(P, False)[1, 1])
    still = jax.jit(jax.hessian(lambda x: value([x, P[1]], False)))(P[0])
    assert abs(still - differences(lambda p: differences(exact, p, 0.03), P, 0.03)[0, 0]) < 0.01


FAILURES = {
    "neighbour": (lambda u: norm.logpdf(u[4]) + 0.01 * u[68], "NOT_INDEPENDENT"),
    "threshold": (lambda u: norm.logpdf(u[4]) + 1.0 * (u[0] > 0), "NOT_INDEPENDENT"),
    "even": (lambda u: norm.logpdf(u[4]) - (u[4] * u[5]) ** 2, "NOT_INDEPENDENT"),
    "improper": (lambda u: jax.nn.log_sigmoid(u[4]), "NOT_INTEGRABLE"),
    "barely improper": (lambda u: -jnp.log1p(u[4] ** 2) / 2, "NOT_CONVERGED"),
    "many modes": (lambda u: norm.logpdf(u[4], 0, 9) + 3 * jnp.cos(4 * u[4]), "NOT_CONVERGED"),
    "domain": (lambda u: norm.logpdf(u[4]) + 0 * jnp.log(u[4] + 2), "NAN_DENSITY"),
    "missing": (lambda u: norm.logpdf(u[4], np.nan), "NAN_DENSITY"),
    "start": (lambda u: jnp.where(u[4] > 1, -u[4], -jnp.inf), "BAD_START"),
    "rounded": (
        lambda u: student.logpdf(u[4], 3, 0.1, 1e-9 * jnp.finfo(u.dtype).eps ** 0.5),
        "PRE",
    ),
}


def test_failures_name_their_cause_and_group_and_spoil_the_gradient(key):
    def estimate(shift, case):
        def terms(u):
            bad = jax.lax.switch(case, [term for term, _ in FAILURES.values()], u)
            return norm.logpdf(u, shift).at[4].set(bad)

        return mc.marginalize(key, terms, jnp.zeros(70))

    both = value_and_gradient(estimate)
    for case, (name, (_, cause)) in enumerate(FAILURES.items()):
        found, gradient = both(0.0, case)
        assert np.isnan(found.value) and np.isnan(gradient), name
        with pytest.raises(mc.SamplingError, match=f"{cause}.*: in group 4, "):
            found.check()


def test_an_overflow_far_from_the_mass_is_harmless(key):
    counts, u = np.array([0, 3, 7]), np.sinh(np.linspace(-12, 3, 20_001))[:, None]

    def terms(u):
        return mc.Poisson(jnp.exp(u)).log_prob(counts) + mc.StudentT(3).log_prob(u)

    exact = np.trapezoid(stats.poisson.pmf(counts, np.exp(u)) * stats.t.pdf(u, 3), u, axis=0)
    found = mc.marginalize(key, terms, np.zeros(3))
    np.testing.assert_allclose(found.info.terms, np.log(exact), atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
def test_rounding_that_the_terms_do_not_show_is_in_the_error(key):
    def estimate(sigma, added, removed):
        def terms(u):
            return (norm.logpdf(1, u) + norm.logpdf(u, 0, sigma) + added) - removed

        return mc.marginalize(key, terms, jnp.zeros(9))

    both, exact = value_and_gradient(estimate), 9 * stats.norm.logpdf(1, 0, 5**0.5)
    found, _ = both(2.0, 1e5, 1e5)
    assert found.doubts == mc.Doubt.PRECISION_LIMIT and found.info.num_points <= 256
    assert 0.1 > found.mcse > abs(found.value - exact)
    found, gradient = both(2.0, -1e7, 0.0)
    assert abs(found.value - exact + 9e7) < 2 * found.mcse and abs(gradient + 9 * 0.32) < 1e-3


def test_mass_beyond_the_floats_of_a_bounded_effect_is_a_failure(key):
    with pytest.raises(mc.SamplingError, match="NOT_INTEGRABLE"):
        mc.marginalize(key, lambda u: -jnp.log(u) - u, 1.0, support=(0, np.inf))


def test_the_tolerance_sets_the_effort_and_n_fixes_or_caps_it(key):
    def estimate(**options):
        return mc.marginalize(key, lambda u: laplace.logpdf(u, 0.3), jnp.zeros(500), **options)

    loose, tight = estimate(tol=0.1), estimate(tol=1e-3)
    assert loose.info.num_points < tight.info.num_points
    assert abs(loose.value) < 0.1 and abs(tight.value) < 1e-3 and tight.mcse < 1.1e-3
    capped = jax.jit(lambda tol: estimate(n=50, tol=tol))
    error = capped(1.0).mcse
    assert capped(1.0).info.num_points == 32 and capped(error / 100).info.num_points == 64
    assert capped(error / 10).doubts == mc.Doubt.TOLERANCE_MISSED and capped(error / 10).ok
    assert capped(error / 1000).status == mc.Status.NOT_CONVERGED
    assert capped(-1.0).status == mc.Status.INVALID_PARAMETER


@pytest.mark.long("-1]", "-4]")
@pytest.mark.parametrize("dim", [1, 2, 4])
def test_draws_follow_each_groups_own_distribution(key, dim):
    def terms(u):
        first = jnp.stack([mixture(u[0, 0], 9, 0.5, 0.3), 3 * u[1, 0] - jnp.exp(u[1, 0])])
        return first + jnp.sum(norm.logpdf(u[:, 1:], u[:, :1] / 9), axis=1)

    found = mc.marginalize(key, terms, np.zeros((2, dim)), tol=0.01, draws=4000)
    draws = pickle.loads(pickle.dumps(found)).info.draws
    assert draws.shape == (4000, 2, dim)
    assert_law(draws[:, 0, 0], lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 9, 0.5))
    assert_law(draws[:, 1, 0], stats.loggamma(3).cdf)
    assert dim == 1 or abs(np.std(draws[..., 1:] - draws[..., :1] / 9) - 1) < 0.04
    assert stats.pearsonr(draws[1:, 0, 0], draws[:-1, 0, 0]).pvalue > FALSE_ALARM


def test_groups_pick_their_modes_independently(key):
    found = mc.marginalize(key, lambda u: mixture(u, 30, 1), np.zeros(2000), draws=8)
    counts = np.sum(found.info.draws > 15, axis=1)
    assert stats.chi2.sf(np.sum((counts - 1000) ** 2 / 500), 8) > FALSE_ALARM


@pytest.mark.parametrize(
    ("log_density", "init", "options", "words"),
    [
        (lambda u: u[np.array([0, 0, 1])], np.zeros(2), {}, "segment_sum"),
        (lambda u: u, np.zeros((2, 2)), {}, "one term for each"),
        (lambda u: u["a"], {"a": np.zeros(2), "b": 0.0}, {}, "every leaf"),
        (lambda u: -u @ u, np.zeros(300), {}, "at most 64 .* independent groups"),
        (lambda u: u.sum(1), np.zeros((2, 10**6)), {}, "at most 64"),
        (lambda u: u, 1.0, {"support": (2, 3)}, "inside its support"),
        (lambda u: u, 0.0, {"tol": 0}, "tol must be positive"),
        (lambda u: u, 0.0, {"draws": -1}, "draws"),
        (mc.black_box(np.square), 0.0, {}, "black box"),
    ],
)
def test_bad_arguments_are_refused(key, log_density, init, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mc.marginalize(key, log_density, init, **options)


def test_a_hundred_thousand_groups_with_the_data_as_arguments(key):
    def loss(p, y, group):
        def terms(u):
            rows = jax.ops.segment_sum(norm.logpdf(y, u[group]), group, len(u))
            return rows + norm.logpdf(u, *p)

        return mc.marginalize(key, terms, jnp.zeros(len(y))).value

    y = np.random.default_rng(0).normal(1.3, 1.1, 100_000)
    value, gradient = optimised(jax.value_and_grad(loss))(P[:2], y, np.arange(len(y)))

    def exact(p):
        return stats.norm.logpdf(y, p[0], np.hypot(1, p[1])).sum()

    np.testing.assert_allclose(value, exact(P[:2]), atol=1e-3, rtol=3e-7)
    np.testing.assert_allclose(gradient, differences(exact, P[:2]), atol=0.05)


FITS = {
    "cbpp": (-91.98337, [-1.3992, -0.9914, -1.1278, -1.5795, 0.6475]),
    "toenail": (-625.39752, [-1.6183, -0.1608, -0.3910, -0.1368, 4.0066]),
}


@pytest.mark.long("toenail")
@pytest.mark.parametrize("name", FITS)
def test_l_bfgs_reaches_the_published_fit(key, name, dtype):
    terms, init = getattr(mixed_models, name)()

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        return -mc.marginalize(key, lambda u: terms(u, p.at[-1].set(jnp.exp(p[-1]))), init).value

    fit = optimize.minimize(
        lambda p: [np.asarray(x, float) for x in loss(p)], np.zeros(5), jac=True, method="L-BFGS-B"
    )
    assert fit.success or dtype is np.float32
    assert abs(-fit.fun - FITS[name][0]) < 1e-3
    np.testing.assert_allclose([*fit.x[:-1], np.exp(fit.x[-1])], FITS[name][1], atol=5e-3)
