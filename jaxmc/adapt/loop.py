"""The one loop that runs an adaptive algorithm."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jax import Array

from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.loops import iterate
from jaxmc.points.stream import Stream

S = TypeVar("S")


class Algorithm(Protocol[S]):
    """What `run` takes: `Annealing`, `Multistart`, `Refitting`, or a class of your own."""

    def step(self, key: Array, state: S) -> S:
        """The next state. A state is a pytree with a boolean `done`, and keeps its shapes."""


def run(
    key: Array,
    algorithm: Algorithm[S],
    state: S,
    max_steps: Any,
    *,
    callback: Callable[[S], Any] | None = None,
) -> S:
    """Steps until `state.done`, with a fresh key each time. Not differentiable.

    Args:
        key: A PRNG key.
        algorithm: Anything with a method `step(key, state)`.
        state: The first state, usually from `algorithm.init`.
        max_steps: The most steps. If they run out, the state that is returned is not `done`.
        callback: Is given each new state inside the compiled loop, as for `jax.debug.print`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> target = mc.adapt.Target.of(lambda x: -((x - 2) ** 2) / 2, 0.0)
        >>> start = mc.adapt.StudentMixture.single([0.0], [[3.0]], capacity=4)
        >>> refitting = mc.adapt.Refitting(target, start, efficiency=0.7)
        >>> state = mc.adapt.run(jax.random.key(0), refitting, refitting.init(start), 40)
        >>> print(state.done, f"{state.log_normalizer:.1f}")
        True 0.9
    """
    stream = Stream.from_key(as_key(key))

    def step(state: S, number: Array) -> S:
        state = algorithm.step(stream.fork(number).key(), state)
        if callback is not None:
            callback(state)
        return state

    def going(state: Any) -> Array:
        more: Array = ~state.done
        return more

    cap = max_steps if isinstance(max_steps, Array) else as_count(max_steps, "max_steps")
    return iterate(step, state, going, cap=cap)[0]
