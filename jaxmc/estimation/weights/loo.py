"""Leave-one-out cross-validation from one fit (Vehtari, Gelman and Gabry 2017)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_floats
from jaxmc.core.pytree import pytree, static
from jaxmc.estimation.display.columns import has_values
from jaxmc.estimation.display.displayed import Displayed, Rows
from jaxmc.estimation.display.printing import rounded, verdict
from jaxmc.estimation.display.summary import Summary, tenths
from jaxmc.estimation.weights.diagnostics import is_bounded
from jaxmc.estimation.weights.psis import checked_efficiency, k_threshold, smooth_columns
from jaxmc.numerics.logspace import log_sum, normalize
from jaxmc.numerics.special import normal
from jaxmc.status import Doubt, Fault, Status, doubt_if, on_host
from jaxmc.status.detection import weights_fault
from jaxmc.tracing.driver import compiled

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
    log_likelihood: Any, *, log_weights: Any = None, r_eff: Any = 1.0, throw: bool = True
) -> LeaveOneOut:
    """Estimates how well a model predicts new data, without fitting it again.

    Weighting posterior draws by 1 / p(y_i | draw) leaves observation i out. With those
    weights w smoothed by `psis`, pointwise[i] = log sum(w p(y_i | draw)), elpd =
    sum(pointwise) and se = sqrt(observations var(pointwise)), as in R's loo 2.5.
    Gradients pass through both arguments, smoothing included; the errors count as constants.

    Args:
        log_likelihood: log p(y_i | draw), of shape (draws, observations).
        log_weights: One for each draw, up to a constant, such as a Sample's. A draw of weight
            zero (-inf) may have any log likelihood.
        r_eff: The relative efficiency (ESS / draws) of draws from Markov chains: a scalar, or
            one for each observation. Sobol draws count as independent, which overstates
            their Monte Carlo error.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A result that prints as a table. It is not `.reliable`, and an eager call warns, if any
        observation has a Pareto k above min(1 - 1 / log10(draws), 0.7).

    Raises:
        SamplingError: A log likelihood is NaN or infinite, or the weights are invalid.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> y = jnp.linspace(-2, 2, 25)
        >>> means = mc.Normal(0, 0.2).sample(jax.random.key(0), 4000)  # The posterior.
        >>> fit = mc.loo(jax.vmap(lambda mean: mc.Normal(mean, 1).log_prob(y))(means))
        >>> print(f"{fit.elpd:.0f} {fit.se:.0f} {fit.reliable}")
        -42 3 True

    References:
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using
        leave-one-out cross-validation and WAIC. Statistics and Computing 27.
    """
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
    tails = checked_efficiency(r_eff, logs.shape, "log_likelihood")
    return _loo(logs, log_weights, *tails)._reported(throw)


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
