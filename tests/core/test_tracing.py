import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.tracing.functions import scalar_spec, trace_scalar
from tests.oracles import compilations, rounded_products

pytestmark = pytest.mark.near_jax
SETTING = 1.0


@jax.jit
def value_and_derivative(function, x):
    return jax.value_and_grad(function)(x)


def run(function):
    return tuple(
        map(
            float,
            value_and_derivative(trace_scalar(function, scalar_spec(jnp.result_type(float))), 1.0),
        )
    )


def reads_global(x):
    return SETTING * x


@jax.custom_jvp
def rule_reads_global(x):
    return x


rule_reads_global.defjvp(lambda x, t: (rule_reads_global(*x), SETTING * t[0]))


@jax.custom_vjp
def backward_reads_global(x):
    return x


backward_reads_global.defvjp(lambda x: (x, None), lambda _, t: (SETTING * t,))


def nested_constant(x):
    table = np.full(2, SETTING)
    return jax.jit(lambda y: jnp.mean(y * table))(x)


def looped_literal(x):
    return jax.lax.fori_loop(0, 1, lambda _, y: y * SETTING, x)


def exponent(x):
    return x**SETTING


@pytest.mark.parametrize(
    "function",
    [
        reads_global,
        rule_reads_global,
        backward_reads_global,
        nested_constant,
        looped_literal,
        exponent,
    ],
)
def test_a_rebound_global_is_never_stale(function, monkeypatch):
    assert run(function)[1] == 1
    monkeypatch.setitem(globals(), "SETTING", 3.0)
    assert run(function)[1] == 3


def test_an_array_changed_in_place_is_seen_by_new_calls_only():
    data = np.ones(3)
    before = trace_scalar(lambda x: jnp.sum(x * data), scalar_spec(jnp.result_type(float)))
    data[:] = 2
    assert before(1.0) == 3 and run(lambda x: jnp.sum(x * data))[0] == 6


@pytest.mark.parametrize("changed", ["array", "number"])
@pytest.mark.parametrize("inside", [jax.jit, lambda f: lambda x: jax.lax.cond(x < 9, f, f, x)])
def test_what_only_an_inner_rule_reads_is_never_stale(inside, changed):
    read = {"array": np.ones(2), "number": 1.0}

    @jax.custom_jvp
    def ruled(x):
        return x

    ruled.defjvp(lambda x, t: (x[0], t[0] * read["number"] * jnp.asarray(read["array"]).sum()))

    def slope():
        return run(inside(lambda x: ruled(x)))[1]

    assert slope() == 2
    read[changed] *= 3
    assert slope() == 6


def test_fresh_lambdas_with_new_numbers_compile_once():
    def model(number, array, data):
        special = jax.scipy.special
        return lambda x: (
            jnp.sum(jax.nn.softplus(x * data)) + special.xlogy(number, x) + jax.nn.relu(array * x)
        )

    inputs = [(n, jnp.asarray(n), n * np.arange(3.0)) for n in (1.0, 2.0)]
    with compilations() as first:
        run(model(*inputs[0]))
    with compilations() as second:
        value = run(model(*inputs[1]))[0]
    assert first and not second
    assert value == pytest.approx(np.logaddexp(0, [0, 2, 4]).sum() + 2)


def test_a_traced_closure_can_leave_jit():
    made = jax.jit(
        lambda a: trace_scalar(lambda x: jnp.array([a * x]), scalar_spec(jnp.result_type(float)))
    )(4.0)
    assert made(2.0) == 8


def test_an_array_that_a_nested_jit_holds_is_read_afresh_and_then_left_alone():
    weights = np.array([1.0, 2.0])

    def f(x):
        return jax.jit(lambda y: (y * weights).sum(), inline=False)(jnp.stack([x, x]))

    before = trace_scalar(f, scalar_spec(jnp.result_type(float)))
    assert run(f) == (3, 3)
    weights *= 2
    assert run(f) == (6, 6) and before(1.0) == 3


def test_a_captured_ref_is_refused():
    ref = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match="Read the Ref before"):
        run(lambda x: ref[...] * x)


def test_products_have_full_precision_unless_the_user_chose_less(key):
    design = np.ones((5, 3))

    def rounded(predict):
        def evidence(key, scale):
            def log_density(b):
                return -scale * jnp.sum(predict(b) ** 2)

            return mc.importance(key, log_density, mc.Normal(np.zeros(3)), 64).log_normalizer.value

        return rounded_products(jax.jit(jax.value_and_grad(evidence, 1)).lower(key, 1.0).as_text())

    alone = trace_scalar(lambda b: (b @ b).sum(), jax.ShapeDtypeStruct((3, 3), jnp.float32))
    assert "HIGHEST" in str(alone.program.jaxpr)
    assert not rounded(lambda b: design @ b)
    assert not rounded(jax.jit(lambda b: jnp.einsum("ij,j", design, b)))
    assert rounded(lambda b: jnp.matmul(design, b, precision="default"))
    with jax.default_matmul_precision("bfloat16"):
        assert rounded(lambda b: design @ b)


@pytest.mark.parametrize(
    ("f", "error"), [(lambda x, y: x * y, TypeError), (lambda x: x[0, 1], IndexError)]
)
def test_a_function_that_expects_another_argument_is_told_the_shape(key, f, error):
    with pytest.raises(error, match=r"one argument: a point of shape \(2,\)"):
        mc.integrate(key, f, [0, 0], [1, 1], 100)


def test_a_dict_of_laws_is_pointed_to_joint(key):
    with pytest.raises(TypeError, match=r"mc\.Joint"):
        mc.posterior(key, lambda p: 0.0, {"a": mc.Normal(0, 1)}, 100)
