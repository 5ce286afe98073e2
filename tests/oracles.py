"""Statistical assertions, each with a stated false-alarm rate."""

import contextlib
import re

import jax
import numpy as np
from scipy import stats

from jaxmc.tracing.versions import jaxprs_in_params

# Of one assertion, on correct code. Keys are fixed, so a pass is repeatable.
FALSE_ALARM = 1e-5
Z = stats.norm.isf(FALSE_ALARM / 2)


def assert_law(draws, cdf):
    """Kolmogorov's test, and a chi-squared test whose bins reach into both tails."""
    u = np.asarray(cdf(np.asarray(draws, float).ravel()))
    assert stats.kstest(u, "uniform").pvalue > FALSE_ALARM / 2
    # A bin must span several floats, or rounding alone would empty it.
    ends = np.array([np.min(draws), np.max(draws)])
    grain = np.abs(
        cdf(np.nextafter(ends, ends[::-1]).astype(float)) - cdf(ends.astype(float))
    ).max()
    tail = np.geomspace(min(max(20 / len(u), 8 * grain), 0.02), 0.05, 6)
    edges = np.concatenate([[0], tail, np.linspace(0.1, 0.9, 17), 1 - tail[::-1], [1]])
    counts = np.histogram(u, edges)[0]
    assert stats.chisquare(counts, len(u) * np.diff(edges)).pvalue > FALSE_ALARM / 2


def assert_counts(draws, probabilities):
    """A chi-squared test of draws from 0, 1, ..., with the thin cells pooled."""
    draws = np.asarray(draws).ravel()
    counts = np.bincount(draws, minlength=len(probabilities))
    expected = np.asarray(probabilities, float) * len(draws)
    assert len(counts) == len(expected)
    assert not counts[expected == 0].any()
    thin = expected < 10
    counts = np.append(counts[~thin], counts[thin].sum())
    expected = np.append(expected[~thin], max(expected[thin].sum(), 1))
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), len(counts) - 1) > FALSE_ALARM


def assert_near(estimate, truth, slack=0.0):
    """The truth is within the estimate's own error. `slack` is the truth's."""
    for *fields, right in zip(
        *map(jax.tree.leaves, (estimate.value, estimate.mcse, estimate.df)),
        jax.tree.leaves(truth, is_leaf=lambda x: isinstance(x, list)),
        strict=True,
    ):
        value, mcse, df = (np.asarray(x, float) for x in fields)
        assert np.all(np.isfinite(mcse)), f"{estimate} claims nothing"
        allowed = stats.t.isf(FALSE_ALARM / 2, np.minimum(df, 1e6)) * mcse + slack
        assert np.all(np.abs(value - right) <= allowed), f"{estimate} is not {truth}"


def assert_mean(runs, truth, slack=0.0):
    """Independent runs, on the first axis, average to the truth."""
    rounding = 16 * np.finfo(np.result_type(np.asarray(runs).dtype, np.float32)).eps * np.abs(truth)
    runs = np.asarray(runs, float)
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    allowed = stats.t.isf(FALSE_ALARM / 2, len(runs) - 1) * error + slack + rounding
    assert np.all(np.abs(runs.mean(axis=0) - truth) <= allowed), (runs.mean(axis=0), error, truth)


def assert_covers(low, high, truth, at_most=0.97):
    """95% intervals, one a run, cover in 93% of the runs, and not significantly above `at_most`.

    Of 1,000 runs, a true 95% fails this twice in 1,000 times, and a true 91% passes once in 80.
    """
    hits = ((np.asarray(low, float) <= truth) & (truth <= np.asarray(high, float))).sum(axis=0)
    runs = len(low)
    assert runs >= 1000, "too few runs to tell"
    assert np.all(np.isfinite(low) & np.isfinite(high))
    assert np.all(hits >= 0.93 * runs), hits / runs
    assert np.all(hits <= stats.binom.isf(0.01, runs, at_most)), hits / runs


def assert_calibrated(runs, truth):
    """The errors of independent Estimates are as large as their MCSEs say, by chi-squared."""
    z = (np.asarray(runs.value, float) - truth) / np.asarray(runs.mcse, float)
    assert min(stats.chi2.sf(z @ z, len(z)), stats.chi2.cdf(z @ z, len(z))) > FALSE_ALARM / 2, z


def optimised(function):
    """`jax.jit` with LLVM's optimiser on, for a test that runs for longer than it compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


def numerical_cdf(log_density, low, high):
    """The CDF of a NumPy log density, by the trapezoid rule on a fine grid."""
    x = np.linspace(low, high, 200_001)
    density = np.exp(log_density(x) - np.max(log_density(x)))
    cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return lambda points: np.interp(points, x, cumulative / cumulative[-1])


_LOWERED = []


@jax.monitoring.register_event_duration_secs_listener
def _note_lowering(event, duration, **details):
    if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
        _LOWERED.append(details["fun_name"])


@contextlib.contextmanager
def compilations():
    """Gives a list that, afterwards, names every program that was lowered for compilation."""
    seen, start = [], len(_LOWERED)
    yield seen
    seen += _LOWERED[start:]


def rounded_products(text):
    """The matrix products of floats in a lowered program that a GPU or TPU may round."""
    products = re.findall(r"stablehlo\.dot_general .*f(?:32|64)>.*", text)
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def racing_sums(jaxpr):
    """The scatters of an accelerator's program that add several floats to one place."""
    found = []
    for step in jaxpr.eqns:
        if step.primitive.name == "scatter-add" and not step.params["unique_indices"]:
            places = np.prod(step.invars[1].aval.shape[:-1])
            found += [step] if places > 1 and step.outvars[0].aval.dtype.kind == "f" else []
        parts = list(jaxprs_in_params(step.params))
        for part in parts[-1:] if step.params.get("branches_platforms") else parts:
            found += racing_sums(part)
    return found


def assert_lowers(dtype, function, *arguments):
    """It lowers for GPU and TPU with no callback, rounded product, race or needless float64."""
    traced = jax.jit(function).trace(*arguments)
    assert not racing_sums(traced.jaxpr.jaxpr)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert not rounded_products(text)
    assert bool(re.search(r"[x<]f64>", text)) == (dtype is np.float64)
