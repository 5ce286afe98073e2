"""Arrays in, arrays out: the numerical tools that the other layers share."""
