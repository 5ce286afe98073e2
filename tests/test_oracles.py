"""The assertions that the other tests rest on can fail."""

import types

import numpy as np
import pytest

from tests.oracles import assert_calibrated, assert_covers, assert_near

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("hits", "runs"), [(87, 100), (8, 8), (929, 1000), (990, 1000)])
def test_poor_or_unproved_coverage_fails(hits, runs):
    low = np.where(np.arange(runs) < hits, -1.0, 1.0)
    with pytest.raises(AssertionError):
        assert_covers(low, low + 2, 0)


@pytest.mark.parametrize("mcse", [np.inf, np.nan, 0.1])
def test_an_error_that_is_endless_or_too_small_fails(mcse):
    with pytest.raises(AssertionError):
        assert_near(types.SimpleNamespace(value=1.0, mcse=mcse, df=100.0), 0.0)


@pytest.mark.parametrize("mcse", [0.5, 2.0])
def test_an_mcse_off_by_a_factor_of_two_fails(mcse):
    with pytest.raises(AssertionError):
        assert_calibrated(types.SimpleNamespace(value=np.ones(64), mcse=mcse), 0.0)
