"""How much work a device should be given at a time."""

from typing import NamedTuple

import jax


class Device(NamedTuple):
    """A CPU wants blocks that fit its cache. An accelerator wants few, since each costs a wait.

    Attributes:
        is_cpu: Which of the two it is.
        batch_numbers: How many numbers a batch of draws should hold.
        scratch_bytes: How much memory a user's function may take for a block of points.
    """

    is_cpu: bool
    batch_numbers: int
    scratch_bytes: int

    def numbers(self, on_a_cpu: int) -> int:
        """The numbers in a block of a loop that has its own best size on a CPU."""
        return on_a_cpu if self.is_cpu else self.batch_numbers


CPU, ACCELERATOR = Device(True, 2**17, 2**24), Device(False, 2**23, 2**30)


def default_device() -> Device:
    """Where an eager call runs. A traced one may be compiled for any other."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
