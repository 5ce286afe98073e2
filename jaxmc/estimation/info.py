"""A method's own figures."""

import dataclasses
import types
from typing import Any

import jax


class Info(types.SimpleNamespace):
    """A method's own figures, as attributes. Each method's docstring lists them."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This info has no {name!r}; it has: {', '.join(vars(self))}.")


def _flatten(info: Info) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
    return [(jax.tree_util.GetAttrKey(k), v) for k, v in vars(info).items()], tuple(vars(info))


jax.tree_util.register_pytree_with_keys(
    Info, _flatten, lambda names, values: Info(**dict(zip(names, values, strict=True)))
)
