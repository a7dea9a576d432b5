"""Elementary and special functions, and the pieces of their derivative rules."""
