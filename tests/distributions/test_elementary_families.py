import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_law

# Each law with SciPy's, and its lower and upper tail in mpmath.
FAMILIES = {
    "Uniform": (mc.Uniform, (0, 3), stats.uniform(0, 3), lambda x: (x / 3, 1 - x / 3)),
    "Normal": (
        mc.Normal,
        (1, 2),
        stats.norm(1, 2),
        lambda x: (mp.ncdf(x, 1, 2), mp.ncdf(-x, -1, 2)),
    ),
    "Exponential": (
        mc.Exponential,
        (2,),
        stats.expon(0, 0.5),
        lambda x: (-mp.expm1(-2 * x), mp.exp(-2 * x)),
    ),
    "Logistic": (
        mc.Logistic,
        (0, 2),
        stats.logistic(0, 2),
        lambda x: (mp.sigmoid(x / 2), mp.sigmoid(-x / 2)),
    ),
    "Cauchy": (
        mc.Cauchy,
        (0, 2),
        stats.cauchy(0, 2),
        lambda x: (mp.atan2(2, -x) / mp.pi, mp.atan2(2, x) / mp.pi),
    ),
    "LogNormal": (
        mc.LogNormal,
        (0, 2),
        stats.lognorm(2),
        lambda x: (mp.ncdf(mp.log(x) / 2), mp.ncdf(-mp.log(x) / 2)),
    ),
}

pytestmark = pytest.mark.parametrize("name", FAMILIES)


def test_tails_and_quantiles_are_accurate_far_out(name, dtype):
    family, parameters, peer, tails = FAMILIES[name]
    dist = family(*parameters)
    least, rtol = (1e-300, 1e-10) if dtype is np.float64 else (1e-30, 1e-4)
    p = np.geomspace(least, 0.49, 40).astype(dtype)
    for side, (quantile, tail, log_tail, log_rest) in enumerate([
        (dist.quantile, dist.cdf, dist.log_cdf, dist.log_sf),
        (dist.upper_quantile, dist.sf, dist.log_sf, dist.log_cdf),
    ]):  # fmt: skip
        if (name, side) == ("Uniform", 1):  # Floats next to 3 cannot hold a tiny tail.
            p = np.geomspace(1e-2, 0.49, 40).astype(dtype)
        x = np.asarray(quantile(p))
        with mp.workdps(40):
            exact = np.array([float(tails(mp.mpf(float(point)))[side]) for point in x])
        np.testing.assert_allclose(exact, p, rtol=rtol)
        np.testing.assert_allclose(tail(x), exact, rtol=rtol)
        np.testing.assert_allclose(log_tail(x), np.log(exact), rtol=rtol)
        np.testing.assert_allclose(log_rest(x), np.log1p(-exact), rtol=rtol)
    np.testing.assert_allclose(dist.log_prob(x), peer.logpdf(x.astype(float)), rtol=rtol, atol=rtol)


def test_ends_draws_and_gradients(name, key):
    family, parameters, peer, _ = FAMILIES[name]
    dist = family(*parameters)
    assert dist.quantile([0, 1]).tolist() == [*map(float, dist.support)] == [*peer.support()]
    outside = np.array(peer.support()) + np.array([-1, 1])
    assert dist.cdf(outside).tolist() == [0, 1] and np.all(dist.log_prob(outside) == -np.inf)
    assert np.isnan(dist.log_prob(np.nan)) and np.isnan(dist.cdf(np.nan))
    assert_law(dist.sample(key, 100_000), peer.cdf)
    np.testing.assert_allclose(dist.from_normal([[-9.0]]), peer.ppf(stats.norm.cdf(-9)), rtol=1e-4)
    x = np.append(outside, peer.ppf([0.1, 0.5, 0.9]))
    slopes = jax.jit(jax.vmap(jax.grad(lambda d, x: d.cdf(x), (0, 1)), (None, 0)))(dist, x)
    np.testing.assert_allclose(slopes[1], peer.pdf(x), rtol=1e-5)
    assert np.isfinite(jax.tree.leaves(slopes[0])).all()


def test_bad_parameters_are_named(name):
    family, parameters, *_ = FAMILIES[name]
    for bad in 0, -1, np.inf, np.nan:
        with pytest.raises(ValueError, match=f"{name}: .*(scale|rate|high)"):
            family(*parameters[:-1], [1, bad])
