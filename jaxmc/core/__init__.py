"""What every public function is made of: arguments, pytrees, loops and derivative rules."""
