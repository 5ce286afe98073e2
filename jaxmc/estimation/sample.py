"""Draws from a target, with the estimators that suit them."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_key, as_probability, one_of
from jaxmc.core.hints import NotAnArray
from jaxmc.core.pytree import PyTree, pytree, tree_map, vmap_over
from jaxmc.distributions.combinators.joint import trace_conditional
from jaxmc.estimation.angles import as_transformed_mean, circular_quantiles, unwrapped
from jaxmc.estimation.complex_values import as_complex, in_real_parts
from jaxmc.estimation.controls import (
    Controls,
    ControlVariates,
    conditioned_estimate,
    controlled_estimate,
)
from jaxmc.estimation.delta import linearized, trace_transform, transformed
from jaxmc.estimation.designs.grid import Grid
from jaxmc.estimation.display.columns import named_leaves
from jaxmc.estimation.display.displayed import Rows, abridged
from jaxmc.estimation.display.printing import range_text
from jaxmc.estimation.display.summary import Summary
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.export import data_frame, inference_data, summarize
from jaxmc.estimation.prediction import with_predictions
from jaxmc.estimation.probes.averages import probed_average
from jaxmc.estimation.quantiles import quantile_estimate
from jaxmc.estimation.resampled import bare_values, resampled
from jaxmc.estimation.reweighting import reweighted
from jaxmc.estimation.running import running_estimate
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.estimation.weights.diagnostics import K_LIMIT
from jaxmc.estimation.weights.psis import smooth_log_weights
from jaxmc.estimation.weights.resampling import checked_count
from jaxmc.numerics.logspace import effective_size
from jaxmc.status import Doubt, Result, is_concrete, on_host
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, holds_function, trace_output, trace_scalar

R = TypeVar("R", bound=Result)


def identity(x: PyTree) -> PyTree:
    """The draw itself."""
    return x


@pytree
class Sample(Draws, NotAnArray):
    """Draws from a target, perhaps weighted. An immutable pytree.

    It knows how its draws depend on each other, and picks the error formula itself. A
    Sample returned from `jax.vmap` has its batch axes in front of every field, and its methods
    give a result for each batch element. Methods pass on a failure that the Sample carries without
    raising it.

    Entries with a `Periodic` support are angles to `summary`, and to `expectation`, `quantile` and
    `running` when those are given no `f`. An angle's mean is the circular one. If the draws favour
    no direction it is in doubt, or has an error of over a radian. Its sd is about that mean, and
    its quantiles count from opposite it, so a lower one may be the larger number.

    It can be pickled. The density stays behind, and so does an `info.proposal` that holds a
    function of yours; every estimate is the same afterwards.

    Attributes:
        log_weights: Normalised; None where the draws weigh the same.
        ess: The effective sample size.
        pareto_k: The tail index of the weights, or None without weights. It is -inf where
            they have no tail, and NaN where there are too few to tell.
        info: The method's own figures, as attributes.
    """

    _refusal: ClassVar[str] = (
        "A Sample is not an array. Use its `.expectation(f)`, `.quantile(q)` or `.summary()`, "
        "or draw it with `mc.plot.histogram`; these allow for its weights. The bare draws are "
        "`.values`, or `.values[name]`: if it has `log_weights`, `.resample(key, n)` first."
    )
    _instead: ClassVar[Mapping[str, str]] = {
        "mean": "`.expectation()`",
        "median": "`.quantile(0.5)`",
        "weights": "`.log_weights`",
        **dict.fromkeys(("std", "sd", "var", "describe"), "`.summary()`"),
        **dict.fromkeys(("draws", "samples", "shape", "size"), "`.values` for the bare draws"),
        **dict.fromkeys(("log_z", "logz", "evidence", "log_evidence"), "`.log_normalizer`"),
    }

    def __getstate__(self) -> dict[str, Any]:
        # Traced functions cannot be pickled. Only gradients and a deferred log Z need them.
        figures = {name: x for name, x in vars(self.info).items() if not holds_function(x)}
        if lost := ", ".join(f"info.{name}" for name in vars(self.info) if name not in figures):
            message = f"This Sample is pickled without {lost}, which holds a function."
            warnings.warn(message, stacklevel=2)
        kept = {"_score_source": None, "_evidence": self.log_normalizer, "info": Info(**figures)}
        state = vars(self) | kept | {"_inherited": self._origins}
        return {"values": state.pop("_values"), **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_periods": {}})  # Older pickles have none.
        vars(self).update({"_values" if name == "values" else name: x for name, x in state.items()})

    # Copies would otherwise go through `__getstate__`, and lose their gradients.
    def __copy__(self) -> "Sample":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        return tree_map(lambda x: copy.deepcopy(x, memo), self)

    @property
    def values(self) -> PyTree:
        """The draws, on the leading axis of every leaf.

        Discrete or resampled draws have no derivative of their own, so to read them while their
        parameters are being differentiated raises `TypeError`. Their estimates do have one.
        """
        if is_concrete((self._score_source, self._design)):
            return self._values
        return vmap_over(bare_values, self._batch_axes)(self._for_estimates())

    @property
    def log_normalizer(self) -> Estimate | None:
        """An Estimate of log Z, the integral of the density; None if the method gives none."""
        evidence = self._evidence
        if evidence is None:
            return None
        if not isinstance(evidence, Estimate):
            return self._report(vmap_over(_log_normalizer, self._batch_axes)(self), throw=False)
        return dataclasses.replace(evidence, _origins=self._origins)

    def expectation(
        self,
        f: Callable[[PyTree], PyTree] = identity,
        *,
        transform: Callable[[PyTree], PyTree] | None = None,
        control_variates: ControlVariates | None = None,
        gradient: str = "auto",
        batch_size: int | None = None,
        throw: bool = True,
    ) -> Estimate:
        """Estimates E[f(X)].

            value = sum(w f(x))      mcse^2 = sum(w^2 (f(x) - value)^2 / (1 - w))

        Here w = exp(log_weights), or 1 / n. The terms w (f(x) - value) of Sobol sets are first
        summed within each set, and those of a chain add their autocovariances.

        Args:
            f: Takes one draw and returns any pytree of arrays, real or complex.
            transform: A smooth function g of such a pytree, to estimate g(E[f(X)]). Its error is
                that of the average of g'(value) f(x), which allows for all the covariances. It is
                in doubt if g is far from linear within the errors.
            control_variates: Pairs `(g, known_mean)`. The estimate is corrected by regression
                on each `g`, with an MCSE that allows for the fit, and is in doubt if the
                draws belie a mean. Its `info` has `variance_saved`, as a fraction, and the
                `coefficients`.
            gradient: "auto" differentiates through the draws where it can, with the terms of any
                jumps and kinks in `f`. "score" holds the draws still, as a `black_box` needs.
            batch_size: The most points at which `f` is evaluated at once, or what fits.
            throw: Whether an eager call raises if `f` is not finite at a draw, or still changes
                where many draws have rounded onto a bound.

        Examples:
            >>> import jax, jaxmc as mc
            >>> draws = mc.draw(jax.random.key(0), mc.Normal(10, 2), 10_000)
            >>> draws.expectation(lambda x: (x, x**2), transform=lambda m: m[1] - m[0] ** 2)
            4.05 ± 0.06
        """
        one_of(gradient, ("auto", "score"), "gradient")
        if f is identity and self._periods:

            def of_angles(sample: Sample) -> Estimate:
                on_circle, direction = as_transformed_mean(sample)
                return sample.expectation(
                    on_circle,
                    transform=lambda mean: (transform or identity)(direction(mean)),
                    control_variates=control_variates,
                    gradient=gradient,
                    batch_size=batch_size,
                    throw=throw,
                )

            return vmap_over(of_angles, self._batch_axes)(self)
        is_plain_mean = f is identity and not self._design.even
        controls, f = Controls.of(control_variates, self._spec), in_real_parts(f)
        traced = trace_output(f, self._spec, "f", batch_size)

        def average(sample: Sample, traced: Traced, controls: Controls | None) -> Estimate:
            if controls is None:
                estimate: Estimate = mean_estimate(sample, traced, gradient)
            else:
                estimate = controlled_estimate(sample, traced, controls, gradient)
            return estimate if is_plain_mean else probed_average(estimate, sample, traced)

        def delta_method(sample: Sample, traced: Traced, controls: Any, g: Traced) -> Estimate:
            means = average(sample, traced, controls)
            linear = linearized(g, traced, sample._spec, means.value)
            error = average(stop_gradient(sample), linear, stop_gradient(controls))
            found: Estimate = transformed(g, means, error)
            return found

        if transform is None:
            return as_complex(self._estimate(average, traced, controls, throw=throw))
        g = trace_transform(transform, traced.output_spec, "transform")
        return as_complex(self._estimate(delta_method, traced, controls, g, throw=throw))

    def rao_blackwellize(
        self,
        conditional: Callable[[PyTree], PyTree],
        f: Callable[[PyTree], PyTree],
        *,
        throw: bool = True,
    ) -> Estimate:
        """Estimates E[f(X)] by averaging `conditional`, the expectation of `f` given part of X.

        That is `expectation(conditional)`. Its `info.variance_saved` is 1 - (mcse / the mcse of
        `expectation(f)`)^2. It is in doubt if the two averages disagree.
        """
        traced = self._trace(conditional, "conditional"), self._trace(f, "f")
        shapes = [jax.tree.map(lambda x: x.shape, t.output_spec) for t in traced]
        if shapes[0] != shapes[1]:
            raise ValueError(f"conditional returns shape {shapes[0]}, but f returns {shapes[1]}.")
        return self._estimate(conditioned_estimate, *traced, throw=throw)

    def running(
        self, f: Callable[[PyTree], PyTree] = identity, *, steps: int = 40, throw: bool = True
    ) -> Estimate:
        """The estimate of E[f(X)] as it stood after more and more of the draws.

        Every field gains a first axis of up to `steps` entries. `info.num_draws` holds the
        counts, and `info.weights_ess` the running ESS of the weights.
        """
        estimate = functools.partial(running_estimate, steps=as_count(steps, "steps", least=2))
        if f is identity and self._periods:
            return self._estimate(lambda x: estimate(x, unwrapped(x)), throw=throw)
        return self._estimate(estimate, self._trace(f, "f"), throw=throw)

    @on_host
    def summary(self, q: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """A table of each coordinate's mean, MCSE, sd, quantiles at `q`, and diagnostics."""
        return summarize(self, np.ravel(as_probability(q, "q")).tolist())

    def probability(self, event: Callable[[PyTree], PyTree], *, throw: bool = True) -> Estimate:
        """Estimates P(event(X)), for an `event` that returns booleans.

        That is `expectation(event)`: unweighted, value = hits / n and mcse^2 = value (1 - value) /
        (n - 1). With no hit it is unreliable, and its interval is an upper bound.
        """
        traced = self._trace(event, "event")
        if traced.is_black_box:  # Its outputs are floats unless it was told otherwise.
            numbers = traced
            traced = self._trace(lambda x: jax.tree.map(lambda y: y != 0, numbers(x)), "event")
        if any(x.dtype != bool for x in jax.tree.leaves(traced.output_spec)):
            raise TypeError("event must return booleans, as in `lambda x: x > 0`.")
        return self._estimate(
            functools.partial(mean_estimate, gradient="score"), traced, throw=throw
        )

    def quantile(
        self, q: Any, f: Callable[[PyTree], PyTree] = identity, *, throw: bool = True
    ) -> Estimate:
        """Estimates quantiles of each output of `f`; the axes of `q` come first.

        The value is Q(q), the least f(x) with weight q at or below it. Its mcse is (Q(c + s) -
        Q(c - s)) / 2, for the mean c and sd s of Beta(ess q + 1, ess (1 - q) + 1). The gradient is
        the implicit one, with the density estimated from nearby draws.
        """
        levels = as_probability(q, "q")
        if f is identity and self._periods:
            return self._estimate(circular_quantiles, levels, throw=throw)
        return self._estimate(quantile_estimate, levels, self._trace(f, "f"), throw=throw)

    def smooth(self) -> "Sample":
        """The same draws with Pareto-smoothed weights. The diagnostics stay the raw weights'."""
        if self.log_weights is None or self._design.deterministic:
            return self
        return vmap_over(_smooth, self._batch_axes)(self)

    def reweight(self, log_ratio: Callable[[PyTree], Any], *, throw: bool = True) -> "Sample":
        """The same draws, as a Sample of the density times `exp(log_ratio(x))`.

            w' = w r / sum(w r)        log Z' = log Z + log(sum(w r)),    r = exp(log_ratio(x))

        Use it for another prior, more data, or a cut. The new weights have their own Pareto k, ESS
        and doubts, and this Sample's doubts carry over. `log_normalizer` follows if there is one,
        and for draws from a distribution it starts from 0. Unless it came from the weights, its
        error is the sum of the old one and that of the average, which is a bound.

        Estimates are differentiable as before, and in whatever `log_ratio` closes over. Where the
        derivative in a jump or a bound that moves cannot be had, it is NaN.

        Args:
            log_ratio: Takes one draw; -inf drops it. It cannot put mass where there was none.
            throw: Whether an eager call raises a failure, or returns it in `.status`.

        Raises:
            SamplingError: `log_ratio` is NaN or +inf at a draw, or -inf at all of them.

        Examples:
            >>> import jax, jaxmc as mc
            >>> draws = mc.draw(jax.random.key(0), mc.Normal(0, 1), 10_000)
            >>> draws.reweight(lambda x: x / 2).expectation()
            0.52 ± 0.01
        """
        traced = trace_scalar(log_ratio, self._spec, "log_ratio")
        found: Sample = vmap_over(reweighted, self._batch_axes, (0, None))(self, traced)
        return self._report(found, throw)

    def resample(
        self,
        key: Array,
        n: int,
        *,
        method: str = "systematic",
        jitter: bool = False,
        throw: bool = True,
    ) -> "Sample":
        """`n` equally weighted draws, picked from these by a method of `jaxmc.resample`.

        They are not new information. Their `ess` and every MCSE count this Sample's error
        as well as the noise of resampling, which is taken to be multinomial and so is
        overstated for the other methods. Estimates have the gradient of this Sample's. The draws
        may come in sorted runs, so a slice of them is not a fair subset.

        Without replacement, heavy draws are picked too rarely. The result is not
        `.reliable` unless `n` is so far below the ESS that the bias is lost in the MCSE.

        With `jitter`, each draw from a `grid` is moved uniformly within its cell.
        """
        if jitter and not isinstance(self._design, Grid):
            raise ValueError(
                "jitter=True needs the cells of a Sample made by `grid`, but these are "
                f"{self._design.describe()}."
            )
        count = checked_count(n, method, self._size)
        pick = functools.partial(resampled, n=count, method=method, jitter=bool(jitter))
        keys = jax.random.split(as_key(key), self.status.shape)
        picked: Sample = vmap_over(pick, self._batch_axes)(self, keys)
        return self._report(picked, throw)

    def predict(
        self, key: Array, conditional: Callable[[PyTree], Any], *, throw: bool = True
    ) -> "Sample":
        """Replaces each draw by one from `conditional(draw)`, keeping the weights.

        For a posterior, that is the posterior predictive. Gradients pass through
        continuous draws; where the score function may be needed, they raise.
        """
        traced = trace_conditional(conditional, [self._spec], "conditional")
        keys = jax.random.split(as_key(key), self.status.shape)
        predict = vmap_over(with_predictions, self._batch_axes, (0, 0, None))
        predicted: Sample = predict(self, keys, traced)
        return self._report(predicted, throw)

    @on_host
    def to_pandas(self) -> Any:
        """The draws as a data frame, with a column for each coordinate, named as in `summary`.

        Chains are indexed by `(chain, draw)`. Weighted draws get a last column, `log_weight`,
        whose exponentials sum to one. The frame's own `mean()` and plots do not use it.

        Raises:
            SamplingError: The Sample carries a failure.
            ValueError: It is a batch from `vmap`.
        """
        return data_frame(self)

    @on_host
    def to_arviz(self, *, log_likelihood: Callable[[PyTree], Any] | None = None) -> Any:
        """The draws as the `posterior` of an `InferenceData`, or from ArviZ 1.0 a `DataTree`.

        Chains stay chains, and other draws make one chain. ArviZ takes any draws for a Markov
        chain, so its ESS and MCSE do not hold for Sobol points or after `resample`. ArviZ 1
        would read a slash in a name as a path, so it gets a division slash (U+2215) in its place.

        Args:
            log_likelihood: Takes one draw and returns the log likelihood of each observation, as
                for `loo`. It fills the group that ArviZ's own `loo` reads, under the name "y" or,
                for a dict, under its names.

        Raises:
            SamplingError: The Sample carries a failure.
            ValueError: It is a batch from `vmap`, or weights, which ArviZ would ignore:
                `resample` it first.
        """
        return inference_data(self, log_likelihood)

    def _facts(self) -> list[str]:
        facts = [f"{self._size:,} {self._design.describe()}", range_text("ESS", self.ess, ",.0f")]
        if self.pareto_k is not None and not self._design.deterministic:
            facts.append(range_text("Pareto k", self.pareto_k, ".2f") + self._k_excuse())
        return facts

    def _k_excuse(self) -> str:
        """Why a high k raised no doubt, where `weight_doubts` has let it pass."""
        other_rules = (
            self._log_mass is not None or self._design.deterministic or self._design.serial
        )
        if self.pareto_k is None or other_rules:
            return ""
        high = np.any(np.asarray(self.pareto_k) > K_LIMIT)
        doubted = np.any(np.asarray(self.doubts) & Doubt.HEAVY_WEIGHTS)
        return " (but the largest weights level off)" if high and not doubted else ""

    def _table(self) -> Rows:
        rows = [[name, str(x.shape), str(x.dtype)] for name, x in named_leaves(self._spec)]
        return abridged(["shape of a draw", "dtype"], len(rows), rows.__getitem__)

    def _trace(self, f: Callable[[PyTree], PyTree], name: str) -> Traced:
        return trace_output(f, self._spec, name)

    def _estimate(
        self, estimator: Callable[..., Estimate], *arguments: Any, throw: bool
    ) -> Estimate:
        """Applies an estimator to every batch element, and reports what is new in the result."""
        mapped = vmap_over(estimator, self._batch_axes, (0, *[None] * len(arguments)))
        return self._report(mapped(self._for_estimates(), *arguments), throw)

    def _report(self, result: R, throw: bool) -> R:
        if self._batch_axes:  # As under vmap, each batch element carries its own verdict.
            return result
        return result._reported(
            throw and is_concrete(self.status) and not np.asarray(self.status).any()
        )


@compiled()
def _log_normalizer(sample: Sample) -> Estimate:
    assert sample._evidence is not None
    assert not isinstance(sample._evidence, Estimate)
    estimate = sample._evidence._log_normalizer()
    fault = sample.fault | estimate.fault
    value, mcse = fault.nan_if_failed((estimate.value, estimate.mcse))
    return dataclasses.replace(
        estimate, value=value, mcse=mcse, fault=fault, _origins=sample._origins
    )


@compiled()
def _smooth(sample: Sample) -> Sample:
    assert sample.log_weights is not None
    smoothed = smooth_log_weights(sample.log_weights)
    # Scaled, not replaced: for chains it also counts their autocorrelation.
    ess = sample.ess * smoothed.ess / effective_size(jnp.exp(sample.log_weights))
    log_mass = sample._log_mass
    if log_mass is not None:
        # Smoothing changes the total. Weights below the tail change only by renormalising.
        change = stop_gradient(sample.log_weights - smoothed.log_weights)
        body = jnp.argmin(jnp.where(jnp.isfinite(change), sample.log_weights, jnp.inf))
        log_mass += change[body]
    return dataclasses.replace(
        sample, log_weights=smoothed.log_weights, ess=ess, _log_mass=log_mass
    )
