"""Exact answers for boxes whose coordinates load on one or more independent factors in turn."""

import numpy as np
from scipy import special, stats


def covariance(loadings, factors=1):
    own = np.arange(len(loadings)) % factors
    return np.outer(loadings, loadings) * np.equal.outer(own, own) + np.diag(
        1 - np.square(loadings)
    )


def log_between(low, high):
    """The log of a standard normal's mass, from the smaller tails."""
    low, high = np.where(high > -low, [-high, -low], [low, high])
    larger = special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        return larger + np.log(-np.expm1(special.log_ndtr(low) - larger))


def log_probability(loadings, low, high, df=None, factors=1):
    """By the trapezoid rule, which for these smooth peaks is exact to rounding."""
    loadings, low, high = np.broadcast_arrays(
        *(np.asarray(x, float) for x in (loadings, low, high))
    )
    if df is not None:
        logs, step = np.linspace(-28, 3, 311, retstep=True)
        squares = df * np.exp(2 * logs)
        given = [_given_radius(loadings, low * r, high * r, 12, factors) for r in np.exp(logs)]
        return special.logsumexp(given + stats.chi2.logpdf(squares, df), b=2 * squares * step)
    return _given_radius(loadings, low, high, 120, factors)


def _given_radius(loadings, low, high, reach, factors):
    factor, step = np.linspace(-reach, reach, 50 * reach + 1, retstep=True)
    means, sd = factor[:, None] * loadings, np.sqrt(1 - loadings**2)
    given = log_between((low - means) / sd, (high - means) / sd)
    weights = stats.norm.logpdf(factor) + np.log(step)
    return sum(special.logsumexp(given[:, k::factors].sum(1) + weights) for k in range(factors))


def gradient(function, size):
    """At 0, by central differences."""
    return np.array([(function(step) - function(-step)) / 2e-6 for step in 1e-6 * np.eye(size)])
