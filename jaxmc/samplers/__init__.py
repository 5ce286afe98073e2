"""The functions that return a Sample: `draw` and `grid` here, the other methods in subpackages."""
