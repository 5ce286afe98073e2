"""A randomly shifted rank-1 lattice sequence, folded by the tent transform (Hickernell 2002).

    point i = tent(frac(radical_inverse(i) z + shift))        tent(u) = 1 - |2 u - 1|

A lattice integrates almost every wave exactly, so it can beat Sobol points on an oscillating
integrand. As with those, each aligned block of 2^k points is itself a shifted lattice.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# The vector z, which tools/find_lattice.py chose for 2^7 to 2^20 points.
# fmt: off
GENERATOR = np.array([
    1, 4169308741, 986036105, 784743693, 3973889183, 4282126603, 2201889689, 373400185, 3440518933,
    2690647789, 1953329879, 324351787, 3564355911, 989023059, 900997681, 4168641797, 2418942743,
    1590218561, 1811258907, 2986148663, 2553847043, 3937174753, 1426553165, 2907303083, 805376439,
    1687652001, 473531531, 4078958283, 1498490835, 2452233885, 132914161, 1272201837, 1187584465,
    3697904529, 2850580769, 1882365453, 2149639673, 166093475, 3930634327, 1638577987, 644600923,
    1668158691, 2507902413, 3928233407, 769146285, 2677626499, 1929177165, 1077531039, 2632121973,
    3536964231, 3918919685, 1189591773, 1104730431, 587513423, 3442331335, 402785039, 3330950561,
    2873897507, 1431750031, 3365645849, 1107304319, 1476850053, 1148554769, 1950223173, 2765257883,
    2321573659,
], np.uint32)
# fmt: on


def lattice_levels(
    stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """`count` points from `start` on. The shift is 64 bits deep, so each point is uniform."""
    shift, low = stream.stored_bits(jax.lax.iota(jnp.uint32, dim)[None])
    index = _reversed_bits(start + jax.lax.iota(jnp.uint32, count))
    high = index[:, None] * GENERATOR[None, :dim] + shift
    # The top bit says which side of the tent a point is on, and the others how far along it.
    flip = 0 - (high >> 31)
    return TailProbability.from_bits(((high << 1) | (low >> 31)) ^ flip, (low << 1) ^ flip, dtype)


def _reversed_bits(word: Array) -> Array:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        word = ((word >> width) & mask) | ((word & mask) << width)
    return word
