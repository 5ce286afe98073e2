"""Variance reduction on a Sample: control variates and Rao-Blackwellisation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_array, float_dtype
from jaxmc.core.pytree import PyTree, as_row, from_row, pytree, spec_of
from jaxmc.estimation.derivatives import is_discontinuous, refuse_hidden_jump
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.weighted_mean import evaluate, mean_estimate
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, require_callable, trace

# An average this many standard errors from its stated mean shows that the mean is wrong.
WRONG_MEAN_Z = 6.0

ControlVariates = Sequence[tuple[Callable[[PyTree], Any], Any]]


@pytree
class Controls:
    """Functions of a draw with known means. Called, it gives the vector of their excesses."""

    functions: Traced
    means: Array

    @staticmethod
    def of(pairs: ControlVariates | None, spec: PyTree) -> "Controls | None":
        """Checks and traces a user's pairs `(g, known_mean)`."""
        if pairs is None or (isinstance(pairs, Sequence) and not pairs):
            return None
        if not isinstance(pairs, Sequence) or not all(
            isinstance(p, Sequence) and len(p) == 2 for p in pairs
        ):
            raise TypeError("control_variates must be a list of pairs (g, known_mean).")
        for g, _ in pairs:
            require_callable(g, "a control variate")
        name = "a control variate"
        functions = trace(lambda x: [as_array(g(x), name) for g, _ in pairs], spec, name=name)
        means = []
        for (_, mean), output in zip(pairs, functions.output_spec, strict=True):
            known = as_array(mean, "a control variate's mean")
            if known.shape not in ((), output.shape):
                raise ValueError(
                    f"A control variate of shape {output.shape} has a mean of shape {known.shape}."
                )
            means.append(jnp.broadcast_to(known, output.shape).ravel())
        return Controls(functions, jnp.concatenate(means, dtype=float_dtype(means)))

    def __call__(self, x: PyTree) -> Array:
        """How far each control is above its mean at one draw."""
        return jnp.concatenate([g.ravel() for g in self.functions(x)]) - self.means


@pytree
class Controlled:
    """`f` less a combination of controls: the same mean, with less variance."""

    f: Traced
    controls: Controls
    coefficients: Array

    def __call__(self, x: PyTree) -> PyTree:
        """The corrected output of `f` at one draw."""
        row = as_row(self.f(x), self.coefficients.dtype)
        row -= matmul(self.controls(x).astype(row.dtype), self.coefficients)
        return from_row(row, self.f.output_spec)


class Regression(NamedTuple):
    """A least-squares fit of outputs on controls."""

    coefficients: Array
    # How much fitting the coefficients multiplies the variance of the controlled mean.
    inflation: Array


def regress(products: Array, cross: Array, offset: Array, count: Array) -> Regression:
    """Fits from sums of products of deviations. Controls that repeat each other are harmless.

    Args:
        products: Of controls with controls, scaled to be the covariance of their averages.
        cross: Of controls with outputs, likewise.
        offset: The controls' averages, which would be zero but for chance.
        count: The effective number of draws.
    """
    size = jnp.sqrt(jnp.diag(products))
    size = jnp.where(size > 0, size, 1)
    inverse = jnp.linalg.pinv(
        products / size[:, None] / size[None], rtol=100 * eps(size), hermitian=True
    )
    coefficients = matmul(inverse, cross / size[:, None]) / size[:, None]
    distance = matmul(offset / size, matmul(inverse, offset / size)) / count
    spare = count - 1 - len(offset)
    return Regression(
        coefficients, jnp.where(spare > 0, (count - 1) / spare * (1 + distance), jnp.inf)
    )


@compiled("gradient")
def controlled_estimate(sample: Draws, f: Traced, controls: Controls, gradient: str) -> Estimate:
    """The average of `f`, corrected by regression on the controls."""
    still, spec = stop_gradient(sample), spec_of(sample._values, 1)
    plain = mean_estimate(still, stop_gradient(f), "auto")
    alone = mean_estimate(still, trace(stop_gradient(controls), spec, name="controls"), "auto")
    dtype = jax.tree.leaves(plain.value)[0].dtype
    values, weights = still._usable_values(), still._weights(dtype)[:, None]

    def terms(rows: Array) -> Array:
        mean = jnp.sum(weights * rows, axis=0, keepdims=True)
        if still._log_mass is None:
            return weights * (rows - mean)
        return jnp.exp(still._log_mass) * (weights * rows - mean / len(rows))

    outputs = terms(evaluate(stop_gradient(f), values, dtype))
    inputs = terms(jax.vmap(stop_gradient(controls))(values).astype(dtype))
    fit = regress(
        matmul(inputs.T, inputs),
        matmul(inputs.T, outputs),
        alone.value,
        effective_size(weights[:, 0]),
    )

    refuse_hidden_jump(f, located=sample._score_source is not None)
    if is_discontinuous(f) or is_discontinuous(controls.functions):
        gradient = "score"
    better = mean_estimate(
        sample, trace(Controlled(f, controls, fit.coefficients), spec, name="f"), gradient
    )
    mcse = jax.tree.map(lambda x: x * jnp.sqrt(fit.inflation), better.mcse)
    unseen = plain.doubts & int(Doubt.NO_HITS)
    doubts = (better.doubts & ~int(Doubt.NO_HITS)) | unseen | _strays(alone)
    better = dataclasses.replace(better, mcse=mcse, doubts=doubts)
    return with_variance_saved(better, plain, coefficients=fit.coefficients)


@compiled()
def conditioned_estimate(sample: Draws, conditional: Traced, f: Traced) -> Estimate:
    """The average of `conditional`, which has the mean of `f`, and the variance that saves."""

    def difference(x: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a, b: 1.0 * a - b, stop_gradient(f)(x), stop_gradient(conditional)(x)
        )

    gap = mean_estimate(
        stop_gradient(sample), trace(difference, spec_of(sample._values, 1), name="f"), "auto"
    )
    better = mean_estimate(sample, conditional, "auto")
    plain = mean_estimate(stop_gradient(sample), stop_gradient(f), "auto")
    # With no hit of a rare `f`, the difference has lost its variance and proves nothing.
    stray = _strays(dataclasses.replace(gap, mcse=jax.tree.map(jnp.maximum, gap.mcse, plain.mcse)))
    return with_variance_saved(dataclasses.replace(better, doubts=better.doubts | stray), plain)


def with_variance_saved(better: Estimate, plain: Estimate, /, **figures: Any) -> Estimate:
    """`better`, with the fraction of `plain`'s variance that it saves, and the ESS that implies."""
    ratio = jax.tree.map(lambda new, old: (new / old) ** 2, better.mcse, plain.mcse)
    saved = jax.tree.map(lambda r: 1 - r, ratio)
    info = Info(**vars(better.info), variance_saved=saved, **figures)
    return dataclasses.replace(better, ess=jax.tree.map(jnp.divide, plain.ess, ratio), info=info)


def _strays(zero: Estimate) -> Array:
    low, high = zero.interval(1 - 1e-6)
    pairs = zip(*map(jax.tree.leaves, (zero.value, zero.mcse, low, high)), strict=True)
    far = [
        jnp.any((jnp.abs(x) > WRONG_MEAN_Z * error) & (a * jnp.sign(b) > 0))
        for x, error, a, b in pairs
    ]
    return doubt_if(jnp.stack(far), Doubt.WRONG_MEAN)
