"""Any univariate distribution as a table of its own density, for what it has no formula for."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import vmap_over
from jaxmc.distributions.formulas import table_of
from jaxmc.distributions.from_function.from_log_density import tabulate_density
from jaxmc.distributions.from_function.from_log_pmf import CELLS, tabulate_masses
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.density.tabulate import default_capacity
from jaxmc.numerics.floats import interior_point
from jaxmc.status import Fault, Status
from jaxmc.tracing.functions import scalar_spec, trace_scalar

# A table whose mass is further from 1 has missed some, or its density is not normalised.
_MOST_LOST = 1e-3


@table_of.register
def _table_of(dist: Univariate) -> Any:
    dtype, shape = dist._float, dist._shape
    low, high = (bound.astype(dtype) for bound in dist._support())
    inner = interior_point(low, high)
    marks = [jnp.where((x > low) & (x < high), x, inner) for x in dist._landmarks()]
    points = jnp.stack(marks, -1) if marks else jnp.zeros((*shape, 0), dtype)

    def of_entry(index: Array, low: Array, high: Array, points: Array) -> Any:
        spec = scalar_spec(dtype)
        density = trace_scalar(lambda x: dist._entry_log_prob(index, x), spec, "log_prob", dtype)
        table: Any
        if dist._discrete:
            table = copy.copy(tabulate_masses(density, low, high, CELLS))
        else:
            cells = default_capacity(len(points))
            table = copy.copy(tabulate_density(density, low, high, points, None, cells))
        lost = ~(jnp.abs(jax.lax.stop_gradient(table.log_normalizer)) < _MOST_LOST)
        vars(table)["_own_fault"] |= Fault.when(lost, Status.INVALID_PARAMETER)
        return table

    index = jnp.arange(dist._dim).reshape(shape)
    return vmap_over(of_entry, len(shape))(index, low, high, points)._unbatched()
