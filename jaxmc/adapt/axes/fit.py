"""Fits a proposal to an integrand by a pilot, checks one for another integrand, or makes do."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.axes.axis import AxisMap
from jaxmc.adapt.axes.line import fit_line, rounds_for
from jaxmc.adapt.axes.pilot import Pilot, PilotFit
from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.adapt.axes.scales import PROBES, Ends, Range
from jaxmc.adapt.axes.space import fit_space
from jaxmc.adapt.axes.trials import trial_size
from jaxmc.backend.batched_loops import batch_in_groups, lazy_cond
from jaxmc.backend.words import power_of_two_in
from jaxmc.core.arguments import as_box, as_count, as_key, eagerly, require
from jaxmc.core.pytree import PyTree, spec_of, take
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.complex_values import in_real_parts
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Fault, Status, is_concrete
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_output

# No pilot takes more than a fraction of this many points.
MOST_POINTS = 2**24
# A cap with less of the mass is not measured again for another integrand.
_LEAST_CAP = 1e-6
_FIXED_NODES = 256


def fit_axes(
    key: Array,
    f: Callable[[Array], PyTree],
    low: Any,
    high: Any,
    n: int = 2**14,
    *,
    log: bool = False,
    batch_size: int | None = None,
    throw: bool = True,
) -> Distribution:
    """The proposal that `integrate` would fit to |f| over a box. Not differentiable.

    On a line it is a continuous map through nodes at all scales, which follows peaks, poles, steps
    and tails. In several dimensions each peak gets a product of such maps, and a multivariate t.
    It holds only arrays, and serves `integrate` for any like integrand within that box.

    Args:
        key: A PRNG key.
        f: Takes one point, shaped like the bounds, and returns any pytree of arrays.
        low: A scalar or an array; entries may be infinite.
        high: Likewise, above `low`.
        n: The size of the run to fit for. The fit takes up to three quarters as many evaluations,
            but at least a few thousand.
        log: `f` returns the log of the integrand.
        batch_size: The most points at which `f` is evaluated at once.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Raises:
        SamplingError: `f` is NaN or infinite amid its mass, has none, or is not integrable.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> key = jax.random.key(0)
        >>> proposal = mc.adapt.fit_axes(key, lambda x: jnp.exp(-((x - 50) ** 2)), 0, jnp.inf)
        >>> def integral(width):
        ...     f = lambda x: jnp.exp(-(((x - 50) / width) ** 2))
        ...     return mc.integrate(key, f, 0, jnp.inf, 4096, proposal=proposal).value
        >>> print(f"{jax.grad(integral)(0.9):.2f}")
        1.77

    References:
        Lepage (2021). Adaptive multidimensional integration: VEGAS enhanced.
    """
    box = as_box(low, high)
    with eagerly():
        require(box[0] < box[1], "fit_axes needs low < high.")
    integrand = trace_output(in_real_parts(f, bool(log)), spec_of(box[0]), "f")
    batch = None if batch_size is None else as_count(batch_size, "batch_size")
    proposal = run_pilot(as_key(key), integrand, box, as_count(n), bool(log), True, True, batch)[
        0
    ].proposal
    return proposal._replaced(_own_fault=proposal._own_fault.about_an_integrand())._reported(throw)


def run_pilot(
    key: Array,
    f: Traced,
    box: tuple[Array, Array],
    n: int,
    log: bool,
    wanted: bool,
    forced: bool,
    batch_size: int | None,
    reserved: int = 0,
) -> tuple[PilotFit, Array]:
    """What a pilot finds, and the key for the points after it.

    A finite box gets none unless it is `wanted`, and keeps its map if that helps or is `forced`.
    """
    n, batch, finite = (
        min(n, MOST_POINTS),
        power_of_two_in(batch_size or MOST_POINTS),
        is_finite(box),
    )
    pilot, dim = (
        Pilot(f, *box, np.int32(n), np.bool_(forced), log, batch, np.int32(reserved)),
        box[0].size,
    )
    size = rounds_for(n, finite) if dim == 1 else trial_size(n)
    return _run_pilot(key, pilot, np.bool_(wanted), size)


def is_finite(box: tuple[Array, Array]) -> bool:
    """Whether the bounds are known now, and finite."""
    return is_concrete(box) and all(np.isfinite(np.asarray(x)).all() for x in box)


@compiled("size")
def _run_pilot(key: Array, pilot: Pilot, wanted: Any, size: int) -> tuple[PilotFit, Array]:
    """`size` is the capacity for rounds on a line, and otherwise the points in a trial."""
    pilot, stream = stop_gradient(pilot), Stream.from_key(key)
    wanted = wanted & ~jnp.any(pilot.spans.is_coarse) | ~pilot.finite
    if pilot.low.size == 1:
        fitted = batch_in_groups(functools.partial(fit_line, capacity=size), pilot, wanted)
    else:
        inputs = stream.fork(Fork.ADAPTATION), pilot, wanted
        fitted = batch_in_groups(functools.partial(fit_space, size=size), *inputs, group=1)
    return fitted, stream.fork(Fork.FINAL_DRAWS).key()


def reuse(proposal: AxisMixture, f: Traced, box: tuple[Array, Array], log: bool) -> PilotFit:
    """An earlier call's proposal, for another integrand or a smaller box."""
    with eagerly():
        covers = (box[0] >= proposal.low) & (box[1] <= proposal.high)
        require(covers, "The proposal was learnt on a box that does not cover these bounds.")
    pilot = Pilot(f, proposal.low, proposal.high, np.int32(0), np.bool_(True), log, MOST_POINTS)
    return _reuse(proposal, pilot, box)


@compiled()
def _reuse(proposal: AxisMixture, pilot: Pilot, box: tuple[Array, Array]) -> PilotFit:
    """The caps that hold mass stand for the old integrand's power laws, and need the new ones."""
    proposal, pilot, (low, high) = stop_gradient((proposal, pilot, box))
    below, walls = proposal._axes.below, jnp.stack(pilot.spans, axis=1)
    products = proposal.weights[: len(below)]
    caps = jnp.stack([below[..., 0], 1 - below[..., -1]], axis=-1)
    caps = jnp.sum(products[:, None, None] * caps, axis=0)
    held = (caps > _LEAST_CAP) & (jnp.stack([low.ravel(), high.ravel()], axis=1) == walls)
    beyond = jnp.any((low < pilot.low) | (high > pilot.high))
    fault = proposal._own_fault | Fault.when(beyond, Status.INVALID_PARAMETER)

    def probed(fitted: PilotFit) -> PilotFit:
        rows = proposal._rows(jnp.argmax(products))
        centre = proposal._axes.quantile(jnp.full(low.size, 0.5, low.dtype), rows)
        sizes = pilot.along_axes(centre, jax.vmap(Range.probes)(pilot.spans))
        ends = jax.vmap(Ends.of)(pilot.spans, sizes, None)
        diverges = Fault.first((held & ends.diverges).ravel(), Status.NOT_INTEGRABLE, walls.ravel())
        reach = jnp.where(held, ends.reach, proposal._reach)
        return fitted._replace(
            proposal=proposal._replaced(_reach=reach, _own_fault=fault | diverges),
            spent=jnp.int32(PROBES * low.size),
            unsure=jnp.sum(caps * ends.unsure, where=held),
        )

    return lazy_cond(
        jnp.any(held), probed, PilotFit.at_no_cost(proposal._replaced(_own_fault=fault))
    )


@compiled()
def without_pilot(low: Array, high: Array) -> AxisMixture:
    """Uniform on a finite range, and alike in each usual decade of an infinite one."""
    low, high = stop_gradient((low, high))
    spans, count = Range(low.ravel(), high.ravel()), _FIXED_NODES

    def fixed(span: Range) -> AxisMap:
        grid = span.log_grid(jnp.arange(count, dtype=jnp.int32), count)
        nodes = jnp.sort(jnp.append(grid, span.probes()[:: PROBES // 2]))
        no_caps = jnp.full(2, -jnp.inf, nodes.dtype)
        return AxisMap.of(nodes, span.log_base(nodes, low.size), jnp.diff(nodes) >= 0, no_caps)

    finite, axes = jnp.all(spans.finite), take(jax.vmap(fixed)(spans), None)
    weights, reach = (
        jnp.stack([~finite, finite]).astype(low.dtype),
        jnp.zeros((low.size, 2), low.dtype),
    )
    return AxisMixture((low, high), weights, axes, reach, None, Fault.none())
