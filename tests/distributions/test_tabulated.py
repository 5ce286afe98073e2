import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean

INF = np.inf

# Every target is a branch of one program, so that the table compiles once.
SHAPES = {
    "normal": lambda z, p: -(z**2) / 2,
    "student": lambda z, p: -(p + 1) / 2 * jnp.log1p(z**2 / p),
    "gamma": lambda z, p: (p - 1) * jnp.log(z) - z,
    "beta": lambda z, p: (p - 1) * (jnp.log(z) + jnp.log1p(-z)),
    "twins": lambda z, p: jnp.logaddexp(-(z**2) / 2, -((z - p) ** 2) / 2),
    "spike": lambda z, p: jnp.logaddexp(-(z**2) / 2, -(((z - 5) / p) ** 2) / 2 - jnp.log(p)),
    "laplace": lambda z, p: -jnp.abs(z),
    "walled": lambda z, p: jnp.where(z < 0, p, -z),
    "stairs": lambda z, p: jnp.log(jnp.ceil(z)),
    "power": lambda z, p: p * jnp.log(z),
}


def tabulate(shape, p=0, loc=0, scale=1, offset=0, **options):
    index, branches = list(SHAPES).index(shape), list(SHAPES.values())
    p, loc, scale, offset = map(float, (p, loc, scale, offset))
    return mc.from_log_density(
        lambda x: jax.lax.switch(index, branches, (x - loc) / scale, p) + offset, **options
    )


def blend(*parts):
    return lambda x: np.mean([part.cdf(x) for part in parts], axis=0)


@pytest.mark.parametrize(
    ("shape", "options", "cdf"),
    [
        ("normal", {}, stats.norm.cdf),
        ("normal", {"loc": 800}, stats.norm(800).cdf),
        ("normal", {"scale": 1e-6}, stats.norm(0, 1e-6).cdf),
        ("normal", {"scale": 1e6}, stats.norm(0, 1e6).cdf),
        ("normal", {"support": (-INF, -8)}, stats.truncnorm(-INF, -8).cdf),
        ("student", {"p": 1}, stats.cauchy.cdf),
        ("student", {"p": 0.5, "loc": 3}, stats.t(0.5, 3).cdf),
        ("gamma", {"p": 2.5}, stats.gamma(2.5).cdf),
        ("gamma", {"p": 0.2, "support": (0, INF)}, stats.gamma(0.2).cdf),
        ("beta", {"p": 0.5, "support": (0, 1)}, stats.beta(0.5, 0.5).cdf),
        ("twins", {"p": 60, "loc": -30}, blend(stats.norm(-30), stats.norm(30))),
        ("twins", {"p": 1000}, blend(stats.norm(), stats.norm(1000))),
        ("spike", {"p": 0.01}, blend(stats.norm(), stats.norm(5, 0.01))),
        ("laplace", {"loc": 0.375}, stats.laplace(0.375).cdf),
        ("walled", {"p": -INF}, stats.expon.cdf),
        ("walled", {"p": -INF, "loc": -7.25}, stats.expon(-7.25).cdf),
        ("stairs", {"support": (0, 3)}, lambda x: np.interp(x, range(4), [0, 1 / 6, 0.5, 1])),
    ],
)
def test_the_u_error_is_met_and_reported(key, dtype, shape, options, cdf):
    dist = tabulate(shape, **options)
    u = np.linspace(0.002, 0.998, 3000).astype(dtype)
    x = np.asarray(dist.quantile(u), float)
    eps = np.finfo(dtype).eps
    spacing = np.max(cdf(x * (1 + eps * np.sign(x))) - cdf(x))
    error = np.max(np.abs(cdf(x) - u))
    assert error <= (1e-10 if dtype is np.float64 else 1e-5 + spacing)
    assert error <= 3 * dist.u_error + spacing + 32 * eps
    assert np.max(np.abs(dist.cdf(x) - cdf(x))) <= (1e-10 if dtype is np.float64 else 1e-5)
    assert dist.reliable
    for n in 20_000, 400_000:
        assert_law(dist.sample(key, n), cdf)


@pytest.mark.parametrize(("shape", "peer"), [("normal", stats.norm), ("student", stats.cauchy)])
def test_the_tails_are_not_cut_off(dtype, shape, peer):
    dist = tabulate(shape, p=1, offset=3)
    least, rtol = (1e-300, 1e-5) if dtype is np.float64 else (1e-30, 1e-4)
    p = np.geomspace(least, 0.1, 50)
    np.testing.assert_allclose(dist.upper_quantile(p), peer.isf(p), rtol=rtol)
    np.testing.assert_allclose(dist.log_cdf(peer.ppf(p)), np.log(p), rtol=rtol)
    np.testing.assert_allclose(dist.log_normalizer, 3 - peer.logpdf(0), rtol=1e-6)
    np.testing.assert_allclose(dist.log_prob([0.5, INF]), peer.logpdf([0.5, INF]), rtol=1e-5)
    assert dist.cdf([-INF, INF]).tolist() == [0, 1] and dist.quantile([0, 1]).tolist() == [
        -INF,
        INF,
    ]


def test_a_narrow_far_mode_needs_float64_or_says_so(key, dtype):
    if dtype is np.float64:
        assert_law(
            tabulate("normal", loc=1e6, scale=1e-3).sample(key, 20_000), stats.norm(1e6, 1e-3).cdf
        )
    else:
        with pytest.raises(mc.SamplingError, match="jax_enable_x64"):
            tabulate("normal", loc=1e6, scale=1e-3)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("power", {"p": -1, "support": (1, INF)}, "not integrable"),
        ("power", {"p": -1, "support": (0, 1)}, "not integrable"),
        ("walled", {"p": 0}, "not integrable"),
        ("walled", {"p": np.nan}, "NaN.*support"),
        ("walled", {"p": INF}, r"\+inf"),
        ("normal", {"offset": -INF}, "no mass"),
    ],
)
def test_a_bad_density_is_named(shape, options, message):
    with pytest.raises(mc.SamplingError, match=message):
        tabulate(shape, **options)


def test_a_missed_tolerance_is_flagged_and_passes_on(key):
    with pytest.warns(mc.ReliabilityWarning, match="tolerance"):
        dist = mc.from_log_density(lambda x: jnp.sin(3000 * x), support=(0, 10))
    assert dist.u_error > 1e-4
    with pytest.warns(mc.ReliabilityWarning, match="tolerance"):
        mc.draw(key, mc.Truncated(dist, 1, 2), 100)


def test_a_breakpoint_finds_a_hidden_mode_and_moves_a_jump(key):
    def law(place):
        return mc.from_log_density(
            lambda x: (
                jnp.where(x < place, 0, math.log(3))
                + jnp.where(jnp.abs(x - 1.5) < 2.0**-17, math.log(2**16 / 3 + 1), 0)
            ),
            support=(0, 2),
            breakpoints=[place, 1.5, 1.5 + 2.0**-17, 1.5 - 2.0**-17],
        )

    # The total is place + 3 (2 - place) + 1, and the first term lies below 0.5 + place / 2.
    def answers(place):
        dist = law(place)
        return jnp.stack(
            [
                dist.log_normalizer,
                dist.cdf(0.5),
                mc.draw(key, dist, 20_000).probability(lambda x: x < 0.5).value,
            ]
        )

    values, slopes = jax.jit(lambda: jax.jvp(answers, (1.0,), (1.0,)))()
    np.testing.assert_allclose(values[:2], [math.log(5), 0.1], rtol=1e-4)
    np.testing.assert_allclose(slopes, [-0.4, 0.04, 0.4 * values[2]], rtol=1e-3)


def test_it_serves_as_a_part(key):
    part = tabulate("gamma", p=2.5)
    far = mc.Truncated(part, 50, INF)
    assert_law(
        far.sample(key, 5000), lambda x: 1 - special.gammaincc(2.5, x) / special.gammaincc(2.5, 50)
    )
    model = mc.Joint({"rate": part, "wait": lambda rate: mc.Exponential(rate)})
    assert_law(model.sample(key, 5000)["wait"], stats.lomax(2.5).cdf)


@pytest.mark.long
def test_expectations_see_mass_move_between_separated_modes(key):
    def mean(odds):
        dist = mc.from_log_density(
            lambda x: jnp.logaddexp(-((x + 30) ** 2) / 2, odds - (x - 30) ** 2 / 2)
        )
        return jax.vmap(lambda key: mc.draw(key, dist, 500).expectation().value)(
            jax.random.split(key, 50)
        )

    assert_mean(jax.jit(jax.jacfwd(mean))(0.0), 15)


def test_many_draws_keep_the_precision_of_the_support(key):
    table = mc.from_log_density(lambda x: -x * x, support=np.array([-1, 1], np.float32))
    assert jax.eval_shape(lambda: table.sample(key, 2**16)).dtype == np.float32


def test_the_derivative_of_a_far_tail_is_as_accurate_as_the_tail(dtype):
    x = np.linspace(5, 20 if dtype == np.float64 else 10, 60)

    def log_tails(sd):
        return mc.from_log_density(lambda t: -((t / sd) ** 2) / 2).log_sf(x)

    values, derivatives = jax.jvp(log_tails, (1.0,), (1.0,))
    error = 1e-7 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(values, stats.norm.logsf(x), rtol=error)
    hazards = np.exp(stats.norm.logpdf(x) - stats.norm.logsf(x))
    np.testing.assert_allclose(derivatives, x * hazards, rtol=error)
