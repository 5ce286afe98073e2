"""Indices drawn in proportion to weights.

Each scheme is a plain map from weights and uniforms to indices; `draw_indices` alone draws
the uniforms. Positions are 64-bit whole numbers, so float32 loses no entry of a long vector.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.prefix_sums import running_sum
from jaxmc.backend.top_k import top_k_indices
from jaxmc.core.arguments import as_count, as_floats, as_key, one_of
from jaxmc.core.gradients import derivative_term, forbid_gradient
from jaxmc.distributions.base import BARE_DRAWS
from jaxmc.distributions.variates.index_draws import MAX_ENTRIES, build_table
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import finite_max, normalize
from jaxmc.numerics.uint64 import UInt64Pair, apportion
from jaxmc.points.stream import Stream
from jaxmc.status import Fault, Status, is_concrete
from jaxmc.status.detection import weights_fault
from jaxmc.tracing.driver import compiled

METHODS = ("multinomial", "systematic", "stratified", "residual", "without_replacement")

# The most by which an expected count is taken to have been rounded down from a whole number.
_MOST_ROUNDING = 2.0**-12


def resample(
    key: Array, log_weights: Any, n: int, *, method: str = "systematic", throw: bool = True
) -> Array:
    """Draws `n` indices in proportion to `exp(log_weights)`, and none of zero weight.

    With normalised weights w, every method but the last gives index i an expected count
    of n w[i].

    - "multinomial": independent draws.
    - "systematic": one uniform, stepped along the weights. Each count is n w[i] rounded
      up or down. The indices come sorted.
    - "stratified": one uniform in each of n equal parts. The indices come sorted.
    - "residual": floor(n w[i]) copies of each index, then independent draws for the rest.
    - "without_replacement": each draw in turn from the indices not yet drawn.

    Args:
        key: A PRNG key.
        log_weights: A vector, up to a constant; -inf is a zero weight.
        n: The number of indices.
        method: One of the above.
        throw: Whether an eager call raises a failure.

    Returns:
        `n` integers. After a failure under `jit` or `vmap`, or with `throw=False`, all are the
        dtype's lowest value. Test for that with `indices < 0`: JAX clamps indices, so indexing
        with them hides the failure.

    Raises:
        TypeError: The weights are being differentiated. Use `resample_and_score`.
        SamplingError: A log weight is NaN or +inf, all are -inf, or fewer than `n` weights
            are positive without replacement.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> mc.resample(jax.random.key(0), jnp.log(jnp.array([1, 0, 3])), 4).tolist()
        [0, 2, 2, 2]

    References:
        Douc, Cappé and Moulines (2005). Comparison of resampling schemes for particle
        filtering.
    """
    return _resampled(key, log_weights, n, method, throw, scored=False)[0]


def resample_and_score(
    key: Array, log_weights: Any, n: int, *, method: str = "systematic", throw: bool = True
) -> tuple[Array, Array]:
    """The indices of `resample`, and a score for each that carries the weights' derivatives.

        score = log w[index] - stop_gradient(log w[index]), for normalised weights w

    The scores are 0. Use them as the log weights of the resampled particles, and a particle
    filter's log likelihood and estimates have consistent gradients.

    Args:
        key: A PRNG key.
        log_weights: A vector, up to a constant; -inf is a zero weight.
        n: The number of indices.
        method: As for `resample`, but not "without_replacement", whose draws do not follow w.
        throw: Whether an eager call raises a failure.

    Returns:
        `n` indices and `n` scores. After a failure that is not raised, the scores are NaN.

    Raises:
        SamplingError: A log weight is NaN or +inf, or all are -inf.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def mean(tilt):
        ...     x = jnp.array([0.0, 1.0])
        ...     indices, scores = mc.resample_and_score(jax.random.key(0), tilt * x, 1000)
        ...     return mc.as_sample(x[indices], scores).expectation().value
        >>> print(f"{jax.grad(mean)(0.0):.2f}")
        0.25

    References:
        Ścibior and Wood (2021). Differentiable particle filtering without modifying the forward
        pass.
    """
    one_of(method, METHODS[:-1], "method")
    return _resampled(key, log_weights, n, method, throw, scored=True)


def _resampled(
    key: Array, log_weights: Any, n: int, method: str, throw: bool, scored: bool
) -> tuple[Array, Any]:
    (log_weights,) = as_floats(log_weights=log_weights)
    if log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(
            f"log_weights must be a vector of one or more numbers, not of shape "
            f"{log_weights.shape}. Map over several vectors with jax.vmap."
        )
    n = checked_count(n, method, len(log_weights))
    found, fault = _resample(as_key(key), log_weights, n, method, scored)
    if throw and is_concrete(fault) and (error := fault.error()):
        raise error
    return found


def checked_count(n: Any, method: str, size: int) -> int:
    """`n`, if that many indices can be drawn from `size` weights by `method`."""
    one_of(method, METHODS, "method")
    count = as_count(n)
    if size > MAX_ENTRIES:
        raise ValueError(f"Cannot resample {size:,} weights: the limit is {MAX_ENTRIES:,}.")
    if method == "without_replacement" and count > size:
        raise ValueError(
            f"Cannot draw n = {count:,} of {size:,} without replacement. Lower n, or use "
            "another method."
        )
    return count


@compiled("n", "method", "scored")
def _resample(
    key: Array, log_weights: Array, n: int, method: str, scored: bool
) -> tuple[tuple[Array, Array | None], Fault]:
    indices, fault = draw_indices(Stream.from_key(key), log_weights, n, method)
    if not scored:
        forbid_gradient(log_weights, BARE_DRAWS)
        return (fault.nan_if_failed(indices), None), fault
    zeros = jnp.zeros(n, log_weights.dtype)
    scores = derivative_term(zeros, lambda p: normalize(p[0])[0][p[1]], (log_weights, indices))
    return fault.nan_if_failed((indices, scores)), fault


def draw_indices(stream: Stream, log_weights: Array, n: int, method: str) -> tuple[Array, Fault]:
    """The indices, not yet marked, and the failure if there is one."""
    log_weights = stop_gradient(log_weights)
    fault, shifted = weights_fault(log_weights), log_weights - finite_max(log_weights)
    if method == "without_replacement":
        positive = jnp.sum(log_weights > -jnp.inf)
        fault |= Fault.when(positive < n, Status.TOO_FEW_WEIGHTS, amount=positive)
        indices = first_arrivals(shifted, stream.uniform(shifted.shape, shifted.dtype), n)
        return indices.astype(int), fault

    weights = jnp.exp(jnp.where(fault.ok, shifted, 0))
    if method == "multinomial":
        indices = build_table(weights).draw(stream, (n,))
    elif method == "residual":
        copies, leftovers = whole_copies(weights, n)
        indices = jnp.where(
            copies < len(weights), copies, build_table(leftovers).draw(stream, (n,))
        )
    else:
        shape = (n,) if method == "stratified" else ()
        indices = one_in_each_stratum(
            weights, fusion_barrier(lambda: UInt64Pair(*stream.bits(shape))), n
        )
    return indices.astype(int), fault


def one_in_each_stratum(weights: Array, offsets: UInt64Pair, n: int) -> Array:
    """The entry that holds each position (j + offset) / n along the cumulative weights.

    Args:
        weights: Not negative, and not all zero.
        offsets: Uniforms times 2**64: one for each stratum j, or one for all.
        n: The number of strata.
    """
    bits = _stratum_bits(n)
    sums = apportion(weights, n << bits).running_sum()
    stratum, part = sums.split(bits)
    offsets = UInt64Pair(offsets.high >> 1 >> (63 - bits), offsets.low)
    own = offsets[jnp.minimum(stratum, n - 1)] if offsets.low.ndim else offsets
    # Rounding can leave the last position beyond the sum of the weights.
    return _repeated(jnp.where(sums < sums[-1:], stratum + (own < part), n), n)


def whole_copies(weights: Array, n: int) -> tuple[Array, Array]:
    """Each index floor(n w) times, padded to `n` with `len(weights)`; and the weights left."""
    bits = _stratum_bits(n)
    counts, part = apportion(weights, n << bits).split(bits)
    leftovers = part.astype(weights.dtype) * 2.0**-bits
    # Ten times a weight of 0.3 means three copies, even if it comes out as 2.9999999.
    slack = jnp.minimum(min(16 * eps(weights), 0.25 / n) * (counts + 1), _MOST_ROUNDING)
    nearly = leftovers >= 1 - slack
    leftovers = jnp.where(nearly, 0, leftovers)
    copies = _repeated(running_sum(counts + nearly), n)
    return copies, jnp.where(jnp.any(leftovers > 0), leftovers, weights)


def first_arrivals(log_weights: Array, uniforms: Array, n: int) -> Array:
    """The first `n` to ring, in order, of exponential clocks whose rates are the weights."""
    # Uniforms are finest near 0, which gives a light entry its true, small chance to be early.
    return top_k_indices(log_weights - jnp.log(-jnp.log1p(-uniforms)), n)


def _stratum_bits(n: int) -> int:
    """The finest division of `n` strata that keeps all positions below 2**63."""
    return 63 - n.bit_length()


def _repeated(ends: Array, n: int) -> Array:
    """The vector of length `n` that holds i from place `ends[i - 1]` up to `ends[i]`."""
    steps = jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return running_sum(steps)
