"""Whether a user's proposal leaves out a part of the integral, or cannot resolve it.

Its own draws cannot tell, so a few are shifted along one coordinate by the difference of two
others. A shift keeps volumes. Where it leads out of the proposal's support, the integrand there
over the density of the unshifted draw estimates the missing part that such shifts reach. An
expectation is also probed with draws of its own distribution, which find a large part anywhere.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.lane_loops import lazy_cond
from jaxmc.core.driver import compiled
from jaxmc.core.pytree import PyTree, as_columns, flatten, take
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.integration.streaming.batches import Integral
from jaxmc.points.stream import Stream
from jaxmc.samplers.importance.piles import PROBES, TOLERABLE_BIAS, pile_doubt
from jaxmc.status import Doubt, doubt_if

_PER_COORDINATE, _MOST_NUMBERS = 32, 2**20


def with_coverage_doubt(estimate: Estimate, integral: Integral) -> Estimate:
    """The estimate, in doubt if a part that matters is missing. A black box is spared the calls."""
    if integral.f.is_black_box:
        return estimate
    doubts = _doubts(integral, estimate.value, estimate.mcse, estimate.doubts)
    return dataclasses.replace(estimate, doubts=doubts)


@compiled()
def _doubts(integral: Integral, value: PyTree, mcse: PyTree, doubts: Array) -> Array:
    integral, value, mcse = stop_gradient((integral, value, mcse))
    value, mcse = (as_columns(take(x, None), integral.dtype)[0] for x in (value, mcse))
    draws, probes, log_weights = _probes(integral)
    missed = jax.vmap(integral.source._log_density)(probes) == -jnp.inf
    missed &= jnp.isfinite(log_weights)

    def log_size(points: PyTree) -> Array:
        """Of `f`, in units of the MCSE."""
        rows = evaluate(integral.f, points, integral.dtype)
        return (rows - value if integral.log else jnp.log(jnp.abs(rows))) - jnp.log(mcse)

    def log_integrand(points: PyTree) -> Array:
        assert integral.target is not None
        above: Array = jax.vmap(integral.target)(points)
        return log_size(_only(above > -jnp.inf, points)) + above[:, None]

    def matters(missed: Array) -> Array:
        shares = jnp.minimum(jnp.exp(log_size(_only(missed, probes)) + log_weights[:, None]), 1)
        shares = jnp.where(missed[:, None] & ~jnp.isnan(shares), shares, 0)
        # One probe alone may have rounded onto a bound.
        return missed & jnp.any(jnp.sum(shares, axis=0) - jnp.max(shares, axis=0) > TOLERABLE_BIAS)

    doubts |= doubt_if(lazy_cond(jnp.any(missed), matters, missed), Doubt.UNCOVERED)
    return doubts | pile_doubt(log_integrand, integral.source, draws)


def _only(wanted: Array, points: PyTree) -> PyTree:
    """With a wanted point in place of the others. Outside its range `f` need not even return."""
    return take(points, jnp.where(wanted, jnp.arange(len(wanted)), jnp.argmax(wanted)))


def _probes(integral: Integral) -> tuple[PyTree, PyTree, Array]:
    """Draws of the proposal; and other points, with their log weights in an integral of `f`."""
    assert integral.target is not None
    source = integral.source
    width = sum(x.size for x in jax.tree.leaves(source._spec))
    count = max(min(max(PROBES, _PER_COORDINATE * width), _MOST_NUMBERS // width), 3)
    # A fixed key, so that lanes which differ only in their keys share this work.
    stream = Stream.from_key(jax.random.key(0))
    draws = source._draw(stream, (count,))
    probes = _shifted(draws, width)
    logs = jax.vmap(integral.target)(probes) - jax.vmap(source._log_density)(draws)
    logs += math.log(width)
    if integral.law is not None:
        own = integral.law._draw(stream, (count,))
        probes = jax.tree.map(lambda a, b: jnp.concatenate([a, b], dtype=a.dtype), probes, own)
        logs = jnp.pad(logs, (0, count))
    return draws, probes, logs - math.log(count)


def _shifted(draws: PyTree, width: int) -> PyTree:
    """Each draw with one of its `width` coordinates moved, and these by turns."""
    leaves, structure = flatten(draws)
    coordinate, moved = jnp.arange(len(leaves[0]))[:, None] % width, []
    for leaf in leaves:
        x = leaf.reshape(len(leaf), -1)
        other = x if x.dtype == bool else x + (jnp.roll(x, 1, 0) - jnp.roll(x, 2, 0))
        moved.append(jnp.where(coordinate == jnp.arange(x.shape[1])[None], other, x))
        coordinate -= x.shape[1]
    return structure.unflatten([x.reshape(y.shape) for x, y in zip(moved, leaves, strict=True)])
