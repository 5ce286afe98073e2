"""Averages of complex values, as those of their real and imaginary parts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core.pytree import PyTree
from jaxmc.estimation.estimate import Estimate
from jaxmc.tracing.functions import require_callable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Parts:
    real: Any
    imag: Any


def in_real_parts(f: Callable[[PyTree], PyTree], log: bool = False) -> Callable[[PyTree], PyTree]:
    """`f`, with two real arrays for each complex one that it returns."""
    require_callable(f, "f")

    def split(leaf: Any) -> Any:
        if not (isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", 0), "kind", 0) == "c"):
            return leaf
        if log:
            raise TypeError("With log=True, f must return real numbers, not complex ones.")
        return _Parts(jnp.real(leaf), jnp.imag(leaf))

    def parts(x: PyTree) -> PyTree:
        value = f(x)
        # Anything else is passed on as it is: a list of numbers, say, is one array.
        whole = all(split(leaf) is leaf for leaf in jax.tree.leaves(value))
        return value if whole else jax.tree.map(split, value)

    return parts


def as_complex(estimate: Estimate) -> Estimate:
    """The Estimate of such an `f`, with its parts joined. The MCSE is of the error's modulus."""

    def is_split(node: Any) -> bool:
        return isinstance(node, _Parts)

    def joined(tree: PyTree, join: Any) -> PyTree:
        return jax.tree.map(
            lambda x: join(x.real, x.imag) if is_split(x) else x, tree, is_leaf=is_split
        )

    if not any(map(is_split, jax.tree.leaves(estimate.value, is_split))):
        return estimate
    return dataclasses.replace(
        estimate,
        value=joined(estimate.value, jax.lax.complex),
        mcse=joined(estimate.mcse, jnp.hypot),
        ess=joined(estimate.ess, jnp.minimum),
        df=joined(estimate.df, jnp.minimum),
        _proportions=(),
        _bulk_mcse=None,
    )
