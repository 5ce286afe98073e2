"""Several devices and hosts need processes of their own, which run this file as a script."""

import json
import socket
import subprocess
import sys

import jax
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


@pytest.mark.slow
def test_four_devices_give_the_single_device_answer(dtype):
    assert_single_device_answer([launch(dtype)], dtype)


@pytest.mark.slow
def test_two_hosts_give_the_single_device_answer(dtype):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_single_device_answer([launch(dtype, address, host) for host in range(2)], dtype)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[1] == "float64")
    jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) == 2 else 1)
    if len(sys.argv) > 2:
        jax.distributed.initialize(
            sys.argv[2],
            2,
            int(sys.argv[3]),
            coordinator_bind_address=sys.argv[2],
            cluster_detection_method="deactivate",
        )
    print(json.dumps(answers(jax.make_mesh((2, jax.device_count() // 2), ("a", "b")))))
