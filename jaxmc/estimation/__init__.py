"""Sample and Estimate, and the estimators between them. `weighted_mean` has the mean and MCSE."""
