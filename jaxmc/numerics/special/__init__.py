"""Special functions that are accurate in both tails: normal, gamma and beta."""
