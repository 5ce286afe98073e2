"""The per-axis map: fits a proposal to the size of an integrand over a box."""
