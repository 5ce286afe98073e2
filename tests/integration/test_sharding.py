"""Several devices and hosts need processes of their own, which run this file as a script."""

import contextlib
import functools
import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc


def answers(mesh):
    def tail(loc):
        estimate = mc.expectation(
            jax.random.key(0), lambda x: x**2, mc.Normal(loc, 1), 50_000,
            points="sobol", proposal=mc.Cauchy(0, 1), batch_size=4096, mesh=mesh,
        )  # fmt: skip
        return estimate.value, estimate

    slope, estimate = jax.grad(tail, has_aux=True)(0.5)
    return [float(x) for x in (estimate.value, estimate.mcse, estimate.info.num_draws, slope)]


def lanes(mesh):
    """Problems on devices of their own, with a slope in what they share; and data in shards."""
    keys, ends = jax.random.split(jax.random.key(0), 4), jnp.arange(1.0, 5)

    def lane(key, end, rate):
        draws = mc.ars(key, lambda x: -rate * jnp.where(x > 0, x * end, 0), 50, support=(0, end))
        return draws.expectation().value

    def centre(ends, total=lambda x: x):
        return mc.grid(lambda x: total(-jnp.sum((x - ends) ** 2)), -2, 7, 50).expectation().value

    runs, shared = [jax.vmap(lane, (0, 0, None))] * 2, centre
    if mesh is not None:
        split = jax.P(mesh.axis_names)
        keys, ends = jax.device_put((keys, ends), jax.NamedSharding(mesh, split))
        runs[1] = jax.shard_map(runs[1], in_specs=(split, split, jax.P()), out_specs=split)
        summed = functools.partial(centre, total=lambda x: jax.lax.psum(x, mesh.axis_names))
        shared = jax.shard_map(summed, in_specs=split, out_specs=jax.P())
    with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
        found = [jax.jit(jax.value_and_grad(lambda *x, run=run: run(*x).sum(), 2)) for run in runs]
        found = [[run(keys, ends, 0.5) for run in found], jax.jit(shared)(ends)]
    return [float(x) for x in jax.tree.leaves(found)]


def launch(dtype, *arguments):
    command = [sys.executable, __file__, np.dtype(dtype).name, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def assert_single_device_answer(processes, dtype):
    try:
        expected = answers(None)
        assert abs(expected[0] - 1.25) < 5 * expected[1]
        for process in processes:
            output, errors = process.communicate(timeout=300)
            assert process.returncode == 0, errors
            found = json.loads(output.splitlines()[-1])
            np.testing.assert_allclose(found, expected, rtol=0, atol=32 * np.finfo(dtype).eps)
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.long
def test_four_devices_give_the_single_device_answer(dtype):
    assert_single_device_answer([launch(dtype)], dtype)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.long
def test_lanes_on_four_devices_give_the_single_device_answer(dtype):
    with launch(dtype, "lanes") as process:
        expected, (output, errors) = lanes(None), process.communicate(timeout=300)
    assert process.returncode == 0, errors
    np.testing.assert_allclose(json.loads(output.splitlines()[-1]), expected, rtol=1e-4)


@pytest.mark.long
def test_two_hosts_give_the_single_device_answer(dtype):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_single_device_answer([launch(dtype, address, host) for host in range(2)], dtype)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[1] == "float64")
    jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) < 4 else 1)
    if len(sys.argv) == 4:
        jax.distributed.initialize(
            sys.argv[2],
            2,
            int(sys.argv[3]),
            coordinator_bind_address=sys.argv[2],
            cluster_detection_method="deactivate",
        )
    job = lanes if sys.argv[-1] == "lanes" else answers
    print(json.dumps(job(jax.make_mesh((2, jax.device_count() // 2), ("a", "b")))))
