"""Every law that SciPy tests itself on, tabulated from its density alone."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxmc as mc

TAIL = np.geomspace(1e-6, 0.01, 9)
LEVELS = np.concatenate([TAIL, np.linspace(0.02, 0.98, 49), 1 - TAIL])
# SciPy takes up to a second a point for these, so a table would take hours.
TOO_SLOW = {"levy_stable", "studentized_range", "ksone", "kstwo"}
# SciPy's own density of the first integrates to its CDF, and the second sums to 1, no more closely.
OWN_ERROR = {"kstwobign": 1e-9, "nchypergeom_wallenius": 1e-10}


def misses(catalogue, tabulate, error_of):
    """The laws that are wrong, and those that are flagged."""
    current, wrong, flagged = [], [], []
    # One black box for all, so that they share compiled code.
    box = mc.black_box(lambda x: current[-1](x), vectorized=True)
    for name, parameters in catalogue:
        if name in TOO_SLOW or not isinstance(name, str):
            continue
        law = getattr(stats, name)(*parameters)
        current.append(getattr(law, "logpdf", None) or law.logpmf)
        support = (-np.pi, np.pi) if name == "vonmises" else tuple(map(float, law.support()))
        with warnings.catch_warnings(action="ignore"):
            table = tabulate(box, support=support, throw=False)
            if not table.reliable:
                flagged.append(name)
            elif not error_of(law, table) <= table.u_error + OWN_ERROR.get(name, 0):
                wrong.append((name, error_of(law, table), float(table.u_error)))
    return wrong, flagged


@pytest.mark.long
def test_continuous_laws_are_within_their_u_error(dtype):
    def error_of(law, table):
        u = LEVELS.astype(dtype)
        return np.abs(law.cdf(np.asarray(table.quantile(u), float)) - u).max()

    assert misses(distcont, mc.from_log_density, error_of) == ([], [])


def test_discrete_laws_are_within_their_u_error():
    def error_of(law, table):
        k = law.ppf(LEVELS)
        return np.abs(np.asarray(table.cdf(k), float) - law.cdf(k)).max()

    assert misses(distdiscrete, mc.from_log_pmf, error_of) == ([], [])
