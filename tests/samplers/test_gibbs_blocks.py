"""Conditional independence, as read off a traced density, and the sweeps that use it."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxmc as mc
from jaxmc.points.stream import Stream
from jaxmc.samplers.markov.arms_step import ConditionalDensity
from jaxmc.samplers.markov.blocks import find_blocks
from jaxmc.samplers.markov.scheme import as_scheme
from jaxmc.samplers.markov.student_step import student_move
from tests.oracles import assert_law, assert_mean, assert_near

N, ROWS = 24, 60
RNG = np.random.default_rng(0)
GROUP, OTHER = RNG.integers(N, size=(2, ROWS))
X, Y = RNG.normal(size=(2, ROWS))
TABLE, DENSE = RNG.normal(size=(N, 40)), RNG.normal(size=(ROWS, N))
MISSING = np.where(np.arange(ROWS) % 5 == 0, np.nan, Y)
COV = np.array([[1.0, 0.6], [0.6, 2.0]])


def by_a_joint(p):
    model = mc.Joint(
        {
            "s": mc.HalfNormal(2.0),
            "b": lambda s: mc.Gamma(jnp.full(N, 2.0), s),
            "y": lambda b: mc.Poisson(b[GROUP]),
        }
    )
    return model.log_prob({**p, "y": OTHER})


def by_numpyro(p):
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model():
        s = numpyro.sample("s", laws.HalfNormal(2.0))
        with numpyro.plate("groups", N):
            b = numpyro.sample("b", laws.Normal(0.0, s))
        with numpyro.plate("rows", ROWS), numpyro.handlers.mask(mask=GROUP > 2):
            numpyro.sample("y", laws.Binomial(N, logits=b[GROUP]), obs=OTHER)

    return mc.from_numpyro(model).log_density(p)


@jax.jit
def log_product(a, b):
    """A user's function, named like one that is known to be a sum."""
    return jnp.log(a * b)


def mixed_by_group(p):
    near, far = (jstats.norm.logpdf(TABLE, p["b"][:, None] + m).sum(1) for m in (0, 1))
    return jnp.logaddexp(near, far).sum()


# Each has the shape of `b`, and the most colours that its entries may need; 0 if they are coupled.
MODELS = {
    "logistic": (N, 1, lambda p: Y[:N] @ p["b"] - jax.nn.softplus(p["b"] + p["s"]).sum()),
    "inner product": (N, 1, lambda p: -p["b"] @ p["b"] / p["s"] ** 2),
    "looked up": (N, 1, lambda p: jstats.t.logpdf(Y, 4, p["b"][GROUP], p["s"]).mean()),
    "looked up twice": (N, 1, lambda p: jnp.sum(p["b"][GROUP] * jnp.sin(p["b"][GROUP]))),
    "missing": (N, 1, lambda p: jnp.where(MISSING < 9, MISSING * p["b"][GROUP] ** 2, 0).sum()),
    "a mixture in each group": (N, 1, mixed_by_group),
    "a corner": (N, 1, lambda p: jnp.cos(p["b"].at[0].set(p["s"])[GROUP]).sum()),
    "a polynomial": (N, 1, lambda p: jnp.polyval(X[:5], p["b"][GROUP]).sum()),
    "binomial": (
        N,
        1,
        lambda p: mc.Binomial(N, jax.nn.sigmoid(p["b"][GROUP])).log_prob(OTHER).sum(),
    ),
    "joint": (N, 1, by_a_joint),
    "numpyro": (N, 1, by_numpyro),
    "picked by another variable": (
        N,
        1,
        lambda p: jnp.cos(p["b"][GROUP // p["s"].astype(int)]).sum(),
    ),
    "random walk": (N, 3, lambda p: -jnp.sum(jnp.diff(p["b"], prepend=0) ** 2)),
    "pairs": (N, 12, lambda p: -jax.nn.softplus(p["b"][GROUP] - p["b"][OTHER]).sum()),
    "slopes": ((N, 2), 2, lambda p: jnp.cos(p["b"][GROUP, 0] + p["b"][GROUP, 1] * X).sum()),
    "rows by a matrix": ((N, 2), 2, lambda p: jnp.cos(p["b"] @ COV).sum()),
    "normal rows": (
        (N, 2),
        2,
        lambda p: jstats.multivariate_normal.logpdf(p["b"], jnp.zeros(2), COV).sum(),
    ),
    "lattice": ((6, 6), 5, lambda p: sum(jnp.cos(jnp.diff(p["b"], axis=i)).sum() for i in (0, 1))),
    "regression": (N, 0, lambda p: -jnp.sum((Y - DENSE @ p["b"]) ** 2)),
    "centred": (N, 0, lambda p: -jnp.sum((p["b"] - p["b"].mean()) ** 4)),
    "a product of sums": (N, 0, lambda p: p["b"].sum() * jnp.sin(p["b"]).sum()),
    "a namesake": (N, 0, lambda p: log_product(p["b"].sum(), p["s"])),
    "running sum": (N, 0, lambda p: -jnp.sum(jnp.cumsum(p["b"]) ** 2)),
    "a wall": (N, 0, lambda p: jnp.where(jnp.all(p["b"] < 9), p["b"].sum(), -jnp.inf)),
    "a caught NaN": (
        N,
        0,
        lambda p: jnp.fmax(jnp.where(p["b"].sum() > 9, jnp.nan, p["b"]), 0).sum(),
    ),
    "sorted": (N, 0, lambda p: jnp.sort(p["b"]) @ Y[:N]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.near_jax
def test_entries_of_one_colour_change_the_density_by_their_own_terms(name, dtype):
    shape, most, log_density = MODELS[name]
    old, new = np.random.default_rng(1).uniform(0.5, 2, (2, np.prod(shape))).astype(dtype)

    @jax.jit
    def changes(old, new):
        with jax.numpy_rank_promotion("allow"):
            init = {"b": old.reshape(shape), "s": jnp.asarray(2.5, dtype)}
            scheme, position = as_scheme(log_density, init, None, None, "auto")
        if not (block := find_blocks(scheme, position)[0].get("b")):
            return None
        known = block.terms.known(position)
        sparsity = block.terms.sparsity(known)[0]
        own, colours = block.terms.conditionals(known, sparsity), sparsity.colours()

        def of_entry(i):
            together = own(jnp.where(colours == colours[i], new, old))[i] - own(old)[i]
            alone = scheme.target(position | {"b": old.at[i].set(new[i]).reshape(shape)})
            return together, alone - scheme.target(position)

        return jax.vmap(of_entry)(jnp.arange(len(old))), colours.max() + 1, scheme.target(position)

    found = changes(old, new)
    assert (found is not None) == (most > 0)
    if found is not None:
        (ours, right), colours, total = found
        assert colours <= most and np.any(right)
        np.testing.assert_allclose(ours, right, atol=64 * np.finfo(dtype).eps * (ROWS + abs(total)))


@pytest.mark.quick
def test_a_random_walk_with_traced_groups_has_its_normal_posterior(key):
    def run(group):
        def log_density(b):
            return -jnp.sum(jnp.diff(b, prepend=0) ** 2) / 2 - jnp.sum((Y - b[group]) ** 2) / 2

        return mc.gibbs(key, log_density, np.zeros(N), 1000, warmup=50, method="student")

    steps = np.eye(N) - np.eye(N, k=-1)
    cov = np.linalg.inv(steps.T @ steps + np.diag(np.bincount(GROUP, minlength=N)))
    mean = cov @ np.bincount(GROUP, Y, N)
    sample = jax.jit(run)(GROUP)
    assert sample.reliable
    found = sample.expectation(lambda b: (b, (b[1:] - mean[1:]) * (b[:-1] - mean[:-1])))
    assert_near(found, (mean, np.diag(cov, 1)))


@pytest.mark.long
def test_labels_are_enumerated_together_and_bounded_rates_drawn_together(key):
    counts, shapes = OTHER[:N] // 3, jnp.array([1.0, 6.0])

    def log_density(p):
        prior = jstats.gamma.logpdf(p["rate"], shapes[p["z"]]) - 0.5 * p["z"]
        return jnp.sum(prior + counts * jnp.log(p["rate"]) - p["rate"])

    init = {"z": np.zeros(N, int), "rate": np.ones(N)}
    support = {"z": (0, 1), "rate": (0, np.inf)}
    sample = mc.gibbs(
        key, log_density, init, 3000, warmup=100, support=support, updates={"z": "enumerate"}
    )
    odds = stats.nbinom.logpmf(counts, 6, 0.5) - stats.nbinom.logpmf(counts, 1, 0.5) - 0.5
    z = special.expit(odds)
    assert_near(sample.expectation(), {"z": z, "rate": (1 + 5 * z + counts) / 2})


def test_the_work_of_a_sweep_is_linear_in_the_groups(key, monkeypatch):
    """A loop over the entries would make more turns for more of them."""
    turns, fori_loop = [], jax.lax.fori_loop
    monkeypatch.setattr(jax.lax, "fori_loop", lambda *x: turns.append(x[1]) or fori_loop(*x))

    def log_density(p):
        return -jnp.sum((p["b"] - p["mu"]) ** 2 + jnp.cosh(p["b"]))

    init = {"b": np.zeros(5000), "mu": 0.0}
    jax.eval_shape(lambda: mc.gibbs(key, log_density, init, 10, method="student").values)
    assert max(x for x in turns if isinstance(x, int)) < 100


def test_a_law_that_fails_for_one_entry_is_a_failure(key):
    def log_density(b):
        return mc.Normal(0.5, 1).log_prob(b).sum() + mc.Bernoulli(b).log_prob(1).sum()

    with pytest.raises(mc.SamplingError, match="NaN"):
        mc.gibbs(key, log_density, np.full(N, 0.5), 50, support=(0, 2), method="student")


Point = collections.namedtuple("Point", "scale effects")


def test_init_may_be_any_pytree_and_a_run_goes_on(key):
    def log_density(p):
        a, b = p.effects["a"], p.effects["b"]
        return 2 * jnp.log(p.scale) - p.scale - jnp.sum((a - b) ** 2) - 2 * (b - 1) ** 2

    def draw_b(key, p):
        return (2 + jnp.sum(p.effects["a"])) / 4 + jax.random.normal(key) / 8**0.5

    init = Point(1, {"a": [0, 0], "b": 0.0})
    options = {"support": {"scale": (0, None)}, "updates": {"effects.b": draw_b}}
    first = mc.gibbs(key, log_density, init, 1000, method="student", **options)
    assert_near(first.expectation(), Point(3, {"a": np.ones(2), "b": 1}))
    more = mc.gibbs(key, log_density, first, 1000, warmup=0, method="student", **options)
    assert more.values.effects["a"].shape == (4000, 2) and more.info.r_hat.scale < 1.01
    assert more.info.state.position.scale.shape == (4,)


@pytest.mark.parametrize("size", [1 / 400, 400])
@pytest.mark.parametrize(("start", "warmup"), [(1 / 400, 100), (1, 0), (400, 100)])
def test_the_student_step_recovers_from_a_scale_that_is_far_off(key, size, start, warmup):
    """The precision is Gamma(10, 10 size^2), and the search for it starts at 1."""

    def log_density(scale):
        return -21 * jnp.log(scale) - 10 * (size / scale) ** 2

    options = {"warmup": warmup, "support": (0, np.inf), "method": "student"}
    sample = mc.gibbs(key, log_density, start * size, 1000, **options)
    assert sample.reliable and sample.info.acceptance_rate > 0.8
    assert_near(sample.expectation(lambda scale: (size / scale) ** 2), 1)


def test_a_block_takes_arms_in_every_sweep_only_if_an_entry_is_far_from_normal(key):
    """ARMS is nearly always accepted here, so the rate tells which step was taken."""

    def log_density(p):
        skewed, normal = p["rough"][0], p["rough"][1:]
        rough = skewed / 10 - jnp.exp(skewed) - jnp.sum(normal**2) / 2
        return rough - jnp.sum(p["fair"] ** 4 / 4 + p["fair"] ** 2 / 2)

    sample = mc.gibbs(key, log_density, {"fair": np.zeros(N), "rough": np.zeros(N)}, 1000)
    rates = sample.info.acceptance_rate
    assert sample.reliable and rates["fair"] < 0.9 and rates["rough"] > 0.99
    quartic = sample.expectation(lambda p: jnp.mean(p["fair"] ** 4 + p["fair"] ** 2))
    assert_near(quartic, 1)  # By parts, the mean of x times the slope of minus the log density.


def stepped(key, log_density, before):
    line = ConditionalDensity(log_density, lambda x, _: log_density(x))
    guess = np.zeros_like(before), np.ones_like(before)
    return jax.jit(lambda x: student_move(Stream.from_key(key), line, x, *guess).x)(before)


def test_the_step_of_a_block_keeps_a_skewed_law(key, dtype):
    before = np.log(np.random.default_rng(0).gamma(8, size=200_000)).astype(dtype)
    after = stepped(key, lambda x: 8 * x - jnp.exp(x), before)
    assert_law(after, stats.loggamma(8).cdf)
    assert_mean(np.sign(after - before), 0)  # The Metropolis test needs a reversible move.


def test_the_step_of_a_block_leans_away_in_its_squares_too(key):
    before = np.random.default_rng(0).normal(size=40_000)
    both = np.stack([before, stepped(key, lambda x: -x * x / 2, before)])
    for power in 1, 2:  # Five standard errors below the 0 of independent draws.
        assert np.corrcoef(both**power)[0, 1] < -5 / np.sqrt(len(before))


def test_the_step_of_a_block_does_not_lean_from_far_out(key):
    """Given its precision at 20, the Student-t of 11 degrees of freedom has 12, and is wider."""
    after = stepped(key, lambda x: -x * x / 2, np.full(40_000, 20.0))
    quartile = stats.t(12, scale=np.sqrt((11 + 20**2) / 12)).ppf(0.75)
    assert_mean(np.abs(after) < quartile, 0.5)
