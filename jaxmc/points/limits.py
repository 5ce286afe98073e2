"""How many points and dimensions each kind of point set has."""

# A point's index is one 32-bit word.
_MOST_POINTS = 2**32
_MOST_DIMENSIONS = {"sobol": 21_201, "halton": 100_000, "latin": 2**31}


def check_limits(points: str, size: int, dim: int) -> None:
    """Raises `ValueError` unless one set of these points can have that size and dimension."""
    if dim > _MOST_DIMENSIONS[points]:
        other = "random" if points == "latin" else "latin"
        raise ValueError(
            f"{points.title()} points have at most {_MOST_DIMENSIONS[points]:,} dimensions, "
            f"not {dim:,}. Use points={other!r}."
        )
    if size > _MOST_POINTS:
        raise ValueError(
            f"A set of {points.title()} points has at most 2^32 = {_MOST_POINTS:,} points, "
            f"not {size:,}. Average over several keys, or use points='random'."
        )
