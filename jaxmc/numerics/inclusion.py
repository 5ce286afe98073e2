"""The chance that each of many independent coins fell heads, given how many did.

With S the number of heads, that is p P(S without this coin = k - 1) / P(S = k). Tables of
those probabilities cost coins times k. Here they come from the characteristic function of S,
at a fixed number of frequencies. Multiplying all the odds by one factor leaves the answer
alone, so the factor is chosen to make k the mean of S. Then P(S = k) is near the largest of
its kind, and the Fourier sum for it neither underflows nor cancels.
"""

import jax
import jax.numpy as jnp
from jax import Array

# With the period below, the characteristic function is under 1e-16 at all later frequencies.
_FREQUENCIES = 40
_BISECTIONS = 32
_MOST_TILT = 128.0


def inclusion_probabilities(logits: Array, heads: int) -> Array:
    """P(coin i is heads | `heads` coins are), for log odds that may be infinite."""
    logits = logits + _centring_tilt(logits, heads)
    p, q = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
    rare, sign, surplus = _from_likelier_side(logits, heads)
    # The sum also picks up P(S = k +- period), which Bernstein's inequality puts below 1e-19.
    # An odd period avoids the angle pi, at which a fair coin's factor is zero.
    period = 2 * jnp.ceil(5 * jnp.sqrt(jnp.sum(p * q))) + 31

    def add(sums: tuple[Array, Array], frequency: Array) -> tuple[tuple[Array, Array], None]:
        used = 2 * frequency < period
        angle = jnp.where(used, 2 * jnp.pi * frequency / period, 0)
        versine = 2 * jnp.sin(angle / 2) ** 2
        shrink = 2 * p * q * versine  # One less the squared modulus of a coin's factor.
        turns = jnp.arctan2(rare * jnp.sin(angle), 1 - rare * versine)
        phase = jnp.sum(sign * turns) + surplus * angle
        size = 2 * used * jnp.exp(jnp.sum(jnp.log1p(-shrink)) / 2)
        own = size * (p * jnp.cos(phase) + q * jnp.cos(phase + angle)) / (1 - shrink)
        return (sums[0] + own, sums[1] + size * jnp.cos(phase)), None

    frequencies = jnp.arange(1, _FREQUENCIES + 1, dtype=p.dtype)
    without, whole = jax.lax.scan(add, (jnp.ones_like(p), jnp.ones((), p.dtype)), frequencies)[0]
    return jnp.clip(p * without / whole, 0, 1)


def _from_likelier_side(logits: Array, heads: int) -> tuple[Array, Array, Array]:
    """S - heads as a whole number plus or minus rare events, whose sums do not cancel."""
    likely = logits > 0
    surplus = (jnp.sum(likely) - heads).astype(logits.dtype)
    return jax.nn.sigmoid(-jnp.abs(logits)), 1 - 2 * likely.astype(logits.dtype), surplus


def _centring_tilt(logits: Array, heads: int) -> Array:
    """What to add to every log odds so that `heads` are expected."""

    def halve(tilt: Array, step: Array) -> tuple[Array, None]:
        rare, sign, surplus = _from_likelier_side(logits + tilt, heads)
        return tilt - step * jnp.sign(jnp.sum(sign * rare) + surplus), None

    steps = _MOST_TILT * 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=logits.dtype)
    return jax.lax.scan(halve, jnp.zeros((), logits.dtype), steps)[0]
