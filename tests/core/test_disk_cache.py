"""`use_cache` changes settings of the whole process, so most of these run in one of their own."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmc as mc

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])

PROGRAM = """
import sys, jax, jax.numpy as jnp, jaxmc as mc
jnp.zeros(3)  # JAX has now compiled without a cache.
misses = []
jax.monitoring.register_event_listener(lambda name, **_: misses.append("cache_misses" in name))
mc.use_cache()
power = int(sys.argv[1])
value = mc.expectation(jax.random.key(0), lambda x: x**power, mc.Uniform(), 2000).value
print(float(value), sum(misses))
"""


def run(home, power):
    command, settings = [sys.executable, "-c", PROGRAM, str(power)], {"XDG_CACHE_HOME": str(home)}
    done = subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, check=True
    )
    value, misses = done.stdout.split()
    return float(value), int(misses), done.stderr


@pytest.mark.long
def test_a_later_process_compiles_only_its_density_and_survives_damage(tmp_path):
    value, misses, _ = run(tmp_path, 2)
    assert misses > 3 and run(tmp_path, 3)[1] == 1
    for entry in (tmp_path / "jaxmc").iterdir():
        entry.write_bytes(entry.read_bytes()[:40])
    again, _, complaint = run(tmp_path, 2)
    assert again == value and "Warning" in complaint
    assert run(tmp_path, 2) == (value, 0, "")


@pytest.mark.quick
def test_a_folder_that_cannot_be_written_warns_and_changes_nothing(tmp_path):
    (tmp_path / "file").touch()
    before = dict(jax.config.values)
    with pytest.warns(UserWarning, match="not kept"):
        assert mc.use_cache(tmp_path / "file" / "folder") is None
    assert dict(jax.config.values) == before
