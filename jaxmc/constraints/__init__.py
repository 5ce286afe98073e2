"""Maps from unconstrained coordinates onto a support, with their Jacobians."""
