"""The driver gives what `jit` gives, and an edit or a new size compiles next to nothing."""

import gc
import itertools
import warnings

import chex
import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.tracing import driver, script
from jaxmc.tracing.functions import scalar_spec, trace_scalar
from tests.contract.distributions import DISTRIBUTIONS, A
from tests.oracles import compilations

EDITS = itertools.count(2)


def edited():
    """A log-concave density that no test has used, whose program differs from all before it."""
    steps = next(EDITS)
    return lambda x: sum(-((x - 1) ** 2) / (2 * steps) for _ in range(steps)) - jnp.abs(x) ** 3 / 9


def traced(function):
    return trace_scalar(function, scalar_spec(jnp.result_type(float)))


def lanes_of_loops(f, x):
    return jax.vmap(lambda y: jax.lax.while_loop(lambda y: f(y) < 30, lambda y: y + f(y) / 9, y))(x)


def backward_scan(f, x):
    return jax.lax.scan(lambda total, y: (total + f(y), (total, f(total))), x[0], x, reverse=True)


def buffer_in_place(f, x):
    start = jnp.zeros(2**15, x.dtype)
    return start, jax.lax.fori_loop(0, x.size, lambda i, y: y.at[i].set(f(x[i])), start)


CORES = {
    "branches": lambda f, x: [jax.lax.cond(y > 1, f, jnp.sin, y) for y in x],
    "no turn": lambda f, x: jax.lax.while_loop(lambda y: y > 9, f, x[0]),
    "lanes of loops": lanes_of_loops,
    "backward scan": backward_scan,
    "buffer in place": buffer_in_place,
    "hessian": lambda f, x: jax.hessian(lambda y: f(y[0] * y[1]) * f(y[2]))(x),
    "gradient of a map": lambda f, x: jax.grad(lambda y: jnp.sum(jax.vmap(f)(y) ** 2))(x),
    "named devices": lambda f, x: jax.lax.platform_dependent(x[0], cuda=jnp.sin, cpu=f),
    "device": lambda f, x: jax.lax.platform_dependent(x[0], cpu=f, default=lambda y: -f(y)),
}


@pytest.mark.parametrize("name", CORES)
@pytest.mark.near_jax
def test_a_cut_program_computes_what_jax_does(name):
    def function(x):
        return jnp.exp(x / 9) + jnp.abs(x)

    x, core = jnp.array([0.5, 1.5, 2.25]), driver.compiled()(CORES[name])
    for _ in range(2):  # The first call must leave its constants and inputs whole.
        chex.assert_trees_all_close(core(traced(function), x), CORES[name](function, x), rtol=1e-5)


@pytest.mark.near_jax
def test_a_step_that_the_driver_does_not_know_runs_under_a_plain_jit():
    def solve(f, x):
        return jax.lax.custom_linear_solve(
            lambda y: y, x, lambda _, y: y * f(2.0 * x), symmetric=True
        )

    found = driver.compiled()(solve)(traced(jnp.sin), jnp.asarray(0.75))
    np.testing.assert_allclose(found, 0.75 * np.sin(1.5), rtol=1e-6)


def test_a_loop_that_a_later_jax_lays_out_otherwise_runs_under_a_plain_jit(monkeypatch):
    monkeypatch.setattr(script, "scan_arity", lambda step: step.params["a later name"])
    x, core = jnp.array([0.5, 1.5]), driver.compiled()(lambda f, x: backward_scan(f, x))
    with pytest.warns(RuntimeWarning, match="a later name.*plain `jit`"):
        found = core(traced(jnp.sin), x)
    chex.assert_trees_all_close(found, backward_scan(jnp.sin, x), rtol=1e-6)


@pytest.mark.near_jax
def test_a_core_and_its_stage_are_traced_once_for_all_densities():
    chex.clear_trace_counter()

    @driver.stage()
    @chex.assert_max_traces(1)
    def shared(f, x):
        return f(x)

    @driver.compiled("n")
    @chex.assert_max_traces(2)
    def core(f, n):
        return jnp.full(n, shared(f, jnp.ones(())))

    for n, function in [(2, jnp.sin), (2, jnp.cos), (3, jnp.tan)]:
        np.testing.assert_allclose(core(traced(function), n), [function(1.0)] * n, rtol=1e-6)


def test_a_long_loop_is_optimised_and_equal_calls_give_equal_bits(key):
    def run(n):
        return mc.expectation(key, jnp.tanh, mc.Normal(1, 1), n, batch_size=2**12).value

    first = run(2**13)
    run(2**22)
    assert run(2**13) == first


@pytest.mark.parametrize(
    ("turns", "taken", "inline", "optimised"),
    [
        (16, 16, False, [False]),
        (128, 128, False, [True]),
        (128, 16, False, [False]),
        (128, 128, True, [False]),
        (512, 512, True, [True]),
    ],
)
def test_a_scan_is_optimised_from_its_first_turn_or_never(
    monkeypatch, turns, taken, inline, optimised
):
    @driver.stage()
    def step(x):
        return jnp.sin(x)

    @driver.compiled(inline=inline)
    def core(x):
        def turn(x, number):
            if taken == turns:
                return step(x), None
            return jax.lax.cond(number < taken, step, lambda x: x, x), None

        return jax.lax.scan(turn, x, jnp.arange(turns))[0]

    choices, run = [], script._Segment.__call__

    def watched(segment, *arguments):
        found = run(segment, *arguments)
        if segment.jaxpr.debug_info.func_name.endswith("step"):
            choices[:] = segment._compiled
        return found

    monkeypatch.setattr(script._Segment, "__call__", watched)
    core(jnp.ones(2**12))
    assert choices == optimised


JOBS = {
    "ars": lambda key, f, n: mc.ars(key, f, n).expectation(),
    "rejection": lambda key, f, n: mc.rejection(key, f, mc.Cauchy(1, 1), n).expectation(),
    "table": lambda key, f, n: mc.draw(key, mc.from_log_density(f), n).expectation(),
    "importance": lambda key, f, n: mc.importance(key, f, mc.StudentT(4), n).expectation(),
    "adaptive": lambda key, f, n: mc.adaptive_importance(key, f, 0.0, n).summary(),
    "posterior": lambda key, f, n: mc.posterior(key, f, mc.Normal(0, 5), n).summary(),
    "integrate": lambda key, f, n: mc.integrate(key, lambda x: jnp.exp(f(x)), -np.inf, np.inf, n),
    "expectation": lambda key, f, n: mc.expectation(key, lambda x: f(x), mc.Normal(), n),
    "rare_event": lambda key, f, n: mc.rare_event(key, lambda x: 25 + f(x), mc.Normal(), n),
    "arms": lambda key, f, n: mc.arms(key, f, 0.0, n).expectation(),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
@pytest.mark.long
def test_an_edit_compiles_the_density_and_a_new_size_no_stage(key, name):
    JOBS[name](key, edited(), 2**13)
    density = edited()
    with compilations() as after_edit:
        JOBS[name](key, density, 2**13)
    with compilations() as after_resizing:
        JOBS[name](key, density, 30_011)
    searches = name in ("adaptive", "posterior")  # They climb from many starts, in more stages.
    assert 0 < len(after_edit) <= 8 + searches
    assert all("_evaluate" in program for program in after_edit)
    assert len(after_resizing) <= 12 + 3 * searches
    stages = [program for program in after_resizing if "stage" in program]
    assert len(stages) == (name == "table")  # A law that holds a function draws no padding.


@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
def test_a_new_length_does_not_compile_the_gibbs_sweep(key):
    def run(n, warmup):
        return mc.gibbs(key, lambda p: -(p["x"] ** 4), {"x": 0}, n, warmup=warmup, method="student")

    short = run(300, 50)
    with compilations() as compiled:
        longer = run(5000, 50)
        run(400, 70)
    assert not any("sweeps" in program for program in compiled)
    np.testing.assert_array_equal(longer.values["x"][:300], short.values["x"][:300])


@pytest.mark.near_jax
def test_a_new_number_in_control_flow_compiles_only_the_density(key):
    def run(scale):
        def log_density(x):
            return jax.lax.cond(x > 0, lambda: -scale * x * x, lambda: -x * x)

        return mc.importance(key, log_density, mc.Normal(), 500).log_normalizer

    run(1.5)
    with compilations() as compiled:
        found = run(4.0)
    assert abs(found.value - np.log(0.75 * np.pi**0.5)) < 5 * found.mcse
    assert compiled == ["jit(_evaluate)"] * 2  # For the draws, and for the probes.


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["eager", "grad"])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
@pytest.mark.long
def test_code_that_holds_an_old_density_is_freed(transform):
    core = driver.compiled()(lambda f, x: f(x))

    def alive():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    def run(count):
        for _ in range(count):
            power = 100 + next(EDITS)
            function = traced(lambda x, power=power: x**power)
            transform(lambda x, function=function: core(function, x))(1.0)

    run(driver._KEPT + 1)
    before = alive()
    run(driver._KEPT)
    assert alive() <= before


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
@pytest.mark.long
def test_padding_does_not_change_the_draws(key, name):
    def draws(key):
        return mc.draw(key, DISTRIBUTIONS[name].make(A), 300).values

    chex.assert_trees_all_close(draws(key), jax.jit(draws)(key), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("chains", "length"), [(None, 301), (3, 101), (2, 10)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.long
def test_padding_does_not_change_an_answer(chains, length, weighted):
    x = np.cumsum(np.random.default_rng(0).gumbel(size=length * (chains or 1))) % 7

    def answers(x):
        sample = mc.as_sample(x, -x / 3 if weighted else None, chains=chains)
        means, quantiles = sample.expectation(lambda x: (x, x > 2)), sample.quantile([0.1, 0.5])
        return sample.info, sample.ess, sample.pareto_k, sample.doubts, means, quantiles

    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        chex.assert_trees_all_close(answers(jnp.asarray(x)), jax.jit(answers)(x), rtol=2e-4)


def test_a_closed_over_table_is_not_folded_into_the_program(key):
    law = mc.from_log_pmf(lambda k: -6.5 * jnp.log(k), support=(1, np.inf))
    steps = jax.make_jaxpr(lambda key: mc.expectation(key, jnp.sqrt, law, 2**16).value)(key)
    tables = {v for v in steps.jaxpr.constvars if v.aval.size > 1000}
    readers = {
        s.primitive.name for s in steps.eqns if any(v is t for v in s.invars for t in tables)
    }
    assert readers == {"optimization_barrier"}
