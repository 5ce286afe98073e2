"""The comparison of an accelerator with the CPU, tried here with the CPU on both sides."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

from benchmarks.harness import compare_devices
from benchmarks.sobol import ROWS

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def test_devices_must_agree_unless_a_row_says_otherwise():
    row, cpu, seeds = dataclasses.replace(ROWS[0], size=64), jax.devices()[0], itertools.count()
    assert compare_devices(row, cpu, cpu) == "100.0%"
    other = dataclasses.replace(row, ours=lambda n: (row.ours(n)[0], jax.random.key(next(seeds))))
    with pytest.raises(AssertionError, match="the CPU's"):
        compare_devices(other, cpu, cpu)
    assert (
        compare_devices(dataclasses.replace(other, same_on_all_devices=False), cpu, cpu) == "0.0%"
    )
