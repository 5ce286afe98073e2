"""Prints the worst relative errors of the univariate families: `python -m benchmarks.accuracy`."""

import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np

import jaxmc as mc
from benchmarks import references
from jaxmc.tracing.versions import enable_x64

SHAPES = (1e-3, 0.1, 0.9, 1.0, 2.5, 7.0, 40.0, 1e3, 1e6)
SCALES = [(0.0, 1e-3), (0.0, 1.0), (0.0, 37.0)]
FAMILIES: dict[str, tuple[Callable[..., references.Values], list[tuple[float, ...]]]] = {
    "Uniform": (references.uniform, [(0.0, 1.0), (-3.0, 0.0)]),
    "Normal": (references.normal, SCALES),
    "Exponential": (references.exponential, [(1e-3,), (1.0,), (37.0,)]),
    "Logistic": (references.logistic, SCALES),
    "Cauchy": (references.cauchy, SCALES),
    "LogNormal": (references.log_normal, [(0.0, 0.1), (1.0, 1.0), (0.0, 5.0)]),
    "Gamma": (references.gamma, list(itertools.product(SHAPES, (1.0, 0.3)))),
    "Beta": (references.beta, list(itertools.product((1e-3, 0.5, 2.5, 40.0, 1e6), repeat=2))),
    "StudentT": (references.student, [(df,) for df in SHAPES]),
    "HalfNormal": (references.half_normal, [(1e-3,), (1.0,), (37.0,)]),
    "HalfCauchy": (references.half_cauchy, [(1e-3,), (1.0,), (37.0,)]),
    "InverseGamma": (references.inverse_gamma, [(a, 0.3) for a in SHAPES[1:]]),
    "ChiSquared": (lambda x, df: references.gamma(x, df / 2, 0.5), [(df,) for df in SHAPES]),
    "Laplace": (references.laplace, SCALES),
    "Weibull": (references.weibull, list(itertools.product((0.3, 1.0, 2.5, 40.0), (1.0, 37.0)))),
    "Gumbel": (references.gumbel, SCALES),
    "Pareto": (references.pareto, list(itertools.product((0.5, 2.5, 40.0), (1e-3, 1.0)))),
    "Bernoulli": (references.bernoulli, [(1e-10,), (0.3,), (0.999,)]),
    "Binomial": (
        references.binomial,
        list(itertools.product((1, 7, 300, 10**8, 2 * 10**9 + 1), (1e-8, 0.3, 0.999))),
    ),
    "Poisson": (references.poisson, [(rate,) for rate in (*SHAPES, 2e9)]),
    "Geometric": (references.geometric, [(1e-6,), (0.01,), (0.3,), (0.999,)]),
    "NegativeBinomial": (
        references.negative_binomial,
        list(itertools.product((1e-3, 0.5, 7.0, 1e4), (1e-3, 0.3, 0.999))),
    ),
    "DiscreteUniform": (references.discrete_uniform, [(1, 6), (-(10**9), 10**9 + 1)]),
}
METHODS = ("cdf", "sf", "log_cdf", "log_sf", "quantile", "upper_quantile")


class Error(NamedTuple):
    """One comparison with mpmath.

    Attributes:
        size: The relative error. For `log_prob`, the error over 1 + |log_prob|.
        limit: What half an ulp in the argument and in the result can cause.
        through_logs: The same for a calculation that holds probabilities as their logs.
        case: The parameters and the argument.
    """

    size: float
    limit: float
    through_logs: float
    case: tuple[float, ...]


def levels(dtype: Any) -> np.ndarray:
    """The tail probabilities that are tried."""
    deep = [1e-300, 1e-100] if dtype is np.float64 else []
    return np.array([*deep, 1e-30, 1e-12, 1e-5, 1e-3, 0.03, 0.2, 0.45], dtype)


def _outputs(dist: mc.Univariate, p: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    x = np.concatenate([dist.quantile(p[:, None]), dist.upper_quantile(p[:, None])])
    methods = (*METHODS[:4], "log_prob")
    return x, {method: np.asarray(getattr(dist, method)(x)) for method in methods}


@mp.workdps(60)
def errors(name: str, dtype: Any) -> dict[str, list[Error]]:
    """Every method's errors at the family's own quantiles, in JAX's current precision."""
    reference, cases = FAMILIES[name]
    columns = [np.array(column) for column in zip(*cases, strict=True)]
    columns = [c.astype(dtype) if c.dtype.kind == "f" else c for c in columns]
    dist, p, info = getattr(mc, name)(*columns), levels(dtype), np.finfo(dtype)
    points, values = _outputs(dist, p)
    low, high = map(np.asarray, dist.support)
    discrete, half_ulp = points.dtype.kind == "i", float(info.eps) / 2
    found: dict[str, list[Error]] = {method: [] for method in (*METHODS, "log_prob")}

    for (row, lane), point in np.ndenumerate(points):
        case = (*(c[lane].item() for c in columns), point.item())
        *params, x = map(mp.mpf, case)
        if not discrete and (
            point in (low[lane], high[lane]) or not info.tiny <= abs(point) < np.inf
        ):
            continue  # The quantile is beyond the range or the resolution of floats.

        def note(method: str, size: Any, limit: Any, logs: Any, case: Any = case) -> None:
            floor = float(half_ulp * (1 + limit))
            found[method].append(
                Error(float(abs(size)), floor, floor + float(half_ulp * logs), case)
            )

        def ours(method: str, index: tuple[int, int] = (row, lane)) -> Any:
            return mp.mpf(values[method][index].item())

        cdf, sf, density = reference(x, *params)
        shift = 0 if discrete else abs(x) * density
        small = min(cdf, sf)
        log_density = mp.log(density)
        scale = 1 + abs(log_density)
        spread = 0 if discrete else abs(mp.log(abs(x)))
        miss = (ours("log_prob") - log_density) / scale
        note("log_prob", miss, shift and shift / small / scale, spread / scale)
        if small < p[0] / 2:
            continue
        depth = -mp.log(small)
        for method, tail, other in (("cdf", cdf, sf), ("sf", sf, cdf)):
            log_tail = mp.log(tail) if tail < other else mp.log1p(-other)
            note(method, ours(method) / tail - 1, shift / tail, depth * small / tail)
            gain = 1 / abs(tail * log_tail)
            miss = ours(f"log_{method}") / log_tail - 1
            note(f"log_{method}", miss, shift * gain, depth * small * gain)
        if not discrete:
            method, tail = ("quantile", cdf) if row < len(p) else ("upper_quantile", sf)
            gain = tail / shift
            miss = mp.log(tail / p[row % len(p)].item()) * gain
            note(method, miss, gain, depth * gain + spread)
    return found


def _cell(found: list[Error]) -> str:
    if not found:
        return "-"
    worst = max(found, key=lambda error: np.nan_to_num(error.size, nan=np.inf))
    return f"{worst.size:.0e} ({worst.limit:.0e})"


def main() -> None:
    """One Markdown table a precision, for the families named or for all."""
    for dtype in (np.float64, np.float32):
        print(f"\n{dtype.__name__}\n\n| family | {' | '.join(METHODS)} |\n{'|---' * 7}|")
        for name in sys.argv[1:] or FAMILIES:
            with enable_x64(dtype is np.float64):
                found = errors(name, dtype)
            print(f"| {name} | {' | '.join(_cell(found[m]) for m in METHODS)} |", flush=True)


if __name__ == "__main__":
    main()
