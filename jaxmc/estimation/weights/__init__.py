"""What is done with importance weights: diagnostics, PSIS and resampling."""
