"""Sources of points in the unit cube."""
