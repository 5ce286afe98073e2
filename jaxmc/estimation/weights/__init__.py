"""What is done with importance weights: diagnostics, PSIS, LOO and resampling."""
