"""Checks that evaluate a function at a few more points, for what its draws cannot show."""
