"""Exact answers for boxes under one-factor covariances: given the factor, all is independent."""

import numpy as np
from scipy import special, stats


def covariance(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def log_between(low, high):
    """The log of a standard normal's mass, from the smaller tails."""
    low, high = np.where(high > -low, [-high, -low], [low, high])
    larger = special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        return larger + np.log(-np.expm1(special.log_ndtr(low) - larger))


def log_probability(loadings, low, high, df=None):
    """By the trapezoid rule, which for these smooth peaks is exact to rounding."""
    loadings, low, high = np.broadcast_arrays(
        *(np.asarray(x, float) for x in (loadings, low, high))
    )
    if df is not None:
        logs, step = np.linspace(-28, 3, 311, retstep=True)
        squares = df * np.exp(2 * logs)
        given = [_given_radius(loadings, low * r, high * r, 12) for r in np.exp(logs)]
        return special.logsumexp(given + stats.chi2.logpdf(squares, df), b=2 * squares * step)
    return _given_radius(loadings, low, high, 120)


def _given_radius(loadings, low, high, reach):
    factor, step = np.linspace(-reach, reach, 50 * reach + 1, retstep=True)
    means, sd = factor[:, None] * loadings, np.sqrt(1 - loadings**2)
    given = log_between((low - means) / sd, (high - means) / sd).sum(axis=1)
    return special.logsumexp(given - factor**2 / 2) + np.log(step / np.sqrt(2 * np.pi))


def slope(function, step=1e-4):
    """Of a function of one number, at 0."""
    return (function(step) - function(-step)) / (2 * step)
