"""The functions that return an Estimate: `expectation`, `integrate` and their special cases."""
