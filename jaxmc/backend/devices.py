"""Which device an eager call runs on, and how much work a device should be given at a time."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, cast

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
    return CPU if _default_platform() == "cpu" else ACCELERATOR


def _default_platform() -> str:
    # `jax.default_backend` ignores `jax.default_device`, which is a device or a platform's name.
    chosen = cast(Any, jax.config).jax_default_device or jax.default_backend()
    return str(getattr(chosen, "platform", chosen))


def following_arrays(tree: Any) -> AbstractContextManager[Any]:
    """If an array of `tree` is committed to another kind of device, makes that the default."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    for device in (device for x in arrays for device in x.devices()):
        if device.platform != _default_platform():
            context: AbstractContextManager[Any] = jax.default_device(device)
            return context
    return nullcontext()


def on_device(values: Iterable[Any]) -> list[Any]:
    """Sends the host's values among these to the device once, and not with every launch."""
    return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in values]
