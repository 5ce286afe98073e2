"""The maps from unconstrained coordinates, with their Jacobians."""

from jaxmc.constraints.bounds import to_bounded, to_free
from jaxmc.constraints.coordinates import Coordinates

__all__ = ["Coordinates", "to_bounded", "to_free"]
