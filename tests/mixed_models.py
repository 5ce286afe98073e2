"""Mixed models: three public data sets with published fits, and a linear one with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxmc as mc
from tests.datasets import data_file


def logistic(x, successes, trials, group):
    """The terms of a model with one effect a group; p holds the coefficients and then sigma."""
    group = np.unique(group, return_inverse=True)[1]
    count = group.max() + 1

    def terms(u, p):
        rows = mc.Binomial(trials, logits=x @ p[:-1] + u[group]).log_prob(successes)
        return jax.ops.segment_sum(rows, group, count) + mc.Normal(0, p[-1]).log_prob(u)

    return terms, np.zeros(count)


def cbpp():
    d = np.genfromtxt(data_file("cbpp.csv"), delimiter=",", names=True)
    x = np.column_stack([np.ones(len(d)), *(d["period"] == period for period in (2, 3, 4))])
    return logistic(x, d["incidence"], d["size"], d["herd"])


def toenail():
    d = np.genfromtxt(data_file("toenail.csv"), delimiter=",", names=True)
    x = np.c_[np.ones(len(d)), d["terbinafine"], d["time"], d["terbinafine"] * d["time"]]
    return logistic(x, d["severe"], 1, d["patient"])


def salamander_columns():
    """Each mating's cross, female, male and outcome. Animals are numbered across experiments."""
    d = pd.read_csv(data_file("salamander.csv"))
    female, male = (
        d.groupby(["experiment", sex]).ngroup().to_numpy() for sex in ("female", "male")
    )
    return np.unique(d["cross"], return_inverse=True)[1], female, male, d["mate"].to_numpy()


class Linear:
    """y = x . (mean + L z[group]) + noise, with `empty` further groups that have no rows."""

    def __init__(self, groups, dim, rows=6, empty=0, seed=0):
        rng = np.random.default_rng(seed)
        self.count, self.dim = groups + empty, dim
        self.group = np.r_[np.arange(groups), rng.integers(groups, size=groups * (rows - 1))]
        self.x = np.c_[np.ones(len(self.group)), rng.normal(size=(len(self.group), dim - 1))]
        effects = rng.normal(1.5, 0.4, (groups, dim))
        self.y = np.sum(self.x * effects[self.group], axis=1) + rng.normal(0, 0.7, len(self.x))

    def terms(self, u, mean, tau, sigma):
        rows = mc.Normal(jnp.sum(self.x * u[self.group], axis=1), sigma).log_prob(self.y)
        prior = jnp.sum(mc.Normal(mean, tau).log_prob(u), axis=1)
        return jax.ops.segment_sum(rows, self.group, self.count) + prior

    def estimate(self, key, p, **options):
        init = np.zeros((self.count, self.dim))
        return mc.marginalize(key, lambda u: self.terms(u, *p), init, **options)

    def exact_terms(self, mean, tau, sigma):
        def term(x, y):
            covariance = tau**2 * x @ x.T + sigma**2 * np.eye(len(y))
            return stats.multivariate_normal(mean * x.sum(1), covariance).logpdf(y) if len(y) else 0

        own = (self.group == g for g in range(self.count))
        return np.array([term(self.x[rows], self.y[rows]) for rows in own])

    def exact(self, p):
        return self.exact_terms(*p).sum()


def differences(f, p, step=1e-4):
    """Central differences of a NumPy function, on a new last axis."""
    moves = step * np.eye(len(p))
    return np.stack([(f(p + move) - f(p - move)) / (2 * step) for move in moves], axis=-1)
