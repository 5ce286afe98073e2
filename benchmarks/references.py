"""Each univariate family in mpmath: `(cdf, sf, density or mass)` at x.

mpmath's own incomplete gamma and beta functions stall at large shapes, so these use the
classical continued fractions, a method that jaxmc does not use. Call them at 60 digits.
"""

import itertools
from collections.abc import Callable
from typing import Any

import mpmath as mp

Values = tuple[Any, Any, Any]


def _fraction(numerator: Callable[[int], Any]) -> Any:
    """1 / (1 + numerator(1) / (1 + numerator(2) / ...)), by Lentz's recurrence."""
    value, c, d = mp.mpf(1), mp.mpf(1), mp.mpf(0)
    for k in itertools.count(1):
        term = numerator(k)
        c, d = (1 + term / c) or mp.eps, 1 / ((1 + term * d) or mp.eps)
        value *= c * d
        if abs(c * d - 1) < 1e-32:
            break
    return 1 / value


def gamma(x: Any, shape: Any, rate: Any) -> Values:
    """Gamma(shape, rate)."""
    a, t = shape, x * rate
    kernel = mp.exp(a * mp.log(t) - t - mp.loggamma(a))
    if t < a + 8:

        def lower(k: int) -> Any:
            return (-(a + k // 2) if k % 2 else k // 2) * t / ((a + k - 1) * (a + k))

        cdf = kernel / a * _fraction(lower)
        return cdf, 1 - cdf, kernel / x
    gap = t - a
    rest = _fraction(lambda k: k * (a - k) / ((gap + 2 * k - 1) * (gap + 2 * k + 1)))
    sf = kernel / (gap + 1) * rest
    return 1 - sf, sf, kernel / x


def _beta(x: Any, y: Any, a: Any, b: Any) -> Values:
    if x * (b + 1) > y * (a + 1):
        sf, cdf, density = _beta(y, x, b, a)
        return cdf, sf, density

    def numerator(k: int) -> Any:
        m = k // 2
        return (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) * x / ((a + k - 1) * (a + k))

    kernel = x**a * y**b / mp.beta(a, b)
    cdf = kernel / a * _fraction(numerator)
    return cdf, 1 - cdf, kernel / (x * y)


def beta(x: Any, a: Any, b: Any) -> Values:
    """Beta(a, b)."""
    return _beta(x, 1 - x, a, b)


def student(x: Any, df: Any) -> Values:
    """StudentT(df)."""
    share, rest = x * x / (df + x * x), df / (df + x * x)
    tail = _beta(share, rest, mp.mpf(0.5), df / 2)[1] / 2 if x else mp.mpf(0.5)
    density = rest ** ((df + 1) / 2) / (mp.sqrt(df) * mp.beta(0.5, df / 2))
    return (tail, 1 - tail, density) if x < 0 else (1 - tail, tail, density)


def poisson(k: Any, rate: Any) -> Values:
    """Poisson(rate)."""
    sf, cdf, mass = gamma(rate, k + 1, 1)
    return cdf, sf, mass


def binomial(k: Any, n: Any, p: Any) -> Values:
    """Binomial(n, p)."""
    sf, cdf = beta(p, k + 1, n - k)[:2] if k < n else (mp.mpf(0), mp.mpf(1))
    return cdf, sf, mp.binomial(n, k) * p**k * (1 - p) ** (n - k)


def bernoulli(k: Any, p: Any) -> Values:
    """Bernoulli(p)."""
    return (mp.mpf(1), mp.mpf(0), p) if k else (1 - p, p, 1 - p)


def uniform(x: Any, low: Any, high: Any) -> Values:
    """Uniform(low, high)."""
    return (x - low) / (high - low), (high - x) / (high - low), 1 / (high - low)


def normal(x: Any, loc: Any, scale: Any) -> Values:
    """Normal(loc, scale)."""
    z = (x - loc) / scale
    return mp.ncdf(z), mp.ncdf(-z), mp.npdf(z) / scale


def log_normal(x: Any, loc: Any, scale: Any) -> Values:
    """LogNormal(loc, scale)."""
    cdf, sf, density = normal(mp.log(x), loc, scale)
    return cdf, sf, density / x


def exponential(x: Any, rate: Any) -> Values:
    """Exponential(rate)."""
    return -mp.expm1(-rate * x), mp.exp(-rate * x), rate * mp.exp(-rate * x)


def logistic(x: Any, loc: Any, scale: Any) -> Values:
    """Logistic(loc, scale)."""
    cdf, sf = mp.sigmoid((x - loc) / scale), mp.sigmoid((loc - x) / scale)
    return cdf, sf, cdf * sf / scale


def cauchy(x: Any, loc: Any, scale: Any) -> Values:
    """Cauchy(loc, scale)."""
    z = (x - loc) / scale
    return mp.atan2(1, -z) / mp.pi, mp.atan2(1, z) / mp.pi, 1 / (mp.pi * scale * (1 + z * z))


def half_normal(x: Any, scale: Any) -> Values:
    """HalfNormal(scale)."""
    z = x / scale
    return mp.erf(z / mp.sqrt(2)), mp.erfc(z / mp.sqrt(2)), 2 * mp.npdf(z) / scale


def half_cauchy(x: Any, scale: Any) -> Values:
    """HalfCauchy(scale)."""
    return (
        2 * mp.atan2(x, scale) / mp.pi,
        2 * mp.atan2(scale, x) / mp.pi,
        2 * cauchy(x, 0, scale)[2],
    )


def inverse_gamma(x: Any, shape: Any, scale: Any) -> Values:
    """InverseGamma(shape, scale)."""
    sf, cdf, density = gamma(1 / x, shape, scale)
    return cdf, sf, density / x**2


def laplace(x: Any, loc: Any, scale: Any) -> Values:
    """Laplace(loc, scale)."""
    tail = mp.exp(-abs(x - loc) / scale) / 2
    return (tail, 1 - tail, tail / scale) if x < loc else (1 - tail, tail, tail / scale)


def weibull(x: Any, shape: Any, scale: Any) -> Values:
    """Weibull(shape, scale)."""
    t = (x / scale) ** shape
    return -mp.expm1(-t), mp.exp(-t), shape * t / x * mp.exp(-t)


def gumbel(x: Any, loc: Any, scale: Any) -> Values:
    """Gumbel(loc, scale)."""
    t = mp.exp((loc - x) / scale)
    return mp.exp(-t), -mp.expm1(-t), t / scale * mp.exp(-t)


def pareto(x: Any, shape: Any, scale: Any) -> Values:
    """Pareto(shape, scale)."""
    sf = (scale / x) ** shape
    return 1 - sf, sf, shape / x * sf


def geometric(k: Any, p: Any) -> Values:
    """Geometric(p)."""
    return 1 - (1 - p) ** k, (1 - p) ** k, p * (1 - p) ** (k - 1)


def negative_binomial(k: Any, n: Any, p: Any) -> Values:
    """NegativeBinomial(n, p)."""
    return *beta(p, n, k + 1)[:2], mp.binomial(n + k - 1, k) * p**n * (1 - p) ** k


def discrete_uniform(k: Any, low: Any, high: Any) -> Values:
    """DiscreteUniform(low, high)."""
    size = high - low + 1
    return (k - low + 1) / size, (high - k) / size, 1 / size
