"""What cannot fit is an error within seconds, under a cap on memory."""

import subprocess
import sys

import numpy as np
import pytest

PROGRAM = """
import resource, jax, jax.numpy as jnp, numpy as np, jaxmc as mc
key, f, wide = jax.random.key(0), lambda x: -jnp.sum(x**2), np.zeros(10**6)
mc.draw(key, mc.Normal(), 10)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31,) * 2)
for call in [
    lambda: mc.draw(key, mc.Normal(), 2e9),
    lambda: mc.Normal().sample(key, 2e9),
    lambda: mc.importance(key, f, mc.Normal(), 2e9),
    lambda: mc.gibbs(key, f, wide, 100),
    lambda: mc.from_log_density(f, max_cells=10**9),
    lambda: mc.posterior(key, f, mc.Normal(wide, 1), 100),
    lambda: mc.adaptive_importance(key, f, wide, 100),
    lambda: mc.laplace(f, wide),
    lambda: mc.rare_event(key, f, mc.Normal(wide, 1), 100),
    lambda: mc.bridge(key, f, np.zeros((8, 10**4)) + np.arange(8)[:, None]),
    lambda: mc.box_probability(key, mc.Normal(wide, 1), 0, 1, 100),
]:
    try:
        print(call())
    except Exception as error:
        print(type(error).__name__, " ".join(str(error).split()))
"""


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through /proc")
def test_too_large_a_problem_is_an_error_and_no_hang():
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    lines = done.stdout.splitlines()
    assert len(lines) == 11
    assert all("memory" in line.lower() for line in lines[:3]), lines
    assert all(line.startswith("ValueError") for line in lines[3:]), lines
    assert all("at most" in line or "limit" in line for line in lines[3:]), lines
