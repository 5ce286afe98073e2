"""Integrates latent variables out of a model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import batch_in_groups
from jaxmc.core.arguments import as_count, as_floats, as_key, eagerly, nan_unless
from jaxmc.core.gradients import IGNORED, nan_gradient_where
from jaxmc.core.pytree import PyTree
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.integration.latent.derivatives import differentiable_terms
from jaxmc.integration.latent.effects import draw_effects
from jaxmc.integration.latent.flaws import Flaws
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.refinement import GROSS, Nodes, Sums, refine
from jaxmc.integration.latent.rules import Rule, rule_for
from jaxmc.integration.latent.search import Found, search
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.loop_sums import WORTH_A_LOOP

_TOLERANCE, _TOLERANCE_WITH_N = 1e-3, 0.03


def marginalize(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int | None = None,
    *,
    support: Any = None,
    tol: Any = None,
    draws: int = 0,
    throw: bool = True,
) -> Estimate:
    """Integrates latent variables out: the log of the integral of exp(log_density(u)) over u.

        value = sum over groups g of log integral exp(log_density(u)[g]) du[g]

    It finds each group's modes by Newton's method, and puts a rule about each: the trapezoid rule
    for up to three effects a group, and importance sampling at Sobol points for up to 64. The rule
    is refined until the error of the total is within `tol`. Time and memory are linear in the data.

    The value has derivatives of every order in all that `log_density` and `support` close over.
    For a fixed key it is a function of those alone, to be given to an optimiser or to NUTS. A
    jump that moves with a parameter makes the gradient NaN, and such a kink the Hessian. Declare a
    moving bound in `support` instead.

    A derivative in the location or scale of a prior with standard deviation s is rounded at about
    eps / s for each group, so fit log s or write the effects as `mean + s * z`. A gradient across a
    kink that moves is less accurate than the value: for a Laplace prior of scale b, by about 0.001
    / b with one effect in a group and 0.03 / b with two. The total is rounded at eps times the sum
    of its terms' sizes. Rounding that shows as noise, as in a float32 `segment_sum` of thousands of
    rows, is in the MCSE too, and is the doubt `PRECISION_LIMIT` if it is large.

    Args:
        key: A PRNG key, which shifts the nodes.
        log_density: Takes effects shaped like `init`. It returns one number, or a term for each of
            G groups. Every leaf then has G on its first axis, and term g depends on `u[g]` alone.
        init: A scalar, an array or a pytree, at which the density is positive.
        n: The nodes for each mode of a group, rounded up to a level of the rule. With `tol`, it is
            the most. By default there are as many as `tol` takes, up to 2^13 for one effect, 2^18
            for two or three and 2^20 for more.
        support: Bounds or constraints, as for `adaptive_importance`.
        tol: The error to reach in the total. By default it is 1e-3, or 0.03 if `n` is given. It is
            never less than the rounding of the terms.
        draws: How many independent draws of the effects to make, given the parameters.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate, which is not `.reliable` if its error is above `tol`. The trapezoid rule's
        `mcse` errs high. Its `info` has:

        - `terms` and `errors`: each group's log integral, which has derivatives, and its error.
        - `mode`: shaped like `init`; that of the density on the unconstrained scale.
        - `draws`, if any: like `init`, behind an axis of draws. They have no derivatives.
        - `num_points`: the nodes that each group took.

    Raises:
        ValueError: The shapes do not agree, or a group has more than 64 effects.
        SamplingError: A term depends on another group, is NaN next to its mass or is not
            integrable; or the error is above ten times `tol`. The message names the group.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> clinic, cured = jnp.array([0, 0, 0, 1, 1, 2]), jnp.array([1, 1, 0, 0, 0, 1])
        >>> def log_likelihood(sigma):
        ...     def terms(u):
        ...         rows = mc.Bernoulli(logits=u[clinic]).log_prob(cured)
        ...         return jax.ops.segment_sum(rows, clinic, 3) + mc.Normal(0, sigma).log_prob(u)
        ...     return mc.marginalize(jax.random.key(0), terms, jnp.zeros(3)).value
        >>> print(f"{log_likelihood(1.0):.3f}")
        -4.189

    References:
        Liu and Pierce (1994). A note on Gauss-Hermite quadrature.
        Kristensen et al. (2016). TMB: automatic differentiation and Laplace approximation.
    """
    key, n = as_key(key), None if n is None else as_count(n, most=2**24)
    is_fixed = n is not None and tol is None
    with eagerly():
        (tol,) = as_floats(tol=(_TOLERANCE_WITH_N if n else _TOLERANCE) if tol is None else tol)
        if tol.ndim:
            raise ValueError(f"tol must be one number, not shape {tol.shape}.")
        tol = nan_unless(tol, tol > 0, "tol must be positive.")
    groups, start = Groups.of(log_density, init, support)
    count, dim = groups.shape
    draws = as_count(draws, "draws", least=0, most=(2**31 - 2) // (count * dim))
    rule = rule_for(count, dim, n, is_fixed)
    return _marginalize(key, groups, start, tol, rule, draws)._reported(throw)


@compiled("rule", "draws", inline=True)
@jax.named_scope(IGNORED)
def _marginalize(
    key: Array, moving: Groups, start: PyTree, tol: Array, rule: Rule, draws: int
) -> Estimate:
    groups, start, tol = stop_gradient((moving, start, tol))
    stream, (count, _) = Stream.from_key(key), groups.shape
    shifts, solve = rule.shifts(stream, count), functools.partial(_solve, rule)
    if count >= WORTH_A_LOOP:  # Under `vmap`, a hard batch element then holds up no other.
        solve = functools.partial(batch_in_groups, solve, group=1)
    found, sums, fault = solve(groups, start, shifts, tol)
    found = found._replace(components=found.components.counted(found.components.used))
    nodes = Nodes.of(found, shifts)
    terms = fault.nan_if_failed(differentiable_terms(moving, start, rule, found, nodes, sums))
    value, mcse = jnp.sum(terms), jnp.hypot(sums.error, sums.rounding)

    shape = () if groups.single else terms.shape
    info = {
        "terms": terms.reshape(shape),
        "errors": sums.errors.reshape(shape),
        "mode": groups.point(found.main.centre),
        "num_points": sums.size * found.components.used,
    }
    if draws:
        groups = groups.with_power_laws(start)
        y = draw_effects(stream.fork(Fork.EFFECTS), groups, rule, nodes, sums, draws, fault.ok)
        is_short = jnp.isnan(y[-1, :, 0])
        fault |= Fault.when(jnp.any(is_short), Status.LOW_ACCEPTANCE).in_group(jnp.argmax(is_short))
        info["draws"] = jax.tree.map(
            lambda x: nan_gradient_where(jnp.bool_(True), x, value), jax.vmap(groups.point)(y)
        )
    return Estimate(
        fault.nan_if_failed(value),
        fault.nan_if_failed(mcse),
        df=rule.degrees_of_freedom(sums.errors),
        info=Info(**info),
        _origins=(stream.key0,),
        fault=fault,
        doubts=doubt_if(sums.error > jnp.maximum(tol, sums.rounding), Doubt.TOLERANCE_MISSED)
        | doubt_if(
            jnp.sum(sums.noise) > jnp.maximum(GROSS * tol, sums.rounding / 2), Doubt.PRECISION_LIMIT
        ),
    )


def _solve(
    rule: Rule, groups: Groups, start: PyTree, shifts: Array, tol: Array
) -> tuple[Found, Sums, Fault]:
    groups = groups.with_power_laws(start)
    found = search(groups, groups.unconstrain(start), rule.gain)
    flaws = Flaws.of(groups, found)
    sums = refine(groups, rule, Nodes.of(found, shifts), found.main, flaws.noise, tol, flaws.none)
    sums = sums._replace(errors=jnp.hypot(sums.errors, flaws.errors))
    invalid = Fault.when(jnp.isnan(tol), Status.INVALID_PARAMETER)
    return found, sums, invalid | flaws.fault(groups, found, sums, tol)
