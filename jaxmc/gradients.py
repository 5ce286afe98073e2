"""Right derivatives for values that were found by loops, accept steps and discrete choices.

Each function leaves the value alone and does its work only when it is differentiated. The
functions that you pass may close over anything.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core import gradients
from jaxmc.core.arguments import as_array, as_floats, as_tree, num_draws
from jaxmc.core.pytree import PyTree, spec_of
from jaxmc.tracing.functions import require_callable, trace, trace_scalar

__all__ = ["forbid_gradient", "implicit_root", "score_term"]

T = TypeVar("T")


def implicit_root(
    residual: Callable[[Array], Any], root: Any, *, elementwise: bool = False
) -> Array:
    """A root of `residual`, however it was found, with the derivatives of the true root.

        d root = -(d residual / d x)^-1 (d residual / d theta) d theta

    Here theta is all that `residual` closes over. The rule is right at every order, forwards and
    in reverse, and the solver is never differentiated, so it may be a `while_loop`.

    Args:
        residual: Takes an array shaped like `root` and returns one of that shape, which is zero
            at the root. For an optimum, pass the objective's gradient.
        root: The solution. It is not checked.
        elementwise: Says that each entry of the residual depends on the same entry of its
            argument alone, which spares forming and solving the Jacobian.

    Returns:
        `root`. Its derivatives are not finite where the Jacobian is singular.

    Examples:
        >>> import jax, jaxmc as mc
        >>> def square_root(a):
        ...     far = lambda x: abs(x * x - a) > 1e-5
        ...     x = jax.lax.while_loop(far, lambda x: (x + a / x) / 2, a)
        ...     return mc.gradients.implicit_root(lambda x: x * x - a, x)
        >>> print(f"{jax.grad(square_root)(4.0):.3f}")
        0.250

    References:
        Blondel et al. (2022). Efficient and modular implicit differentiation.
    """
    require_callable(residual, "residual")
    (x,) = as_floats(root=root)

    def checked(x: Array) -> Array:
        value = as_array(residual(x), "the value of residual")
        if value.shape != x.shape:
            raise ValueError(f"residual must return shape {x.shape}, as root, not {value.shape}.")
        return value.astype(x.dtype)

    traced = trace(checked, spec_of(x), name="residual")
    return gradients.implicit_root(x, lambda f, x: f(x), traced, coupled=not elementwise)


def score_term(log_prob: Callable[[PyTree], Any], values: PyTree) -> Array:
    """A zero for each draw, whose derivatives are those of its log probability.

        score = log_prob(x) - stop_gradient(log_prob(x)),    with x held still

    Use the scores as log weights, or add them to yours. Then `as_sample(values, scores)` has the
    score-function gradient E[df] + Cov(f, d log_prob), though the draws have none of their own.
    That holds only if the support does not move: `Distribution.sample_and_score` sees to that too.

    Args:
        log_prob: The log density or mass of the draws, at one point. Averages that are
            self-normalised do not need it to be normalised.
        values: The draws, on the first axis of every leaf. Stop their gradient where you use them.

    Returns:
        A vector of zeros.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def mean(p):
        ...     coins = jax.random.uniform(jax.random.key(0), (10_000,)) < p
        ...     log_prob = lambda heads: jnp.log(jnp.where(heads, p, 1 - p))
        ...     scores = mc.gradients.score_term(log_prob, coins)
        ...     return mc.as_sample(coins, scores).expectation().value
        >>> print(f"{jax.grad(mean)(0.5):.2f}")
        1.00

    References:
        Foerster et al. (2018). DiCE: the infinitely differentiable Monte Carlo estimator.
    """
    values = stop_gradient(as_tree(values, "values"))
    n = num_draws(values)
    traced = trace_scalar(log_prob, spec_of(values, 1), "log_prob")
    zeros = jnp.zeros(n, traced.output_spec.dtype)
    return gradients.derivative_term(zeros, lambda p: jax.vmap(p[0])(p[1]), (traced, values))


def forbid_gradient(tree: T, message: str = "This value cannot be differentiated.") -> T:
    """A pytree as it is, but raising `TypeError(message)` if anything in it is differentiated.

    Use it where JAX would give a gradient that is wrong, as `stop_gradient` does in silence.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def rounded(x):
        ...     return jnp.round(mc.gradients.forbid_gradient(x, "Rounding has no gradient."))
        >>> float(rounded(1.2))
        1.0
        >>> try:
        ...     jax.grad(rounded)(1.2)
        ... except TypeError as error:
        ...     print(error)
        Rounding has no gradient.
    """
    return gradients.forbid_gradient(tree, message)
