"""The classic constructions of draws from uniforms, as pure and differentiable maps.

They are for teaching and for checking. The distributions have faster and finer samplers.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_count, as_probability


def _rows(u: Any) -> Array:
    uniforms = as_probability(u, "u")
    if not uniforms.ndim or not uniforms.shape[-1]:
        raise ValueError(f"u needs uniforms on its last axis, not shape {uniforms.shape}.")
    return uniforms


def _counted(count: Array, *inputs: Array) -> Array:
    """`count`, or the lowest integer where a traced input was out of range."""
    return jnp.where(jnp.isnan(sum(inputs)), jnp.iinfo(count.dtype).min, count)


def box_muller(u: Any) -> Array:
    """Two independent standard normals from two uniforms, on the last axis.

    Examples:
        >>> import jaxmc as mc
        >>> print(*(f"{z:.3f}" for z in mc.box_muller([0.5, 0.125])))
        0.833 0.833
    """
    uniforms = _rows(u)
    if uniforms.shape[-1] != 2:
        raise ValueError(f"u must have shape (..., 2), not {uniforms.shape}.")
    radius, angle = jnp.sqrt(-2 * jnp.log(uniforms[..., 0])), 2 * math.pi * uniforms[..., 1]
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=-1)


def gamma_from_exponentials(u: Any) -> Array:
    """A Gamma(k, 1) draw from the k uniforms on the last axis: the sum of their -logs.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.gamma_from_exponentials([0.5, 0.5]):.4f}")
        1.3863
    """
    return -jnp.sum(jnp.log(_rows(u)), axis=-1)


def beta_from_exponentials(u: Any, a: int) -> Array:
    """A Beta(a, k - a) draw from k uniforms: the share of the first `a` in their Gamma sum.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.beta_from_exponentials([0.5, 0.5, 0.5, 0.5], 1):.2f}")
        0.25
    """
    uniforms, first = _rows(u), as_count(a, "a")
    if first >= uniforms.shape[-1]:
        raise ValueError(f"a must be below the number of uniforms, {uniforms.shape[-1]}.")
    return gamma_from_exponentials(uniforms[..., :first]) / gamma_from_exponentials(uniforms)


def binomial_from_bernoullis(u: Any, p: Any) -> Array:
    """A Binomial(k, p) draw from k uniforms: how many of them lie below `p`.

    Examples:
        >>> import jaxmc as mc
        >>> int(mc.binomial_from_bernoullis([0.1, 0.5, 0.2], 0.3))
        2
    """
    uniforms, chance = _rows(u), as_probability(p, "p")
    chance = jnp.broadcast_to(chance, uniforms.shape[:-1])
    return _counted(jnp.sum(uniforms < chance[..., None], axis=-1), chance, uniforms.sum(-1))


def coins_from_uniform(u: Any, count: int) -> Array:
    """Fair coins from one uniform: its first `count` binary digits, on a new last axis.

    A float32 uniform holds 23 fair digits and a float64 one 52; more are refused.

    Examples:
        >>> import jaxmc as mc
        >>> print(mc.coins_from_uniform(0.625, 4))
        [1 0 1 0]
    """
    uniform, digits = as_probability(u, "u"), as_count(count, "count")
    if digits > (most := jnp.finfo(uniform.dtype).nmant):
        raise ValueError(f"A {uniform.dtype} uniform holds only {most} fair digits, not {digits}.")
    shifted = jnp.stack([uniform * 2.0 ** (place + 1) for place in range(digits)], axis=-1)
    return _counted((jnp.floor(shifted) % 2).astype(int), shifted)


def rough_normal_quantile(p: Any) -> Array:
    """The standard normal quantile to within 4.5e-4 (Abramowitz and Stegun, 26.2.23).

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.rough_normal_quantile(0.975):.3f}")
        1.960
    """
    level = as_probability(p, "p")
    t = jnp.sqrt(-2 * jnp.log(jnp.where(level > 0.5, 1 - level, level)))
    top, bottom = 2.515517 + t * (0.802853 + t * 0.010328), 1.432788 + t * (0.189269 + t * 0.001308)
    z = t - top / (1 + t * bottom)
    z = jnp.where(t == jnp.inf, jnp.inf, z)
    return jnp.where(level > 0.5, z, -z)
