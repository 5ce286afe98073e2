"""What a machine with a GPU does differently, as far as a CPU can stand in for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import xla_bridge

import jaxmc as mc
from jaxmc.backend.devices import ACCELERATOR, CPU, default_device
from jaxmc.tracing import driver
from jaxmc.tracing.functions import scalar_spec, trace_scalar
from tests.oracles import assert_near, racing_sums

pytestmark = [
    pytest.mark.near_jax,
    pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"]),
]


def test_an_eager_call_is_sized_for_the_device_that_it_runs_on(monkeypatch):
    @driver.compiled()
    def block(x):
        return driver.sized_for_device(lambda device: device.batch_numbers, lambda size: x + size)

    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert block(0) == ACCELERATOR.batch_numbers
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert default_device() is CPU and block(0) == CPU.batch_numbers
    assert block(jax.device_put(0, cpu)) == CPU.batch_numbers


def test_callbacks_need_no_cpu_device(key, monkeypatch, capsys):
    def without_a_cpu(process_index=None, backend=None, local_devices=xla_bridge.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu, as with JAX_PLATFORMS=cuda")
        return local_devices(process_index, backend)

    def mean(key):
        f = mc.black_box(np.cos, vectorized=True)
        return mc.expectation(key, f, mc.Normal(), 1024, batch_size=256, progress=True)

    monkeypatch.setattr(xla_bridge, "local_devices", without_a_cpu)
    assert_near(jax.jit(mean)(key), np.exp(-0.5))
    jax.effects_barrier()
    assert "4/4" in capsys.readouterr().err


def test_callbacks_work_on_a_mesh(key, capsys):
    mesh, f = (
        jax.sharding.Mesh(jax.devices()[:1], ("draws",)),
        mc.black_box(np.cos, vectorized=True),
    )
    found = mc.expectation(key, f, mc.Normal(), 1024, batch_size=256, mesh=mesh, progress=True)
    assert_near(found, np.exp(-0.5))
    jax.effects_barrier()
    assert "4/4" in capsys.readouterr().err


def test_a_loop_of_known_length_sends_nothing_and_waits_for_nothing(monkeypatch):
    @driver.compiled()
    def core(f, step):
        return jax.lax.fori_loop(0, 5, lambda _, x: f(x) + step, 0.0)

    f, reads = trace_scalar(lambda x: 2 * x + 0.25, scalar_spec(jnp.float32)), []
    step = np.float32(0.75)
    core(f, step)
    monkeypatch.setattr(type(jnp.zeros(())), "__bool__", lambda x: reads.append(x) or x.item())
    # The guard allows `jax.device_put`, and refuses a NumPy argument of a launch.
    with jax.transfer_guard_host_to_device("disallow"):
        found = core(f, step)
    assert not reads and found.item() == 31


def test_no_sum_over_a_groups_rows_depends_on_the_order_of_threads(key):
    def run(key, group):
        def log_density(p):
            return -jnp.sum((p["b"][group] - 1) ** 2)

        return mc.gibbs(key, log_density, {"b": np.zeros(30)}, 10, method="student").values

    assert not racing_sums(jax.make_jaxpr(run)(key, jnp.arange(300) % 30))
