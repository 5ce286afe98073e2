"""Laws made of other laws: Truncated, Transformed, Mixture and Joint."""
