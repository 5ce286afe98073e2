"""How the core of a verb is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, without erasing the function's type."""
    return lambda function: cast(Any, jax.jit(function, static_argnames=static))
