"""Error formulas, one for each way in which draws can depend on each other."""
