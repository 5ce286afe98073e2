"""A test, for users' own families, that the formulas of a distribution agree with each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import as_key
from jaxmc.core.pytree import broadcasting, expand_like
from jaxmc.distributions.formulas import table_of
from jaxmc.distributions.univariate import Univariate, as_univariate
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import compiled

_TAILS = (1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.45)
_DRAWS, _FALSE_ALARM = 20_000, 1e-6


def check_univariate(key: Array, dist: Univariate, *, rtol: float = 2e-3) -> None:
    """Tests every method of a distribution against a table that is made from its `log_prob` alone.

    The density must integrate to 1. Tails and quantiles must match down to 1e-9 on both sides,
    and so must the moments and the draws. The gradients in the parameters must be finite.

    Args:
        key: For the draws. A right distribution fails once in a million keys.
        dist: A distribution with concrete parameters, without atoms unless it is discrete.
        rtol: The relative error that is allowed, beyond that of rounding a point.

    Raises:
        AssertionError: It names the method that disagrees, and where.

    Examples:
        >>> import jax, jaxmc as mc
        >>> mc.check_univariate(jax.random.key(0), mc.Gumbel(1, 2))
    """
    distribution = as_univariate(dist, "dist").check()
    if distribution._may_have_atoms:
        raise TypeError("check_univariate needs a density or a mass function, without atoms.")
    name, table = type(distribution).__name__, _table(distribution)

    def compare(method: str, found: Any, low: Any, high: Any, at: Any = "") -> None:
        found, low, high, at = np.broadcast_arrays(found, low, high, at)
        wrong = ~((found >= low) & (found <= high) | (np.isnan(low) & ~np.isfinite(found)))
        if wrong.any():
            i = np.argmax(wrong)
            raise AssertionError(
                f"{name}.{method}({at.flat[i]}) is {found.flat[i]:.6g}, but log_prob puts it "
                f"between {low.flat[i]:.6g} and {high.flat[i]:.6g}."
            )

    if not np.all(table.ok):
        mass = np.exp(getattr(table, "stacked", table).log_normalizer)
        raise AssertionError(
            f"{name}.log_prob must have a mass of 1 over its support, and be finite where that "
            f"lies; its mass is {np.round(mass, 4)}."
        )
    p = np.reshape(_TAILS, (-1, *[1] * len(distribution._shape))).astype(distribution._float)
    grain = 0 if distribution._discrete else 8 * np.finfo(p.dtype).eps
    for tail, inverse in (("cdf", "quantile"), ("sf", "upper_quantile")):
        x = np.asarray(getattr(table, inverse)(p))
        near = [getattr(table, tail)(x + sign * grain * np.abs(x)) for sign in (-1, 1)]
        bounds = np.min(near, axis=0) * (1 - rtol), np.max(near, axis=0) * (1 + rtol)
        compare(tail, getattr(distribution, tail)(x), *bounds, x)
        near = [getattr(table, inverse)(p * (1 + sign * rtol)) for sign in (-1, 1)]
        slack = grain * np.abs(x)
        bounds = np.min(near, axis=0) - slack, np.max(near, axis=0) + slack
        compare(inverse, getattr(distribution, inverse)(p), *bounds, p)

    spread = np.asarray(table.quantile(0.99) - table.quantile(0.01))
    for method, found, right, unit in (
        ("mean", distribution.mean, table.mean, spread),
        ("variance", distribution.variance, table.variance, 0),
        ("entropy", distribution.entropy(), table.entropy(), 1),
    ):
        slack = rtol * (np.abs(np.nan_to_num(right, posinf=0, neginf=0)) + unit)
        compare(method, found, right - slack, right + slack)

    # The Dvoretzky-Kiefer-Wolfowitz bound on the distance from the empirical CDF.
    draws, x = (
        np.asarray(distribution.sample(as_key(key), _DRAWS)),
        np.asarray(table.quantile(np.append(p, 1 - p[3:], 0))),
    )
    reach = np.sqrt(np.log(2 * distribution._dim / _FALSE_ALARM) / (2 * _DRAWS)) + rtol
    right = np.asarray(table.cdf(x))
    compare(
        "sample: the fraction up to ",
        np.mean(draws[:, None] <= x, 0),
        right - reach,
        right + reach,
        x,
    )

    for path, gradient in jax.tree.leaves_with_path(_gradients(distribution)):
        if gradient.dtype != jax.dtypes.float0 and not np.all(np.isfinite(gradient)):
            raise AssertionError(
                f"{name} has a gradient of {gradient} in {jax.tree_util.keystr(path)[1:]}."
            )


@compiled()
@broadcasting
def _table(distribution: Univariate) -> Any:
    return table_of(distribution)


@jax.jit
@broadcasting
def _gradients(distribution: Univariate) -> Any:
    """Of the log density, the CDF and the quantile, at the quartiles."""
    p = jnp.array([0.25, 0.5, 0.75], distribution._float)
    level = TailProbability.from_uniform(
        distribution._widen(expand_like(p, jnp.zeros((1, *distribution._shape))))
    )

    def total(distribution: Univariate) -> Array:
        x = distribution._invert(level)
        still = jax.lax.stop_gradient(x)
        return jnp.sum(distribution._log_prob(still) + distribution._tails(still)[0] + x)

    return jax.grad(total, allow_int=True)(distribution)
