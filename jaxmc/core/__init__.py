"""What every verb is made of: arguments, pytrees, tracing, gradient rules and progress bars."""
