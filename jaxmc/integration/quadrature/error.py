"""The error of a product rule, found line by line along each axis.

On each line the rule is compared with a finer one on Chebyshev nodes, which for a smooth
integrand is as good as exact. Two rules can agree by luck at a kink or a jump, so the finer
rule's own error is added: the `roughness` of its values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.devices import Device
from jaxmc.numerics.floats import eps
from jaxmc.numerics.quadrature_error import pole_power, roughness
from jaxmc.numerics.quadrature_rules import LEAST_POINTS, Rule, digits_of, make_rule
from jaxmc.tracing.driver import sized_for_device

T = TypeVar("T")

_SPARE_NODES, _MOST_NODES = 24, 2**16
# An audit may take this many evaluations, or twice the rule's own if that is more.
_FREE_EVALUATIONS = 2**22
_DIFFERENCE_ORDER = 32
_PROBES = (1.0, 4.0, 16.0)
# Milder poles show in the comparison of the two rules; stronger ones hide mass from both.
_MILD_POLE, _STRONGEST_POLE = 0.4, 0.99


def sum_in_blocks(add: Callable[[T, Array], T], zero: T, count: int, numbers: int) -> T:
    """Adds up `count` items of that many numbers, in equal blocks. The last may index beyond."""

    def blocks_on(device: Device) -> int:
        return -(-count // max(device.batch_numbers // numbers, 1))

    def run(blocks: int) -> T:
        size = -(-count // blocks)

        def step(total: T, start: Array) -> tuple[T, None]:
            return add(total, start + jnp.arange(size, dtype=jnp.int32)), None

        starts = size * jnp.arange(blocks, dtype=jnp.int32)
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), zero, starts)[0]

    return sized_for_device(blocks_on, run)


class ErrorTerms(NamedTuple):
    """Means over the box, one for each output."""

    difference: Array  # Between the rule and the finer one.
    roughness: Array  # The error of the finer one.
    hidden: Array  # Between the last nodes and a pole on the bound.
    rounding: Array  # From rounding the points.
    size: Array  # Of |f|.
    spread: Array  # Of |f - its mean on the line|.


class ErrorRule(NamedTuple):
    """The finer rule, and the rule that places the lines on the other axes."""

    fine: Rule
    across: Rule

    @staticmethod
    def of(name: str, n: int, dimensions: int, dtype: Any) -> "ErrorRule":
        """Audits every line of a small rule, and fewer lines of a large one."""
        nodes, across = min(2 * n + _SPARE_NODES, _MOST_NODES), n
        if dimensions > 1:
            lines = max(_FREE_EVALUATIONS, 2 * n**dimensions) / (dimensions * (n + nodes))
            across = min(n, max(int(lines ** (1 / (dimensions - 1))), 2))
        if across < LEAST_POINTS[name]:
            name = "gauss"
        return ErrorRule(make_rule("fejer", nodes, dtype), make_rule(name, across, dtype))

    def run(
        self, rows: Callable[[Array], Array], rule: Rule, low: Array, high: Array, outputs: int
    ) -> ErrorTerms:
        """The findings for each axis, on the first axis. `rows` evaluates a batch of points."""
        d, across = len(low), len(self.across.weights)
        lines, length = across ** (d - 1), len(rule.weights) + len(self.fine.weights)

        def along_axis(axis: Array) -> ErrorTerms:
            probes = _probes(self.fine, low[axis], high[axis])
            nodes = [part.place(low[axis], high[axis]) for part in (rule, self.fine, probes)]
            grain = eps(low) / 2 * jnp.abs(nodes[1]) / (high - low)[axis]
            own = (jnp.arange(d) == axis)[None]

            def on_line(point: Array) -> ErrorTerms:
                values = rows(jnp.where(own, jnp.concatenate(nodes)[:, None], point[None]))
                # A formula such as x / (exp(x) - 1) can break down nearer a bound than the
                # rule itself goes. A zero there counts as a jump.
                values = jnp.where(jnp.isfinite(values), values, 0)
                return _judge(values, rule, self.fine, probes, grain)

            def add(total: ErrorTerms, index: Array) -> ErrorTerms:
                digits = jnp.roll(digits_of(index, across, d), axis, axis=1)
                points, weights = self.across.product(digits, low, high)
                weight = jnp.prod(jnp.where(own, 1, weights), axis=1) * (index < lines)
                found = jax.vmap(on_line)(points)
                sums = (jnp.sum(weight[:, None] * x, axis=0) for x in found)
                return ErrorTerms(*map(jnp.add, total, sums))

            nothing = ErrorTerms(*jnp.zeros((len(ErrorTerms._fields), outputs), low.dtype))
            return sum_in_blocks(add, nothing, lines, length * (d + outputs))

        findings: ErrorTerms = jax.lax.map(along_axis, jnp.arange(d))
        return findings


def _probes(fine: Rule, low: Array, high: Array) -> Rule:
    """Points next to each bound, but far enough from it for floats to tell them apart."""
    grain = 2 * eps(low) * jnp.abs(jnp.stack([low, high])) / (high - low)
    nearest = jnp.clip(grain, fine.distances[0], 0.5 / _PROBES[-1])
    distances = jnp.outer(jnp.asarray(_PROBES, low.dtype), nearest).ravel()
    return Rule(distances, jnp.arange(len(distances)) % 2 == 1, nearest)


def _judge(values: Array, rule: Rule, fine: Rule, probes: Rule, grain: Array) -> ErrorTerms:
    """The findings on one line, from the values at the nodes of all three in turn."""
    n, m = len(rule.weights), len(fine.weights)
    coarse, close, ends = values[:n], values[n : n + m], values[n + m :].reshape(3, 2, -1)

    def mean(of: Array, by: Rule = fine) -> Array:
        return jnp.sum(by.weights[:, None] * of, axis=0)

    # Chebyshev nodes are evenly spaced in an angle, in which f is symmetric about both ends.
    mirrored = jnp.pad(close, ((_DIFFERENCE_ORDER // 2,) * 2, (0, 0)), mode="symmetric")
    grain = jnp.minimum(grain[1:], grain[:-1])
    power = pole_power(ends, _PROBES, _STRONGEST_POLE)
    return ErrorTerms(
        difference=mean(coarse, rule) - mean(close),
        roughness=mean(roughness(mirrored, _DIFFERENCE_ORDER)),
        hidden=mean(
            2 * jnp.abs(ends[0]) * jnp.maximum(power - _MILD_POLE, 0) / (1 - power), probes
        ),
        rounding=jnp.sum(jnp.abs(jnp.diff(close, axis=0)) * grain[:, None], axis=0),
        size=mean(jnp.abs(close)),
        spread=mean(jnp.abs(close - mean(close)[None])),
    )
