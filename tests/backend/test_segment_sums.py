import math

import jax
import numpy as np
import pytest

from jaxmc.backend import segment_sums
from tests.oracles import racing_sums

COUNT = 50
BOTH = pytest.mark.parametrize("add", [segment_sums.add_by_label, segment_sums._in_fixed_point])


def terms_of_wild_sizes(dtype, size):
    """Each segment has a scale of its own. The label -1 stands for no segment."""
    rng = np.random.default_rng(0)
    labels = rng.integers(-1, COUNT - 1, size).astype(np.int32)
    scales = np.geomspace(1e-30, 1e30, COUNT)[labels]
    return labels, (scales * rng.lognormal(0, 2, size) * rng.choice([-1, 1], size)).astype(dtype)


@BOTH
@pytest.mark.parametrize("size", [1, 300, 2**17])
def test_each_sum_is_right_to_the_rounding_of_its_own_terms(add, dtype, size):
    labels, terms = terms_of_wild_sizes(dtype, size)
    found = add(jax.numpy.zeros(COUNT, dtype), labels, terms)
    for label in range(COUNT):
        own = terms[labels == label].astype(float)
        assert abs(float(found[label]) - math.fsum(own)) <= 4 * np.finfo(dtype).eps * abs(own).sum()


@BOTH
def test_infinities_and_nan_stay_in_their_own_segment(add, dtype):
    inf, labels = np.inf, np.array([0, 0, 1, 1, 2, 2, 3, 3, 4, -1], np.int32)
    terms = np.array([inf, 1, -inf, 1, inf, -inf, np.nan, 1, 2, np.nan], dtype)
    found = add(jax.numpy.ones(6, dtype), labels, terms)
    np.testing.assert_array_equal(found, [inf, -inf, np.nan, np.nan, 3, 1])


def test_many_equal_terms_do_not_overflow(dtype):
    size, term = 2**16 - 1, np.nextafter(dtype(1), 0)
    found = segment_sums._in_fixed_point(
        np.zeros(1, dtype), np.zeros(size, np.int32), np.full(size, term)
    )
    np.testing.assert_allclose(found, size, rtol=2 * np.finfo(dtype).eps)


def test_on_an_accelerator_the_order_of_the_terms_changes_no_bit(dtype):
    (labels, terms), zeros = terms_of_wild_sizes(dtype, 5000), jax.numpy.zeros(COUNT, dtype)
    for add, is_safe in ((segment_sums._in_fixed_point, True), (segment_sums._in_order, False)):
        same = np.array_equal(add(zeros, labels, terms), add(zeros, labels[::-1], terms[::-1]))
        assert same == is_safe == (not racing_sums(jax.make_jaxpr(add)(zeros, labels, terms)))
