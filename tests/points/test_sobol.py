import jax
import numpy as np
import pytest
from scipy.stats import qmc

import jaxmc as mc
from jaxmc.points.sobol import direction_numbers
from tests.oracles import assert_law, assert_mean, compilations


@pytest.mark.parametrize(("n", "dim"), [(1, 1), (1000, 37), (8, 21_201)])
def test_unscrambled_points_are_scipys(n, dim, dtype):
    points = mc.sobol(None, n, dim)
    assert points.dtype == dtype
    expected = qmc.Sobol(dim, scramble=False).random_base2((n - 1).bit_length())[:n]
    np.testing.assert_array_equal(points, expected)


def test_all_direction_numbers_are_scipys():
    # The late ones show only after billions of points, so this reads SciPy's own table.
    expected = qmc.Sobol(21_201, scramble=False, bits=32)._sv
    np.testing.assert_array_equal(direction_numbers(21_201).T, expected)


def test_scrambling_keeps_the_net(key):
    m = 16
    points = np.asarray(mc.sobol(key, 2**m, 5), float)
    plain = qmc.Sobol(5, scramble=False).random_base2(m)
    assert ((points > 0) & (points < 1)).all()

    def occupancy(x, digits):
        sides = 2 ** np.array(digits)
        boxes = np.ravel_multi_index((x * sides).astype(int).T, sides)
        return np.sort(np.bincount(boxes, minlength=2**m))

    for digits in [*(m * np.eye(5, dtype=int)), *((k, m - k, 0, 0, 0) for k in range(m))]:
        assert (occupancy(points, digits) == 1).all()
    for digits in np.random.default_rng(0).multinomial(m, [0.2] * 5, 10):
        np.testing.assert_array_equal(occupancy(points, digits), occupancy(plain, digits))


def test_any_n_is_a_corner_of_a_larger_set_also_when_transformed(key):
    keys = jax.random.split(key, 2)
    small = jax.jit(jax.vmap(lambda k: mc.sobol(k, 1e2, 3)))(keys)
    for lane, own in zip(small, keys, strict=True):
        np.testing.assert_array_equal(lane, mc.sobol(own, 2**16, 5)[:100, :3])
    with compilations() as seen:
        mc.sobol(own, 2**16, 5)
    assert not seen


def test_two_keys_give_independent_scrambles(key):
    keys = jax.random.split(key, 4000)
    x = np.asarray(jax.vmap(lambda k: mc.sobol(k, 4, 2))(keys), float)
    assert_law(x[:, 3, 1], lambda u: u)
    assert_mean((x[::2] - 0.5) * (x[1::2] - 0.5), 0.0)
    # A shift alone would leave two neighbours exactly 1/2 apart. The matrix makes each uniform
    # on its own half.
    assert_law((2 * x[:, 0, 0] - 2 * x[:, 1, 0]) % 1, lambda u: u)


@pytest.mark.parametrize(
    ("n", "dim", "message"),
    [(4, 21_202, "21,201"), (2**33, 1, "limit"), (2**30, 100, "limit"), (0, 1, "n"), (4, 0, "dim")],
)
def test_impossible_sizes_are_refused(key, n, dim, message):
    with pytest.raises(ValueError, match=message):
        mc.sobol(key, n, dim)


def test_a_seed_is_not_a_key():
    with pytest.raises(TypeError, match="PRNG key"):
        mc.sobol(0, 4, 2)
