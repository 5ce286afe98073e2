"""Arrays in, arrays out: log-space sums, roots, factors, quadrature rules and tail fits."""
