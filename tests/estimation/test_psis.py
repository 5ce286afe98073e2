import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from jaxmc.estimation.weights.psis import smooth_log_weights
from jaxmc.status import Doubt, ReliabilityWarning, SamplingError, Status

DRAWS = 1000
SHAPES = {
    "bounded": np.log,
    "normal": lambda u: 1.5 * special.ndtri(u),
    "light": lambda u: -0.2 * np.log(u),
    "heavy": lambda u: -1.1 * np.log(u),
    "tied": lambda u: np.round(-8 * np.log(u)) / 16,
}


def ratios(shape, draws=DRAWS):
    """The inputs of tests/reference/psis.R."""
    i = np.arange(1, draws + 1)
    return SHAPES[shape](((i * i * 7919 + i * 104729) % 1000003 + 0.5) / 1000003)


def tolerance(dtype):
    # In float32 the profile likelihood is a sum of up to 156 terms, each rounded at eps.
    return 1e-8 if dtype is np.float64 else 156 * float(np.finfo(dtype).eps)


def quiet_psis(log_ratios):
    """The result without its warning. One compilation serves all vectors of one length."""
    return smooth_log_weights(jnp.asarray(log_ratios))


@pytest.mark.parametrize("draws", [35, 1000])
def test_agrees_with_r_loo(draws, dtype):
    with (Path(__file__).parents[1] / "reference" / "psis.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["draws"]) == draws]
    log_ratios = np.stack([ratios(row["shape"], draws) for row in rows], axis=1)
    k, ess, top, checksum, r_eff = (
        np.array([float(row[name]) for row in rows]).reshape(2, 5)
        for name in ("k", "ess", "top", "checksum", "r_eff")
    )
    with pytest.warns(ReliabilityWarning, match="Pareto k"):
        result = mc.psis(log_ratios.reshape(draws, 2, 5), r_eff=r_eff)
    found = np.tensordot(np.cos(np.arange(1, draws + 1)), np.exp(result.log_weights), 1)
    close = tolerance(dtype)
    np.testing.assert_allclose(result.pareto_k, k, atol=close, rtol=0)
    np.testing.assert_allclose(result.ess, ess, rtol=close)
    np.testing.assert_allclose(result.log_weights.max(axis=0), top, atol=close, rtol=0)
    np.testing.assert_allclose(found, checksum, atol=close, rtol=0)


@pytest.mark.parametrize("shift", [-100, 1000])
def test_a_shift_changes_nothing(shift):
    # Multiples of 2^-12 are shifted without rounding, in float32 too.
    log_ratios = np.round(ratios("normal") * 4096) / 4096
    plain, shifted = quiet_psis(log_ratios), quiet_psis(log_ratios + shift)
    np.testing.assert_array_equal(shifted.log_weights, plain.log_weights)
    assert shifted.pareto_k == plain.pareto_k
    assert shifted.reliable


def test_a_shift_that_rounds_the_ratios_away_is_a_doubt(dtype):
    result = quiet_psis(ratios("light") + 1e7)
    assert bool(result.doubts & Doubt.PRECISION_LIMIT) == (dtype is np.float32)


WITHOUT_TAIL = {
    "constant": np.full(DRAWS, 3.0),
    "constant or zero": np.tile([0, 0, -np.inf, 0], DRAWS // 4),
    "mostly zero": np.where(np.arange(DRAWS) < 80, 0, -np.inf),
    "three values": np.repeat([0.0, 1.0, 2.0], [960, 30, 10]),
}


@pytest.mark.parametrize("name", WITHOUT_TAIL)
def test_weights_without_a_tail_are_reliable_and_unchanged(name, dtype):
    result = quiet_psis(WITHOUT_TAIL[name])
    assert result.reliable
    assert result.pareto_k == -np.inf
    expected = special.log_softmax(WITHOUT_TAIL[name])
    np.testing.assert_allclose(result.log_weights, expected, rtol=tolerance(dtype))


@pytest.mark.parametrize("positive", [2, 30, 90, 500])
def test_a_zero_weight_stays_zero(positive, dtype):
    kept = np.arange(DRAWS) < positive
    result = quiet_psis(np.where(kept, ratios("light"), -np.inf))
    np.testing.assert_array_equal(np.isfinite(result.log_weights), kept)
    assert np.exp(result.log_weights).sum() == pytest.approx(1, abs=tolerance(dtype))
    assert np.isnan(result.pareto_k) == (positive == 2)
    assert bool(result.doubts & Doubt.TOO_FEW_DRAWS) == (positive == 2)


def test_one_dominant_weight_is_a_doubt_though_it_has_no_tail():
    assert quiet_psis(np.r_[50.0, np.zeros(DRAWS - 1)]).doubts == Doubt.LOW_ESS


@pytest.mark.parametrize("spread", [30, 1e4])
def test_a_tail_that_underflows_is_heavy(spread):
    result = quiet_psis(spread * ratios("normal"))
    assert result.pareto_k > 1
    assert result.doubts & Doubt.HEAVY_WEIGHTS
    assert np.all(np.isfinite(result.log_weights))


def test_too_few_draws(dtype):
    with pytest.warns(ReliabilityWarning, match="too few draws"):
        result = mc.psis([0, 0, 0, -3])
    assert np.isnan(result.pareto_k)
    assert result.ess == pytest.approx((3 + np.exp(-3)) ** 2 / (3 + np.exp(-6)), tolerance(dtype))
    assert "too few draws" in repr(result)
    assert quiet_psis(np.arange(10.0)).doubts == Doubt.TOO_FEW_DRAWS


def test_invalid_ratios_are_named_and_spoil_only_their_column(dtype):
    good = ratios("light")
    columns = np.stack([good, good], axis=1)
    assert mc.psis(columns).reliable
    for bad in (np.nan, np.inf):
        columns[17, 1] = bad
        with pytest.raises(SamplingError, match=r"INVALID_WEIGHTS.*index 17"):
            mc.psis(columns)
    result = mc.psis(columns, throw=False)
    assert result.status == Status.INVALID_WEIGHTS
    assert "failed" in repr(result)
    assert np.all(np.isnan(result.log_weights[:, 1]))
    alone = float(quiet_psis(good).pareto_k)
    assert result.pareto_k[0] == pytest.approx(alone, abs=tolerance(dtype))
    columns[:, 1] = -np.inf
    with pytest.raises(SamplingError, match="NO_MASS"):
        mc.psis(columns)


@pytest.mark.parametrize(
    ("log_ratios", "r_eff", "message"),
    [
        (1.0, 1.0, "first axis"),
        ([], 1.0, "first axis"),
        (np.zeros((50, 3)), [1.0, 1.0], "one for each column"),
        (np.zeros(50), 0.0, "positive"),
        (np.zeros(50), np.nan, "positive"),
    ],
)
def test_wrong_arguments(log_ratios, r_eff, message):
    with pytest.raises(ValueError, match=message):
        mc.psis(log_ratios, r_eff=r_eff)


def test_lanes_of_vmap_are_separate_and_r_eff_may_be_traced(dtype):
    good = ratios("light")
    lanes = np.stack([good, ratios("heavy"), good * np.nan, good])
    result = jax.jit(jax.vmap(lambda x, r: mc.psis(x, r_eff=r)))(lanes, np.array([1, 1, 1, -1.0]))
    expected = [Status.OK, Status.OK, Status.INVALID_WEIGHTS, Status.INVALID_PARAMETER]
    np.testing.assert_array_equal(result.status, expected)
    np.testing.assert_array_equal(result.reliable, [True, False, False, False])
    alone = quiet_psis(good).log_weights
    np.testing.assert_allclose(result.log_weights[0], alone, atol=tolerance(dtype), rtol=0)


def test_many_columns_are_smoothed_as_few_are(dtype):
    rng = np.random.default_rng(0)
    ratios = (0.3 * rng.exponential(size=(500, 300))).astype(dtype)
    ratios[250:, 1], ratios[:100, 2], ratios[7, 3] = ratios[:250, 1], -np.inf, -1e30
    ratios[:, 4] = ratios[:, 4].round(1)
    smooth = jax.jit(mc.psis)
    many, few = smooth(ratios), smooth(ratios[:, :8])
    for whole, part in (many.log_weights, few.log_weights), (many.pareto_k, few.pareto_k):
        np.testing.assert_allclose(whole[..., :8], part, rtol=100 * np.finfo(dtype).eps)


def test_gradients_are_finite_and_match_differences(dtype):
    f = np.cos(np.arange(DRAWS))

    def mean(log_ratios):
        return jnp.exp(smooth_log_weights(log_ratios).log_weights) @ f

    gradient = jax.jit(jax.grad(mean))
    smooth = ratios("normal")
    awkward = [np.where(np.arange(DRAWS) < n, smooth, -np.inf) for n in (2, 30, 500)]
    for x in [*awkward, *WITHOUT_TAIL.values(), ratios("tied"), 30 * smooth, 1e4 * smooth]:
        assert np.all(np.isfinite(gradient(x)))
    # Scaling keeps the order. At this step, truncation and rounding are both about step^2.
    step = float(np.finfo(dtype).eps) ** (1 / 3)
    difference = (mean((1 + step) * smooth) - mean((1 - step) * smooth)) / (2 * step)
    assert gradient(smooth) @ smooth == pytest.approx(float(difference), abs=10 * step**2)


def test_lowers_for_accelerators(dtype):
    spec = jax.ShapeDtypeStruct((100, 3), dtype)
    smooth = jax.jit(lambda x: mc.psis(x).log_weights)
    assert jax.export.export(smooth, platforms=["cuda", "tpu"])(spec).out_avals[0].shape == (100, 3)
