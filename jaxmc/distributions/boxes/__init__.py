"""A multivariate normal or t within a box, for `box_probability` and `Truncated`."""
