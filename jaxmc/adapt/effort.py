"""How many evaluations a search plans, from what one costs and what the user allows."""

import math
from typing import Any

import numpy as np

from jaxmc.adapt.em import FEW_DIMENSIONS
from jaxmc.core.arguments import as_count
from jaxmc.core.pytree import pytree, static

UNLIMITED = 2**31 - 1
# The nanoseconds that the sweep of the prior may take, and that annealing and refitting may.
_SWEEP_TIME, _FITTING_TIME = 1e9, 3e10
# So many draws reach a basin that holds a millionth of the prior in 999 sweeps of 1,000.
_ENOUGH = 7e6
# Annealing and refitting take about so many evaluations for each particle.
_EACH = 40
# However dear the likelihood, there are so many particles for each dimension; under a cap, so many.
_USUAL, _FEWEST = 128, 16
_FULL_BLOCK, _MOST_BLOCKS = 2**13, 2**13
# A frugal check of the final draws looks at so many.
FEW_PROBES = 64
# What all such checks can take; that again for each dimension; and what full ones can add.
_CHECKS, _CHECKS_EACH, _FULL_CHECKS = 5 * FEW_PROBES, 24, 2**14


@pytree
class Effort:
    """The sizes of a search.

    Attributes:
        particles: A power of two, from which the other sizes follow.
        dim: Of the target.
        blocks: How many blocks of draws the sweep plans.
        max_evaluations: What the search may take, beside the final draws and their checks.
    """

    particles: int = static()
    dim: int = static()
    blocks: Any
    max_evaluations: Any

    @staticmethod
    def of(
        dim: int, cost: float, n: int, max_evaluations: Any, factor: float = 1, sweeps: bool = True
    ) -> "Effort":
        """For evaluations of `cost` nanoseconds, `n` final draws, and the user's two options."""
        if not 0 < factor < math.inf:
            raise ValueError(f"effort must be positive and finite, not {factor}.")
        limit, width = UNLIMITED, max(dim, FEW_DIMENSIONS)
        fewest = min(_power_of_two(_FEWEST * width), _most_particles(dim))
        if max_evaluations is not None:
            cap = min(as_count(max_evaluations, "max_evaluations", most=2**63), UNLIMITED)
            limit = cap - n - _CHECKS - _CHECKS_EACH * dim
            if limit < _EACH * fewest:
                raise ValueError(
                    f"max_evaluations = {cap:,} is too few: {dim} parameters and n = {n:,} final "
                    f"draws need at least {cap - limit + _EACH * fewest:,}. Raise it, or lower n."
                )
        wanted = factor * max(_FITTING_TIME / cost / _EACH, _USUAL * width)
        particles = _power_of_two(max(min(wanted, limit / _EACH, _most_particles(dim)), fewest))
        sizes = Effort(particles, dim, 1, limit)
        limit -= 0 if sizes.is_frugal else _FULL_CHECKS
        # A draw of the sweep is evaluated twice, and the sweep may go on for longer than planned.
        draws = max(min(_SWEEP_TIME / cost / 2, _ENOUGH), _USUAL * width)
        draws = min(sweeps * factor * draws, limit / 8)
        blocks = min(max(round(draws / sizes.block), 1), _MOST_BLOCKS)
        return Effort(particles, dim, np.int32(blocks), np.int32(limit))

    @property
    def is_frugal(self) -> bool:
        """Whether evaluations are too dear for the full number of particles."""
        return self.particles < _most_particles(self.dim)

    @property
    def block(self) -> int:
        """The draws that the sweep evaluates at once."""
        return self.particles if self.is_frugal else _FULL_BLOCK

    @property
    def num_starts(self) -> int:
        """Of local optimisation, in a round."""
        return max(self.particles // 32, 4)

    @property
    def round_size(self) -> int:
        """The draws in a round of refitting."""
        return min(round_size(self.dim), 4 * self.particles if self.is_frugal else UNLIMITED)


def round_size(dim: int) -> int:
    """Enough draws to fit each covariance, in bounded time and memory."""
    return 4096 if dim <= FEW_DIMENSIONS else 8192 if dim <= 16 else 16384


def _most_particles(dim: int) -> int:
    """More where there may be dozens of modes, or where a covariance takes many points."""
    return 2048 if FEW_DIMENSIONS < dim <= 32 else 4096


def _power_of_two(count: float) -> int:
    """The greatest that is not above `count`."""
    return 1 << (int(count).bit_length() - 1)
