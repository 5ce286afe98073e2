"""Runs jaxmc's own code under JAX's defaults, whatever modes the program round it has set.

Strict promotion and `jax_debug_nans` are meant for the user's code, which is traced under them.
A core mixes counts with floats, and keeps NaN in unused places.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

import jax


@contextlib.contextmanager
def default_modes() -> Iterator[None]:
    """Standard promotion, full precision, and no check for NaN or infinity. Also a decorator."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def precise_unless_chosen() -> contextlib.AbstractContextManager[None]:
    """Full precision for the matrix products of a user's function, if they have set none.

    Mapped over draws, its `X @ b` becomes a product of matrices, which a GPU rounds to 10 bits.
    """
    chosen = cast(Any, jax.config).jax_default_matmul_precision
    context: contextlib.AbstractContextManager[None]
    context = jax.default_matmul_precision(chosen or "highest")
    return context
