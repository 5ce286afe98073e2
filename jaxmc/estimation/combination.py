"""Functions of several Estimates, and which of those share their draws."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.segment_sums import add_by_label
from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, as_row
from jaxmc.estimation.complex_values import as_complex, as_real
from jaxmc.estimation.delta import error_parts, jacobian_at, trace_transform, with_value
from jaxmc.estimation.estimate import Estimate
from jaxmc.status import is_concrete
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, require_callable


def combine(f: Callable[..., PyTree], *estimates: Estimate, throw: bool = True) -> Estimate:
    """A smooth function of some Estimates, with its error by the delta method.

        value = f(*values)        mcse^2 = sum over groups (sum in the group |df / dx| mcse_x)^2

    Independent numbers each make a group, which gives the usual root sum of squares. Numbers that
    may be correlated make one together, and its sum bounds their error whatever the correlation.
    Those are the entries of one Estimate, and Estimates that come from the same Sample or the same
    key. For their exact error, pass `transform=` to `expectation`.

    Draws that you gave to `as_sample`, and Estimates that you built, have no key: they are taken
    to be the same only if they hold the same numbers. So wrap all that comes from one set of
    draws in one Sample. The errors of rules without a key, such as `quadrature`, are added too.

    Args:
        f: Takes the `value` of each Estimate and returns any pytree of arrays.
        *estimates: One that came out of `jax.vmap` counts as an Estimate for each batch element,
            and `f` gets all their values at once.
        throw: Whether an eager call raises if `f` or its derivative is not finite.

    Returns:
        An Estimate with the failures and doubts of all the others, and Welch's degrees of freedom.
        It has no `ess`. It is in doubt if `f` is far from linear within the errors. Its value is
        differentiable in the others' values, and in whatever `f` closes over.

    Examples:
        >>> import jaxmc as mc
        >>> a, b = mc.Estimate(1.0, 0.03), mc.Estimate(2.0, 0.04)
        >>> mc.combine(lambda a, b: a + b, a, b)
        3.00 ± 0.05
        >>> mc.combine(lambda a, b: a + b, a, a)
        2.00 ± 0.06

    References:
        Welch (1947). The generalization of Student's problem when several different population
        variances are involved.
    """
    if not estimates or not all(isinstance(x, Estimate) for x in estimates):
        raise TypeError(
            "combine takes a function and then one or more Estimates, as in "
            "combine(lambda a, b: a / b, first, second). Let the function close over constants."
        )
    require_callable(f, "f")
    parts = [as_real(x) for x in estimates]
    g = trace_transform(lambda values: f(*values), [x.value for x in parts], "f")
    # As in a Sample's methods, a failure that was there already is passed on and not raised.
    statuses = [x.status for x in estimates]
    is_new = is_concrete(statuses) and not any(np.asarray(x).any() for x in statuses)
    return as_complex(_combined(g, parts))._reported(throw and is_new)


@compiled()
def _combined(g: Traced, parts: list[Estimate]) -> Estimate:
    dtype = float_dtype([x.value for x in parts])
    row, errors, dfs = (
        as_row([getattr(x, k) for x in parts], dtype) for k in ("value", "mcse", "df")
    )
    words, word_elements, elements = _layout(parts)
    count = int(elements.max()) + 1
    groups, jacobian = _groups(words, word_elements, count)[elements], jacobian_at(g, row)

    def error(terms: Array) -> tuple[Array, Array]:
        """The MCSE of one output, and its degrees of freedom."""
        unit = jnp.max(terms)  # The squares of small errors underflow in float32.
        sizes = jnp.where(terms == unit, 1, terms / unit)
        squares = add_by_label(jnp.zeros(count, dtype), groups, sizes) ** 2
        least = jnp.full(count, jnp.inf, dtype).at[groups].min(jnp.where(terms > 0, dfs, jnp.inf))
        total = jnp.sum(squares)
        return unit * jnp.sqrt(total), total**2 / jnp.sum(squares**2 / least)

    mcse, df = jax.vmap(error)(error_parts(jacobian, jax.lax.stop_gradient(errors)))
    faults = (x.fault.any() if x.status.ndim else x.fault for x in parts)
    found = Estimate(
        None,
        *jax.lax.stop_gradient((mcse, None, df)),
        _origins=(words,),
        fault=functools.reduce(operator.or_, faults),
        doubts=jnp.bitwise_or.reduce(as_row([x.doubts for x in parts], jnp.int32)),
    )
    return with_value(found, g, row, errors, jacobian)


def _layout(parts: list[Estimate]) -> tuple[Array, np.ndarray, np.ndarray]:
    """All the words of their origins, the batch element of each word, and that of each number."""
    words, word_elements, elements, start = [], [], [], 0
    for part in parts:
        own = start + np.arange(part.status.size, dtype=np.int32)
        # Those of unknown origin all have the same word.
        for origin in part._origins or (jnp.zeros(len(own), jnp.uint32),):
            words.append(origin.ravel())
            word_elements.append(np.repeat(own, origin.size // len(own)))
        elements += [np.repeat(own, x.size // len(own)) for x in jax.tree.leaves(part.value)]
        start += len(own)
    return jnp.concatenate(words), np.concatenate(word_elements), np.concatenate(elements)


def _groups(words: Array, elements: np.ndarray, count: int) -> Array:
    """For each batch element, the first that it is linked to by a chain of shared words."""
    kinds = jnp.searchsorted(jnp.sort(words), words)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = state[0]
        least = jnp.full(len(words), count, jnp.int32).at[kinds].min(labels[elements])
        lower = labels.at[elements].min(least[kinds])
        return lower, jnp.any(lower < labels)

    start = jnp.arange(count, dtype=jnp.int32), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[1], spread, start)[0]
