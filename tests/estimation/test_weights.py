import jax
import numpy as np

from jaxmc.status import Status
from jaxmc.status.detection import weights_fault


def test_each_lane_names_its_own_fault():
    inf, nan = np.inf, np.nan
    log_weights = np.array([[0, -inf, 1], [0, nan, inf], [-inf, -inf, inf], [-inf, -inf, -inf]])
    fault = jax.jit(jax.vmap(weights_fault))(log_weights)
    expected = [Status.OK, Status.INVALID_WEIGHTS, Status.INVALID_WEIGHTS, Status.NO_MASS]
    np.testing.assert_array_equal(fault.status, expected)
    np.testing.assert_array_equal(fault.amount[1:3], [1, 2])
