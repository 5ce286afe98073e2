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


def _is_split(node: Any) -> bool:
    return isinstance(node, _Parts)


def joined(tree: PyTree, join: Any = jax.lax.complex) -> PyTree:
    """What such an `f` returns, with each pair of parts as one array again."""
    return jax.tree.map(
        lambda x: join(x.real, x.imag) if _is_split(x) else x, tree, is_leaf=_is_split
    )


def as_complex(estimate: Estimate) -> Estimate:
    """The Estimate of such an `f`, with its parts joined. The MCSE is of the error's modulus."""
    if not any(map(_is_split, jax.tree.leaves(estimate.value, _is_split))):
        return estimate
    return dataclasses.replace(
        estimate,
        value=joined(estimate.value),
        mcse=joined(estimate.mcse, jnp.hypot),
        ess=joined(estimate.ess, jnp.minimum),
        df=joined(estimate.df, jnp.minimum),
        _proportions=(),
        _bulk_mcse=None,
    )


def as_real(estimate: Estimate) -> Estimate:
    """With real parts for its complex values. Either part may hold all of the error."""

    def twice(figure: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x, y: _Parts(x, x) if jnp.iscomplexobj(y) else x, figure, estimate.value
        )

    value = in_real_parts(lambda x: x)(estimate.value)
    return dataclasses.replace(
        estimate, value=value, mcse=twice(estimate.mcse), df=twice(estimate.df)
    )
