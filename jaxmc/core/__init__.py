"""What every verb is made of: arguments, pytrees, tracing, the driver, loops and gradient rules."""
