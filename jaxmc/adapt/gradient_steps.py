"""Fitting by gradient steps, with any Optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.mixture import StudentMixture
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, select
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import finite_max, log_sum

_POLISHING_STEPS = 30


def polished(
    optimizer: Any, defended: StudentMixture, z: Array, log_ratios: Array
) -> StudentMixture:
    """Moves the fitted components so as to lower the variance of the importance weights.

    For draws z of the old mixture q with ratios r, the second moment of the weights under a new
    mixture p is about mean(r^2 q(z) / p(z)). Half of the draws serve the steps, and the other half
    decide whether to keep them. The defensive components stay as they are.
    """
    optimizer = as_optimizer(optimizer, 0.0, _POLISHING_STEPS)
    means, scales = defended.means, defended.scales
    fitted = (jnp.arange(len(means)) < (len(means) - 3) // 2)[:, None, None]
    log_terms = 2 * (log_ratios - finite_max(log_ratios)) + defended.log_densities(z)

    def changed(params: tuple[Array, Array]) -> StudentMixture:
        # Each change is in its component's own units, so that one rate suits them all.
        shifts, shears = (x * fitted for x in params)
        factors = jnp.tril(shears, -1) + jnp.eye(z.shape[1], dtype=z.dtype)[None] * jnp.exp(shears)
        return defended._replace(
            means=means + matmul(scales, shifts)[..., 0], scales=matmul(scales, factors)
        )

    def loss(params: tuple[Array, Array], half: int = 0) -> Array:
        return log_sum(log_terms[half::2] - changed(params).log_densities(z[half::2]))

    zeros = jnp.zeros_like(means)[..., None], jnp.zeros_like(scales)
    params = jax.lax.fori_loop(
        0,
        _POLISHING_STEPS,
        lambda _, state: step(optimizer, loss, *state),
        (zeros, optimizer.init(zeros)),
    )[0]
    return select(loss(params, 1) < loss(zeros, 1), changed(params), defended)


@default_modes()
def step(
    optimizer: Any, loss: Callable[[PyTree], Array], params: PyTree, state: PyTree
) -> tuple[PyTree, PyTree]:
    """One step of any Optax optimiser. A step that is not finite is not taken."""
    import optax  # Here, since it would add much to the time of `import jaxmc`.

    value, gradient = jax.value_and_grad(loss)(params)
    update = optax.with_extra_args_support(optimizer).update
    changes, new_state = update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
    moved = optax.apply_updates(params, changes)
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(moved)]))
    return select(finite, (moved, new_state), (params, state))


def as_optimizer(optimizer: Any, rate: float, steps: int) -> Any:
    """The user's optimiser, or Adam with a rate that falls to 0 over the steps."""
    import optax

    if optimizer is None:
        return optax.adam(optax.cosine_decay_schedule(rate, steps))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be from Optax, such as optax.adam(0.01), not {optimizer!r}."
        )
    return optimizer
