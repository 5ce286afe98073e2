"""Leave-one-out cross-validation from one fit (Vehtari, Gelman and Gabry 2017)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_floats, float_dtype
from jaxmc.core.pytree import PyTree, as_columns, pytree, static, vmap_over
from jaxmc.estimation.derivatives import with_scored_weights
from jaxmc.estimation.designs.design import Independent
from jaxmc.estimation.display.columns import has_values
from jaxmc.estimation.display.displayed import Displayed, Rows
from jaxmc.estimation.display.printing import rounded, verdict
from jaxmc.estimation.display.summary import Summary, tenths
from jaxmc.estimation.export import trace_pointwise
from jaxmc.estimation.resampled import Resampled, bare_values
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weighted_mean import column_error
from jaxmc.estimation.weights.diagnostics import is_bounded
from jaxmc.estimation.weights.psis import checked_efficiency, k_threshold, smooth_columns
from jaxmc.numerics.logspace import log_sum, normalize
from jaxmc.numerics.special import normal
from jaxmc.status import Doubt, Fault, Status, doubt_if, on_host
from jaxmc.status.detection import weights_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced

_NORMAL_SCORES = 1000
_NAMED_OBSERVATIONS = 8


@pytree
class LeaveOneOut(Displayed):
    """How well a model predicts each observation from the others. An immutable pytree.

    Attributes:
        elpd: The expected log predictive density, summed over the observations.
        se: Its standard error over data sets of this size; NaN for one observation.
        mcse: Its Monte Carlo error as R gives it, as if each observation had its own draws.
        joint_mcse: Its Monte Carlo error, given that they share them. This is the one to
            use for an interval; it is far above `mcse` where prior and data conflict.
        p_loo: The effective number of parameters.
        p_loo_se: Its standard error over data sets.
        pointwise: The elpd of each observation.
        pointwise_mcse: The Monte Carlo error of each.
        pointwise_p_loo: Each observation's part of `p_loo`.
        pareto_k: The tail index of each observation's weights, as `psis` gives it. For
            weighted draws it is -inf, not high, where the largest weights show a bound.
        ess: The effective sample size of each observation's weights.
        k_threshold: The largest k that this many draws can bear.
    """

    elpd: Array
    se: Array
    mcse: Array
    joint_mcse: Array
    p_loo: Array
    p_loo_se: Array
    pointwise: Array
    pointwise_mcse: Array
    pointwise_p_loo: Array
    pareto_k: Array
    ess: Array
    k_threshold: float = static()

    @property
    def looic(self) -> Array:
        """-2 elpd, the scale of the deviance. Its standard error is twice `se`."""
        return -2 * self.elpd

    @on_host
    def summary(self) -> Summary:
        """A table of elpd, p_loo and looic, with a note on the Pareto k of the observations."""
        if not has_values(self):
            raise TypeError("summary() needs numbers. Return the result from jit or vmap first.")
        names = [
            (f"element {', '.join(map(str, element))}: " if element else "") + name
            for element in np.ndindex(self.elpd.shape)
            for name in ("elpd", "p_loo", "looic")
        ]
        elpd, se = np.asarray(self.elpd, float), np.asarray(self.se, float)
        values = np.stack([elpd, np.asarray(self.p_loo), -2 * elpd], axis=-1).ravel()
        errors = np.stack([se, np.asarray(self.p_loo_se), 2 * se], axis=-1).ravel()
        cells = {"estimate": tenths(values, errors), "se": tenths(errors, errors)}
        return Summary(names, {"estimate": values, "se": errors}, cells, self._note())

    def _note(self) -> str:
        if not np.all(self.ok):
            return verdict(self)
        k, limit = np.asarray(self.pareto_k), f"{self.k_threshold:.2g}"
        high = np.flatnonzero(np.any(k.reshape(-1, k.shape[-1]) > self.k_threshold, axis=0))
        if len(high):
            shown = [
                *map(str, high[:_NAMED_OBSERVATIONS]),
                *["..."][: len(high) > _NAMED_OBSERVATIONS],
            ]
            return (
                f"Pareto k is above {limit} for {len(high)} of {k.shape[-1]:,} observations "
                f"(index {', '.join(shown)}), and at most {np.nanmax(k):.2f}.\n{verdict(self)}"
            )
        _, error, exponent = rounded(0.0, float(np.max(self.joint_mcse)))
        return verdict(self) or (
            f"Pareto k is below {limit} for all {k.shape[-1]:,} observations. "
            f"The Monte Carlo error of elpd is {error}{exponent}."
        )

    def _table(self) -> Rows:
        return self.summary()._rows()

    def _text(self) -> str:
        return repr(self.summary())


def loo(
    log_likelihood: Any,
    pointwise: Callable[[PyTree], Any] | None = None,
    *,
    log_weights: Any = None,
    r_eff: Any = None,
    throw: bool = True,
) -> LeaveOneOut:
    """Estimates how well a model predicts new data, without fitting it again.

    Call it as `loo(sample, pointwise)`, or with a matrix of log likelihoods. A Sample brings its
    weights, its chains and its doubts; one that was resampled gives way to the draws it came from.

    Weighting posterior draws by 1 / p(y_i | draw) leaves observation i out. With those
    weights w smoothed by `psis`, pointwise[i] = log sum(w p(y_i | draw)), elpd =
    sum(pointwise) and se = sqrt(observations var(pointwise)), as in R's loo 2.5.
    Gradients pass through the likelihoods and weights, smoothing included; the errors count as
    constants.

    Args:
        log_likelihood: A Sample of the posterior; or log p(y_i | draw), of shape (draws,
            observations).
        pointwise: With a Sample: takes one draw, and returns log p(y_i | draw) for each i.
        log_weights: With a matrix: one for each draw, up to a constant. A draw of weight
            zero (-inf) may have any log likelihood.
        r_eff: The relative efficiency (ESS / draws) of draws from Markov chains: a scalar, or
            one for each observation. By default it is 1 for a matrix, and is measured on each
            observation's likelihood for a Sample. Sobol draws count as independent, which
            overstates their Monte Carlo error.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A result that prints as a table. It is not `.reliable`, and an eager call warns, if any
        observation has a Pareto k above min(1 - 1 / log10(draws), 0.7).

    Raises:
        SamplingError: A log likelihood is NaN or infinite, or the weights are invalid.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> y = jnp.linspace(-2, 2, 25)
        >>> means = mc.draw(jax.random.key(0), mc.Normal(0, 0.2), 4000)  # The posterior.
        >>> fit = mc.loo(means, lambda mean: mc.Normal(mean, 1).log_prob(y))
        >>> print(f"{fit.elpd:.0f} {fit.se:.0f} {fit.reliable}")
        -42 3 True

    References:
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using
        leave-one-out cross-validation and WAIC. Statistics and Computing 27.
    """
    if isinstance(sample := log_likelihood, Sample):
        if pointwise is None or log_weights is not None:
            raise TypeError(
                "With a Sample, call loo(sample, pointwise): the function gives each observation's "
                "log likelihood at one draw, and the Sample has its own log_weights."
            )
        terms = trace_pointwise(pointwise, sample, "pointwise")
        each = functools.partial(_of_sample, terms=terms, r_eff=r_eff)
        found: LeaveOneOut = vmap_over(each, sample._batch_axes)(sample)
        return sample._report(found, throw)
    if pointwise is not None:
        raise TypeError("loo(sample, pointwise) takes a Sample. Make one with mc.as_sample(draws).")
    if log_weights is None:
        (logs,) = as_floats(log_likelihood=log_likelihood)
    else:
        logs, log_weights = as_floats(log_likelihood=log_likelihood, log_weights=log_weights)
    if logs.ndim != 2 or logs.size == 0:
        raise ValueError(
            f"log_likelihood must have shape (draws, observations), not {logs.shape}. Do not "
            "sum over observations, and put chains one after another."
        )
    if log_weights is not None and log_weights.shape != logs.shape[:1]:
        raise ValueError(
            f"log_weights must have shape {logs.shape[:1]}, one a draw, not {log_weights.shape}."
        )
    tails = checked_efficiency(1.0 if r_eff is None else r_eff, logs.shape, "log_likelihood")
    return _loo(logs, log_weights, *tails)._reported(throw)


def _of_sample(sample: Sample, terms: Traced, r_eff: Any) -> LeaveOneOut:
    """`loo` for one batch element."""
    source: Any = sample
    while isinstance(source._design, Resampled):  # Repeated draws would distort the fitted tails.
        source = source._design.parent
    logs, log_weights, measured = _log_likelihoods(source._for_estimates(), terms)
    given = next(x for x in (r_eff, measured, 1.0) if x is not None)
    found = _loo(logs, log_weights, *checked_efficiency(given, logs.shape, "pointwise"))
    fault, doubts = sample.fault | found.fault, sample._self_normalized().doubts | found.doubts
    return dataclasses.replace(found, fault=fault, doubts=doubts)


@compiled()
def _log_likelihoods(sample: Sample, terms: Traced) -> tuple[Array, Array | None, Array | None]:
    """Their matrix, the log weights and, if the draws may be correlated, each column's r_eff."""
    bare_values(sample)  # It refuses a gradient that neither the draws nor the weights carry.
    if sample._score_source is not None and sample.log_weights is not None:
        sample = with_scored_weights(sample, alone=True)
    dtype, design = float_dtype(terms.output_spec, sample.log_weights), sample._design
    logs = as_columns(jax.vmap(terms)(sample._usable_values()), dtype)[0]
    logs = sample.fault.nan_if_failed(logs)
    log_weights = None if sample.log_weights is None else sample.log_weights.astype(dtype)
    if type(design) is Independent or design.even or design.deterministic:
        return logs, log_weights, None
    rows, weights = stop_gradient((jnp.exp(logs - jnp.max(logs, 0)[None]), sample._weights(dtype)))
    deviations = rows - jnp.sum(weights[:, None] * rows, axis=0, keepdims=True)
    own, independent = (
        column_error(x, weights, deviations, weights[:, None] * deviations, len(rows)).ess
        for x in (design, Independent())
    )
    return logs, log_weights, jnp.where(own / independent > 0, own / independent, 1)


@compiled("capacity")
def _loo(
    logs: Array, log_weights: Array | None, r_eff: Array, lengths: Array, capacity: int
) -> LeaveOneOut:
    given = jnp.zeros(len(logs), logs.dtype) if log_weights is None else log_weights
    posterior = normalize(given)[0][:, None]
    logs = jnp.where(posterior == -jnp.inf, 0, logs)
    invalid = Fault.first(~jnp.all(jnp.isfinite(logs), axis=0), Status.INVALID_LIKELIHOOD)
    ratios = -logs if log_weights is None else posterior - logs
    smoothed = smooth_columns(ratios, r_eff, lengths, capacity)
    k, limit = smoothed.pareto_k, k_threshold(len(logs))
    if log_weights is not None:  # Or every observation would be blamed for the proposal's k.
        k = jnp.where((k > limit) & is_bounded(ratios), -jnp.inf, k)
    fault = weights_fault(given) | invalid | smoothed.fault

    log_parts, pointwise = normalize(smoothed.log_weights + logs)
    penalties = log_sum(posterior + logs) - pointwise
    # Each draw's part in the relative error of each predictive density.
    terms = stop_gradient(jnp.exp(log_parts) - jnp.exp(smoothed.log_weights))
    inflation = jnp.broadcast_to(stop_gradient(r_eff).astype(logs.dtype) ** -0.5, pointwise.shape)
    errors = _sd_of_log(jnp.linalg.norm(terms, axis=0)) * inflation
    figures = {
        "elpd": jnp.sum(pointwise),
        "se": _se_of_sum(pointwise),
        "mcse": jnp.linalg.norm(errors),
        "joint_mcse": jnp.linalg.norm(jnp.sum(terms * inflation[None], axis=1)),
        "p_loo": jnp.sum(penalties),
        "p_loo_se": _se_of_sum(penalties),
        "pointwise": pointwise,
        "pointwise_mcse": errors,
        "pointwise_p_loo": penalties,
        "pareto_k": k,
        "ess": smoothed.ess,
    }
    # The remedy for heavy weights, a better proposal, is not the remedy here.
    doubts = smoothed.doubts & ~int(Doubt.HEAVY_WEIGHTS)
    doubts |= doubt_if(k > limit, Doubt.INFLUENTIAL_OBSERVATION)
    return LeaveOneOut(
        **fault.nan_if_failed(figures), k_threshold=limit, fault=fault, doubts=doubts
    )


def _se_of_sum(values: Array) -> Array:
    return jnp.sqrt(len(values) * jnp.var(values, ddof=1))


def _sd_of_log(spread: Array) -> Array:
    """The sd of log(1 + spread Z) where that exists, over Blom's scores for a normal Z."""
    levels = (np.arange(_NORMAL_SCORES) + 5 / 8) / (_NORMAL_SCORES + 1 / 4)
    steps = normal.upper_quantile(jnp.asarray(levels, spread.dtype))[:, None] * spread[None]
    return jnp.std(jnp.log1p(jnp.where(steps > -1, steps, 0)), axis=0, ddof=1, where=steps > -1)
